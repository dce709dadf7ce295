//! Every way in which two policies differ, each in words.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt;

use schemars::JsonSchema;
use serde::Serialize;

use super::rules::{self, Ranked};
use crate::policy::{
    CHANGE_POLICY, KeyRules, OperatorEntry, Policy, RECOVER_POLICY, ROTATE_INTERMEDIATE, RosterEntry, names,
};
use crate::protocol::{text, word_enum};
use crate::x509::Certificate;

word_enum! {
    Effect {
        Added = "added",
        Removed = "removed",
        Looser = "looser",
        Tighter = "tighter",
        /// It is neither plainly looser nor plainly tighter.
        Changed = "changed",
        /// It alters nothing about who can do what.
        Neutral = "neutral",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Operation(String),
    Admin(RosterEntry),
    /// The ranks, the organization, the key rules, and every file of admins' certificates.
    AdminTrust,
    OperatorTrust,
    /// What alters the digest and nothing else.
    Form,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Difference {
    #[serde(skip)]
    pub subject: Subject,
    pub effect: Effect,
    pub words: String,
}

impl Difference {
    pub(super) fn could_let_others_sign(&self) -> bool {
        match &self.subject {
            Subject::Operation(name) => {
                [ROTATE_INTERMEDIATE, RECOVER_POLICY].contains(&name.as_str())
                    && matches!(self.effect, Effect::Added | Effect::Looser)
            }
            Subject::Admin(_) => self.effect == Effect::Added,
            Subject::AdminTrust => true,
            Subject::OperatorTrust | Subject::Form => false,
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.words)?;
        f.write_str(match self.effect {
            Effect::Looser => ", LOOSER",
            Effect::Tighter => ", tighter",
            _ => "",
        })
    }
}

struct Found(Vec<Difference>);

pub fn between(from: &Policy, to: &Policy) -> Vec<Difference> {
    // Named in full, so that a new field cannot be forgotten here.
    let Policy {
        v: _,
        organization,
        ranks,
        keys,
        operations: _,
        roster,
        operators,
        admin_ca,
        operator_ca,
        trusted_certs,
        attestations,
        attestation_ca,
    } = from;
    let mut found = Found(Vec::new());
    found.operations(from, to);
    found.roster(roster, &to.roster);
    if *organization != to.organization {
        let name =
            |name: &Option<String>| name.as_deref().map_or("the tenant's name".into(), |name| format!("\"{name}\""));
        found.push(
            Subject::AdminTrust,
            Effect::Changed,
            format!("organization {} → {}", name(organization), name(&to.organization)),
        );
    }
    if *ranks != to.ranks {
        let list =
            |ranks: &[String]| ranks.iter().map(|rank| rules::plain_or_quoted(rank)).collect::<Vec<_>>().join(", ");
        found.push(Subject::AdminTrust, Effect::Changed, format!("ranks [{}] → [{}]", list(ranks), list(&to.ranks)));
    }
    found.key_rules(*keys, to.keys);
    found.certificates(&Subject::AdminTrust, names::ADMIN_CA, admin_ca, &to.admin_ca);
    found.certificates(&Subject::AdminTrust, names::TRUSTED_CERTS, trusted_certs, &to.trusted_certs);
    found.certificates(&Subject::AdminTrust, names::ATTESTATIONS, attestations, &to.attestations);
    found.certificates(&Subject::AdminTrust, names::ATTESTATION_CA, attestation_ca, &to.attestation_ca);
    found.certificates(&Subject::OperatorTrust, names::OPERATOR_CA, operator_ca, &to.operator_ca);
    found.operators(operators, &to.operators);
    if found.0.is_empty() && from != to {
        found.push(Subject::Form, Effect::Neutral, "the same entries, repeated or in another order".into());
    }
    found.0
}

/// What only `to` has, then what only `from` has, each with its effect and verb.
fn exchanged<'a, T, K: Eq + std::hash::Hash>(
    from: &'a [T],
    to: &'a [T],
    key: impl Fn(&'a T) -> K + Copy,
) -> impl Iterator<Item = (&'a T, Effect, &'static str)> {
    let only_in = move |items: &'a [T], others: &'a [T]| {
        let others: HashSet<K> = others.iter().map(key).collect();
        items.iter().filter(move |item| !others.contains(&key(item)))
    };
    let added = only_in(to, from).map(|item| (item, Effect::Added, "adds"));
    added.chain(only_in(from, to).map(|item| (item, Effect::Removed, "removes")))
}

impl Found {
    fn push(&mut self, subject: Subject, effect: Effect, words: String) {
        self.0.push(Difference { subject, effect, words: text::escape(&words) });
    }

    fn operations(&mut self, from: &Policy, to: &Policy) {
        let (old_change, new_change) = (from.change_rule(), to.change_rule());
        let names: BTreeSet<&String> = from.operations.keys().chain(to.operations.keys()).collect();
        for name in names {
            let mut push = |effect, words| self.push(Subject::Operation(name.clone()), effect, words);
            let rules = match name.as_str() {
                CHANGE_POLICY => (Some(&old_change), Some(&new_change)),
                _ => (from.operations.get(name), to.operations.get(name)),
            };
            match rules {
                (Some(old), Some(new)) => {
                    let edits = rules::between(Ranked(old, &from.ranks), Ranked(new, &to.ranks));
                    if edits.is_empty() && from.operations.get(name) != to.operations.get(name) {
                        push(Effect::Neutral, format!("{name}: written another way, with the same meaning"));
                    }
                    edits.into_iter().for_each(|(effect, words)| push(effect, format!("{name}: {words}")));
                }
                (None, Some(new)) => {
                    let (sensitivity, needs) = (new.sensitivity, new.terms().describe(&to.ranks));
                    push(Effect::Added, format!("adds the operation {name} ({sensitivity}): {needs}"));
                }
                _ => push(Effect::Removed, format!("removes the operation {name}")),
            }
        }
    }

    fn roster(&mut self, from: &[RosterEntry], to: &[RosterEntry]) {
        let identity = |entry: &RosterEntry| (text::fold(&entry.admin), entry.role.clone(), entry.serial, entry.key);
        for (entry, effect, verb) in exchanged(from, to, identity) {
            let serial = entry.serial.map(|serial| format!(", serial {serial}")).unwrap_or_default();
            let key = entry.key.map_or("no `key`".into(), |key| format!("key {key}"));
            self.push(
                Subject::Admin(entry.clone()),
                effect,
                format!("{verb} {} as {}, {key}{serial}", entry.admin, entry.role),
            );
        }
        let label = |entry: &RosterEntry| format!("{} ({})", entry.admin, entry.alias.as_deref().unwrap_or("no alias"));
        let before: BTreeMap<_, _> = from.iter().map(|entry| (identity(entry), entry)).collect();
        for entry in to {
            if let Some(old) = before.get(&identity(entry)).filter(|old| **old != entry) {
                self.push(
                    Subject::Admin(entry.clone()),
                    Effect::Neutral,
                    format!("relabels {} → {}", label(old), label(entry)),
                );
            }
        }
    }

    fn key_rules(&mut self, from: KeyRules, to: KeyRules) {
        let each = |KeyRules { pinned, attested, touch, pin, fips }| {
            [("pinned", pinned), ("attested", attested), ("touch", touch), ("pin", pin), ("fips", fips)]
        };
        for ((name, old), (_, new)) in each(from).into_iter().zip(each(to)).filter(|(old, new)| old != new) {
            let effect = if new { Effect::Tighter } else { Effect::Looser };
            self.push(Subject::AdminTrust, effect, format!("keys: {name} {old} → {new}"));
        }
    }

    fn certificates(&mut self, subject: &Subject, file: &str, from: &[Certificate], to: &[Certificate]) {
        for (certificate, effect, verb) in exchanged(from, to, |certificate| certificate.fingerprint) {
            let (name, key, end) = (&certificate.subject, certificate.key.pin, certificate.not_after);
            self.push(subject.clone(), effect, format!("{file}: {verb} ({name}), key {key}, valid until {end}"));
        }
    }

    fn operators(&mut self, from: &[OperatorEntry], to: &[OperatorEntry]) {
        for (operator, effect, verb) in exchanged(from, to, |operator| (&operator.name, operator.key)) {
            let key = operator.key.map(|key| format!(", key {key}")).unwrap_or_default();
            self.push(Subject::OperatorTrust, effect, format!("{verb} the operator {}{key}", operator.name));
        }
        if to.is_empty() && !from.is_empty() {
            self.push(
                Subject::OperatorTrust,
                Effect::Looser,
                format!("any operator under {} can co-sign", names::OPERATOR_CA),
            );
        }
    }
}
