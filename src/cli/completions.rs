//! `countersign completions` and `countersign man`.

use std::path::PathBuf;

use anyhow::Result;
use clap::CommandFactory;

use super::{Cli, output};
use crate::files;

#[derive(clap::Args)]
pub struct Args {
    /// The shell that will read the script
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// Write a page for every command into this folder, replacing earlier ones
    folder: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    // The generator panics if a write fails, as when the reader leaves.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "countersign", &mut script);
    output::write(&script)
}

pub fn man(args: &ManArgs) -> Result<()> {
    let command = Cli::command().disable_help_subcommand(true);
    let Some(folder) = &args.folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        return output::write(&page);
    };
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    Ok(written.map_err(|error| files::failed(folder, &error))?)
}
