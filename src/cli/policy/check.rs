//! `countersign policy check`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::cli::output;
use crate::policy::{PolicyFiles, names};
use crate::protocol::text;
use crate::trust::Authority;
use crate::{clock, files};

#[derive(clap::Args)]
pub struct Args {
    /// An authorization.yaml, or a policy folder. The broker's digest is the folder's
    #[arg(value_name = "FILE|FOLDER")]
    path: PathBuf,
    /// Print the digest and the warnings as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let authority = super::read(&args.path)?;
    let warnings = warn(&authority, &args.path);
    if args.json {
        return output::print_json(&json!({"digest": authority.digest(), "warnings": warnings}));
    }
    output::print(authority.digest())
}

/// Prints the warnings about the policy that was read from `path`, and returns them.
pub fn warn(authority: &Authority, path: &Path) -> Vec<String> {
    let mut warnings = authority.rule_warnings();
    if path.is_dir() {
        warnings.extend(authority.trust_warnings(clock::now()));
        warnings.extend(misnamed_files(path));
        warnings.extend(
            files::read_policy_folder(path)
                .iter()
                .flat_map(PolicyFiles::warnings),
        );
    }
    warnings.iter().for_each(output::warn);
    warnings
}

fn misnamed_files(folder: &Path) -> Vec<String> {
    let misnamed = |entry: fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        let meant = names::nearly(&name)?;
        Some(format!(
            "{} is no part of the policy; if it should be, its name is {meant}",
            text::quote(&name)
        ))
    };
    let mut warnings: Vec<String> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(misnamed)
        .collect();
    warnings.sort();
    warnings
}
