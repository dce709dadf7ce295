//! The log as CSV, for reading in a spreadsheet. Only the JSON Lines export can be verified.

use serde_json::{Map, Value};

use crate::protocol::{json, text};

const COLUMNS: [&str; 16] = [
    "seq",
    "time",
    "category",
    "event",
    "actor",
    "request",
    "operation",
    "sensitivity",
    "decision",
    "admin",
    "role",
    "serial",
    "key",
    "code",
    "detail",
    "action",
];

/// The byte-order mark makes Excel read UTF-8.
pub fn header() -> String {
    format!("\u{feff}{}\r\n", COLUMNS.join(","))
}

pub fn row(line: &str) -> serde_json::Result<String> {
    let entry: Map<String, Value> = serde_json::from_str(line)?;
    Ok(COLUMNS
        .map(|column| entry.get(column).map(cell).unwrap_or_default())
        .join(",")
        + "\r\n")
}

fn cell(value: &Value) -> String {
    let words = match value {
        Value::Number(number) => return number.to_string(),
        Value::String(words) => text::escape(words),
        other => json::line(other),
    };
    // Where the list separator is a semicolon, a spreadsheet starts a new cell after one, quotes or
    // not.
    let defuse = |part: &str| {
        let first = text::fold(part)
            .trim_start_matches([' ', '"'])
            .chars()
            .next();
        if first.is_some_and(|c| "=+-@".contains(c)) {
            format!("'{part}")
        } else {
            part.into()
        }
    };
    format!(
        "\"{}\"",
        words
            .split(';')
            .map(defuse)
            .collect::<Vec<_>>()
            .join(";")
            .replace('"', "\"\"")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_becomes_a_formula_or_another_cell() {
        for (words, expected) in [
            ("=1+1", r#""'=1+1""#),
            (" @SUM(A1)", r#""' @SUM(A1)""#),
            ("＝1", r#""'＝1""#),
            ("a;-2", r#""a;'-2""#),
            ("\t=1\r\n", r#""\t=1\r\n""#),
            (r#"a","b"#, r#""a"",""b""#),
            ("Anne Lefèvre", r#""Anne Lefèvre""#),
        ] {
            assert_eq!(cell(&words.into()), expected);
        }
    }
}
