//! Text as people type and save it: times, sizes and file encodings.

use std::time::Duration;

/// The longest time that any setting takes: far from where clock arithmetic overflows.
pub const DURATION_MAX: Duration = Duration::from_secs(100 * 365 * 86_400);

const TIME_UNITS: &[(&str, u64)] = &[
    ("us", 1),
    ("ms", 1_000),
    ("s", 1_000_000),
    ("m", 60_000_000),
    ("h", 3_600_000_000),
    ("d", 86_400_000_000),
];
const SIZE_UNITS: &[(&str, u64)] = &[
    ("", 1),
    ("B", 1),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// Reads a time such as `500ms`, `1.5s` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = scaled(text, TIME_UNITS, str::eq).map(Duration::from_micros);
    duration.filter(|duration| *duration <= DURATION_MAX).ok_or_else(|| {
        format!("{text:?} is not a time of up to 100 years: write it like 500ms, 2s, 5m, 1h or 7d")
    })
}

/// Reads a size such as `4096`, `64KiB` or `1.5GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    scaled(text, SIZE_UNITS, str::eq_ignore_ascii_case)
        .ok_or_else(|| format!("{text:?} is not a size: write it like 4096, 512KiB or 64MiB"))
}

/// A time as the wire carries it.
#[inline]
pub fn milliseconds(time: Duration) -> u64 {
    time.min(DURATION_MAX).as_millis() as u64
}

fn scaled(text: &str, units: &[(&str, u64)], same: fn(&str, &str) -> bool) -> Option<u64> {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic);
    let &(_, scale) = units.iter().find(|(unit, _)| same(unit, &text[number.len()..]))?;
    let number = number.trim_end();
    if !number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return None;
    }
    match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(scale),
        Err(_) => {
            let value = (number.parse::<f64>().ok()? * scale as f64).round();
            (value < u64::MAX as f64).then_some(value as u64)
        }
    }
}

/// Decodes a file saved as UTF-8, or as UTF-16 with a byte-order mark. An error names the line.
pub fn decode_file(bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    let whole = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => false,
        [0xff, 0xfe, rest @ ..] => push_utf16(&mut text, rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => push_utf16(&mut text, rest, u16::from_be_bytes),
        _ => {
            let chunk = bytes.utf8_chunks().next();
            text.push_str(chunk.as_ref().map_or("", |chunk| chunk.valid()));
            text.len() == bytes.len()
        }
    };
    // UTF-16 without its mark reads as UTF-8 full of zeros.
    match text.find('\0').or((!whole).then_some(text.len())) {
        Some(at) => Err(format!(
            "line {}: the text is neither UTF-8 nor UTF-16 with a byte-order mark: save it as UTF-8",
            line_at(&text, at)
        )),
        None => Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")),
    }
}

fn push_utf16(text: &mut String, bytes: &[u8], unit: fn([u8; 2]) -> u16) -> bool {
    let (pairs, odd) = bytes.as_chunks();
    let mut characters = char::decode_utf16(pairs.iter().copied().map(unit));
    characters.all(|character| character.map(|character| text.push(character)).is_ok())
        && odd.is_empty()
}

/// The line, counted from 1, that holds the byte at `offset`.
fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

/// Describes a fault at `offset` of a configuration file by its line and key. It leaves the rest
/// of the line out, since that may be a secret.
pub fn locate(text: &str, offset: usize, cause: &str) -> String {
    let line = line_at(text, offset);
    // Serde quotes a string that stands where a table should.
    let quoted = cause
        .strip_prefix("invalid type: string \"")
        .and_then(|rest| rest.rsplit_once("\", expected"));
    let cause = quoted
        .map_or(cause.into(), |(_, wanted)| format!("invalid type: string, expected{wanted}"));
    match text.lines().nth(line - 1).and_then(|line| line.split_once('=')) {
        Some((key, _)) => format!("line {line}, key `{}`: {}", key.trim(), cause.trim()),
        None => format!("line {line}: {}", cause.trim()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_sizes_are_read_or_refused() {
        assert_eq!(parse_duration("500ms"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_duration("1.5 s"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("7d"), Ok(Duration::from_secs(604_800)));
        assert_eq!(parse_size("64MiB"), Ok(64 << 20));
        assert_eq!(parse_size("2 kb"), Ok(2000));
        for bad in ["", "5", "-1s", "1e3s", "1,5s", "s", "1M", "99999999999d", "1h30m"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
        for bad in ["", "MiB", "-1", "1,024", "64M", "99999999999TiB"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn files_decode_however_they_were_saved() {
        let marked = "\u{feff}a = \"é\"\r\nb = 1";
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.as_bytes(), &little, &big] {
            assert_eq!(decode_file(bytes).unwrap(), "a = \"é\"\nb = 1");
        }
        assert!(decode_file(b"a = 1\nb = \"\xe9\"").unwrap_err().starts_with("line 2:"));
        assert!(decode_file(&little[2..]).unwrap_err().starts_with("line 1:"));
    }
}
