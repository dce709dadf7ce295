//! `countersign auth grant`, `auth ungrant` and `auth scope-down`.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use super::{Common, credential};
use crate::access::{Credential, Grant, ScopeDown};
use crate::cli::output;
use crate::protocol::text;

#[derive(clap::Args)]
pub struct Args {
    /// The credential's name or id
    credential: String,
    /// See `countersign auth role list`
    #[arg(value_parser = parse)]
    role: Grant,
    /// Only for this operation. Repeat it for more
    #[arg(long = "operation", value_name = "OP", value_delimiter = ',')]
    operations: Vec<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct ScopeArgs {
    /// The credential's name or id
    credential: String,
    /// Cut the credential down to the suggestion
    #[arg(long)]
    apply: bool,
    #[command(flatten)]
    common: Common,
}

pub fn parse(word: &str) -> Result<Grant, &'static str> {
    let (role, list) = word
        .split_once(':')
        .map_or((word, None), |(role, list)| (role, Some(list)));
    let operations: Option<BTreeSet<String>> =
        list.map(|list| list.split(',').map(|name| name.trim().into()).collect());
    if role.trim().is_empty() || operations.as_ref().is_some_and(|named| named.contains("")) {
        return Err("write ROLE or ROLE:OP,OP, as in executor:remote_wipe");
    }
    Ok(Grant {
        role: text::fold(role),
        operations,
    })
}

/// Grants as `--role` takes them.
pub fn words(grants: &[Grant]) -> Vec<String> {
    let word = |Grant { role, operations }: &Grant| match operations {
        Some(named) => format!("{role}:{}", Vec::from_iter(named.iter().cloned()).join(",")),
        None => role.clone(),
    };
    if grants.is_empty() {
        vec!["none".into()]
    } else {
        grants.iter().map(word).collect()
    }
}

/// `change` gets the grants of the one role, and gives what takes their place.
pub fn edit(args: &Args, change: fn(Vec<Grant>, Grant) -> Result<Option<Grant>>) -> Result<()> {
    let client = args.common.connection.client()?;
    let mut asked = args.role.clone();
    if !args.operations.is_empty() {
        asked
            .operations
            .get_or_insert_default()
            .extend(args.operations.iter().cloned());
    }
    let edited = client.edit_grants(&args.credential, |old| {
        let (held, mut grants): (Vec<_>, Vec<_>) =
            old.into_iter().partition(|grant| grant.role == asked.role);
        grants.extend(change(held, asked.clone())?);
        Ok(grants)
    })?;
    args.common.print(&edited, credential::describe)
}

/// The operations that grants add up to, or `None` for all.
fn extent(grants: Vec<Grant>) -> Option<BTreeSet<String>> {
    grants.into_iter().try_fold(BTreeSet::new(), |all, grant| {
        Some(&all | &grant.operations?)
    })
}

pub fn add(held: Vec<Grant>, Grant { role, operations }: Grant) -> Result<Option<Grant>> {
    let operations = match (extent(held), operations) {
        (_, None) => None,
        (Some(held), Some(more)) => Some(&held | &more),
        (None, Some(_)) => bail!(
            "it has {} for every operation; to narrow that, ungrant it first",
            text::quote(&role)
        ),
    };
    Ok(Some(Grant { role, operations }))
}

pub fn remove(held: Vec<Grant>, Grant { role, operations }: Grant) -> Result<Option<Grant>> {
    let name = text::quote(&role);
    ensure!(
        !held.is_empty(),
        "it does not have the role {name}; see `countersign auth credential show`"
    );
    let Some(fewer) = operations else {
        return Ok(None);
    };
    let Some(held) = extent(held) else {
        bail!(
            "it has {name} for every operation; ungrant all of it, then grant it for those that \
             stay"
        );
    };
    if let Some(stray) = fewer.difference(&held).next() {
        bail!(
            "it does not have {name} for {}; see `countersign auth credential show`",
            text::quote(stray)
        );
    }
    let left = &held - &fewer;
    Ok((!left.is_empty()).then_some(Grant {
        role,
        operations: Some(left),
    }))
}

pub fn scope_down(
    ScopeArgs {
        credential,
        apply,
        common,
    }: &ScopeArgs,
) -> Result<()> {
    let client = common.connection.client()?;
    let old = client.credential(credential)?;
    let least = client.suggest_scope(&old.id)?;
    if least.since <= old.created_at {
        output::warn(format!(
            "this rests on less than 30 days of use, since {}; what it needs only now and then \
             may be missing",
            least.since.whole_seconds()
        ));
    }
    if *apply {
        return common.print(&client.apply_scope(&old.id)?, credential::describe);
    }
    common.print(&least, |least| suggestion(&old, least))?;
    let name = output::shell_word(&old.name);
    output::note(if least.grants.is_empty() {
        format!("It has used no permission. To end it: countersign auth credential revoke {name}")
    } else if least.grants == old.grants {
        "It has no more than it needs.".into()
    } else {
        format!("Nothing is changed yet. To do it: countersign auth scope-down {name} --apply")
    });
    Ok(())
}

fn suggestion(old: &Credential, least: &ScopeDown) -> String {
    let kept: BTreeSet<_> = least
        .roles
        .iter()
        .flat_map(|role| &role.permissions)
        .collect();
    let sections = [
        ("Has", words(&old.grants)),
        ("Needs", words(&least.grants)),
        ("Keeps", kept.iter().map(ToString::to_string).collect()),
        (
            "Loses",
            least.drops.iter().map(ToString::to_string).collect(),
        ),
    ];
    output::sections("", sections)
}
