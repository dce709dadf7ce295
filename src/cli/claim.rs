//! `countersign claim`.

use anyhow::Result;

use super::connection::Connection;
use super::output;
use crate::client::is_transient;
use crate::protocol::random_id;

#[derive(clap::Args)]
pub struct Args {
    /// The request: its id, the start of its id, or its URL
    id: String,
    /// Repeating a claim with the same key gives the same receipt [default: a new one]
    #[arg(long, value_name = "TEXT", value_parser = header_text)]
    idempotency_key: Option<String>,
    /// Changes nothing, as a receipt is always JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

fn header_text(text: &str) -> Result<String, &'static str> {
    let fits = !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic());
    fits.then(|| text.into())
        .ok_or("use ASCII letters, digits and punctuation")
}

pub fn run(args: &Args) -> Result<()> {
    let (client, request) = args.connection.find(&args.id)?;
    let key = args.idempotency_key.clone().unwrap_or_else(random_id);
    let receipt = client
        .claim(&request, &key)
        .map_err(|error| match is_transient(&error) {
            true => error.context(format!(
                "the claim may have arrived, so repeat it with --idempotency-key {key}"
            )),
            false => error,
        })?;
    output::print_json(&receipt)?;
    output::note(format_args!(
        "Claimed. Afterwards, run: countersign result {} applied|failed",
        request.id
    ));
    Ok(())
}
