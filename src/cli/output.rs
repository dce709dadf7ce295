//! Printing, tables and questions.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::protocol::{json, text};

static READER_LEFT: AtomicBool = AtomicBool::new(false);

/// Writes to standard output. A reader that has left is no error, and changes no exit status.
pub fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            READER_LEFT.store(true, Ordering::Relaxed);
            Ok(())
        }
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Whether more output would be wasted.
pub fn reader_left() -> bool {
    READER_LEFT.load(Ordering::Relaxed)
}

pub fn print(line: impl Display) -> Result<()> {
    write(format!("{line}\n").as_bytes())
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(json::line(value))
}

/// A line for people, on standard error.
pub fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn warn(message: impl AsRef<str>) {
    note(format_args!("warning: {}", text::escape(message.as_ref())));
}

/// Whether somebody can both see a question and answer it.
pub fn has_terminal() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// What follows a question.
pub const CHOICES: &str = "[y/N] ";

/// Asks a question whose answer is no unless somebody says otherwise.
pub fn confirm(question: &str) -> Result<bool> {
    write!(io::stderr(), "{} {CHOICES}", text::legible(question))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// Rows in aligned columns, with every cell escaped.
pub fn table<const N: usize>(indent: &str, rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = rows
        .into_iter()
        .map(|row| row.map(|cell| text::escape(&cell)))
        .collect();
    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().clamp(*width, 60);
        }
    }
    let line = |row: &[String; N]| {
        let cells: Vec<String> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        format!("{indent}{}", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Labels, each beside its lines. A label with no lines is left out.
pub fn sections<'a>(
    indent: &str,
    sections: impl IntoIterator<Item = (&'a str, Vec<String>)>,
) -> String {
    let rows = sections.into_iter().flat_map(|(label, lines)| {
        let labels = std::iter::once(label).chain(std::iter::repeat(""));
        labels.zip(lines).map(|(label, line)| [label.into(), line])
    });
    table(indent, rows)
}

/// A word as a POSIX shell reads it back, for commands that people will copy.
pub fn shell_word(word: impl Display) -> String {
    let word = text::escape(&word.to_string());
    let plain = !word.is_empty()
        && word
            .chars()
            .all(|c| c.is_alphanumeric() || "/._-:=".contains(c));
    if plain {
        word
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
