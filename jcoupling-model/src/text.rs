//! Turns a file's bytes into text, however it was saved.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::Error;
use crate::error::quoted;

/// A byte-order mark wins over the `declared` label, which an editor may have left stale.
pub(crate) fn decode(bytes: &[u8], declared: Option<&str>) -> Result<String, Error> {
    let (encoding, skip) = match (Encoding::for_bom(bytes), bytes) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..]) => {
            let cause = "the file is in UTF-32, or is not text: save it as UTF-8";
            return Err(Error::syntax(1, cause));
        }
        (_, [0x1F, 0x8B, ..] | [b'P', b'K', 3, 4, ..]) => {
            return Err(Error::syntax(1, "the file is compressed: unpack it first"));
        }
        (Some(marked), _) => marked,
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, _) => (by_label(declared)?, 0),
    };
    let bytes = &bytes[skip..];
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or(0));
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    let text = match with_line_feeds(&text) {
        Cow::Owned(changed) => changed,
        Cow::Borrowed(_) => text,
    };
    if result == DecoderResult::InputEmpty {
        return Ok(text);
    }
    let cause = format!("this is not {}: save the file as UTF-8", encoding.name());
    Err(Error::syntax(line_at(&text, text.len()), cause))
}

fn by_label(declared: Option<&str>) -> Result<&'static Encoding, Error> {
    let Some(label) = declared else {
        return Ok(UTF_8);
    };
    // The label was legible as ASCII, so if it says UTF-16 it is stale.
    Encoding::for_label_no_replacement(label.as_bytes())
        .map(Encoding::output_encoding)
        .ok_or_else(|| Error::syntax(1, format!("unknown encoding {}", quoted(label))))
}

fn with_line_feeds(text: &str) -> Cow<'_, str> {
    match text.contains('\r') {
        true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text.into(),
    }
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|b| *b == b'\n').count()
}
