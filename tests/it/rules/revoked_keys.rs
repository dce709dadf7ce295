//! Revocation follows the key, and the CA's name.

use super::*;
use crate::audit_verify::passes;

#[test]
fn no_other_certificate_brings_a_revoked_key_back() {
    let tenant = pinned_tenant_with_crls();
    let removed_ca = Ca::root("Removed");
    let added_ca = Ca::root("Added");
    let present = file(&tenant, ADMIN_CA);
    tenant.write("policies/admin-ca.pem", present.clone() + &removed_ca.pem());
    let mut daemon = tenant.start();
    let both = [&tenant.marie, &tenant.john];
    enact(
        &daemon,
        &tenant,
        "change_policy",
        ADMIN_CA,
        &(present + &added_ca.pem()),
        &both,
    );
    publish(&tenant, &daemon, "others.crl", &added_ca, &listing(1, &[]));
    let mut lapsed = maries();
    lapsed.not_after = now() - time::Duration::days(1);
    let expired = recertify(&tenant, &tenant.admin_ca, &tenant.marie, lapsed);
    let [from_removed, from_added] =
        [&removed_ca, &added_ca].map(|ca| recertify(&tenant, ca, &tenant.marie, maries()));
    let session = daemon.sign_in(&expired);
    let approved = daemon.ask_and_approve("open_ticket", &[&from_added]);

    publish(
        &tenant,
        &daemon,
        "admins.crl",
        &tenant.admin_ca,
        &listing(2, &[&tenant.marie]),
    );
    assert_eq!(daemon.show(&approved)["state"], "void");
    session.get("/v1/auth/me").refused(401, "unauthenticated");
    for _ in 0..2 {
        daemon
            .approve(&small_change(&daemon, &tenant), &expired)
            .refused(403, "certificate_revoked");
        try_sign_in(&daemon, &expired).refused(403, "certificate_revoked");
        daemon
            .cancel(&daemon.ask("slow"), &from_removed)
            .refused(403, "certificate_revoked");
        daemon
            .approve(&daemon.ask("slow"), &from_added)
            .refused(403, "certificate_revoked");
        tenant.configure("");
        daemon.restart();
    }
    let evidence: Vec<Value> = daemon
        .log()
        .into_iter()
        .filter(|it| it["event"] == "revocation.key_revoked")
        .collect();
    let [evidence] = &evidence[..] else {
        panic!("{evidence:?}")
    };
    assert_eq!(
        (&evidence["admin"], &evidence["key"]),
        (&json!("Marie Schmidt"), &json!(tenant.marie.pin()))
    );
    assert_eq!(
        digest(&unbase64(evidence["crl"].as_str().unwrap())),
        digest(&std::fs::read(tenant.path("admins.crl")).unwrap())
    );
    passes(&tenant, &daemon);
}

#[test]
fn a_sign_in_counts_and_so_does_an_operators_certificate() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let operators = leaf("Olga Berg", "operator", "provider");
    for (ca, name, person, params) in [
        (&tenant.admin_ca, "admins.crl", &tenant.marie, maries()),
        (
            &tenant.operator_ca,
            "others.crl",
            &tenant.operator,
            operators,
        ),
    ] {
        daemon.sign_in(person);
        let mut no_reason = listing(2, &[person]);
        no_reason.revoked_certs[0].reason_code = None;
        publish(&tenant, &daemon, name, ca, &no_reason);
        try_sign_in(&daemon, &recertify(&tenant, ca, person, params))
            .refused(403, "certificate_revoked");
    }
    passes(&tenant, &daemon);
}

#[test]
fn a_superseded_or_held_certificate_leaves_its_key_until_the_reason_is_graver() {
    for reason in [
        RevocationReason::Superseded,
        RevocationReason::CertificateHold,
    ] {
        let tenant = pinned_tenant_with_crls();
        let daemon = tenant.start();
        let renewed = recertify(&tenant, &tenant.admin_ca, &tenant.marie, maries());
        let signed = daemon.ask_and_approve("open_ticket", &[&tenant.marie]);
        publish(
            &tenant,
            &daemon,
            "admins.crl",
            &tenant.admin_ca,
            &revoking(2, &tenant.marie, reason),
        );
        assert_eq!(daemon.show(&signed)["state"], "void");
        try_sign_in(&daemon, &tenant.marie).refused(403, "certificate_revoked");
        assert_eq!(
            daemon.ask_and_approve("open_ticket", &[&renewed])["state"],
            "approved"
        );
        publish(
            &tenant,
            &daemon,
            "admins.crl",
            &tenant.admin_ca,
            &listing(3, &[&tenant.marie]),
        );
        try_sign_in(&daemon, &renewed).refused(403, "certificate_revoked");
        passes(&tenant, &daemon);
    }
}

#[test]
fn a_ca_cannot_end_a_key_by_certifying_and_revoking_it() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let johns_own = Ca::root("John's own");
    let cas = file(&tenant, ADMIN_CA) + &johns_own.pem();
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &cas,
        &[&tenant.john],
    );
    publish(&tenant, &daemon, "others.crl", &johns_own, &listing(1, &[]));
    let unasked = recertify(&tenant, &johns_own, &tenant.marie, maries());
    // Her signature is public once it is made, and he sends it again with his certificate.
    let request = daemon.ask("any_two");
    let mut hers = submission(&request, "approve", &tenant.marie);
    daemon.submit(&request, &hers).expect(200);
    hers["certificate"] = unasked.certificate.clone().into();
    daemon
        .submit(&request, &hers)
        .refused(409, "already_signed");

    publish(
        &tenant,
        &daemon,
        "others.crl",
        &johns_own,
        &listing(2, &[&unasked]),
    );
    assert_eq!(
        daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
        "approved"
    );
    assert_eq!(count_events(&daemon, "revocation.key_revoked"), 0);
}

#[test]
fn a_dropped_signature_that_is_sent_again_makes_no_certificate_count() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let johns_own = Ca::root("John's own");
    let mut params = Ca::params("Acme Admins");
    params.serial_number = Some(77.into());
    let cross = params
        .signed_by(tenant.admin_ca.0.key(), &johns_own.0)
        .unwrap()
        .pem();
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &(johns_own.pem() + &cross),
        &[&tenant.john],
    );
    let request = daemon.ask("any_two");
    let mut hers = submission(&request, "approve", &tenant.marie);
    daemon.submit(&request, &hers).expect(200);
    let mut crl = listing(1, &[&tenant.john]);
    crl.revoked_certs[0].serial_number = 77.into();
    publish(&tenant, &daemon, "others.crl", &johns_own, &crl);
    let unasked = recertify(&tenant, &johns_own, &tenant.marie, maries());
    hers["certificate"] = unasked.certificate.clone().into();
    daemon.submit(&request, &hers).expect(200);

    publish(
        &tenant,
        &daemon,
        "others.crl",
        &johns_own,
        &listing(2, &[&unasked]),
    );
    daemon
        .sign_in(&tenant.marie)
        .cancel(&request, &tenant.marie)
        .expect(200);
    passes(&tenant, &daemon);
}

#[test]
#[ignore = "needs Python"]
fn a_second_key_that_verifies_a_certificate_does_not_hide_its_issuer() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let honest = Ca::root("Next CA");
    let johns_own = Ca::root("John's own");
    let johns = || leaf("John Doe", "sysadmin", TENANT);
    let john = recertify(&tenant, &honest, &tenant.john, johns());
    let cas = file(&tenant, ADMIN_CA) + &honest.pem();
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &cas,
        &[&tenant.marie],
    );
    daemon.sign_in(&john);
    let honest_file = tenant.write("honest.pem", honest.pem());
    let decoy = run(outside::python("decoy_ca.py")
        .arg(&john.cert_file)
        .arg(honest_file))
    .exits(0)
    .stdout;
    tenant.write("decoy.pem", &decoy);
    run(&mut tenant.cli(&["cert", "check", &john.cert_file, "--ca", "decoy.pem"])).exits(0);
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &(cas + &decoy + &johns_own.pem()),
        &[&john],
    );

    let superseded = revoking(1, &john, RevocationReason::Superseded);
    publish(&tenant, &daemon, "others.crl", &honest, &superseded);
    try_sign_in(&daemon, &john).refused(403, "certificate_revoked");
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &honest,
        &listing(2, &[&john]),
    );
    try_sign_in(&daemon, &recertify(&tenant, &johns_own, &john, johns()))
        .refused(403, "certificate_revoked");
    passes(&tenant, &daemon);
}

#[test]
fn a_replaced_ca_that_closes_down_ends_no_key() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let next = Ca::root("Next CA");
    enact(
        &daemon,
        &tenant,
        "change_policy",
        ADMIN_CA,
        &next.pem(),
        &[&tenant.marie, &tenant.john],
    );
    let moved = recertify(&tenant, &next, &tenant.marie, maries());
    let closing = revoking(2, &tenant.marie, RevocationReason::CessationOfOperation);
    publish(&tenant, &daemon, "admins.crl", &tenant.admin_ca, &closing);
    try_sign_in(&daemon, &tenant.marie).expect(403);
    daemon.sign_in(&moved);
    let john = recertify(
        &tenant,
        &next,
        &tenant.john,
        leaf("John Doe", "sysadmin", TENANT),
    );
    let back = next.pem() + &tenant.admin_ca.pem();
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &back,
        &[&john],
    );
    daemon.sign_in(&moved);
    publish(
        &tenant,
        &daemon,
        "admins.crl",
        &tenant.admin_ca,
        &listing(3, &[&tenant.marie]),
    );
    try_sign_in(&daemon, &moved).refused(403, "certificate_revoked");
    passes(&tenant, &daemon);
}

#[test]
fn a_ca_that_has_changed_its_key_revokes_what_the_old_key_issued() {
    for by_rotation in [false, true] {
        let tenant = pinned_tenant_with_crls();
        let new_key = if by_rotation {
            tenant.root.intermediate("Acme Admins")
        } else {
            Ca::root("Acme Admins")
        };
        let daemon = tenant.start();
        let cas = file(&tenant, ADMIN_CA) + &new_key.pem();
        match by_rotation {
            true => enact(
                &daemon,
                &tenant,
                "rotate_intermediate",
                ADMIN_CA,
                &cas,
                &[&tenant.john],
            ),
            false => enact(
                &daemon,
                &tenant,
                "change_policy",
                ADMIN_CA,
                &cas,
                &[&tenant.john, &tenant.marie],
            ),
        }
        let approved = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
        publish(
            &tenant,
            &daemon,
            "others.crl",
            &new_key,
            &listing(1, &[&tenant.john]),
        );
        assert_eq!(daemon.show(&approved)["state"], "void");
        let renewed = recertify(
            &tenant,
            &new_key,
            &tenant.john,
            leaf("John Doe", "sysadmin", TENANT),
        );
        for john in [&tenant.john, &renewed] {
            daemon
                .approve(&daemon.ask("open_ticket"), john)
                .refused(403, "certificate_revoked");
        }
        assert_eq!(
            daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
            "approved"
        );
        passes(&tenant, &daemon);
    }
}

#[test]
fn a_namesake_that_one_admin_added_holds_approvals_up_and_silences_nobody() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let before = file(&tenant, ADMIN_CA);
    let namesake = Ca::root("Acme Admins");
    daemon.sign_in(&tenant.marie);
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &(before.clone() + &namesake.pem()),
        &[&tenant.john],
    );
    wait_until("the warning", || {
        daemon.stderr().contains("a CA with another's name")
    });
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &namesake,
        &listing(1, &[&tenant.marie]),
    );
    daemon
        .approve(&daemon.ask("open_ticket"), &tenant.marie)
        .refused(403, "certificate_revoked");
    let wipe = daemon.ask_and_approve("slow", &[&tenant.john]);
    daemon
        .sign_in(&tenant.marie)
        .cancel(&wipe, &tenant.marie)
        .expect(200);
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &before,
        &[&tenant.marie],
    );
    assert_eq!(
        daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
        "approved"
    );
    passes(&tenant, &daemon);
}

#[test]
#[ignore = "needs openssl"]
fn a_delta_crl_is_asked_for_and_then_believed() {
    let tenant = pinned_tenant();
    tenant.configure("crls: [full.crl, delta.crl]\n");
    tenant.write("ca.pem", tenant.admin_ca.pem());
    tenant.write("ca.key", tenant.admin_ca.0.key().serialize_pem());
    let make = |name: &str, index: String, extension: &str| {
        let basics = "[ca]\ndefault_ca=it\n[it]\ndatabase=index.txt\ndefault_md=sha256\n\
                      crl_extensions=more\n[more]";
        tenant.write("ca.cnf", format!("{basics}\n{extension}\n"));
        tenant.write("index.txt", index);
        let line = "ca -config ca.cnf -gencrl -crldays 1 -cert ca.pem -keyfile ca.key -out new.crl";
        run(tenant.command("openssl").args(line.split(' '))).exits(0);
        std::fs::rename(tenant.path("new.crl"), tenant.path(name)).unwrap();
    };
    make(
        "full.crl",
        String::new(),
        "freshestCRL=URI:http://ca.example/delta.crl",
    );
    let mut daemon = tenant.start();
    let approved = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let status = || {
        run(daemon
            .cli(&["policy", "status"])
            .env("COUNTERSIGN_TOKEN", &daemon.token))
        .exits(0)
    };
    assert!(daemon.stderr().contains("delta CRL") && status().stderr.contains("delta CRL"));
    assert_eq!(
        daemon.get("/v1/policy").expect(200)["crls"][0]["lacks_delta"],
        true
    );
    assert!(
        daemon
            .text("/metrics")
            .contains("\ncountersign_crl_delta_missing 1\n")
    );

    let john = format!(
        "R\t491231000000Z\t200101000000Z,keyCompromise\t{:016X}\tunknown\t/CN=J\n",
        tenant.john.serial_number
    );
    make("delta.crl", john, "2.5.29.27=critical,DER:02:01:01");
    daemon.wait_for_state(&approved, "void");
    assert!(!status().stderr.contains("delta CRL"));
    daemon.restart();
    daemon
        .approve(&daemon.ask("open_ticket"), &tenant.john)
        .refused(403, "certificate_revoked");
    assert_eq!(
        daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
        "approved"
    );
    assert!(
        daemon
            .text("/metrics")
            .contains("\ncountersign_crl_delta_missing 0\n")
    );
    passes(&tenant, &daemon);
}
