//! Cuts input into numbered lines, however it arrives and however it was saved. It does no I/O.

use std::borrow::Cow;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    /// Every byte between two line feeds, untouched.
    Bytes,
    /// UTF-8, or UTF-16 with a byte-order mark. Lines come out as UTF-8, without marks and
    /// carriage returns. Blank lines are skipped.
    Text,
}

pub(crate) struct Lines {
    format: Format,
    line_bytes_max: u64,
    /// Unknown until enough has arrived to tell.
    encoding: Option<Encoding>,
    buffer: Vec<u8>,
    /// Where the next line starts in `buffer`.
    start: usize,
    /// How many bytes from `start` are known to hold no line feed.
    searched: usize,
    lines_cut: u64,
    ended: bool,
}

#[derive(Clone, Copy)]
enum Encoding {
    Narrow,
    Utf16(fn([u8; 2]) -> u16),
}

impl Lines {
    pub(crate) fn new(format: Format, line_bytes_max: u64) -> Lines {
        Lines {
            format,
            line_bytes_max,
            encoding: (format == Format::Bytes).then_some(Encoding::Narrow),
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            lines_cut: 0,
            ended: false,
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.start);
        self.start = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Marks the end of the input, which also ends a last line that has no line feed.
    pub(crate) fn end(&mut self) {
        self.ended = true;
    }

    pub(crate) fn is_ended(&self) -> bool {
        self.ended
    }

    /// The next whole line, and its number counted from 1.
    pub(crate) fn next_line(&mut self) -> Result<Option<(u64, Cow<'_, [u8]>)>> {
        let Some(encoding) = self.encoding() else { return Ok(None) };
        while let Some(range) = self.cut(encoding)? {
            let number = self.lines_cut;
            if self.format == Format::Bytes {
                return Ok(Some((number, Cow::Borrowed(&self.buffer[range]))));
            }
            let text = encoding.decode(&self.buffer[range]).with_context(|| {
                format!(
                    "line {number}: the text is neither UTF-8 nor UTF-16 with a byte-order mark: \
                     save it as UTF-8"
                )
            })?;
            // Files joined with `cat` have marks in the middle too.
            let text = text.trim_start_matches('\u{feff}').trim_end_matches('\r');
            if !text.trim().is_empty() {
                return Ok(Some((number, Cow::Owned(text.into()))));
            }
        }
        Ok(None)
    }

    fn encoding(&mut self) -> Option<Encoding> {
        self.encoding = self.encoding.or(match self.buffer[..] {
            [] | [0xff | 0xfe] if !self.ended => None,
            [0xff, 0xfe, ..] => Some(Encoding::Utf16(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => Some(Encoding::Utf16(u16::from_be_bytes)),
            _ => Some(Encoding::Narrow),
        });
        self.encoding
    }

    fn cut(&mut self, encoding: Encoding) -> Result<Option<Range<usize>>> {
        let rest = &self.buffer[self.start..];
        let unit = encoding.unit_bytes();
        let feed = encoding.find_line_feed(&rest[self.searched..]).map(|at| self.searched + at);
        let whole_units = rest.len() - rest.len() % unit;
        ensure!(
            feed.unwrap_or(whole_units) as u64 <= self.line_bytes_max,
            "line {}: it is longer than {} bytes: split it, or raise --line-max",
            self.lines_cut + 1,
            self.line_bytes_max
        );
        let (length, taken) = match feed {
            Some(at) => (at, at + unit),
            None if self.ended && !rest.is_empty() => (rest.len(), rest.len()),
            None => {
                self.searched = whole_units;
                return Ok(None);
            }
        };
        let line = self.start..self.start + length;
        self.start += taken;
        self.searched = 0;
        self.lines_cut += 1;
        Ok(Some(line))
    }
}

impl Encoding {
    fn unit_bytes(self) -> usize {
        match self {
            Encoding::Narrow => 1,
            Encoding::Utf16(_) => 2,
        }
    }

    fn find_line_feed(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Encoding::Narrow => memchr::memchr(b'\n', bytes),
            Encoding::Utf16(unit) => {
                let mut pairs = bytes.as_chunks().0.iter();
                pairs.position(|pair| unit(*pair) == u16::from(b'\n')).map(|at| at * 2)
            }
        }
    }

    fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        let text = match (self, bytes.as_chunks()) {
            (Encoding::Narrow, _) => Cow::Borrowed(str::from_utf8(bytes).ok()?),
            (Encoding::Utf16(unit), (pairs, [])) => {
                let characters = char::decode_utf16(pairs.iter().copied().map(unit));
                Cow::Owned(characters.collect::<Result<_, _>>().ok()?)
            }
            (Encoding::Utf16(_), _) => return None,
        };
        // UTF-16 without its mark, and UTF-32, read as text full of zeros.
        (!text.contains('\0')).then_some(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(format: Format, input: &[u8], chunk_bytes: usize) -> Result<Vec<(u64, Vec<u8>)>> {
        let mut lines = Lines::new(format, 16);
        let mut found = Vec::new();
        let mut chunks = input.chunks(chunk_bytes);
        while !lines.is_ended() {
            match chunks.next() {
                Some(chunk) => lines.push(chunk),
                None => lines.end(),
            }
            while let Some((number, line)) = lines.next_line()? {
                found.push((number, line.into_owned()));
            }
        }
        Ok(found)
    }

    #[test]
    fn text_reads_the_same_in_every_encoding_and_split() {
        // In UTF-16, U+0A0A and U+0100 put the bytes of a line feed inside and across characters.
        let text = "\u{feff}é🌧\r\n\r\n \n\u{100}\u{a0a}\u{100}\n\u{feff}last";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let expected = [(1, "é🌧".into()), (4, "\u{100}\u{a0a}\u{100}".into()), (5, "last".into())];
        for input in [text.as_bytes(), &little, &big] {
            for chunk_bytes in 1..=input.len() {
                assert_eq!(read(Format::Text, input, chunk_bytes).unwrap(), expected);
            }
        }
    }

    #[test]
    fn bytes_are_untouched() {
        let expected = [(1, b"\xff\xfe\0\r".to_vec()), (2, vec![]), (3, b"z".to_vec())];
        assert_eq!(read(Format::Bytes, b"\xff\xfe\0\r\n\nz", 1).unwrap(), expected);
    }

    #[test]
    fn undecodable_text_names_its_line() {
        for input in [&b"a\n\xe9"[..], b"a\nb\0", b"\xff\xfe\n\0a", b"\xff\xfe\n\0\0\xd8"] {
            let error = read(Format::Text, input, 1).unwrap_err().to_string();
            assert!(error.starts_with("line 2: the text is neither"), "{error}");
        }
    }

    #[test]
    fn a_long_line_is_refused_before_it_ends() {
        let mut lines = Lines::new(Format::Bytes, 4);
        lines.push(b"four\nfive!");
        assert_eq!(lines.next_line().unwrap(), Some((1, b"four".into())));
        assert!(lines.next_line().unwrap_err().to_string().starts_with("line 2: it is longer"));
    }
}
