//! Makes other clients' messages fit for lapin, which ends the connection at a short string that is not
//! UTF-8, or at tables that nest too deeply. The message would stay in its queue and do so again.
//!
//! A bad byte becomes `%XX`, as does a NUL, which lapin would not write back in an answer or a retry. A
//! value that nests too deeply becomes void. Bodies are not touched.

use std::borrow::Cow;
use std::fmt::Write;

use super::frames::{BASIC_DELIVER, FRAME_END, FRAME_HEAD, HEADER, METHOD};

const DEEPEST: usize = 32;

/// Returns one whole frame as it is, or repaired.
pub fn frame(frame: &[u8]) -> Cow<'_, [u8]> {
    let payload = &frame[FRAME_HEAD..frame.len() - 1];
    let walk: fn(&mut Walk<'_>) -> Option<()> = match frame[0] {
        METHOD if payload.starts_with(&BASIC_DELIVER) => |walk| walk.deliver(),
        HEADER => |walk| walk.properties(),
        _ => return frame.into(),
    };
    let mut check = Walk { rest: payload, copy: None, flawed: false };
    if walk(&mut check).is_none() || !check.flawed {
        return frame.into();
    }
    let mut rewrite = Walk { rest: payload, copy: Some(frame[..3].to_vec()), flawed: false };
    rewrite.sized(walk);
    rewrite.put(&[FRAME_END]);
    rewrite.copy.unwrap_or_default().into()
}

struct Walk<'a> {
    rest: &'a [u8],
    /// Absent in the first pass, which only looks for flaws.
    copy: Option<Vec<u8>>,
    flawed: bool,
}

impl<'a> Walk<'a> {
    fn deliver(&mut self) -> Option<()> {
        self.pass(BASIC_DELIVER.len())?;
        self.short_string()?;
        self.pass(9)?;
        self.short_string()?;
        self.short_string()
    }

    fn properties(&mut self) -> Option<()> {
        let flags = u16::from_be_bytes(*self.pass(14)?.last_chunk()?);
        for property in (0..14).filter(|property| flags & (0x8000 >> property) != 0) {
            match property {
                2 => self.nested(true, 0)?,
                3 | 4 => self.pass(1).map(drop)?,
                9 => self.pass(8).map(drop)?,
                _ => self.short_string()?,
            }
        }
        Some(())
    }

    /// A table, or else an array.
    fn nested(&mut self, named: bool, depth: usize) -> Option<()> {
        let fields = self.take_long()?;
        let after = std::mem::replace(&mut self.rest, fields);
        self.sized(|walk| {
            while !walk.rest.is_empty() {
                if named {
                    walk.short_string()?;
                }
                walk.value(depth)?;
            }
            Some(())
        })?;
        self.rest = after;
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        if depth >= DEEPEST && matches!(self.rest.first()?, b'F' | b'A') {
            self.flawed = true;
            self.take(1)?;
            self.put(b"V");
            return self.take_long().map(drop);
        }
        let size = match self.pass(1)?[0] {
            kind @ (b'F' | b'A') => return self.nested(kind == b'F', depth + 1),
            b'S' | b'x' => u32::from_be_bytes(*self.pass(4)?.first_chunk()?) as usize,
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'u' | b'U' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'l' | b'L' | b'd' | b'T' => 8,
            _ => return None,
        };
        self.pass(size).map(drop)
    }

    fn short_string(&mut self) -> Option<()> {
        let length = self.take(1)?[0];
        let bytes = self.take(length.into())?;
        let text = std::str::from_utf8(bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
            .map_or_else(|| Cow::Owned(escape(bytes)), Cow::Borrowed);
        self.flawed |= matches!(text, Cow::Owned(_));
        self.put(&[text.len() as u8]);
        self.put(text.as_bytes());
        Some(())
    }

    /// Puts the size of what `write` puts in front of it.
    fn sized(&mut self, write: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        self.put(&[0; 4]);
        let start = self.copy.as_ref().map_or(0, Vec::len);
        write(self)?;
        if let Some(copy) = &mut self.copy {
            let size = (copy.len() - start) as u32;
            copy[start - 4..start].copy_from_slice(&size.to_be_bytes());
        }
        Some(())
    }

    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..count)
    }

    fn take_long(&mut self) -> Option<&'a [u8]> {
        let size = u32::from_be_bytes(*self.take(4)?.first_chunk()?);
        self.take(size as usize)
    }

    fn pass(&mut self, count: usize) -> Option<&'a [u8]> {
        self.take(count).inspect(|bytes| self.put(bytes))
    }

    fn put(&mut self, bytes: &[u8]) {
        if let Some(copy) = &mut self.copy {
            copy.extend_from_slice(bytes);
        }
    }
}

fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\0', "%00"));
        for byte in chunk.invalid() {
            let _ = write!(text, "%{byte:02X}");
        }
    }
    text.truncate(text.floor_char_boundary(255));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sized(bytes: &[u8]) -> Vec<u8> {
        [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
    }

    fn header(table: &[u8], correlation_id: &[u8]) -> Vec<u8> {
        let payload = [&[0; 12][..], &[0x24, 0], &sized(table), &[correlation_id.len() as u8], correlation_id].concat();
        [&[2, 0, 1][..], &sized(&payload), &[FRAME_END]].concat()
    }

    #[test]
    fn bad_bytes_in_short_strings_are_escaped_and_those_in_values_are_kept() {
        let sound = header(b"\x04k%FFS\0\0\0\x01\xff", b"a%FE");
        assert_eq!(frame(&header(b"\x02k\xffS\0\0\0\x01\xff", b"a\xfe")), sound);
        assert!(matches!(frame(&sound), Cow::Borrowed(_)));
        assert_eq!(frame(&header(b"", &[0xFF; 255])), header(b"", "%FF".repeat(85).as_bytes()));
    }

    #[test]
    fn nesting_is_cut_off() {
        let nest = |depth| (0..depth).fold(b"V".to_vec(), |inner, _| [&b"A"[..], &sized(&inner)].concat());
        let table = |depth| header(&[&b"\x01k"[..], &nest(depth)].concat(), b"");
        assert_eq!(frame(&table(500)), table(DEEPEST));
    }

    #[test]
    fn no_damage_causes_a_panic() {
        let (mut random, sound) = (fastrand::Rng::with_seed(7), header(b"\x01kF\0\0\0\x04\x01\xfft\x01", b"\xfe"));
        for _ in 0..20_000 {
            let mut damaged = sound.clone();
            for _ in 0..3 {
                damaged[random.usize(FRAME_HEAD..sound.len() - 1)] = random.u8(..);
            }
            let repaired = frame(&damaged);
            assert_eq!(sized(&repaired[FRAME_HEAD..repaired.len() - 1]), repaired[3..repaired.len() - 1]);
        }
    }
}
