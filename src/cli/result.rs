//! `countersign result`.

use anyhow::Result;

use super::connection::Connection;
use super::{output, show};
use crate::protocol::wire::{Outcome, ResultReport};

#[derive(clap::Args)]
pub struct Args {
    /// A request that you claimed, or that the broker could not apply: its id, the start of its
    /// id, or its URL
    id: String,
    /// `applied` or `failed`
    outcome: Outcome,
    /// A line for the log
    #[arg(long, value_name = "TEXT")]
    detail: Option<String>,
    /// Print the request as JSON afterwards
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<()> {
    let (client, request) = args.connection.find(&args.id)?;
    let report = ResultReport {
        outcome: args.outcome,
        detail: args.detail.unwrap_or_default(),
    };
    let request = client.report(&request.id, &report)?;
    if args.json {
        output::print_json(&request)
    } else {
        output::print(show::standing(&request))
    }
}
