//! What folded names and stricter chains do to the power of CAs, and to a tenant that upgrades.

use std::path::Path;

use rcgen::{CertifiedIssuer, DnType};

use super::upgrade::person;
use super::*;
use crate::audit_verify::passes;

fn rotate_in(daemon: &Daemon, tenant: &Tenant, certificates: &str) {
    let cas = file(tenant, ADMIN_CA) + certificates;
    let john = [&tenant.john];
    enact(daemon, tenant, "rotate_intermediate", ADMIN_CA, &cas, &john);
}

fn try_to_sign(daemon: &Daemon, person: &Person) -> Reply {
    daemon.approve(&daemon.ask("open_ticket"), person)
}

fn lapsed(number: u32) -> CertificateRevocationListParams {
    CertificateRevocationListParams {
        next_update: now() - time::Duration::minutes(5),
        ..listing(number, &[])
    }
}

#[test]
fn a_name_that_only_folds_to_the_cas_silences_nobody_even_under_the_same_root() {
    let tenant = pinned_tenant_with_crls();
    let daemon = tenant.start();
    daemon.sign_in(&tenant.marie);
    let neighbour = tenant.root.intermediate("ACME  admins");
    // With it comes the true CA's key under the neighbour's spelling.
    let stranger = Ca::root("Stranger");
    let twin = Ca::params("ACME  admins").signed_by(tenant.admin_ca.0.key(), &stranger.0);
    rotate_in(&daemon, &tenant, &(neighbour.pem() + &twin.unwrap().pem()));
    let crl = listing(1, &[&tenant.marie]);
    publish(&tenant, &daemon, "others.crl", &neighbour, &crl);
    try_to_sign(&daemon, &tenant.marie).refused(403, "certificate_revoked");
    let wipe = daemon.ask_and_approve("slow", &[&tenant.john]);
    let session = daemon.sign_in(&tenant.marie);
    session.cancel(&wipe, &tenant.marie).expect(200);
    assert_eq!(count_events(&daemon, "revocation.key_revoked"), 0);
    passes(&tenant, &daemon);
}

#[test]
fn a_second_spelling_of_the_ca_hides_no_revocation_and_prolongs_no_hold() {
    let tenant = pinned_tenant_with_crls();
    let mut daemon = tenant.start();
    let key = rcgen::KeyPair::from_pem(&tenant.admin_ca.0.key().serialize_pem()).unwrap();
    let twin = Ca(CertifiedIssuer::self_signed(Ca::params("ACME ADMINS"), key).unwrap());
    let hold = revoking(2, &tenant.anne, RevocationReason::CertificateHold);
    publish(&tenant, &daemon, "admins.crl", &twin, &hold);
    try_to_sign(&daemon, &tenant.anne).refused(403, "certificate_revoked");
    rotate_in(&daemon, &tenant, &twin.pem());
    try_to_sign(&daemon, &tenant.anne).refused(403, "certificate_revoked");
    let next = revoking(3, &tenant.marie, RevocationReason::Superseded);
    publish(&tenant, &daemon, "admins.crl", &twin, &next);
    for _ in 0..2 {
        try_to_sign(&daemon, &tenant.anne).expect(200);
        try_to_sign(&daemon, &tenant.marie).refused(403, "certificate_revoked");
        daemon.restart();
    }
    passes(&tenant, &daemon);
}

#[test]
fn only_a_vouched_and_unrevoked_key_keeps_the_cas_crl_current() {
    let tenant = pinned_tenant();
    tenant.configure("crls: [admins.crl, others.crl, root.crl]\n");
    let daemon = tenant.start();
    publish(&tenant, &daemon, "admins.crl", &tenant.admin_ca, &lapsed(1));
    let namesake = Ca::root("Acme Admins");
    let neighbour = tenant.root.intermediate("acme admins");
    let mut params = Ca::params("Acme Admins");
    params.serial_number = Some(7.into());
    let successor = Ca(CertifiedIssuer::signed_by(params, new_key(), &tenant.root.0).unwrap());
    let added = [&namesake, &neighbour, &successor].map(Ca::pem).concat();
    rotate_in(&daemon, &tenant, &added);
    for ca in [&namesake, &neighbour] {
        publish(&tenant, &daemon, "others.crl", ca, &listing(1, &[]));
        try_to_sign(&daemon, &tenant.marie).refused(403, "crl_stale");
    }
    publish(&tenant, &daemon, "others.crl", &successor, &listing(1, &[]));
    try_to_sign(&daemon, &tenant.marie).expect(200);
    let mut crl = listing(1, &[&tenant.john]);
    crl.revoked_certs[0].serial_number = 7.into();
    publish(&tenant, &daemon, "root.crl", &tenant.root, &crl);
    try_to_sign(&daemon, &tenant.marie).refused(403, "crl_stale");
    passes(&tenant, &daemon);
}

#[test]
fn a_brought_certificate_is_revoked_under_another_spelling_of_its_issuer() {
    let tenant = crate::revocation::with_crls(Tenant::new());
    let state = Ca::root("Citizen CA");
    let eid = tenant.issue(&state, leaf("John Doe", "citizen", "state"));
    let mut params = Ca::params("");
    let printable = rcgen::DnValue::PrintableString("CITIZEN CA".try_into().unwrap());
    params
        .distinguished_name
        .push(DnType::CommonName, printable);
    let respelt = params.self_signed(state.0.key()).unwrap();
    let brought = eid.certificate.clone() + &respelt.pem();
    tenant.write("policies/trusted-certs.pem", brought);
    let daemon = tenant.start();
    daemon.sign_in(&eid);
    publish(&tenant, &daemon, "others.crl", &state, &listing(1, &[&eid]));
    try_sign_in(&daemon, &eid).refused(403, "certificate_revoked");
    passes(&tenant, &daemon);
}

#[test]
fn a_chain_that_only_release_0_1_took_replays_and_locks_no_pinned_key_out() {
    let tenant = Tenant::new();
    let history = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/histories/0.1-lax-chain");
    crate::released::copy(&history, tenant.folder());
    run(&mut tenant.cli(&["restore", "backup", "--keep-requests"])).exits(0);
    let daemon = Daemon::start(&tenant, &[]);
    let api = daemon.with_token(tenant.read("admin.token").trim());
    let john = person(&tenant, "john", "john");
    let unpinned = person(&tenant, "marie", "marie");
    assert_eq!(count_events(&api, "signature.accepted"), 2);

    let ticket = api.ask("open_ticket");
    let why = api
        .approve(&ticket, &john)
        .refused(403, "untrusted_certificate");
    assert!(why.contains("requires a certificate policy"), "{why}");
    try_sign_in(&api, &unpinned).refused(403, "untrusted_certificate");
    api.sign_in(&john).cancel(&ticket, &john).expect(200);

    let new_ca = Ca::root("New CA");
    let files = json!({YAML: file(&tenant, YAML), ADMIN_CA: new_ca.pem()});
    let proposal = json!({"files": files, "operation": "change_policy"});
    let change = api.post("/v1/policy/proposals", &proposal).expect(201);
    tenant.write("policies/admin-ca.pem", new_ca.pem());
    std::fs::remove_file(tenant.path("policies/operator-ca.pem")).unwrap();
    approve(&api, &change, &[&john]);
    api.wait_for_state(&change, "applied");
    let params = leaf("John Doe", "sysadmin", TENANT);
    api.ask_and_approve(
        "open_ticket",
        &[&recertify(&tenant, &new_ca, &john, params)],
    );
    passes(&tenant, &api);
}
