//! `countersign backup`, `restore` and `move-to-postgres`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::output;
use crate::daemon::host;
use crate::files;

#[derive(clap::Args)]
pub struct Host {
    /// The config file; paths in it are relative to it
    #[arg(long, value_name = "FILE", env = "COUNTERSIGN_CONFIG", default_value = super::init::CONFIG_FILE)]
    config: PathBuf,
    /// Print the number of log entries copied, as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct BackupArgs {
    /// The folder to make; it must not exist yet
    folder: PathBuf,
    #[command(flatten)]
    host: Host,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// A folder from `countersign backup`
    folder: PathBuf,
    /// Keep open requests open. Safe only if the broker was stopped before the backup, and has not
    /// run since
    #[arg(long)]
    keep_requests: bool,
    #[command(flatten)]
    host: Host,
}

impl Host {
    fn report(&self, entries: u64, sentence: &str) -> Result<()> {
        if self.json {
            output::print_json(&json!({ "entries": entries }))
        } else {
            output::print(sentence)
        }
    }
}

pub fn backup(args: &BackupArgs) -> Result<()> {
    let entries = host::backup(&args.host.config, &args.folder)?;
    let folder = files::show(&args.folder);
    args.host.report(
        entries,
        &format!("Backed up {entries} log entries to {folder}. It holds the log's private key."),
    )
}

pub fn restore(args: &RestoreArgs) -> Result<()> {
    let entries = host::restore(&args.host.config, &args.folder, args.keep_requests)?;
    let requests = if args.keep_requests {
        "stay open"
    } else {
        "become void when the broker starts"
    };
    args.host.report(
        entries,
        &format!("Restored {entries} log entries. Open requests {requests}."),
    )?;
    if !args.keep_requests {
        output::warn(
            "the policy and the credentials are as in the backup; repeat every change and \
             revocation since",
        );
    }
    Ok(())
}

pub fn move_to_postgres(args: &Host) -> Result<()> {
    let entries = host::move_to_postgres(&args.config)?;
    args.report(
        entries,
        &format!(
            "Moved {entries} log entries to PostgreSQL. Keep the data folder, for its log.key."
        ),
    )
}
