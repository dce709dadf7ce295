//! `countersign policy diff`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::words::Comparison;
use crate::cli::sheet::Layout;
use crate::cli::{output, screen, usage};
use crate::policy::{CHANGE_OPERATIONS, CHANGE_POLICY};

#[derive(clap::Args)]
pub struct Args {
    /// The policy in force: a folder, or an authorization.yaml
    old: PathBuf,
    /// The policy that would replace it, in the same form
    new: PathBuf,
    /// The operation under which it would be proposed
    #[arg(long, default_value = CHANGE_POLICY, value_parser = CHANGE_OPERATIONS)]
    operation: String,
    /// Print the differences and the terms as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let from = super::read(&args.old)?;
    let to = super::read(&args.new)?;
    if args.old.is_dir() != args.new.is_dir() {
        return Err(usage(
            "one of these is a folder and the other a file; compare two folders, or two files",
        ));
    }
    let comparison = Comparison {
        from: &from,
        to: &to,
    };
    let operation = args.operation.as_str();
    let differs = from.digest() != to.digest();
    // Whose signatures it takes depends on the certificate files too.
    let judged = (differs && args.old.is_dir())
        .then(|| from.change_terms(to.policy(), operation))
        .transpose();
    let terms = judged.as_ref().ok().and_then(Option::as_ref);
    let needs = terms.map(|terms| terms.describe(from.ranks()));
    let reasons = terms
        .map(|terms| comparison.reasons(operation, terms))
        .unwrap_or_default();
    if args.json {
        output::print_json(&json!({
            "from": from.digest(), "to": to.digest(), "operation": operation, "differences": comparison.differences(),
            "cautions": comparison.cautions(), "terms": terms, "needs": needs, "reasons": reasons,
            "error": judged.as_ref().err().map(ToString::to_string),
        }))?;
    } else if differs {
        let sections = vec![
            ("Changes", comparison.lines()),
            ("Caution", comparison.cautions()),
            ("Needs", needs.into_iter().collect()),
            ("Why", reasons),
        ];
        let layout = Layout {
            indent: 0,
            label_width: "Changes".len(),
            columns: screen::columns(),
        };
        output::print(layout.lines(&sections).join("\n"))?;
        comparison
            .alternatives(operation)
            .iter()
            .for_each(output::note);
        if !args.old.is_dir() {
            output::note(
                "To see whose signatures this takes, compare the two folders: their certificates \
                 count too.",
            );
        }
    } else {
        output::print(format_args!("No difference: both are {}.", from.digest()))?;
    }
    Ok(judged.map(drop)?)
}
