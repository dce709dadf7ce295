//! Putting a request before someone who is about to sign it, on a terminal of any size.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use terminal_size::{Height, Width, terminal_size, terminal_size_of};

use super::show::Description;
use super::{output, sheet};
use crate::client::Review;
use crate::protocol::text;

/// Kept free at the foot of the screen, for the prompts for a PIN and a touch.
const KEY_PROMPT_ROWS: usize = 2;

#[derive(Clone, Copy)]
struct Screen {
    columns: usize,
    rows: usize,
}

/// What to do when the operation and its parameters are longer than the screen.
#[derive(Clone, Copy, PartialEq)]
pub enum Overflow {
    /// Wait for Enter after each screenful.
    Page,
    /// Print it all, and say at the end that it did not fit.
    Announce,
}

/// The width of the terminal at which this command runs, even if its output goes there through a
/// pager.
pub fn columns() -> Option<usize> {
    let measured = terminal_size().map(|(Width(columns), _)| columns.into());
    measured.or_else(|| Screen::of_standard_error().map(|screen| screen.columns))
}

/// Shows a request on standard error, and leaves room for `question`. Returns false if the reader
/// stopped before its end.
///
/// The operation and its parameters come last, so that no other text can scroll them away.
pub fn present(review: &Review, question: &str, overflow: Overflow) -> Result<bool> {
    let Some(screen) = Screen::of_standard_error() else {
        output::note(format_args!("\n{}\n", Description::new(review, columns())));
        return Ok(true);
    };
    let Description {
        mut context,
        operation,
    } = Description::new(review, Some(screen.columns));
    let footer = 1 + screen.wrap(question).len() + KEY_PROMPT_ROWS;
    let room = screen.rows.saturating_sub(footer);
    let total = context.len() + operation.len();
    let scrolled = screen.wrap(&format!(
        "-- This request takes {total} lines. Scroll up for its start. --"
    ));
    output::note("");
    if total <= room {
        print(&context);
        print(&operation);
    } else if scrolled.len() + operation.len() <= room {
        print(&context);
        print(&scrolled);
        print(&operation);
    } else {
        let warning = format!(
            "-- NOT ALL ON SCREEN: what you sign takes {} lines, and starts above. --",
            operation.len()
        );
        let warning = screen.wrap(&warning);
        context.extend(operation);
        if overflow == Overflow::Announce {
            print(&context);
        } else if !screen.page(&context, room.saturating_sub(warning.len()))? {
            return Ok(false);
        }
        print(&warning);
    }
    output::note("");
    Ok(true)
}

fn print(lines: &[String]) {
    lines.iter().for_each(output::note);
}

impl Screen {
    /// For a terminal that does not tell its size, such as a serial line.
    const CUSTOMARY: Self = Self {
        columns: 80,
        rows: 24,
    };

    fn of_standard_error() -> Option<Self> {
        match terminal_size_of(io::stderr()) {
            Some((Width(columns), Height(rows))) => Some(Self {
                columns: columns.into(),
                rows: rows.into(),
            }),
            None => io::stderr().is_terminal().then_some(Self::CUSTOMARY),
        }
    }

    fn wrap(self, line: &str) -> Vec<String> {
        sheet::wrap(&text::legible(line), self.columns)
            .into_iter()
            .map(String::from)
            .collect()
    }

    /// Prints `lines` a screenful at a time, with at most `last_page` of them after the last pause.
    fn page(self, lines: &[String], last_page: usize) -> Result<bool> {
        let pause = |left: usize| format!("-- {left} more lines. Enter goes on, q stops. -- ");
        let full_page = self
            .rows
            .saturating_sub(self.wrap(&pause(lines.len())).len())
            .max(1);
        let mut unread = lines;
        while unread.len() > last_page.max(1) {
            let (page, rest) = unread.split_at(full_page.min(unread.len() - 1));
            print(page);
            unread = rest;
            write!(io::stderr(), "{}", pause(unread.len()))?;
            let mut answer = String::new();
            let has_ended = io::stdin().read_line(&mut answer)? == 0;
            // A "y" that was typed ahead stops here too, so that it agrees to nothing unread.
            if has_ended || !answer.trim().is_empty() {
                return Ok(false);
            }
        }
        print(unread);
        Ok(true)
    }
}
