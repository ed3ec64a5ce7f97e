//! Evaluation in three-valued logic. Throughout, `None` is NULL, or unknown.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::time::SystemTime;

use smallvec::SmallVec;

use super::tree::{Comparison, Expr, Field, Identifier, Operator};
use crate::message::{HeaderValue, Message};

#[derive(Clone, Copy)]
enum Value<'a> {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

/// Has room, without allocating, for the longest id that AMQP can carry.
type IdText = SmallVec<[u8; 256]>;

/// The message that identifiers refer to.
pub(super) struct Scope<'m> {
    message: &'m Message,
    /// A generated id is kept as a number, and spelt out here if the selector asks for it.
    id_text: OnceCell<IdText>,
}

impl<'m> Scope<'m> {
    pub fn new(message: &'m Message) -> Self {
        Self { message, id_text: OnceCell::new() }
    }

    pub fn truth(&self, condition: &Expr) -> Option<bool> {
        match self.value(condition)? {
            Value::Bool(truth) => Some(truth),
            _ => None,
        }
    }

    fn value<'a>(&'a self, expr: &'a Expr) -> Option<Value<'a>> {
        let truth = match expr {
            Expr::Int(value) => return Some(Value::Int(*value)),
            Expr::Float(value) => return Some(Value::Float(*value)),
            Expr::Text(text) => return Some(Value::Text(text)),
            Expr::Header(identifier) => return self.look_up(identifier),
            Expr::Plus(operand) => return self.value(operand).filter(|value| value.promoted().is_some()),
            Expr::Minus(operand) => return calculate(Value::Int(-1), Operator::Multiply, self.value(operand)?),
            Expr::Arithmetic(first, steps) => {
                let step = |so_far, (operator, operand): &'a _| calculate(so_far, *operator, self.value(operand)?);
                return steps.iter().try_fold(self.value(first)?, step);
            }
            Expr::Bool(truth) => *truth,
            Expr::Compare(comparison, operands) => {
                compare(self.value(&operands[0])?, *comparison, self.value(&operands[1])?)
            }
            Expr::Between { negated, operands } => self.between(*negated, operands)?,
            Expr::In(identifier, list) => {
                self.test_text(identifier, |text| list.binary_search_by(|item| (**item).cmp(text)).is_ok())?
            }
            Expr::Like(identifier, like) => self.test_text(identifier, |text| like.matches(text))?,
            Expr::IsNull(identifier) => self.look_up(identifier).is_none(),
            Expr::Not(operand) => !self.truth(operand)?,
            Expr::And(operands) => decide(false, operands.iter().map(|operand| self.truth(operand)))?,
            Expr::Or(operands) => decide(true, operands.iter().map(|operand| self.truth(operand)))?,
        };
        Some(Value::Bool(truth))
    }

    fn between(&self, negated: bool, [value, low, high]: &[Expr; 3]) -> Option<bool> {
        let value = self.value(value)?;
        let sides = match negated {
            false => [(Comparison::AtLeast, low), (Comparison::AtMost, high)],
            true => [(Comparison::Less, low), (Comparison::Greater, high)],
        };
        decide(negated, sides.into_iter().map(|(side, bound)| Some(compare(value, side, self.value(bound)?))))
    }

    fn test_text(&self, identifier: &Identifier, test: impl Fn(&str) -> bool) -> Option<bool> {
        Some(matches!(self.look_up(identifier)?, Value::Text(text) if test(text)))
    }

    fn look_up(&self, identifier: &Identifier) -> Option<Value<'_>> {
        match self.message.header(&identifier.name) {
            Some(HeaderValue::Bool(value)) => Some(Value::Bool(*value)),
            Some(HeaderValue::Int(value)) => Some(Value::Int(*value)),
            Some(HeaderValue::Float(value)) => Some(Value::Float(*value)),
            Some(HeaderValue::Text(text)) => Some(Value::Text(text)),
            Some(HeaderValue::Bytes(bytes)) => Some(Value::Bytes(bytes)),
            None => match identifier.field? {
                Field::MessageId => self.id().map(Value::Text),
                Field::CorrelationId => self.message.correlation_id().map(Value::Text),
                Field::Timestamp => {
                    let since_epoch = self.message.sent_at()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
                    since_epoch.as_millis().try_into().ok().map(Value::Int)
                }
            },
        }
    }

    fn id(&self) -> Option<&str> {
        let text = self.id_text.get_or_init(|| {
            let mut text = SmallVec::new();
            write!(Spelling(&mut text), "{}", self.message.id()).expect("writing to memory cannot fail");
            text
        });
        str::from_utf8(text).ok()
    }
}

struct Spelling<'a>(&'a mut IdText);

impl Write for Spelling<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

/// AND, if false is what decides, or OR, if true is.
fn decide(decisive: bool, operands: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(!decisive);
    for operand in operands {
        match operand {
            Some(truth) if truth == decisive => return operand,
            Some(_) => {}
            None => result = None,
        }
    }
    result
}

impl Value<'_> {
    /// A number as Java widens it to meet a `double`.
    fn promoted(self) -> Option<f64> {
        match self {
            Self::Int(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            _ => None,
        }
    }
}

fn calculate<'a>(left: Value<'a>, operator: Operator, right: Value<'a>) -> Option<Value<'a>> {
    if let (Value::Int(left), Value::Int(right)) = (left, right) {
        return Some(Value::Int(match operator {
            Operator::Add => left.wrapping_add(right),
            Operator::Subtract => left.wrapping_sub(right),
            Operator::Multiply => left.wrapping_mul(right),
            Operator::Divide => (right != 0).then(|| left.wrapping_div(right))?,
        }));
    }
    let (left, right) = (left.promoted()?, right.promoted()?);
    Some(Value::Float(match operator {
        Operator::Add => left + right,
        Operator::Subtract => left - right,
        Operator::Multiply => left * right,
        Operator::Divide => (right != 0.0).then(|| left / right)?,
    }))
}

/// Values of unlike types make every comparison false, `<>` included.
fn compare(left: Value<'_>, comparison: Comparison, right: Value<'_>) -> bool {
    let by_equality = |equal: bool| !comparison.orders() && equal == (comparison == Comparison::Equal);
    let order = match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => return by_equality(left == right),
        (Value::Text(left), Value::Text(right)) => return by_equality(left == right),
        (Value::Bytes(left), Value::Bytes(right)) => return by_equality(left == right),
        (Value::Int(left), Value::Int(right)) => Some(left.cmp(&right)),
        _ => match (left.promoted(), right.promoted()) {
            (Some(left), Some(right)) => left.partial_cmp(&right),
            _ => return false,
        },
    };
    match comparison {
        Comparison::Equal => order.is_some_and(Ordering::is_eq),
        Comparison::NotEqual => order.is_none_or(Ordering::is_ne),
        Comparison::Less => order.is_some_and(Ordering::is_lt),
        Comparison::AtMost => order.is_some_and(Ordering::is_le),
        Comparison::Greater => order.is_some_and(Ordering::is_gt),
        Comparison::AtLeast => order.is_some_and(Ordering::is_ge),
    }
}
