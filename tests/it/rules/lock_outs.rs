//! No change is final while the pinned keys are at hand.

use super::*;
use crate::audit_verify::passes;

#[test]
fn a_wrong_ca_or_organization_is_signed_back() {
    for name in [ADMIN_CA, YAML] {
        let tenant = pinned_tenant_with_crls();
        let mut daemon = tenant.start();
        let good = file(&tenant, name);
        let wrong = if name == YAML {
            format!("organization: acme-crop\n{good}")
        } else {
            Ca::root("Unrelated").pem()
        };
        enact(
            &daemon,
            &tenant,
            "change_policy",
            name,
            &wrong,
            &[&tenant.marie, &tenant.john],
        );
        daemon.restart();
        daemon
            .approve(&daemon.ask("open_ticket"), &tenant.marie)
            .expect(403);

        // By the command line, which checks the first signature for itself before it makes the
        // second.
        let back = propose(&daemon, &tenant, "change_policy", name, &good).expect(201);
        tenant.write(&format!("policies/{name}"), &good);
        let never_counted = recertify(&tenant, &Ca::root("Acme Admins"), &tenant.marie, maries());
        let never_pinned = tenant.admin("Marie Schmidt", "founder");
        for stranger in [&never_counted, &never_pinned] {
            daemon.approve(&back, stranger).expect(403);
        }
        for person in [&tenant.marie, &tenant.john] {
            run(daemon
                .cli(&["approve", id(&back), "--yes"])
                .args(person.flags()))
            .exits(0);
        }
        daemon.wait_for_state(&back, "applied");
        assert_eq!(
            daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
            "approved"
        );
        passes(&tenant, &daemon);
    }
}

#[test]
fn a_wrong_operator_ca_is_signed_back() {
    let tenant = pinned_tenant();
    let daemon = tenant.start();
    for content in [Ca::root("Unrelated").pem(), tenant.operator_ca.pem()] {
        let request = propose(
            &daemon,
            &tenant,
            "change_policy",
            "operator-ca.pem",
            &content,
        )
        .expect(201);
        tenant.write("policies/operator-ca.pem", content);
        assert_eq!(
            approve(&daemon, &request, &[&tenant.marie, &tenant.john])["state"],
            "scheduled"
        );
        assert_eq!(
            daemon.cosign(&request, &tenant.operator).expect(200)["state"],
            "applied"
        );
    }
    passes(&tenant, &daemon);
}

#[test]
fn an_earlier_certificate_signs_in_the_role_that_its_key_has_now() {
    let tenant = pinned_tenant();
    tenant.set_policy(&edited(
        &tenant,
        "sigs_required: 2, role: any, delay: 1h",
        "sigs_required: 2, role: any",
    ));
    let daemon = tenant.start();
    let yaml = edited(
        &tenant,
        "Anne Lefèvre, role: office-mgr",
        "Anne Lefèvre, role: sysadmin",
    );
    enact(
        &daemon,
        &tenant,
        "change_policy",
        YAML,
        &yaml,
        &[&tenant.marie, &tenant.john],
    );
    assert_eq!(
        daemon.sign_in(&tenant.anne).get("/v1/auth/me").expect(200)["roles"],
        json!(["sysadmin"])
    );
    daemon
        .approve(&daemon.ask("slow"), &tenant.anne)
        .refused(403, "not_on_roster");
    daemon.cancel(&daemon.ask("slow"), &tenant.anne).expect(200);
}

#[test]
fn a_change_leaves_at_least_a_minute_for_the_next() {
    let tenant = pinned_tenant();
    let daemon = tenant.start();
    for operation in [
        "change_policy",
        "add_admin",
        "remove_admin",
        "rotate_intermediate",
        "recover_policy",
    ] {
        let with = |keys: &str| {
            let yaml = edited(
                &tenant,
                &format!("{operation}: {{"),
                &format!("{operation}: {{{keys}, "),
            );
            propose(&daemon, &tenant, "change_policy", YAML, &yaml)
        };
        for keys in ["window: 1s", "window: 59s", "valid_for: 59s"] {
            assert!(
                with(keys)
                    .refused(422, "invalid_policy")
                    .contains(operation)
            );
        }
        with("window: 1m, valid_for: 1m").expect(201);
    }
    let ordinary = edited(&tenant, "slow: {", "slow: {window: 1s, ");
    propose(&daemon, &tenant, "change_policy", YAML, &ordinary).expect(201);
    tenant.set_policy(&edited(
        &tenant,
        "change_policy: {",
        "change_policy: {window: 1s, ",
    ));
    daemon
        .send("POST", "/v1/policy/reload", "")
        .refused(422, "invalid_policy");
}

#[test]
fn a_pinned_key_signs_with_a_subject_from_active_directory() {
    let tenant = pinned_tenant();
    let daemon = tenant.start();
    let mut params = maries();
    params.distinguished_name = rcgen::DistinguishedName::new();
    params
        .distinguished_name
        .push(rcgen::DnType::CustomDnType(vec![2, 5, 4, 3]), "Users");
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, "Marie Schmidt");
    let marie = recertify(&tenant, &tenant.admin_ca, &tenant.marie, params);
    let request = daemon.ask("open_ticket");
    run(daemon
        .cli(&["approve", id(&request), "--yes"])
        .args(marie.flags()))
    .exits(0);
    tenant.write("receipt.json", daemon.claim(&request).text);
    let verify = [
        "receipt",
        "verify",
        "receipt.json",
        "--policy",
        "policies",
        "--tenant",
        TENANT,
        "--json",
    ];
    assert_eq!(
        run(&mut tenant.cli(&verify)).exits(0).json()["signers"][0]["role"],
        "founder"
    );
    passes(&tenant, &daemon);
}
