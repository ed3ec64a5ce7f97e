//! Reading the text files that people write: configuration, certificates, tokens. Shared by this project's
//! own crates, and not part of the API.

use std::path::Path;

use crate::error::{Error, ErrorKind, Result};

/// Reads a text file in UTF-8 or UTF-16, with or without a byte-order mark. Errors name the file.
#[doc(hidden)]
pub fn read_text_file(path: &Path) -> Result<String> {
    let named = |cause: &dyn std::fmt::Display| Error::new(ErrorKind::Invalid, format!("{}: {cause}", path.display()));
    let bytes = std::fs::read(path).map_err(|cause| named(&cause))?;
    decode(&bytes).map_err(|cause| named(&cause))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| rest.is_empty()).ok_or("it begins as UTF-16 but is not: save it as UTF-8")
    };
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err("it is UTF-32: save it as UTF-8")?,
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = line_of(bytes, error.utf8_error().valid_up_to());
            format!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Reads a TOML file as [`read_text_file`] does. Errors name the file, the line and the key, and
/// leave out the value, which may be a secret. Give `T` `#[serde(deny_unknown_fields)]`.
#[cfg(feature = "toml")]
#[doc(hidden)]
pub fn read_toml_file<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    let text = read_text_file(path)?;
    toml::from_str(&text)
        .map_err(|error| Error::new(ErrorKind::Invalid, format!("{}{}", path.display(), explain(&text, &error))))
}

#[cfg(feature = "toml")]
fn explain(text: &str, error: &toml::de::Error) -> String {
    let cause = match error.message().trim().rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid type") || found.starts_with("invalid value") => {
            format!("expected {expected}")
        }
        _ => error.message().trim().to_owned(),
    };
    let Some(span) = error.span() else { return format!(": {cause}") };
    let line = line_of(text.as_bytes(), span.start);
    let is_key = |key: &&str| !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    let lines: Vec<_> = text.lines().take(line).collect();
    // The key of a value that spans lines is further up, but never above a table's heading.
    let in_table = lines.iter().rev().take_while(|line| !line.trim_start().starts_with('['));
    match in_table.filter_map(|line| Some(line.split_once('=')?.0.trim()).filter(is_key)).next() {
        Some(key) if !cause.starts_with("missing field") => format!(", line {line}, key {key}: {cause}"),
        _ => format!(", line {line}: {cause}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_as_windows_saves_them_read_like_clean_ones() {
        let saved = "\u{feff}é = 1\r\nb = 2\r\n";
        let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [saved.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            assert_eq!(decode(bytes).unwrap(), "é = 1\nb = 2\n");
        }
        assert_eq!(decode(b"a\ncaf\xe9").unwrap_err(), "line 2 is not UTF-8: save the file as UTF-8");
        assert!(decode(&little[..7]).unwrap_err().contains("UTF-16"));
    }

    #[cfg(feature = "toml")]
    #[test]
    fn a_toml_error_names_line_and_key_and_not_the_value() {
        #[derive(Debug, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Settings {
            #[serde(rename = "port")]
            _port: u16,
        }
        let explained = |text| explain(text, &toml::from_str::<Settings>(text).unwrap_err());
        assert_eq!(explained("\nport = \"secret\""), ", line 2, key port: expected u16");
        assert!(explained("port = 1\nprot = 2").starts_with(", line 2, key prot: unknown field `prot`"));
        assert!(!explained("port = secret").contains("secret"));
    }
}
