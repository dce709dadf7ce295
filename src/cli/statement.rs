//! `countersign statement`.

use std::path::PathBuf;

use anyhow::Result;

use super::connection::Connection;
use super::{output, show};
use crate::files::{self, Access};
use crate::keys;
use crate::protocol::Decision;

#[derive(clap::Args)]
pub struct Args {
    /// The request: its id, the start of its id, or its URL
    id: String,
    /// What the signature will say: approve, cosign or cancel
    #[arg(long, default_value = "approve")]
    decision: Decision,
    /// Write the bytes here, and not to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: &Args) -> Result<()> {
    let (client, request) = args.connection.find(&args.id)?;
    let review = client.review(request)?;
    if let Some(certificate) = args.connection.settings()?.cert {
        review.check_organization(&keys::read_certificate(&certificate)?)?;
    }
    let bytes = review.signed_bytes(args.decision)?;
    let (decision, id) = (args.decision, &review.request().id);
    output::note(format_args!("{}\n", show::describe(&review)));
    output::note(format_args!("Sign the bytes, then run: countersign {decision} {id} --signature FILE --cert FILE"));
    match &args.out {
        Some(path) => Ok(files::replace(path, bytes, Access::Public)?),
        None => output::write(&bytes),
    }
}
