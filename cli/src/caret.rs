//! Shows where in a filter the broker found fault.

use niobus_client::{Code, Error};
use unicode_width::UnicodeWidthStr;

/// Of a longer filter, this many characters are shown on each side of the fault.
const CONTEXT_CHARS_MAX: usize = 60;

/// Adds the filter and a caret to a refusal that names a column.
pub(crate) fn explain(error: Error, filter: &str) -> anyhow::Error {
    match column(&error) {
        Some(column) => anyhow::anyhow!("{error}\n{}", point(filter, column)),
        None => error.into(),
    }
}

fn column(error: &Error) -> Option<usize> {
    let Error::Refused { code: Code::BadFilter, text, .. } = error else { return None };
    text.strip_prefix("column ")?.split_once(' ')?.0.parse().ok()
}

/// The column counts characters, from 1.
fn point(filter: &str, column: usize) -> String {
    // A tab or a line feed would move the text away from the caret.
    let chars: Vec<_> = filter.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
    let at = column.saturating_sub(1).min(chars.len());
    let (start, end) =
        (at.saturating_sub(CONTEXT_CHARS_MAX), chars.len().min(at + CONTEXT_CHARS_MAX));
    let cut = |is_cut| if is_cut { "..." } else { "" };
    let before = format!("  {}{}", cut(start > 0), String::from_iter(&chars[start..at]));
    let indent = " ".repeat(before.width());
    format!("{before}{}{}\n{indent}^", String::from_iter(&chars[at..end]), cut(end < chars.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_stays_under_the_fault() {
        assert_eq!(point("größe\n== 3", 7), "  größe == 3\n        ^");
        assert_eq!(point("風 == 3", 3), "  風 == 3\n     ^");
        assert_eq!(point("a >", 4), "  a >\n     ^");
        let (a, b) = (|count| "a".repeat(count), |count| "b".repeat(count));
        let shown = format!("  ...{}{}...\n{}^", a(60), b(60), " ".repeat(65));
        assert_eq!(point(&(a(100) + &b(100)), 101), shown);
    }
}
