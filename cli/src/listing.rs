//! Rows as aligned columns, or as JSON.

use anyhow::Result;
use serde::Serialize;

pub(crate) trait Listing: Serialize {
    const COLUMNS: &[&str];

    /// One for each column.
    fn cells(&self) -> Vec<String>;
}

pub(crate) fn listing<T: Listing>(rows: &[T], json: bool) -> Result<String> {
    if json {
        return Ok(serde_json::to_string(rows)? + "\n");
    }
    let mut lines = vec![T::COLUMNS.iter().map(ToString::to_string).collect::<Vec<_>>()];
    lines.extend(rows.iter().map(|row| row.cells().iter().map(|cell| printable(cell)).collect()));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: Vec<_> = (0..T::COLUMNS.len()).filter_map(width).collect();
    let padded = |(cell, &width): (&String, &usize)| {
        format!("{:width$}  ", if cell.is_empty() { "-" } else { cell })
    };
    let render = |line: &Vec<String>| line.iter().zip(&widths).map(padded).collect::<String>();
    Ok(lines.iter().map(|line| render(line).trim_end().to_owned() + "\n").collect())
}

/// Keys and bodies come from clients, and must not break a row or steer the terminal.
fn printable(cell: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    cell.chars().map(escape).collect()
}
