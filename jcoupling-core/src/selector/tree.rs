//! A parsed selector. Chains of operators are lists, so the tree is only as deep as the text nests.

use super::like::Like;

pub(super) enum Expr {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Box<str>),
    Header(Identifier),
    Plus(Box<Expr>),
    Minus(Box<Expr>),
    /// A first operand, and what is done to it from left to right.
    Arithmetic(Box<Expr>, Vec<(Operator, Expr)>),
    Compare(Comparison, Box<[Expr; 2]>),
    /// `NOT BETWEEN` is not the negation of `BETWEEN`: both are false of a value that is no number.
    Between {
        negated: bool,
        operands: Box<[Expr; 3]>,
    },
    /// The list is sorted.
    In(Identifier, Box<[Box<str>]>),
    Like(Identifier, Box<Like>),
    IsNull(Identifier),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
}

pub(super) struct Identifier {
    pub name: Box<str>,
    /// Read if the message has no header of this name.
    pub field: Option<Field>,
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    MessageId,
    CorrelationId,
    Timestamp,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Type {
    Condition,
    Number,
    Text,
}

impl Expr {
    /// The type of the value, unless only a message can tell.
    pub fn known_type(&self) -> Option<Type> {
        match self {
            Self::Header(_) => None,
            Self::Text(_) => Some(Type::Text),
            Self::Int(_) | Self::Float(_) | Self::Plus(_) | Self::Minus(_) | Self::Arithmetic(..) => Some(Type::Number),
            _ => Some(Type::Condition),
        }
    }
}

impl Identifier {
    pub fn new(name: &str) -> Self {
        let field = match name {
            "JMSMessageID" => Some(Field::MessageId),
            "JMSCorrelationID" => Some(Field::CorrelationId),
            "JMSTimestamp" => Some(Field::Timestamp),
            _ => None,
        };
        Self { name: name.into(), field }
    }
}

impl Comparison {
    /// Whether this compares by order, which only numbers have.
    pub fn orders(self) -> bool {
        !matches!(self, Self::Equal | Self::NotEqual)
    }
}

impl Type {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Condition => "a condition",
            Self::Number => "a number",
            Self::Text => "a string",
        }
    }
}
