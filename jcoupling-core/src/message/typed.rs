//! Typed bodies: text, JSON and bincode.

use std::fmt::Display;

use bincode::config::standard;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Message;
use crate::error::{Error, ErrorKind, Result};

const JSON: &str = "application/json";
const BINCODE: &str = "application/x-bincode";
const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";

impl Message {
    /// A message whose body is `value` as JSON. [`decode`](Self::decode) reads it.
    ///
    /// ```
    /// # use jcoupling_core as jcoupling;
    /// use jcoupling::Message;
    ///
    /// let message = Message::json(&("hammer", 2))?;
    /// assert_eq!(message.decode::<(String, u32)>()?, ("hammer".into(), 2));
    /// # Ok::<(), jcoupling_core::Error>(())
    /// ```
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let body = serde_json::to_vec(value).map_err(cannot_encode("JSON"))?;
        Ok(Self::new(body).with_content_type(JSON))
    }

    /// A message whose body is `value` in bincode 2's standard configuration.
    pub fn bincode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let body = bincode::serde::encode_to_vec(value, standard()).map_err(cannot_encode("bincode"))?;
        Ok(Self::new(body).with_content_type(BINCODE))
    }

    /// The body as UTF-8 text.
    pub fn text(&self) -> Result<&str> {
        std::str::from_utf8(self.body()).map_err(cannot_decode("UTF-8 text"))
    }

    pub(crate) fn decode_json<T: DeserializeOwned>(&self) -> Result<T> {
        if self.body().starts_with(b"\xFF\xFE") || self.body().starts_with(b"\xFE\xFF") {
            return Err(cannot_decode("JSON")("it is UTF-16, and JSON must be UTF-8"));
        }
        let body = self.body().strip_prefix(UTF8_BOM).unwrap_or(self.body());
        serde_json::from_slice(body).map_err(cannot_decode("JSON"))
    }

    fn decode_bincode<T: DeserializeOwned>(&self) -> Result<T> {
        // bincode allocates a claimed length before it reads, and its limit is a constant. The limit
        // counts decoded bytes, of which one byte of input can yield sixteen.
        let decoded = match self.body().len() {
            0..=0xFFFF => decode_within::<T, { 1 << 20 }>(self.body()),
            0x1_0000..=0xFF_FFFF => decode_within::<T, { 1 << 28 }>(self.body()),
            _ => decode_within::<T, { (1 << 31) - 1 }>(self.body()),
        };
        match decoded.map_err(cannot_decode("bincode"))? {
            (value, read) if read == self.body().len() => Ok(value),
            _ => Err(cannot_decode("bincode")("bytes are left over")),
        }
    }

    /// Decodes the body as bincode if its content type says so, and otherwise as JSON.
    ///
    /// bincode does not limit nesting, so check the content type before decoding a recursive type
    /// from a peer that you do not trust.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        match self.content_type() {
            Some(content_type) if content_type.eq_ignore_ascii_case(BINCODE) => self.decode_bincode(),
            _ => self.decode_json(),
        }
    }
}

fn decode_within<T: DeserializeOwned, const LIMIT: usize>(
    body: &[u8],
) -> Result<(T, usize), bincode::error::DecodeError> {
    bincode::serde::decode_from_slice(body, standard().with_limit::<LIMIT>())
}

fn cannot_encode<E: Display>(format: &str) -> impl FnOnce(E) -> Error {
    move |cause| Error::new(ErrorKind::Invalid, format!("the value cannot be written as {format}: {cause}"))
}

fn cannot_decode<E: Display>(format: &str) -> impl FnOnce(E) -> Error {
    move |cause| Error::new(ErrorKind::Codec, format!("the body cannot be read as {format}: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bincode_bodies_keep_their_bytes() {
        let message = Message::bincode(&(300u32, "ab", Some(true))).unwrap();
        assert_eq!(&message.body()[..], [251, 44, 1, 2, b'a', b'b', 1, 1]);
        assert_eq!(message.decode::<(u32, String, Option<bool>)>().unwrap(), (300, "ab".into(), Some(true)));
        assert!(message.decode_bincode::<u32>().unwrap_err().to_string().contains("left over"));
    }

    #[test]
    fn a_claimed_length_is_not_allocated() {
        let message = Message::from(&[253, 255, 255, 255, 255, 255, 255, 0, 0]);
        assert_eq!(message.decode_bincode::<String>().unwrap_err().kind(), ErrorKind::Codec);
        assert_eq!(message.decode_bincode::<Vec<u64>>().unwrap_err().kind(), ErrorKind::Codec);
    }

    #[test]
    fn json_as_windows_saves_it_is_read_or_named() {
        assert_eq!(Message::from(b"\xEF\xBB\xBF[1]\r\n").decode::<Vec<u8>>().unwrap(), [1]);
        let error = Message::from(b"\xFF\xFE1\0").decode::<u8>().unwrap_err();
        assert!(error.to_string().contains("UTF-16"));
    }
}
