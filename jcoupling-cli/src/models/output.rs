//! Writing results, with other people's text kept harmless.

use std::io::{self, Write};

use crate::exit::{Failure, harmless};

/// Prints `text` as lines. Control characters, with which a name could steer a terminal, are made harmless.
pub fn print(text: &str) -> Result<(), Failure> {
    let text = harmless(text, &['\n']);
    Ok(writeln!(io::stdout().lock(), "{}", text.trim_end())?)
}

pub fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    let text = serde_json::to_string(value).map_err(Failure::error)?;
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

/// Makes `text` safe in the content and attributes of HTML and SVG.
pub fn escape_markup(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
