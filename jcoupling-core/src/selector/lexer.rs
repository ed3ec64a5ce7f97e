//! Splits a selector into tokens.

use super::Mistake;
use super::number::{self, Number};
use super::tree::{Comparison, Operator};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Identifier,
    Text,
    Number(Number),
    Bool(bool),
    Operator(Operator),
    Comparison(Comparison),
    Open,
    Close,
    Comma,
    And,
    Between,
    Escape,
    In,
    Is,
    Like,
    Not,
    Null,
    Or,
    End,
}

#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    /// The token as it was written.
    pub text: &'a str,
    pub offset: usize,
}

const KEYWORDS: [(&str, Kind); 11] = [
    ("AND", Kind::And),
    ("BETWEEN", Kind::Between),
    ("ESCAPE", Kind::Escape),
    ("FALSE", Kind::Bool(false)),
    ("IN", Kind::In),
    ("IS", Kind::Is),
    ("LIKE", Kind::Like),
    ("NOT", Kind::Not),
    ("NULL", Kind::Null),
    ("OR", Kind::Or),
    ("TRUE", Kind::Bool(true)),
];

/// A symbol comes before any that is a prefix of it.
const SYMBOLS: [(&str, Kind); 13] = [
    ("<>", Kind::Comparison(Comparison::NotEqual)),
    ("<=", Kind::Comparison(Comparison::AtMost)),
    (">=", Kind::Comparison(Comparison::AtLeast)),
    ("<", Kind::Comparison(Comparison::Less)),
    (">", Kind::Comparison(Comparison::Greater)),
    ("=", Kind::Comparison(Comparison::Equal)),
    ("+", Kind::Operator(Operator::Add)),
    ("-", Kind::Operator(Operator::Subtract)),
    ("*", Kind::Operator(Operator::Multiply)),
    ("/", Kind::Operator(Operator::Divide)),
    ("(", Kind::Open),
    (")", Kind::Close),
    (",", Kind::Comma),
];

impl<'a> Token<'a> {
    /// The first token at or after `offset`.
    pub fn read(selector: &'a str, offset: usize) -> Result<Self, Mistake> {
        let rest = selector[offset..].trim_start_matches([' ', '\t', '\x0c', '\r', '\n']);
        let offset = selector.len() - rest.len();
        let (kind, length) = scan(rest).map_err(|cause| Mistake::new(offset, cause))?;
        Ok(Self { kind, text: &rest[..length], offset })
    }

    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }

    /// The value of a string literal.
    pub fn unquoted(&self) -> String {
        self.text[1..self.text.len() - 1].replace("''", "'")
    }

    /// How an error names this token. A string may be long, secret or unprintable, so it is not shown.
    pub fn describe(&self) -> String {
        match self.kind {
            Kind::End => "the end".to_owned(),
            Kind::Text => "a string".to_owned(),
            _ => format!("`{}`", &self.text[..self.text.floor_char_boundary(40)]),
        }
    }
}

fn scan(rest: &str) -> Result<(Kind, usize), String> {
    let Some(first) = rest.chars().next() else { return Ok((Kind::End, 0)) };
    if first == '\'' {
        return Ok((Kind::Text, string_length(rest).ok_or("this string has no closing quote")?));
    }
    if rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) {
        let length = number_length(rest);
        return Ok((Kind::Number(number::parse(&rest[..length])?), length));
    }
    if starts_identifier(first) {
        let word = &rest[..rest.find(|c| !continues_identifier(c)).unwrap_or(rest.len())];
        let keyword = KEYWORDS.iter().find(|(keyword, _)| keyword.eq_ignore_ascii_case(word));
        return Ok((keyword.map_or(Kind::Identifier, |&(_, kind)| kind), word.len()));
    }
    let symbol = SYMBOLS.iter().find(|(symbol, _)| rest.starts_with(symbol));
    symbol.map(|&(symbol, kind)| (kind, symbol.len())).ok_or_else(|| {
        let hint = match first {
            '"' | '‘' | '’' | '“' | '”' => "; a string is written in plain single quotes",
            '!' => "; write <> or NOT",
            '&' => "; write AND",
            '|' => "; write OR",
            _ => "",
        };
        format!("unexpected character {first:?}{hint}")
    })
}

fn string_length(rest: &str) -> Option<usize> {
    // A doubled quote reads like two strings with nothing between them.
    let mut length = 0;
    while rest[length..].starts_with('\'') {
        length += rest[length + 1..].find('\'')? + 2;
    }
    Some(length)
}

/// Takes in all that touches the number, so that `1st` is one bad token and not two good ones.
fn number_length(rest: &str) -> usize {
    let exponent = if rest.starts_with("0x") || rest.starts_with("0X") { ['p', 'P'] } else { ['e', 'E'] };
    let belongs = |at: usize, c: char| match c {
        '+' | '-' => rest[..at].ends_with(exponent),
        _ => c == '.' || continues_identifier(c),
    };
    rest.char_indices().find(|&(at, c)| !belongs(at, c)).map_or(rest.len(), |(at, _)| at)
}

/// As in Java: a letter, a currency sign or connecting punctuation.
fn starts_identifier(c: char) -> bool {
    let currency = matches!(c,
        '$' | '¢'..='¥' | '\u{58f}' | '\u{60b}' | '\u{7fe}' | '\u{7ff}' | '\u{9f2}' | '\u{9f3}' | '\u{9fb}' | '\u{af1}'
        | '\u{bf9}' | '\u{e3f}' | '\u{17db}' | '\u{20a0}'..='\u{20c0}' | '\u{a838}' | '\u{fdfc}' | '\u{fe69}'
        | '\u{ff04}' | '\u{ffe0}' | '\u{ffe1}' | '\u{ffe5}' | '\u{ffe6}');
    let connector = matches!(
        c,
        '_' | '\u{203f}' | '\u{2040}' | '\u{2054}' | '\u{fe33}' | '\u{fe34}' | '\u{fe4d}'..='\u{fe4f}' | '\u{ff3f}'
    );
    unicode_ident::is_xid_start(c) || currency || connector
}

fn continues_identifier(c: char) -> bool {
    starts_identifier(c) || unicode_ident::is_xid_continue(c)
}
