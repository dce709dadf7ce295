//! A replay works out each logged change's terms again, so the terms of a change must never move.

use super::*;
use crate::policy::RosterEntry;
use crate::protocol::json;

fn rule<'a>(policy: &'a mut Policy, name: &str) -> &'a mut Rule {
    let default = policy.change_rule();
    policy.operations.entry(name.into()).or_insert(default)
}

fn entry(admin: &str, key: Option<Digest>) -> RosterEntry {
    RosterEntry {
        admin: admin.into(),
        role: "office-mgr".into(),
        serial: None,
        alias: None,
        key,
    }
}

#[test]
fn the_terms_of_any_two_edits_are_those_of_the_first_release() {
    let stranger = Ca::root("Stranger").certificate;
    let attestation = completeness::attested_device(7).slot;
    let key = Some(Digest::of(b"key"));
    let edits: &[&dyn Fn(&mut Policy)] = &[
        &|_| (),
        &|policy| policy.organization = Some("other".into()),
        &|policy| policy.ranks.swap(0, 1),
        &|policy| policy.keys.pinned = true,
        &|policy| drop(policy.operations.remove("tenant_delete")),
        &|policy| rule(policy, "fresh").valid_for = Span::days(3650),
        &|policy| rule(policy, CHANGE_POLICY).description.push('x'),
        &|policy| rule(policy, ROTATE_INTERMEDIATE).window = Span::minutes(9),
        &|policy| rule(policy, "wipe").quorum.who = Who::Role("founder".into()),
        &|policy| rule(policy, "wipe").params = Some(vec!["device".into()]),
        &|policy| rule(policy, "tenant_delete").delay = Span::days(1),
        &|policy| rule(policy, "tenant_delete").valid_for = Span::days(9),
        &|policy| policy.roster.push(entry("Eve", key)),
        &|policy| policy.roster.retain(|entry| entry.admin != "Bob Stone"),
        &|policy| policy.roster.reverse(),
        &|policy| policy.roster[0].alias = Some("spare".into()),
        &|policy| policy.roster[0].key = key,
        &|policy| policy.roster[0].serial = Some(7),
        &|policy| {
            policy.operators.push(OperatorEntry {
                name: "Olga".into(),
                key: None,
            })
        },
        &|policy| policy.admin_ca.reverse(),
        &|policy| policy.admin_ca.push(stranger.clone()),
        &|policy| policy.operator_ca.push(stranger.clone()),
        &|policy| policy.trusted_certs.push(stranger.clone()),
        &|policy| policy.attestations.push(attestation.clone()),
        &|policy| policy.attestation_ca.push(stranger.clone()),
    ];
    let base = Tenant::new().policy(POLICY);
    let mut all_terms = Vec::new();
    for first in edits {
        let (_, once) = altered(&base, first);
        for second in edits {
            let (_, twice) = altered(&once, second);
            for (from, to) in [
                (&base, &twice),
                (&twice, &base),
                (&once, &twice),
                (&twice, &once),
            ] {
                all_terms.push(Change::new(from, to).terms(CHANGE_POLICY, true).ok());
            }
        }
    }
    assert!(all_terms.iter().flatten().count() > 2300);
    assert_eq!(
        Digest::of(&json::canonical(&all_terms)).to_string(),
        "sha256:74dfea5da3947d098ec4c8fece49b0dcc2578f959bb2da2e8d1eba5fbea069a4"
    );
}
