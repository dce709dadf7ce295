//! `countersign audit`.

mod verify;

pub use verify::verifier_key;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::connection::Connection;
use super::output;
use crate::protocol::wire::{AuditQuery, Category, Order};
use crate::protocol::{Timestamp, limits, text};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    list: List,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List entries, oldest first. This is what `audit` alone does
    List(Box<List>),
    /// Check an export with no broker: its tree, its signatures, and every release
    Verify(verify::Args),
}

#[derive(clap::Args)]
struct List {
    /// Only this request: its id, or the start of it
    #[arg(long, value_name = "ID")]
    request: Option<String>,
    /// Only this operation
    #[arg(long)]
    operation: Option<String>,
    /// Only this admin or operator
    #[arg(long, value_name = "NAME")]
    admin: Option<String>,
    /// Only request, policy, auth or revocation entries
    #[arg(long)]
    category: Option<Category>,
    /// From this time on, such as 2027-01-31 or 2027-01-31T09:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
    /// `asc` for oldest first, `desc` for newest first
    #[arg(long, default_value = "asc")]
    order: Order,
    /// At most this many [default: all]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// Print one entry a line, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<()> {
    match args.command.unwrap_or(Command::List(args.list.into())) {
        Command::List(args) => list(*args),
        Command::Verify(args) => verify::run(&args),
    }
}

fn list(args: List) -> Result<()> {
    let List { request, operation, admin, category, since, until, order, limit, json, connection } = args;
    let client = connection.client()?;
    let request = request.map(|prefix| client.find(&prefix)).transpose()?.map(|request| request.id);
    let mut query =
        AuditQuery { category, request, operation, admin, since, until, order: Some(order), cursor: None, limit: None };
    let mut left = limit.unwrap_or(u32::MAX);
    while left > 0 && !output::reader_left() {
        query.limit = Some(left.min(limits::PAGE_DEFAULT));
        let page = client.audit(&query)?;
        for entry in &page.entries {
            // An honest leaf has nothing to escape, and so is printed byte for byte.
            output::print(if json { text::escape(entry.get()) } else { Line::read(entry)?.to_string() })?;
        }
        left = left.saturating_sub(page.entries.len().try_into()?);
        if page.entries.is_empty() && query.cursor.is_none() {
            output::note("No such entries.");
        }
        if page.next.is_none() || page.next == query.cursor {
            break;
        }
        query.cursor = page.next;
    }
    Ok(())
}

/// What people read of an entry. Events and codes are plain text here, so that a newer broker's can be shown.
#[derive(Deserialize)]
pub struct Line {
    pub seq: u64,
    pub time: Timestamp,
    pub event: String,
    pub operation: Option<String>,
    pub code: Option<String>,
    request: Option<String>,
    actor: Option<String>,
    decision: Option<String>,
    admin: Option<String>,
    subject: Option<String>,
    role: Option<String>,
    serial: Option<u32>,
    detail: Option<String>,
}

impl Line {
    pub fn read(entry: &RawValue) -> Result<Self> {
        serde_json::from_str(entry.get()).context("the broker sent something that is no log entry")
    }

    /// The signer if there is one, or else the caller.
    pub fn who(&self) -> String {
        let name = [&self.admin, &self.subject, &self.actor].into_iter().flatten().next().cloned().unwrap_or_default();
        let serial = self.serial.map(|serial| format!("key {serial}"));
        let facts: Vec<String> = [self.role.clone(), serial].into_iter().flatten().collect();
        let decision = self.decision.as_ref().map(|decision| format!("{decision} by ")).unwrap_or_default();
        if facts.is_empty() { decision + &name } else { format!("{decision}{name} ({})", facts.join(", ")) }
    }
}

impl std::fmt::Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let detail = self.detail.as_deref().map(|detail| text::clip(detail, 200));
        let facts = [self.request.clone(), self.operation.clone(), Some(self.who()), self.code.clone(), detail];
        let facts: Vec<String> = facts.into_iter().flatten().filter(|fact| !fact.is_empty()).collect();
        let line = format!("{:>5}  {}  {:18}  {}", self.seq, self.time.whole_seconds(), self.event, facts.join("  "));
        f.write_str(text::escape(&line).trim_end())
    }
}
