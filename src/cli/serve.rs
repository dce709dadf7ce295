//! `countersign serve`.

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// The config file; paths in it are relative to it
    #[arg(long, value_name = "FILE", env = "COUNTERSIGN_CONFIG", default_value = super::init::CONFIG_FILE)]
    config: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    crate::daemon::serve(&args.config)
}
