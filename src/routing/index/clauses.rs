//! From a filter to conditions that can be looked up.
//!
//! A message that satisfies a filter meets every condition of at least one of its clauses. A clause
//! with no condition is met by all, and so makes its filter be evaluated for every message.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use niobus_codec::Value;

use crate::routing::filter::{Comparison, Expr, float};

/// An AND of ORs multiplies out only up to this many clauses. Further terms are left to evaluation.
const PRODUCT_CLAUSES_MAX: usize = 16;
/// A clause keeps no more conditions than this, which bounds the depth of the tree.
const CONDITIONS_MAX: usize = 4;
/// Those are chosen from about this many of an AND's conditions. The rest are left to evaluation.
const PRODUCT_CONDITIONS_MAX: usize = 4 * CONDITIONS_MAX;
/// A longer prefix is entered by its start, which bounds the look-ups for one string.
const PREFIX_BYTES_MAX: usize = 32;

/// In the order in which they are looked up: what usually narrows most comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    Equal {
        name: u64,
        key: u64,
    },
    Prefix {
        name: u64,
        bytes: u8,
        key: u64,
    },
    /// The bounds are included, and in the form of [`ordered`].
    Range {
        one_sided: bool,
        name: u64,
        low: u64,
        high: u64,
    },
}

type Clause = Vec<Condition>;

/// One property of a message, in the terms of conditions.
pub(super) struct Probe<'a> {
    pub(super) name: u64,
    pub(super) key: u64,
    pub(super) number: Option<u64>,
    pub(super) text: &'a [u8],
}

pub(super) struct Hasher(pub(super) RandomState);

impl Hasher {
    pub(super) fn clauses(&self, root: &Expr) -> Vec<Clause> {
        let mut clauses: Vec<_> = self.cover(root).into_iter().map(simplified).collect();
        clauses.sort_unstable();
        clauses.dedup();
        clauses
    }

    #[inline]
    pub(super) fn probe<'a>(&self, name: &str, value: Value<'a>) -> Probe<'a> {
        let name = self.0.hash_one(name.as_bytes());
        let text = if let Value::Str(text) = value { text.as_bytes() } else { &[] };
        Probe { name, key: self.key(name, value), number: float(value).map(ordered), text }
    }

    #[inline]
    pub(super) fn prefix_key(&self, name: u64, prefix: &[u8]) -> u64 {
        self.0.hash_one((!name, prefix))
    }

    #[inline]
    fn key(&self, name: u64, value: Value<'_>) -> u64 {
        match value {
            Value::Str(text) => self.0.hash_one((name, text)),
            Value::Bool(truth) => self.0.hash_one((name, truth)),
            number => self.0.hash_one((name, float(number).map(ordered))),
        }
    }

    fn cover(&self, expr: &Expr) -> Vec<Clause> {
        match expr {
            Expr::Or(terms) => {
                let clauses: Vec<_> = terms.iter().flat_map(|term| self.cover(term)).collect();
                if clauses.iter().any(Clause::is_empty) { vec![Clause::new()] } else { clauses }
            }
            Expr::And(terms) => {
                let mut covers: Vec<_> = terms.iter().map(|term| self.cover(term)).collect();
                covers.sort_by_key(Vec::len);
                covers.into_iter().fold(vec![Clause::new()], product)
            }
            _ => match self.alternatives(expr) {
                Some(conditions) => {
                    conditions.into_iter().map(|condition| vec![condition]).collect()
                }
                None => vec![Clause::new()],
            },
        }
    }

    /// Conditions of which one is met whenever a single predicate is true.
    fn alternatives(&self, expr: &Expr) -> Option<Vec<Condition>> {
        let name_of = |expr: &Expr| match expr {
            Expr::Property(name) => Some(self.0.hash_one(name.as_bytes())),
            _ => None,
        };
        let bound = |expr: &Expr| match expr {
            Expr::Constant(constant) => float(constant.value()?),
            _ => None,
        };
        let equal = |name, value| Condition::Equal { name, key: self.key(name, value) };
        let condition = match expr {
            Expr::Property(_) => equal(name_of(expr)?, Value::Bool(true)),
            Expr::Test(name, comparison, constant) => {
                let (name, value) = (self.0.hash_one(name.as_bytes()), constant.value()?);
                match comparison {
                    Comparison::Equal => equal(name, value),
                    Comparison::NotEqual => return None,
                    Comparison::Less | Comparison::LessOrEqual => range(name, None, float(value)),
                    Comparison::Greater | Comparison::GreaterOrEqual => {
                        range(name, float(value), None)
                    }
                }
            }
            Expr::Between { negated, value_low_high } => {
                let [value, low, high] = &**value_low_high;
                let (name, low, high) = (name_of(value)?, bound(low), bound(high));
                match negated {
                    true => return Some(vec![range(name, None, low), range(name, high, None)]),
                    false => range(name, low, high),
                }
            }
            Expr::In(value, items) => {
                let name = name_of(value)?;
                return items.iter().map(|item| Some(equal(name, item.value()?))).collect();
            }
            Expr::Like(value, like) => {
                let (name, prefix) =
                    (name_of(value)?, Some(like.prefix()).filter(|prefix| !prefix.is_empty())?);
                let prefix = &prefix.as_bytes()[..prefix.len().min(PREFIX_BYTES_MAX)];
                Condition::Prefix {
                    name,
                    bytes: prefix.len() as u8,
                    key: self.prefix_key(name, prefix),
                }
            }
            _ => return None,
        };
        Some(vec![condition])
    }
}

/// A number that sorts as the float does, with both zeros the same.
#[inline]
fn ordered(number: f64) -> u64 {
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

fn range(name: u64, low: Option<f64>, high: Option<f64>) -> Condition {
    let one_sided = low.is_none() || high.is_none();
    Condition::Range {
        one_sided,
        name,
        low: low.map_or(0, ordered),
        high: high.map_or(u64::MAX, ordered),
    }
}

fn product(mut sofar: Vec<Clause>, next: Vec<Clause>) -> Vec<Clause> {
    sofar.iter_mut().for_each(|clause| clause.truncate(PRODUCT_CONDITIONS_MAX));
    if sofar.len() > 1 && sofar.len() * next.len() > PRODUCT_CLAUSES_MAX {
        return sofar;
    }
    sofar
        .iter()
        .flat_map(|left| next.iter().map(move |right| [&left[..], right].concat()))
        .collect()
}

/// Joins the ranges on one property, and keeps the conditions that the tree can use.
fn simplified(clause: Clause) -> Clause {
    let narrowed = |condition: &Condition| {
        let Condition::Range { name, mut low, mut high, .. } = *condition else {
            return *condition;
        };
        for other in &clause {
            if let Condition::Range { name: other_name, low: other_low, high: other_high, .. } =
                *other
                && other_name == name
            {
                (low, high) = (low.max(other_low), high.min(other_high));
            }
        }
        Condition::Range { one_sided: low == 0 || high == u64::MAX, name, low, high: high.max(low) }
    };
    let mut conditions: Clause = clause.iter().map(narrowed).collect();
    conditions.sort_unstable();
    conditions.dedup();
    conditions.truncate(CONDITIONS_MAX);
    conditions
}
