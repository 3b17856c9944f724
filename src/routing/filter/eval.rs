//! What a filter says of a message. `None` is NULL among values, and unknown among truths.

use std::cmp::Ordering;

use niobus_codec::Value;
use niobus_codec::record::Properties;

use super::expr::{Comparison, Expr, Operator};

/// More properties than this are sorted and searched, rather than scanned.
const SCAN_PROPERTIES_MAX: usize = 24;

/// A message's properties, ready to be looked up.
#[derive(Default)]
pub(crate) struct Facts<'a>(Vec<(&'a str, Value<'a>)>);

impl<'a> Facts<'a> {
    pub(crate) fn of(properties: Properties<'a>) -> Facts<'a> {
        let mut facts = Facts::default();
        facts.replace(properties);
        facts
    }

    pub(crate) fn replace(&mut self, properties: Properties<'a>) {
        self.0.clear();
        self.0.extend(properties);
        if self.0.len() > SCAN_PROPERTIES_MAX {
            // Stable, so that of two with one name the first stays.
            self.0.sort_by_key(|(name, _)| *name);
            self.0.dedup_by_key(|(name, _)| *name);
        }
    }

    pub(in crate::routing) fn all(&self) -> &[(&'a str, Value<'a>)] {
        &self.0
    }

    #[inline]
    fn get(&self, wanted: &[u8]) -> Option<Value<'a>> {
        let place = match self.0.len() {
            ..=SCAN_PROPERTIES_MAX => self.0.iter().position(|(name, _)| name.as_bytes() == wanted),
            _ => self.0.binary_search_by_key(&wanted, |(name, _)| name.as_bytes()).ok(),
        };
        Some(self.0[place?].1)
    }
}

impl Expr {
    pub(super) fn truth(&self, facts: &Facts<'_>) -> Option<bool> {
        match self {
            Expr::Test(name, comparison, constant) => {
                compare(facts.get(name.as_bytes()), *comparison, constant.value())
            }
            Expr::Compare(comparison, sides) => {
                compare(sides[0].value(facts), *comparison, sides[1].value(facts))
            }
            Expr::Not(inner) => inner.truth(facts).map(|truth| !truth),
            Expr::And(terms) => decide(false, terms.iter().map(|term| term.truth(facts))),
            Expr::Or(terms) => decide(true, terms.iter().map(|term| term.truth(facts))),
            Expr::Between { negated, value_low_high } => {
                let [value, low, high] = value_low_high.each_ref().map(|part| part.value(facts));
                let (to_low, to_high) = match negated {
                    false => (Comparison::GreaterOrEqual, Comparison::LessOrEqual),
                    true => (Comparison::Less, Comparison::Greater),
                };
                decide(
                    *negated,
                    [compare(value, to_low, low), compare(value, to_high, high)].into_iter(),
                )
            }
            Expr::In(value, items) => {
                let value = value.value(facts);
                decide(
                    true,
                    items.iter().map(|item| compare(value, Comparison::Equal, item.value())),
                )
            }
            Expr::Like(value, like) => {
                Some(matches!(value.value(facts)?, Value::Str(text) if like.matches(text)))
            }
            Expr::IsNull(value) => Some(value.value(facts).is_none()),
            Expr::Constant(_) | Expr::Property(_) | Expr::Arithmetic(..) | Expr::Negate(_) => {
                match self.value(facts)? {
                    Value::Bool(truth) => Some(truth),
                    _ => None,
                }
            }
        }
    }

    fn value<'a>(&'a self, facts: &Facts<'a>) -> Option<Value<'a>> {
        match self {
            Expr::Constant(constant) => constant.value(),
            Expr::Property(name) => facts.get(name.as_bytes()),
            Expr::Negate(inner) => {
                calculate(Value::Int(-1), Operator::Multiply, inner.value(facts)?)
            }
            Expr::Arithmetic(first, rest) => {
                rest.iter().try_fold(first.value(facts)?, |left, (operator, right)| {
                    calculate(left, *operator, right.value(facts)?)
                })
            }
            _ => self.truth(facts).map(Value::Bool),
        }
    }
}

/// OR if `decisive` is true, and AND if it is false.
#[inline]
fn decide(decisive: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut outcome = Some(!decisive);
    for truth in truths {
        match truth {
            Some(truth) if truth == decisive => return Some(decisive),
            Some(_) => {}
            None => outcome = None,
        }
    }
    outcome
}

/// Values of different kinds compare as false, whatever the comparison.
#[inline]
fn compare(
    left: Option<Value<'_>>,
    comparison: Comparison,
    right: Option<Value<'_>>,
) -> Option<bool> {
    let order = match (left?, right?) {
        (Value::Int(left), Value::Int(right)) => Some(left.cmp(&right)),
        (Value::Str(left), Value::Str(right)) if !comparison.orders() => Some(left.cmp(right)),
        (Value::Bool(left), Value::Bool(right)) if !comparison.orders() => Some(left.cmp(&right)),
        (left, right) => match float(left).zip(float(right)) {
            Some((left, right)) => left.partial_cmp(&right),
            None => return Some(false),
        },
    };
    Some(match comparison {
        Comparison::Equal => order == Some(Ordering::Equal),
        Comparison::NotEqual => order != Some(Ordering::Equal),
        Comparison::Less => order == Some(Ordering::Less),
        Comparison::LessOrEqual => order.is_some_and(Ordering::is_le),
        Comparison::Greater => order == Some(Ordering::Greater),
        Comparison::GreaterOrEqual => order.is_some_and(Ordering::is_ge),
    })
}

fn calculate(left: Value<'_>, operator: Operator, right: Value<'_>) -> Option<Value<'static>> {
    if let (Value::Int(left), Value::Int(right)) = (left, right) {
        let result = match operator {
            Operator::Add => left.checked_add(right),
            Operator::Subtract => left.checked_sub(right),
            Operator::Multiply => left.checked_mul(right),
            Operator::Divide => left.checked_div(right),
        };
        return result.map(Value::Int);
    }
    let (left, right) = (float(left)?, float(right)?);
    Some(Value::Float(match operator {
        Operator::Add => left + right,
        Operator::Subtract => left - right,
        Operator::Multiply => left * right,
        Operator::Divide => left / right,
    }))
}

#[inline]
pub(in crate::routing) fn float(value: Value<'_>) -> Option<f64> {
    match value {
        Value::Int(value) => Some(value as f64),
        Value::Float(value) => Some(value),
        _ => None,
    }
}
