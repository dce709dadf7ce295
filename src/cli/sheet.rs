//! Labelled rows of other people's text, laid out so that no row can pass for another.

use crate::protocol::text;

/// Stands before the rest of a row that was too long for one line.
const CONTINUED: char = '|';

/// Labels, each beside its rows. A label with no rows is left out.
pub type Sections = Vec<(&'static str, Vec<String>)>;

/// Where the rows start, and where a line must end.
#[derive(Clone, Copy)]
pub struct Layout {
    pub indent: usize,
    pub label_width: usize,
    /// The terminal's width, if there is one.
    pub columns: Option<usize>,
}

impl Layout {
    /// Long rows are broken here. If the terminal broke them, a requester could time a fake label
    /// to start a line.
    pub fn lines(self, sections: &Sections) -> Vec<String> {
        let margin = self.indent + self.label_width + 1;
        let room = self
            .columns
            .map_or(usize::MAX, |columns| columns.saturating_sub(margin));
        let mut lines = Vec::new();
        for (label, rows) in sections {
            for (index, row) in rows.iter().enumerate() {
                let label = if index == 0 { label } else { "" };
                let mut start = format!("{}{label}", " ".repeat(self.indent));
                let row = format!(" {}", text::legible(row));
                for piece in wrap(&row, room) {
                    lines.push(format!("{start:margin$}{piece}"));
                    start = format!("{CONTINUED:>margin$}");
                }
            }
        }
        lines
    }
}

/// Terminals disagree about the width of much that is not ASCII, so this is the most that any of
/// them takes.
fn most_columns(c: char) -> usize {
    if c.is_ascii() { 1 } else { 2 }
}

/// Pieces that each fit in `room` columns. Nothing is dropped: the space at a break starts the next
/// piece.
pub fn wrap(line: &str, room: usize) -> Vec<&str> {
    let mut pieces = Vec::new();
    let mut rest = line;
    while let Some(end) = break_point(rest, room) {
        let (piece, after) = rest.split_at(end);
        pieces.push(piece);
        rest = after;
    }
    pieces.push(rest);
    pieces
}

/// Before the last space that leaves a line at least half full, or else before the first character
/// that does not fit.
fn break_point(line: &str, room: usize) -> Option<usize> {
    let mut used = 0;
    let mut last_space = None;
    for (offset, c) in line.char_indices() {
        if c == ' ' && used > room / 2 {
            last_space = Some(offset);
        }
        used += most_columns(c);
        if used > room && offset > 0 {
            return last_space.or(Some(offset));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_of_a_row_is_marked_and_a_new_row_is_not() {
        let layout = Layout {
            indent: 0,
            label_width: 3,
            columns: Some(16),
        };
        let rows = vec!["one two three".into(), "0123456789abcdef".into()];
        let lines = layout.lines(&vec![("Why", rows), ("Not", Vec::new())]);
        assert_eq!(
            lines,
            [
                "Why  one two",
                "   | three",
                "     0123456789a",
                "   |bcdef"
            ]
        );
    }

    #[test]
    fn wrapping_loses_nothing_and_overruns_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let room = rng.usize(2..40);
            let length = rng.usize(..100);
            let line: String = (0..length)
                .map(|_| rng.choice(['a', 'b', ' ', 'é', '界', '🔑']).unwrap())
                .collect();
            let pieces = wrap(&line, room);
            assert_eq!(pieces.concat(), line);
            for piece in pieces {
                assert!(
                    piece.chars().map(most_columns).sum::<usize>() <= room,
                    "{piece:?} in {room}"
                );
            }
        }
    }
}
