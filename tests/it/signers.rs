//! Whose signature counts.

use serde_json::json;

use crate::harness::*;

#[test]
fn each_refusal_is_logged_and_leaves_the_request_as_it_was() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask("add_admin");
    let john = || leaf("John Doe", "sysadmin", TENANT);
    let altered = |alter: fn(&mut rcgen::CertificateParams)| {
        let mut params = john();
        alter(&mut params);
        tenant.issue(&tenant.admin_ca, params)
    };
    let sibling_ca = tenant.root.intermediate("Another Tenant");
    let mut siblings = tenant.issue(&sibling_ca, john());
    siblings.certificate += &sibling_ca.pem();
    let cases = [
        (&tenant.anne, "role_not_allowed"),
        (&tenant.admin("Mallory", "sysadmin"), "not_on_roster"),
        (
            &tenant.issue(&tenant.admin_ca, leaf("John Doe", "sysadmin", "other-corp")),
            "wrong_organization",
        ),
        (
            &tenant.issue(&Ca::root("Acme Admins"), john()),
            "untrusted_certificate",
        ),
        (&siblings, "untrusted_certificate"),
        (
            &altered(|it| it.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained)),
            "untrusted_certificate",
        ),
        (
            &altered(|it| it.key_usages = vec![rcgen::KeyUsagePurpose::KeyAgreement]),
            "untrusted_certificate",
        ),
        (
            &altered(|it| it.not_after = rcgen::date_time_ymd(2020, 1, 1)),
            "certificate_expired",
        ),
    ];
    for (person, code) in cases {
        daemon.approve(&request, person).refused(403, code);
        let entry = daemon.history(&request).pop().unwrap();
        assert_eq!(
            json!([entry["event"], entry["code"], entry["key"]]),
            json!(["signature.refused", code, person.pin()])
        );
    }
    let annes = &daemon.history(&request)[1];
    assert_eq!(
        json!([annes["admin"], annes["serial"]]),
        json!(["Anne Lefèvre", 1003])
    );
    let after = daemon.show(&request);
    assert_eq!(
        json!([after["state"], after["signatures"]]),
        json!(["collecting", []])
    );
}

#[test]
fn a_signature_is_good_for_one_request_one_decision_and_one_key() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask("open_ticket");
    let twin = daemon.ask("open_ticket");
    let good = submission(&request, "approve", &tenant.john);
    daemon.submit(&twin, &good).refused(403, "bad_signature");
    for (field, value) in [
        ("decision", "cancel"),
        ("certificate", &tenant.marie.certificate),
        ("signature", "AAAA"),
    ] {
        let mut body = good.clone();
        body[field] = value.into();
        daemon.submit(&request, &body).refused(403, "bad_signature");
        let entry = daemon.history(&request).pop().unwrap();
        assert_eq!(entry["code"], "bad_signature");
        assert!(
            entry["admin"].is_null(),
            "a forgery must not be put down to an admin: {entry}"
        );
    }
    assert_eq!(
        daemon.submit(&request, &good).expect(200)["state"],
        "approved"
    );
}

#[test]
fn a_pinned_entry_takes_its_key_alone() {
    let tenant = Tenant::new();
    let roster = ROSTER.replace("serial: 1002", &format!("key: \"{}\"", tenant.john.pin()));
    tenant.set_policy(&format!("{OPERATIONS}{roster}"));
    let daemon = tenant.start();
    let request = daemon.ask("open_ticket");
    daemon
        .approve(&request, &tenant.admin("John Doe", "sysadmin"))
        .refused(403, "wrong_key");
    daemon.approve(&request, &tenant.john).expect(200);
}

#[test]
fn a_higher_rank_meets_a_role_but_a_certificate_cannot_promote_itself() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.post(
        "/v1/requests",
        &json!({"operation": "remote_wipe", "params": {"device": "LT-42"}}),
    );
    let request = request.expect(201);
    daemon
        .approve(&request, &tenant.admin("Anne Lefèvre", "founder"))
        .refused(403, "not_on_roster");
    assert_eq!(
        daemon.approve(&request, &tenant.marie).expect(200)["state"],
        "approved"
    );
}
