//! Splitting a stream into lines, as they arrive.

use std::io::{self, Read};

use jcoupling::Bytes;

const CHUNK: usize = 64 << 10;

#[derive(Debug, PartialEq)]
pub enum Line {
    Whole(Bytes),
    /// It is over the limit, so it was skipped and not kept in memory.
    TooLong,
}

#[derive(Clone, Copy)]
enum Encoding {
    /// The first bytes will tell.
    Unknown,
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// Yields, after each read, the lines that it completed. An error is the last item.
pub struct Lines<R> {
    /// `None` once it has ended.
    input: Option<R>,
    failure: Option<io::Error>,
    is_text: bool,
    encoding: Encoding,
    limit: usize,
    undecoded: Vec<u8>,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    is_skipping: bool,
    count: u64,
}

impl<R: Read> Lines<R> {
    /// Lines end in LF or CRLF. A byte-order mark is dropped, and UTF-16 becomes UTF-8. Any other
    /// bytes pass unchanged.
    pub fn text(input: R, limit: usize) -> Self {
        Self { is_text: true, encoding: Encoding::Unknown, ..Self::binary(input, limit) }
    }

    /// Lines end in LF, and no other byte means anything.
    pub fn binary(input: R, limit: usize) -> Self {
        Self {
            input: Some(input),
            failure: None,
            is_text: false,
            encoding: Encoding::Bytes,
            limit,
            undecoded: Vec::new(),
            partial: Vec::new(),
            is_skipping: false,
            count: 0,
        }
    }

    fn read_into(&mut self, lines: &mut Vec<Line>) -> io::Result<()> {
        let is_end = self.read()? == 0;
        let (decoded, is_sound) = self.decode(is_end)?;
        let mut rest = Bytes::from(decoded);
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let tail = rest.split_to(end + 1).slice(..end);
            lines.push(self.finish_line(tail, true));
        }
        self.partial.extend_from_slice(&rest);
        // One byte more than the limit may yet turn out to be the CR of a CRLF.
        if self.is_skipping || self.partial.len() > self.limit.saturating_add(1) {
            self.is_skipping = true;
            self.partial.clear();
        }
        if !is_sound {
            let line = self.count + 1;
            return Err(unreadable(&format!("begins as UTF-16, but line {line} is not")));
        }
        if is_end {
            self.input = None;
            if self.is_text && self.count == 0 && self.partial.contains(&b'\r') {
                return Err(unreadable("ends its lines with CR alone, not LF or CRLF"));
            }
            if self.is_skipping || !self.partial.is_empty() {
                lines.push(self.finish_line(Bytes::new(), false));
            }
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<usize> {
        let Some(input) = &mut self.input else { return Ok(0) };
        let mut chunk = [0; CHUNK];
        loop {
            match input.read(&mut chunk) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(io::Error::other(format!("cannot read the input: {error}"))),
                Ok(length) => {
                    self.undecoded.extend_from_slice(&chunk[..length]);
                    return Ok(length);
                }
            }
        }
    }

    /// Takes what can be decoded so far, and says whether that met no flaw.
    fn decode(&mut self, is_end: bool) -> io::Result<(Vec<u8>, bool)> {
        match self.encoding {
            Encoding::Bytes => Ok((std::mem::take(&mut self.undecoded), true)),
            Encoding::Unknown if self.undecoded.len() < 4 && !is_end && !self.undecoded.contains(&b'\n') => {
                Ok((Vec::new(), true))
            }
            Encoding::Unknown => {
                let mark;
                (self.encoding, mark) = recognise(&self.undecoded)?;
                self.undecoded.drain(..mark);
                self.decode(is_end)
            }
            Encoding::Utf16(unit) => {
                let mut units: Vec<u16> = self.undecoded.as_chunks().0.iter().copied().map(unit).collect();
                // The other half of a surrogate pair may be in the next read.
                units.pop_if(|last| (0xD800..0xDC00).contains(last));
                let text: String = char::decode_utf16(units.iter().copied()).map_while(Result::ok).collect();
                self.undecoded.drain(..2 * units.len());
                let is_sound = text.encode_utf16().count() == units.len() && (!is_end || self.undecoded.is_empty());
                Ok((text.into(), is_sound))
            }
        }
    }

    fn finish_line(&mut self, tail: Bytes, has_line_feed: bool) -> Line {
        self.count += 1;
        let mut line = tail;
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(&line);
            line = std::mem::take(&mut self.partial).into();
        }
        if self.is_text && has_line_feed && line.ends_with(b"\r") {
            line.truncate(line.len() - 1);
        }
        if std::mem::take(&mut self.is_skipping) || line.len() > self.limit { Line::TooLong } else { Line::Whole(line) }
    }
}

/// The encoding that these first bytes show, and the length of its byte-order mark.
fn recognise(start: &[u8]) -> io::Result<(Encoding, usize)> {
    match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(unreadable("is UTF-32")),
        [0xEF, 0xBB, 0xBF, ..] => Ok((Encoding::Bytes, 3)),
        [0xFF, 0xFE, ..] => Ok((Encoding::Utf16(u16::from_le_bytes), 2)),
        [0xFE, 0xFF, ..] => Ok((Encoding::Utf16(u16::from_be_bytes), 2)),
        [b'\t'..=0xFF, 0, b'\t'..=0xFF, 0, ..] | [0, b'\t'..=0xFF, 0, b'\t'..=0xFF, ..] => {
            Err(unreadable("looks like UTF-16 with no byte-order mark"))
        }
        _ => Ok((Encoding::Bytes, 0)),
    }
}

fn unreadable(flaw: &str) -> io::Error {
    let text = format!("the input {flaw}: save it as UTF-8 with LF or CRLF, or give --binary to send its bytes");
    io::Error::new(io::ErrorKind::InvalidData, text)
}

impl<R: Read> Iterator for Lines<R> {
    type Item = io::Result<Vec<Line>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut lines = Vec::new();
        while lines.is_empty() && self.input.is_some() {
            if let Err(failure) = self.read_into(&mut lines) {
                (self.input, self.failure) = (None, Some(failure));
            }
        }
        if lines.is_empty() { self.failure.take().map(Err) } else { Some(Ok(lines)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives at most so many bytes to each read.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..self.1])
        }
    }

    /// The lines, with `!` for one that is too long and last the error, however the reads fall.
    fn split(input: &[u8], limit: usize) -> Vec<Vec<u8>> {
        let with_reads_of = |size| -> Vec<Vec<u8>> {
            let shown = |line| if let Line::Whole(body) = line { body.to_vec() } else { b"!".to_vec() };
            let batches = Lines::text(Trickle(input, size), limit);
            batches
                .flat_map(|batch| match batch {
                    Ok(lines) => lines.into_iter().map(shown).collect(),
                    Err(error) => vec![error.to_string().split(':').next().unwrap().into()],
                })
                .collect()
        };
        let whole = with_reads_of(CHUNK);
        (1..8).for_each(|size| assert_eq!(with_reads_of(size), whole, "reads of {size}"));
        whole
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_line_is_kept_whatever_its_bytes() {
        assert_eq!(split(b"a\n\n \xff\0\n\nb\rc\nlast", 9), [&b"a"[..], b"", b" \xff\0", b"", b"b\rc", b"last"]);
        assert_eq!(split(b"\n", 9), [b""]);
        assert!(split(b"", 9).is_empty() && split(b"\xef\xbb\xbf", 9).is_empty());
    }

    #[test]
    fn text_as_windows_saves_it_reads_like_clean_text() {
        let saved = "\u{feff}é\r\n\r\n😀\u{a0a}\r\n";
        for input in [saved.into(), utf16(saved, u16::to_le_bytes), utf16(saved, u16::to_be_bytes)] {
            assert_eq!(split(&input, 9), ["é", "", "😀\u{a0a}"].map(str::as_bytes));
        }
    }

    #[test]
    fn a_line_over_the_limit_is_skipped_alone() {
        assert_eq!(split(b"123\r\n1234\n123456789\nok\n123456", 3), ["123", "!", "!", "ok", "!"].map(str::as_bytes));
    }

    #[test]
    fn what_cannot_be_read_is_named() {
        let broken = utf16("\u{feff}a\n😀", u16::to_le_bytes);
        let flaw = "the input begins as UTF-16, but line 2 is not";
        for input in [&broken[..7], &broken[..8], &[&broken[..8], b"b\0\n\0"].concat()] {
            assert_eq!(split(input, 9), ["a", flaw].map(str::as_bytes));
        }
        assert_eq!(split(b"a\0b\0\n\0", 9), [b"the input looks like UTF-16 with no byte-order mark"]);
        assert_eq!(split(b"\xff\xfe\0\0a\0\0\0", 9), [b"the input is UTF-32"]);
        assert_eq!(split(b"a\rb\r", 9), [b"the input ends its lines with CR alone, not LF or CRLF"]);
    }
}
