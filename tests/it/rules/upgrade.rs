//! A history that release 0.1 allowed and today's rules would have refused. `tests/histories` tells
//! it.

use std::path::Path;

use super::*;
use crate::audit_verify::passes;

fn stored_tenant(name: &str) -> Tenant {
    let tenant = Tenant::new();
    crate::released::copy(
        &Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/histories")
            .join(name),
        tenant.folder(),
    );
    tenant
}

pub fn person(tenant: &Tenant, key: &str, certificate: &str) -> Person {
    Person {
        key: rcgen::KeyPair::from_pem(&tenant.read(&format!("{key}.key"))).unwrap(),
        certificate: tenant.read(&format!("{certificate}.pem")),
        serial_number: 0,
        key_file: String::new(),
        cert_file: String::new(),
    }
}

#[test]
fn its_log_replays_under_the_rules_of_its_time() {
    let tenant = stored_tenant("0.1");
    let verify = [
        "audit",
        "verify",
        "log.jsonl",
        "--checkpoint",
        "checkpoint",
        "--key",
        "log.vkey",
        "--json",
    ];
    let findings = run(&mut tenant.cli(&verify)).exits(0).json();
    assert_eq!(
        (&findings["releases"], &findings["policy_changes"]),
        (&json!(7), &json!(3))
    );
    assert_eq!(
        (&findings["rules_since"], &findings["unexplained"]),
        (&Value::Null, &json!([]))
    );
}

#[test]
fn the_first_start_learns_from_the_log_what_the_new_rules_need() {
    let tenant = stored_tenant("0.1");
    run(&mut tenant.cli(&["restore", "backup", "--keep-requests"])).exits(0);
    tenant.configure("crls: [admins.crl]\n");
    let mut daemon = Daemon::start(&tenant, &[]);
    daemon.restart();
    let api = daemon.with_token(tenant.read("admin.token").trim());
    assert_eq!(count_events(&api, "policy.rules"), 1);
    let marie = person(&tenant, "marie", "marie");
    let under_removed_ca = person(&tenant, "marie", "marie-removed-ca");

    // A certificate of an earlier policy signs in, and a revocation from before the upgrade touches
    // one certificate.
    api.sign_in(&under_removed_ca);
    try_sign_in(&api, &person(&tenant, "anne", "anne")).refused(403, "certificate_revoked");
    api.ask_and_approve("open_ticket", &[&person(&tenant, "anne", "anne-renewed")]);

    // What was under way is now held to the new rules, until it expires some years after 2036.
    let waiting: Value = serde_json::from_str(&tenant.read("waiting.json")).unwrap();
    assert_ne!(api.show(&waiting["short_window"])["state"], "approved");
    let answer = api.approve(&small_change(&api, &tenant), &marie);
    assert_eq!(
        answer.status,
        if api.show(&waiting["removal"])["deadline"].is_null() {
            200
        } else {
            403
        }
    );

    // John's certificate counted before the upgrade only.
    tenant.write(
        "admins.crl",
        std::fs::read(tenant.path("john-revoked.crl")).unwrap(),
    );
    wait_until("the revocation", || {
        count_events(&api, "revocation.key_revoked") > 0
    });
    try_sign_in(&api, &person(&tenant, "john", "john-renewed")).refused(403, "certificate_revoked");
    assert_eq!(count_events(&api, "revocation.key_revoked"), 1);
    passes(&tenant, &api);
}

#[test]
fn a_change_whose_delay_ended_during_the_upgrade_is_judged_by_the_new_rules_alone() {
    let tenant = stored_tenant("0.1-in-delay");
    run(&mut tenant.cli(&["restore", "backup", "--keep-requests"])).exits(0);
    let daemon = Daemon::start(&tenant, &[]);
    let api = daemon.with_token(tenant.read("admin.token").trim());
    let waiting: Value = serde_json::from_str(&tenant.read("waiting.json")).unwrap();
    for request in [&waiting["rotation"], &waiting["attestation"]] {
        assert!(api.show(request)["ended_at"].is_string());
        assert!(!api.events(request).contains(&"request.approved".into()));
    }
    passes(&tenant, &api);
}
