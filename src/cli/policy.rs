//! `countersign policy`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use super::output;
use crate::files;
use crate::policy::names;
use crate::protocol::text;
use crate::trust::Authority;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a policy without a broker, and print its digest
    Check {
        /// An authorization.yaml, or a policy folder. The broker's digest is the folder's
        #[arg(value_name = "FILE|FOLDER")]
        path: PathBuf,
        /// Print the digest and the warnings as JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Check { path, json } => check(path, *json),
    }
}

fn check(path: &Path, json: bool) -> Result<()> {
    // The tenant's name is no part of a policy or of its digest.
    let authority = Authority::new("", files::read_policy(path)?.parse()?)?;
    let warnings = warnings(&authority, path.is_dir());
    warnings.iter().for_each(output::warn);
    if json {
        return output::print_json(&json!({"digest": authority.digest(), "warnings": warnings}));
    }
    output::print(authority.digest())
}

pub fn warnings(authority: &Authority, whole_folder: bool) -> Vec<String> {
    let unpinned = authority.members().into_iter().filter(|member| member.pin.is_none()).map(|member| {
        let (admin, role) = (&member.entry.admin, &member.entry.role);
        format!("{admin} ({role}) is not pinned to a key, so whoever runs the CA can sign in that name; add `key`")
    });
    let mut warnings: Vec<String> = unpinned.collect();
    let policy = authority.policy();
    if whole_folder && !policy.trusts_an_admin() {
        warnings.push(format!("no admin can sign; add {} or {}", names::ADMIN_CA, names::TRUSTED_CERTS));
    }
    let cosigned: Vec<&String> =
        policy.operations.iter().filter(|(_, rule)| rule.operator_cosign).map(|(name, _)| name).collect();
    if whole_folder && policy.operator_ca.is_empty() && !cosigned.is_empty() {
        let operations = text::list(&cosigned, "and");
        warnings.push(format!("without {}, nobody can co-sign {operations}", names::OPERATOR_CA));
    }
    warnings
}
