//! How a filter uses each property, held against what publishers say that they send.

use std::collections::BTreeSet;

use niobus_codec::ValueType;

use super::Filter;
use super::expr::{Expr, Kind};

/// The rest of a longer list is left out.
const WARNINGS_MAX: usize = 8;

type Uses<'a> = BTreeSet<(&'a [u8], Option<Kind>)>;

impl Filter {
    /// Warns of each property that `advertised` does not have, or has as another kind.
    pub(crate) fn warnings(&self, advertised: &BTreeSet<(&str, ValueType)>) -> Vec<String> {
        let mut uses = Uses::new();
        collect(&self.root, Some(Kind::Condition), &mut uses);
        let warning = |(name, used): (&[u8], Option<Kind>)| {
            let name = std::str::from_utf8(name).ok()?;
            let types = advertised
                .range((name, ValueType::Unknown)..)
                .take_while(|(other, _)| *other == name);
            let kinds: Vec<_> = types.map(|(_, value_type)| kind_of(*value_type)).collect();
            let Some(first) = kinds.first() else {
                return Some(format!(
                    "no publisher on this pattern advertises the property {name}"
                ));
            };
            let (is, used) = first.zip(used).filter(|_| !kinds.contains(&used))?;
            Some(format!(
                "the property {name} is advertised as {}, and used as {}",
                is.name(),
                used.name()
            ))
        };
        let mut warnings: Vec<_> =
            uses.into_iter().filter_map(warning).take(WARNINGS_MAX).collect();
        warnings.dedup();
        warnings
    }
}

fn kind_of(value_type: ValueType) -> Option<Kind> {
    match value_type {
        ValueType::Bool => Some(Kind::Condition),
        ValueType::Int | ValueType::Float => Some(Kind::Number),
        ValueType::Str => Some(Kind::Text),
        _ => None,
    }
}

/// Adds the properties in `expr`, which itself is used as `kind`.
fn collect<'a>(expr: &'a Expr, kind: Option<Kind>, uses: &mut Uses<'a>) {
    let (condition, number) = (Some(Kind::Condition), Some(Kind::Number));
    match expr {
        Expr::Constant(_) => {}
        Expr::Property(name) => drop(uses.insert((name.as_bytes(), kind))),
        Expr::Test(name, _, constant) => drop(uses.insert((name.as_bytes(), constant.kind()))),
        Expr::Compare(comparison, sides) => {
            let kind =
                if comparison.orders() { number } else { sides[0].kind().or(sides[1].kind()) };
            sides.iter().for_each(|side| collect(side, kind, uses));
        }
        Expr::Arithmetic(first, rest) => {
            collect(first, number, uses);
            rest.iter().for_each(|(_, operand)| collect(operand, number, uses));
        }
        Expr::Negate(inner) => collect(inner, number, uses),
        Expr::Not(inner) => collect(inner, condition, uses),
        Expr::And(terms) | Expr::Or(terms) => {
            terms.iter().for_each(|term| collect(term, condition, uses))
        }
        Expr::Between { value_low_high, .. } => {
            value_low_high.iter().for_each(|part| collect(part, number, uses))
        }
        Expr::In(value, items) => collect(value, items.first().and_then(|item| item.kind()), uses),
        Expr::Like(value, _) => collect(value, Some(Kind::Text), uses),
        Expr::IsNull(value) => collect(value, None, uses),
    }
}
