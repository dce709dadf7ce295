//! A list that was typed where one name goes, as in `role: founder, sysadmin`.
//!
//! This is a rule of the YAML alone. A stored policy with such a name stays valid.

use std::cell::LazyCell;
use std::collections::HashSet;

use super::check::{Flaw, Part};
use super::{ANY_ROLE, OPERATOR_ROLE, Policy, Who};
use crate::protocol::{text, yaml};

const SEPARATORS: [char; 7] = [',', ';', '|', '，', '、', '،', '；'];

pub const ONE_ROLE: &str = "`role` takes one role. Give a person one roster entry for each role, \
                            and a rule `roles: [a, b]` for one seat each";

/// `file` is the YAML from which `policy` was read.
pub fn check(policy: &Policy, file: &[u8]) -> Result<(), Flaw> {
    let held = policy.roster.iter().map(|entry| &entry.role);
    let named = held.chain(&policy.ranks).map(String::as_str);
    let roles: HashSet<&str> = named.chain([ANY_ROLE, OPERATOR_ROLE]).collect();
    let unquoted = LazyCell::new(|| {
        let values = yaml::unquoted_values(file).into_iter();
        values
            .map(|value| text::fold(&value))
            .collect::<HashSet<_>>()
    });
    // Quotes say that a name is meant whole, as the OU "Legal, Compliance" is.
    let refuse = |name: &str, part: &dyn Fn() -> Part, advice: &str| {
        let is_separated = name.contains(SEPARATORS);
        let joins_roles = joins_roles(name, &roles);
        let remark = if is_separated && joins_roles {
            ""
        } else if (is_separated || joins_roles) && unquoted.contains(&text::fold(name)) {
            ". If it really is one name, put it in quotes"
        } else {
            return Ok(());
        };
        Err(Flaw {
            part: part(),
            message: format!(
                "{} reads as a list, but {advice}{remark}",
                text::quote(name)
            ),
        })
    };
    let one_each = |key: &str| format!("each item of `{key}` is one name. Write `{key}: [a, b]`");
    for rank in &policy.ranks {
        refuse(rank, &|| Part::Rank(rank.clone()), &one_each("ranks"))?;
    }
    for entry in &policy.roster {
        refuse(&entry.role, &|| Part::Entry(entry.clone().into()), ONE_ROLE)?;
    }
    let one_seat_each = one_each("roles");
    let one_param_each = one_each("params");
    for (name, rule) in &policy.operations {
        let part = || Part::Operation(name.clone());
        let advice = match rule.quorum.who {
            Who::Role(_) => ONE_ROLE,
            Who::Roles(_) => &one_seat_each,
        };
        for role in rule.quorum.who.roles() {
            refuse(role, &part, advice)?;
        }
        for param in rule.params.iter().flatten() {
            refuse(param, &part, &one_param_each)?;
        }
    }
    Ok(())
}

/// Whether `name` is nothing but several of the policy's other roles, as `founder or sysadmin` is.
fn joins_roles(name: &str, roles: &HashSet<&str>) -> bool {
    let words = name.split(|c| SEPARATORS.contains(&c) || " /+&".contains(c));
    let words: Vec<&str> = words
        .filter(|word| !["", "and", "or"].contains(word))
        .collect();
    words.len() > 1 && words.iter().all(|word| roles.contains(word))
}
