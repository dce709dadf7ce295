//! `countersign policy`, and how a change of policy looks to those who sign it.

use serde_json::{Value, json};

use super::lying_broker::Liar;
use super::{as_helpdesk, as_person, count, fails_with};
use crate::harness::{Ca, OPERATIONS, ROSTER, Ran, Tenant, canonical, digest, leaf, run, unbase64};

const RECOVERY: &str = "  recover_policy: {sensitivity: critical, sigs_required: 1, role: any, \
                        delay: 14d, operator_cosign: true}\n";

/// Copies the policy folder to `next`, with another `authorization.yaml`.
pub fn draft(tenant: &Tenant, authorization: &str) {
    for name in ["admin-ca.pem", "operator-ca.pem"] {
        tenant.write(
            &format!("next/{name}"),
            tenant.read(&format!("policies/{name}")),
        );
    }
    tenant.write("next/authorization.yaml", authorization);
}

pub fn with_ada() -> String {
    format!("{OPERATIONS}{ROSTER}  - {{admin: Ada, role: sysadmin}}\n")
}

fn pinned(tenant: &Tenant) -> String {
    let marie = tenant.marie.pin();
    let john = tenant.john.pin();
    format!(
        "roster:\n  - {{admin: Marie Schmidt, role: founder, key: '{marie}'}}\n  - {{admin: John \
         Doe, role: sysadmin, key: '{john}'}}\n"
    )
}

fn offline(tenant: &Tenant, args: &[&str]) -> Ran {
    run(tenant.cli(&["policy"]).args(args))
}

/// Each fact must come after the one before.
#[track_caller]
fn says(text: &str, facts: &[&str]) {
    facts.iter().fold(text, |rest, fact| {
        rest.split_once(fact)
            .unwrap_or_else(|| panic!("no {fact} in {text}"))
            .1
    });
}

#[test]
fn a_change_goes_from_proposal_to_force() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let policy = |args: &[&str]| run(as_helpdesk(&daemon, &["policy"]).args(args));
    draft(&tenant, &with_ada());
    says(
        &policy(&["status", "policies"]).exits(0).stdout,
        &["is in force"],
    );
    fails_with(
        policy(&["status", "next"]),
        1,
        "countersign policy propose next",
    );
    fails_with(policy(&["propose", "policies"]), 1, "nothing to change");
    fails_with(
        policy(&["propose", "next/authorization.yaml"]),
        2,
        "name the folder",
    );

    let proposed = policy(&["propose", "next", "--reason", "Ada joins"]).exits(0);
    says(
        &proposed.stderr,
        &[
            "Ada joins",
            "a founder and a sysadmin",
            "adds Ada as sysadmin",
        ],
    );
    let id = proposed.stdout.trim();
    assert_eq!(
        as_person(
            &daemon,
            &tenant.john,
            &["policy", "propose", "next", "--yes"]
        )
        .exits(0)
        .stdout
        .trim(),
        id
    );
    assert_eq!(count(&daemon, "request.created"), 1);
    fails_with(policy(&["status", "next"]), 1, "Still needed: a founder");
    says(
        &as_person(&daemon, &tenant.marie, &["approve", id, "--yes"])
            .exits(0)
            .stderr,
        &["adds Ada as sysadmin"],
    );
    let local = policy(&["status", "next", "--json"]).exits(0).json()["local"].clone();
    assert_eq!(
        (&local["state"], &local["request"]),
        (&json!("approved"), &json!(id))
    );
    assert!(!policy(&["show"]).exits(0).stdout.contains("Ada"));

    tenant.set_policy(&with_ada());
    assert_eq!(
        policy(&["reload", "--json"]).exits(0).json()["digest"],
        local["digest"]
    );
    assert_eq!(
        policy(&["status", "next", "--json"]).exits(0).json()["local"]["state"],
        "in_force"
    );
    assert_eq!(
        policy(&["show"]).exits(0).stdout,
        offline(&tenant, &["show", "next"]).exits(0).stdout
    );
    says(
        &run(&mut as_helpdesk(&daemon, &["show", id]))
            .exits(0)
            .stdout,
        &["applied", "adds Ada as sysadmin"],
    );
}

#[test]
fn reload_and_status_say_what_holds_the_folder_back() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let policy = |args: &[&str]| run(as_helpdesk(&daemon, &["policy"]).args(args));
    tenant.set_policy("operations: {}\nrooster: []");
    fails_with(policy(&["reload"]), 1, "did you mean `roster`");
    says(
        &policy(&["status"]).exits(0).stdout,
        &["In force", "BROKEN", "line 2", "CRLs"],
    );
    tenant.set_policy(&with_ada().replace("14d", "1d"));
    let waiting = policy(&["reload", "--json"]).exits(1);
    let id = waiting.json()["pending"]["request"]
        .as_str()
        .unwrap()
        .to_owned();
    says(&waiting.stderr, &[&format!("countersign approve {id}")]);
    says(&policy(&["status"]).exits(0).stdout, &["pending", &id]);
    for person in [&tenant.marie, &tenant.john] {
        let shown = as_person(&daemon, person, &["approve", &id, "--yes"])
            .exits(0)
            .stderr;
        says(
            &shown,
            &[
                "delay of 14d",
                "tenant_delete: delay 14d → 1d, LOOSER",
                "adds Ada",
            ],
        );
    }
    // A quorum is not yet an approval.
    fails_with(
        policy(&["status", "policies"]),
        1,
        &format!("countersign cosign {id}"),
    );
    fails_with(policy(&["status", "--tenant", "globex"]), 1, "`globex`");
}

#[test]
fn files_in_any_ordinary_form_are_proposed_as_the_same_policy() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    draft(&tenant, &with_ada());
    let clean = offline(&tenant, &["check", "next"]).exits(0).stdout;
    let utf16 = format!("\u{feff}{}", with_ada().replace('\n', "\r\n"));
    tenant.write(
        "next/authorization.yaml",
        utf16
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let base64: String = tenant
        .operator_ca
        .pem()
        .lines()
        .filter(|line| !line.starts_with('-'))
        .collect();
    tenant.write("next/operator-ca.pem", unbase64(&base64));
    let request = run(&mut as_helpdesk(
        &daemon,
        &["policy", "propose", "next", "--json"],
    ))
    .exits(0)
    .json();
    assert_eq!(request["action"]["params"]["to"], clean.trim());
}

#[test]
fn a_lie_about_either_policy_is_not_signed() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    draft(&tenant, &with_ada().replace("14d", "1d"));
    let request = run(&mut as_helpdesk(
        &daemon,
        &["policy", "propose", "next", "--json"],
    ))
    .exits(0)
    .json();
    let id = request["id"].as_str().unwrap();
    let params = &request["action"]["params"];
    let refuses = |liar: Liar, message: &str| {
        fails_with(liar.serve(&tenant, &["approve", id, "--yes"]), 1, message);
        assert!(
            liar.serve(&tenant, &["statement", id])
                .exits(1)
                .stdout
                .is_empty()
                && !liar.saw("/signatures")
        );
    };
    for side in ["from", "to"] {
        let path = format!("/v1/policies/{}", params[side].as_str().unwrap());
        let liar = Liar::start(&daemon, move |exchange| {
            if exchange.path == path {
                exchange.answer["operations"]["tenant_delete"]["delay"] = "7d".into();
            }
        });
        refuses(liar, "does not have the digest");
    }
    let mut vague = request["action"].clone();
    vague["params"]["also"] = "more".into();
    let lies: [(Vec<(&str, Value)>, &str); 4] = [
        (
            vec![("/challenge/policy", params["to"].clone())],
            "starts from another policy",
        ),
        (vec![("/challenge/roles", json!(["any"]))], "other roles"),
        (
            vec![("/challenge/expires_at", json!("2999-01-01T00:00:00Z"))],
            "window",
        ),
        (
            vec![
                ("/challenge/digest", digest(&canonical(&vague)).into()),
                ("/action", vague),
            ],
            "from which to which",
        ),
    ];
    for (changes, message) in lies {
        let liar = Liar::start(&daemon, move |exchange| {
            for (pointer, value) in &changes {
                exchange
                    .answer
                    .pointer_mut(pointer)
                    .into_iter()
                    .for_each(|place| *place = value.clone());
            }
        });
        refuses(liar, message);
    }

    // A sound request, but for other files than were sent.
    draft(&tenant, &with_ada());
    let liar = Liar::start(&daemon, move |exchange| {
        if exchange.path.ends_with("/proposals") {
            exchange.answer = request.clone();
        }
    });
    let mut propose = tenant.cli(&["policy", "propose", "next", "--yes", "--url", &liar.url]);
    fails_with(
        run(propose.args(tenant.john.flags())),
        1,
        "another change than was proposed",
    );
    assert!(!liar.saw("/signatures"));
}

#[test]
fn diff_says_what_changes_what_it_takes_and_why() {
    let tenant = Tenant::new();
    let diff = |args: &[&str]| offline(&tenant, &[&["diff", "policies", "next"], args].concat());
    draft(&tenant, &format!("# Only a comment.\n{OPERATIONS}{ROSTER}"));
    says(&diff(&[]).exits(0).stdout, &["No difference"]);
    draft(
        &tenant,
        &with_ada()
            .replace("14d", "1d")
            .replace("2, role: any", "2, role: any, window: 1m"),
    );
    let facts = [
        "LOOSER",
        "adds Ada",
        "tighter",
        "Needs",
        "delay of 14d",
        "Why",
        "add_admin",
        "tenant_delete",
    ];
    says(&diff(&[]).exits(0).stdout, &facts);
    let report = diff(&["--json"]).exits(0).json();
    assert_eq!(
        (
            &report["terms"]["delay"],
            &report["differences"][0]["effect"]
        ),
        (&json!("14d"), &json!("looser"))
    );
    let files = [
        "diff",
        "policies/authorization.yaml",
        "next/authorization.yaml",
    ];
    says(&offline(&tenant, &files).exits(0).stdout, &["LOOSER"]);
    offline(&tenant, &["diff", "policies", "next/authorization.yaml"]).exits(2);

    draft(
        &tenant,
        &format!("{OPERATIONS}{ROSTER}organization: globex\n"),
    );
    says(
        &diff(&[]).exits(0).stdout,
        &["organization changes", "may no longer be trusted"],
    );
    tenant.write("next/admin-ca.pem", "");
    fails_with(diff(&[]), 1, "lock everyone out");
}

/// A maker's root, and the attestation of device `serial` under it.
fn attestation(tenant: &Tenant, serial: u16) -> (String, String) {
    let maker = Ca::root("Maker");
    let device = maker.intermediate("Yubico PIV Attestation");
    let mut params = leaf("YubiKey PIV Attestation 9a", "piv", "Maker");
    let serial = [[2, 2], serial.to_be_bytes()].concat();
    for (arc, content) in [(3, vec![5, 7, 1]), (7, serial), (8, vec![2, 2])] {
        let oid = [1, 3, 6, 1, 4, 1, 41482, 3, arc];
        params
            .custom_extensions
            .push(rcgen::CustomExtension::from_oid_content(&oid, content));
    }
    let slot = device.issue(params, tenant.john.copy_of_key(), tenant.folder());
    (maker.pem(), slot.certificate + &device.pem())
}

#[test]
fn diff_signers_and_the_console_are_told_of_a_lost_pin_and_of_all_of_a_new_rule() {
    let tenant = Tenant::new();
    let (maker, attestation) = attestation(&tenant, 1002);
    tenant.write("policies/attestations.pem", attestation);
    tenant.write("policies/attestation-ca.pem", &maker);
    tenant.write("next/attestation-ca.pem", &maker);
    let lasting = "  lasting: {sensitivity: low, sigs_required: 1, role: any, valid_for: 3650d}\n";
    draft(&tenant, &format!("{OPERATIONS}{lasting}{ROSTER}"));
    let facts = [
        "unpins John Doe",
        "adds the operation lasting",
        "valid_for: 3650d",
    ];
    says(
        &offline(&tenant, &["diff", "policies", "next"])
            .exits(0)
            .stdout,
        &facts,
    );

    let daemon = tenant.start();
    let proposed = as_person(
        &daemon,
        &tenant.marie,
        &["policy", "propose", "next", "--yes"],
    )
    .exits(0);
    says(&proposed.stderr, &facts);
    let served = daemon.text(&format!(
        "/v1/requests/{}/differences",
        proposed.stdout.trim()
    ));
    assert!(facts.iter().all(|fact| served.contains(fact)), "{served}");
}

#[test]
fn a_narrow_operation_is_pointed_out_and_can_be_chosen() {
    let tenant = Tenant::new();
    let rotation = "  rotate_intermediate: {sensitivity: high, sigs_required: 1, role: founder}\n";
    let policy = format!("{OPERATIONS}{rotation}{}", pinned(&tenant));
    tenant.set_policy(&policy);
    let daemon = tenant.start();
    draft(&tenant, &policy);
    tenant.write("next/admin-ca.pem", Ca::root("New Root").pem());
    let propose = |args: &[&str]| {
        as_person(
            &daemon,
            &tenant.marie,
            &[&["policy", "propose", "next"], args].concat(),
        )
    };
    says(
        &propose(&[]).exits(0).stderr,
        &[
            "--operation rotate_intermediate",
            "a CA leaves admin-ca.pem",
        ],
    );
    assert_eq!(
        propose(&["--operation", "rotate_intermediate", "--yes", "--json"])
            .exits(0)
            .json()["state"],
        "approved"
    );
    run(&mut as_helpdesk(&daemon, &["policy", "status", "next"])).exits(0);
}

#[test]
fn a_plain_request_points_to_propose() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    says(
        &run(&mut as_helpdesk(&daemon, &["request", "add_admin"]))
            .exits(0)
            .stderr,
        &["policy propose"],
    );
    let guarded = run(&mut as_helpdesk(
        &daemon,
        &["request", "change_policy", "--", "touch", "ran"],
    ));
    fails_with(guarded, 1, "policy propose");
    assert!(!tenant.path("ran").exists());
}

#[test]
fn check_warns_of_a_key_only_while_nothing_covers_its_loss() {
    let tenant = Tenant::new();
    let at_risk = |operations: &str, more: &str| {
        tenant.set_policy(&format!(
            "{OPERATIONS}{operations}{}{more}",
            pinned(&tenant)
        ));
        let warnings = offline(&tenant, &["check", "policies"]).exits(0).stderr;
        ["Marie Schmidt", "John Doe"]
            .map(|name| warnings.contains(&format!("if {name} loses one key")))
    };
    let entry = |name: &str, role: &str| {
        format!(
            "  - {{admin: {name}, role: {role}, key: '{}'}}\n",
            digest(b"spare")
        )
    };
    assert_eq!(at_risk("", ""), [true, true]);
    assert_eq!(
        at_risk("", &entry("Marie Schmidt", "founder")),
        [false, true]
    );
    assert_eq!(
        at_risk("", &entry("Marie Schmidt", "office-mgr")),
        [true, true]
    );
    assert_eq!(at_risk("", &entry("Ada", "sysadmin")), [true, false]);
    let three = "  all_three: {sensitivity: high, sigs_required: 3, role: any}\n";
    assert_eq!(at_risk(three, &entry("Ada", "sysadmin")), [true, true]);
    assert_eq!(at_risk(RECOVERY, ""), [false, false]);
    assert_eq!(
        at_risk(&RECOVERY.replace("any", "founder"), ""),
        [true, false]
    );
    tenant.write("policies/operator-ca.pem", "");
    assert_eq!(at_risk(RECOVERY, ""), [true, true]);
}

#[test]
fn check_warns_of_what_a_reviewer_would_ask_about() {
    let tenant = Tenant::new();
    let operations = "operations:\n  erase: {sensitivity: critical, sigs_required: 1, role: any}\n";
    tenant.set_policy(&format!(
        "{operations}roster: [{{admin: Solo, role: founder}}]"
    ));
    let ending_in = |days| {
        let mut params = leaf("Solo", "founder", "acme-corp");
        params.not_after = crate::harness::now() + time::Duration::days(days);
        tenant.issue(&tenant.admin_ca, params).certificate
    };
    tenant.write(
        "policies/trusted-certs.pem",
        [-1, 10, 90].map(ending_in).concat(),
    );
    for name in [
        "operator_ca.pem",
        "authorisation.yml",
        "README.md",
        "authorization.schema.json",
        "admin-ca.crl",
    ] {
        tenant.write(&format!("policies/{name}"), "");
    }
    let warnings = offline(&tenant, &["check", "policies"]).exits(0).stderr;
    says(
        &warnings,
        &[
            "not pinned",
            "`erase` is critical",
            "never be changed",
            "authorisation.yml",
            "operator_ca.pem",
        ],
    );
    let times = |words| warnings.matches(words).count();
    assert_eq!(
        [" expired at", " expires at", "no part of the policy"].map(times),
        [1, 1, 2]
    );
}

#[test]
fn an_empty_value_is_named_by_its_key() {
    let tenant = Tenant::new();
    let policy = "operations:\n  wipe:\n    sensitivity: low\n    sigs_required: 1\n    role: \
                  any\n    delay: 1d\nroster:\n  - {admin: Zoé, role: founder, serial: 7}\n";
    let pairs = [
        "sensitivity: low",
        "sigs_required: 1",
        "role: any",
        "delay: 1d",
        "admin: Zoé",
        "serial: 7",
    ];
    for (pair, empty) in pairs
        .iter()
        .flat_map(|pair| ["", " null", " ~"].map(|empty| (pair, empty)))
    {
        let key = pair.split(':').next().unwrap();
        tenant.set_policy(&policy.replace(pair, &format!("{key}:{empty}")));
        fails_with(
            offline(&tenant, &["check", "policies"]),
            1,
            &format!("`{key}` has no value"),
        );
    }
}

#[test]
fn show_prints_who_can_do_what() {
    let shown = offline(&Tenant::new(), &["show", "policies"])
        .exits(0)
        .stdout;
    let rows: Vec<String> = shown
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    for row in [
        "remote_wipe high a sysadmin or higher 5m - -",
        "change_policy critical a founder and a sysadmin 5m - -",
        "tenant_delete critical a founder and a sysadmin 5m 14d, cancellable operator",
        "John Doe sysadmin 1002 not pinned",
    ] {
        assert!(rows.iter().any(|found| found == row), "no {row} in {shown}");
    }
}

#[test]
fn the_committed_schema_is_current() {
    let printed = offline(&Tenant::new(), &["schema"]).exits(0).stdout;
    let committed = include_str!("../../../policies/authorization.schema.json");
    assert!(
        printed == committed,
        "run `countersign policy schema > policies/authorization.schema.json`"
    );
    assert!(!printed.contains("null"));
}
