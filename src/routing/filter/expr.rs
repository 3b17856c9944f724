//! The tree of a filter. Chains of one operator are flat, so only brackets make it deep.

use niobus_codec::Value;

use super::like::Like;
use crate::key::Key;

#[derive(Clone, Debug)]
pub(in crate::routing) enum Expr {
    Constant(Constant),
    Property(Key),
    /// The usual comparison, in one piece.
    Test(Key, Comparison, Constant),
    Compare(Comparison, Box<[Expr; 2]>),
    Arithmetic(Box<Expr>, Box<[(Operator, Expr)]>),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    And(Box<[Expr]>),
    Or(Box<[Expr]>),
    Between {
        negated: bool,
        value_low_high: Box<[Expr; 3]>,
    },
    In(Box<Expr>, Box<[Constant]>),
    Like(Box<Expr>, Box<Like>),
    IsNull(Box<Expr>),
}

#[derive(Clone, Debug)]
pub(in crate::routing) enum Constant {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Str(Box<str>),
}

impl Constant {
    #[inline]
    pub(in crate::routing) fn value(&self) -> Option<Value<'_>> {
        match self {
            Constant::Null => None,
            Constant::Bool(value) => Some(Value::Bool(*value)),
            Constant::Int(value) => Some(Value::Int(*value)),
            Constant::Float(value) => Some(Value::Float(*value)),
            Constant::Str(value) => Some(Value::Str(value)),
        }
    }

    pub(super) fn kind(&self) -> Option<Kind> {
        match self {
            Constant::Null => None,
            Constant::Bool(_) => Some(Kind::Condition),
            Constant::Int(_) | Constant::Float(_) => Some(Kind::Number),
            Constant::Str(_) => Some(Kind::Text),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::routing) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// The same comparison with its sides exchanged.
    pub(super) fn mirrored(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::LessOrEqual => Comparison::GreaterOrEqual,
            Comparison::Greater => Comparison::Less,
            Comparison::GreaterOrEqual => Comparison::LessOrEqual,
            symmetric => symmetric,
        }
    }

    pub(super) fn orders(self) -> bool {
        !matches!(self, Comparison::Equal | Comparison::NotEqual)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::routing) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// Whole numbers and floats compare with each other, so they are one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Condition,
    Number,
    Text,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Kind::Condition => "a boolean",
            Kind::Number => "a number",
            Kind::Text => "a string",
        }
    }
}

impl Expr {
    /// Reads the memory of the nearest parts, to no other end.
    #[inline]
    pub(in crate::routing) fn touch(&self) -> usize {
        let parts: &[Expr] = match self {
            Expr::And(terms) | Expr::Or(terms) => terms,
            Expr::Between { value_low_high, .. } => &value_low_high[..],
            _ => &[],
        };
        parts.iter().take(3).filter(|part| matches!(part, Expr::Test(..))).count()
    }

    /// `None` if only the message can tell.
    pub(super) fn kind(&self) -> Option<Kind> {
        match self {
            Expr::Constant(constant) => constant.kind(),
            Expr::Property(_) => None,
            Expr::Arithmetic(..) | Expr::Negate(_) => Some(Kind::Number),
            _ => Some(Kind::Condition),
        }
    }
}
