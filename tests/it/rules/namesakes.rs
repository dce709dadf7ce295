//! A key gains no power over a CA's certificates by taking its name, or by its signatures.

use super::*;
use crate::audit_verify::passes;

#[test]
fn a_cross_certificate_makes_no_ca_the_issuers_parent() {
    let tenant = pinned_tenant_with_crls();
    let johns = Ca::root("John's own");
    let cas = file(&tenant, ADMIN_CA) + &johns.pem();
    tenant.write("policies/admin-ca.pem", &cas);
    let daemon = tenant.start();
    daemon.sign_in(&tenant.marie);
    let cross = Ca::params("Acme Admins")
        .signed_by(tenant.admin_ca.0.key(), &johns.0)
        .unwrap();
    let sibling = johns.intermediate("Acme Admins");
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &(cas + &cross.pem() + &sibling.pem()),
        &[&tenant.john],
    );
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &sibling,
        &listing(1, &[&tenant.marie]),
    );
    daemon.sign_in(&tenant.marie);
    assert_eq!(count_events(&daemon, "revocation.key_revoked"), 0);
}

#[test]
fn a_key_that_the_quorum_has_taken_out_revokes_only_what_it_signed() {
    let tenant = pinned_tenant_with_crls();
    let leaked = tenant.root.intermediate("Acme Admins");
    let good = file(&tenant, ADMIN_CA);
    tenant.write("policies/admin-ca.pem", good.clone() + &leaked.pem());
    let daemon = tenant.start();
    enact(
        &daemon,
        &tenant,
        "change_policy",
        ADMIN_CA,
        &good,
        &[&tenant.marie, &tenant.john],
    );
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &leaked,
        &listing(1, &[&tenant.marie]),
    );
    assert_eq!(
        daemon.ask_and_approve("open_ticket", &[&tenant.marie])["state"],
        "approved"
    );
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &(good + &leaked.pem()),
        &[&tenant.john],
    );
    daemon.sign_in(&tenant.marie);
    passes(&tenant, &daemon);
}

fn rotate(daemon: &Daemon, tenant: &Tenant, cas: &str) {
    enact(
        daemon,
        tenant,
        "rotate_intermediate",
        ADMIN_CA,
        cas,
        &[&tenant.john],
    );
}

#[test]
fn a_cross_certificate_that_comes_with_a_new_key_makes_no_parent() {
    let tenant = pinned_tenant_with_crls();
    let johns = Ca::root("John's own");
    let cas = file(&tenant, ADMIN_CA) + &johns.pem();
    tenant.write("policies/admin-ca.pem", &cas);
    let daemon = tenant.start();
    let next = tenant.root.intermediate("Next Admins");
    let cross = Ca::params("Next Admins")
        .signed_by(next.0.key(), &johns.0)
        .unwrap();
    let sibling = johns.intermediate("Next Admins");
    rotate(
        &daemon,
        &tenant,
        &(cas + &next.pem() + &cross.pem() + &sibling.pem()),
    );
    let moved = recertify(&tenant, &next, &tenant.marie, maries());
    daemon.sign_in(&moved);
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &sibling,
        &listing(1, &[&moved]),
    );
    daemon.sign_in(&moved);
    assert_eq!(count_events(&daemon, "revocation.key_revoked"), 0);
}

#[test]
fn a_root_vouches_for_each_new_key_of_its_intermediate() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    let [second, third] = [(); 2].map(|()| tenant.root.intermediate("Acme Admins"));
    rotate(
        &daemon,
        &tenant,
        &(file(&tenant, ADMIN_CA) + &second.pem() + &third.pem()),
    );
    let moved = recertify(&tenant, &second, &tenant.marie, maries());
    daemon.sign_in(&moved);
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &third,
        &listing(1, &[&moved]),
    );
    try_sign_in(&daemon, &moved).refused(403, "certificate_revoked");
    passes(&tenant, &daemon);
}

#[test]
fn a_ca_is_taken_out_though_its_key_stays_under_another_name() {
    let tenant = pinned_tenant_with_crls();
    let leaked = tenant.root.intermediate("Acme Admins");
    let good = file(&tenant, ADMIN_CA);
    tenant.write("policies/admin-ca.pem", good.clone() + &leaked.pem());
    let daemon = tenant.start();
    let johns = Ca::root("John's own");
    let planted = Ca::params("Harmless")
        .signed_by(leaked.0.key(), &johns.0)
        .unwrap();
    let kept = good + &planted.pem();
    rotate(&daemon, &tenant, &(kept.clone() + &leaked.pem()));
    enact(
        &daemon,
        &tenant,
        "change_policy",
        ADMIN_CA,
        &kept,
        &[&tenant.marie, &tenant.john],
    );
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &leaked,
        &listing(1, &[&tenant.marie]),
    );
    daemon.sign_in(&tenant.marie);
    passes(&tenant, &daemon);
}

#[test]
fn a_key_that_was_rotated_out_ends_no_key_that_another_certified() {
    let tenant = pinned_tenant_with_crls();
    let leaked = tenant.root.intermediate("Acme Admins");
    let good = file(&tenant, ADMIN_CA);
    tenant.write("policies/admin-ca.pem", good.clone() + &leaked.pem());
    let daemon = tenant.start();
    daemon.sign_in(&tenant.marie);
    rotate(&daemon, &tenant, &good);
    publish(
        &tenant,
        &daemon,
        "others.crl",
        &leaked,
        &listing(1, &[&tenant.marie]),
    );
    daemon.sign_in(&recertify(
        &tenant,
        &tenant.admin_ca,
        &tenant.marie,
        maries(),
    ));
    assert_eq!(count_events(&daemon, "revocation.key_revoked"), 0);
    passes(&tenant, &daemon);
}

#[test]
#[ignore = "needs Python"]
fn the_log_says_that_a_hold_has_ended_though_a_second_key_verifies_the_crl() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    daemon.sign_in(&tenant.anne);
    let hold = revoking(2, &tenant.anne, RevocationReason::CertificateHold);
    publish(&tenant, &daemon, "admins.crl", &tenant.admin_ca, &hold);
    let lifting = listing(3, &[]).signed_by(&tenant.admin_ca.0).unwrap();
    let files = [
        tenant.write("next.crl", lifting.der()),
        tenant.write("issuer.pem", tenant.admin_ca.pem()),
    ];
    let decoy = run(outside::python("decoy_ca.py").args(files))
        .exits(0)
        .stdout;
    rotate(&daemon, &tenant, &(file(&tenant, ADMIN_CA) + &decoy));
    let loaded = count_events(&daemon, "revocation.crl_loaded");
    std::fs::rename(tenant.path("next.crl"), tenant.path("admins.crl")).unwrap();
    wait_until("the CRL", || {
        count_events(&daemon, "revocation.crl_loaded") > loaded
    });
    assert_eq!(count_events(&daemon, "revocation.crl_loaded"), loaded + 2);
    daemon
        .approve(&daemon.ask("open_ticket"), &tenant.anne)
        .expect(200);
    passes(&tenant, &daemon);
}

#[test]
#[ignore = "needs Python"]
fn a_second_key_that_verifies_a_crl_lifts_no_hold() {
    let tenant = pinned_tenant_with_crls();
    let mut daemon = tenant.start();
    let hold = revoking(2, &tenant.anne, RevocationReason::CertificateHold);
    publish(&tenant, &daemon, "admins.crl", &tenant.admin_ca, &hold);
    let files = [
        tenant.path("admins.crl"),
        tenant.write("issuer.pem", tenant.admin_ca.pem()),
    ];
    let decoy = run(outside::python("decoy_ca.py").args(files))
        .exits(0)
        .stdout;
    let cas = file(&tenant, ADMIN_CA) + &decoy;
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &cas,
        &[&tenant.john],
    );
    daemon.restart();
    let why = daemon
        .cancel(&daemon.ask("open_ticket"), &tenant.anne)
        .refused(403, "certificate_revoked");
    assert!(why.contains("on hold"), "{why}");
    passes(&tenant, &daemon);
}

#[test]
fn rotations_cannot_crowd_one_name() {
    let tenant = pinned_tenant();
    let daemon = tenant.start();
    let good = file(&tenant, ADMIN_CA);
    let with = |count| {
        good.clone()
            + &(0..count)
                .map(|_| Ca::root("ACME admins").pem())
                .collect::<String>()
    };
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &with(15),
        &[&tenant.john],
    );
    let refused = propose(&daemon, &tenant, "rotate_intermediate", ADMIN_CA, &with(1));
    assert!(
        refused
            .refused(422, "invalid_policy")
            .contains("more than 16")
    );
    propose(&daemon, &tenant, "change_policy", ADMIN_CA, &with(1)).expect(201);
    enact(
        &daemon,
        &tenant,
        "rotate_intermediate",
        ADMIN_CA,
        &good,
        &[&tenant.marie],
    );
}
