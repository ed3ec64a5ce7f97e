//! Typed header values.

use bytes::Bytes;

/// The value of a header.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum HeaderValue {
    /// True or false.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// A floating-point number.
    Float(f64),
    /// Text.
    Text(String),
    /// Bytes.
    Bytes(Bytes),
}

macro_rules! getters {
    ($($(#[$doc:meta])* $name:ident -> $type:ty: $variant:ident($value:ident) => $result:expr;)+) => {
        impl HeaderValue {
            $($(#[$doc])*
            pub fn $name(&self) -> Option<$type> {
                match self {
                    Self::$variant($value) => Some($result),
                    _ => None,
                }
            })+
        }
    };
}

getters! {
    /// The value, if it is a `Bool`.
    as_bool -> bool: Bool(value) => *value;
    /// The value, if it is an `Int`.
    as_i64 -> i64: Int(value) => *value;
    /// The value, if it is a `Float`.
    as_f64 -> f64: Float(value) => *value;
    /// The value, if it is `Text`.
    as_str -> &str: Text(value) => value;
    /// The value, if it is `Bytes`.
    as_bytes -> &Bytes: Bytes(value) => value;
}

impl HeaderValue {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Bool(_) => 1,
            Self::Int(_) | Self::Float(_) => 8,
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
        }
    }
}

macro_rules! conversions {
    ($($variant:ident: $($type:ty),+;)+) => {
        $($(impl From<$type> for HeaderValue {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        })+)+
    };
}

conversions! {
    Bool: bool;
    Int: i64, i32, u32;
    Float: f64;
    Text: String, &str, &String;
    Bytes: Bytes, Vec<u8>;
}
