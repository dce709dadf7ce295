//! YAML as people type it.

use super::{assert_says, check_policy};
use crate::harness::*;

const ANCHORS: &str = "\
operations:
  one: &one {sensitivity: high, sigs_required: 1, role: any}
  two: &two {sensitivity: high, sigs_required: 2, role: any}
";

fn clean() -> String {
    format!("{OPERATIONS}{ROSTER}")
}

#[track_caller]
fn digest_of(tenant: &Tenant, policy: &str) -> String {
    tenant.set_policy(policy);
    check_policy(tenant).exits(0).stdout
}

#[track_caller]
fn refusal_of(tenant: &Tenant, policy: &str) -> String {
    tenant.set_policy(policy);
    check_policy(tenant).exits(1).stderr
}

#[test]
fn a_mapping_takes_one_merge_key() {
    let tenant = Tenant::new();
    let with = |rule: &str| format!("{ANCHORS}  x: {rule}\n{ROSTER}");
    let written_out = digest_of(
        &tenant,
        &with("{sensitivity: high, sigs_required: 2, role: any}"),
    );
    for rule in [
        "{<<: *two}",
        "{<<: [*two, *one]}",
        "{sigs_required: 2, <<: *one}",
        "{<<: {<<: *two}}",
    ] {
        assert_eq!(digest_of(&tenant, &with(rule)), written_out, "{rule}");
    }
    for rule in [
        "\n    <<: *one\n    <<: *two",
        "{<<: *one, params: [a], <<: *two}",
        "{<<: {<<: *one, <<: *two}}",
        "{&key <<: *one, *key : *two}",
    ] {
        assert_says(
            &refusal_of(&tenant, &with(rule)),
            "the key `<<` is repeated",
        );
    }
    for rule in [
        "{<<: *one, !!merge x: *two}",
        "{<<: *one, !!merge \"\\x3c<\": *two}",
        "{<<: {<<: *one, sigs_required: 1, sigs_required: 2}}",
    ] {
        refusal_of(&tenant, &with(rule));
    }
}

#[test]
fn empty_documents_and_quoted_numbers_change_nothing() {
    let tenant = Tenant::new();
    let clean = clean();
    let digest = digest_of(&tenant, &clean);
    for policy in [
        format!("{clean}---"),
        format!("{clean}--- # end\n\n# nothing more\n...\n---\n"),
        format!("---\n# Source: chart/policy.yaml\n---\n{clean}...\n"),
        format!("%YAML 1.2\n---\n{clean}"),
        clean.replace("1001", "\"1001\"").replace("1002", "'01002'"),
        clean.replace("sigs_required: 2", "sigs_required: \"2\""),
    ] {
        assert_eq!(digest_of(&tenant, &policy), digest, "{policy}");
    }
    for (policy, cause) in [
        (
            format!("{clean}---\nroster: []\n---\n"),
            "more than one YAML document",
        ),
        (format!("{clean}--- x\n"), "more than one YAML document"),
        ("---\n# nothing\n---\n".into(), "the file is empty"),
        (
            format!("---\n---\n{}", clean.replace("1001", "\"10 01\"")),
            "line 11",
        ),
        (clean.replace("1001", "1.001"), "whole number"),
        (clean.replace("1001", "-1"), "whole number"),
        (clean.replace("1001", "4294967296"), "whole number"),
        (clean.replace("1001", ""), "has no value"),
    ] {
        assert_says(&refusal_of(&tenant, &policy), cause);
    }
}

#[test]
fn a_list_is_never_taken_for_one_name() {
    let tenant = Tenant::new();
    let clean = clean();
    let entry = |role: &str| format!("{clean}  - admin: Eve\n    role: {role}\n");
    let rule = |line: &str| {
        format!(
            "{OPERATIONS}  x:\n    sensitivity: low\n    sigs_required: 1\n    {line}\n{ROSTER}"
        )
    };
    for role in [
        "founder, sysadmin",
        "\"founder, sysadmin\"",
        "[founder, sysadmin]",
        "dba; netops",
        "Founder or Sysadmin",
        "founder/sysadmin",
        "founder\n      sysadmin",
    ] {
        for policy in [entry(role), rule(&format!("role: {role}"))] {
            assert_says(&refusal_of(&tenant, &policy), "`role` takes one role");
        }
    }
    for (policy, remedy) in [
        (rule("roles:\n      - founder, sysadmin"), "`roles: [a, b]`"),
        (
            rule("role: any\n    params:\n      - device, user"),
            "`params: [a, b]`",
        ),
        (
            format!("{clean}ranks:\n  - founder, sysadmin\n"),
            "`ranks: [a, b]`",
        ),
        (rule("roles: founder, sysadmin"), "write it as [a, b]"),
        (rule("role:any"), "a space after its `:`"),
        (
            format!("{clean}  - admin: Eve\n"),
            "the key `role` is missing",
        ),
        (entry("Legal, Compliance"), "put it in quotes"),
    ] {
        assert_says(&refusal_of(&tenant, &policy), remedy);
    }
    for role in [
        "\"Legal, Compliance\"",
        "R&D",
        "Sales and Marketing",
        "deputy sysadmin",
    ] {
        digest_of(&tenant, &entry(role));
    }
}

#[test]
fn a_policy_in_force_outlives_the_refusal_of_its_folder() {
    let tenant = Tenant::new();
    let with = |role| format!("{}  - admin: Eve\n    role: {role}\n", clean());
    let digest = digest_of(&tenant, &with("'Legal, Compliance'"));
    let mut daemon = tenant.start();
    tenant.set_policy(&with("Legal, Compliance"));
    daemon.restart();
    let status = daemon.get("/v1/policy").expect(200);
    assert_eq!(status["digest"], digest.trim());
    assert_says(status["error"].as_str().unwrap(), "put it in quotes");
    let request = daemon.ask("open_ticket");
    let eve = tenant.admin("Eve", "Legal, Compliance");
    assert_eq!(
        daemon.approve(&request, &eve).expect(200)["state"],
        "approved"
    );
}
