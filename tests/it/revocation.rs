//! CRLs, and what a revocation does to requests and sessions.

pub mod large;
mod private_root;
mod urls;

use rcgen::{
    CertificateRevocationListParams, CrlDistributionPoint, CrlIssuingDistributionPoint, CrlScope,
    RevocationReason, RevokedCertParams,
};
use serde_json::{Value, json};
use time::Duration;

use crate::harness::*;

/// A CRL that is current for a day. A higher number is a later one.
pub fn listing(number: u32, people: &[&Person]) -> CertificateRevocationListParams {
    let entry = |person: &&Person| RevokedCertParams {
        serial_number: person.serial_number.into(),
        revocation_time: now() - Duration::hours(2),
        reason_code: Some(RevocationReason::KeyCompromise),
        invalidity_date: None,
    };
    CertificateRevocationListParams {
        this_update: now() - Duration::days(1) + Duration::minutes(10) * number,
        next_update: now() + Duration::days(1),
        crl_number: u64::from(number).into(),
        issuing_distribution_point: None,
        revoked_certs: people.iter().map(entry).collect(),
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    }
}

fn lapsed(number: u32) -> CertificateRevocationListParams {
    CertificateRevocationListParams {
        next_update: now() - Duration::minutes(5),
        ..listing(number, &[])
    }
}

fn signed(ca: &Ca, crl: &CertificateRevocationListParams) -> Vec<u8> {
    crl.signed_by(&ca.0).unwrap().der().to_vec()
}

pub fn with_crls(tenant: Tenant) -> Tenant {
    tenant.configure("crls: [admins.crl, others.crl]\n");
    tenant.write("admins.crl", signed(&tenant.admin_ca, &listing(1, &[])));
    tenant
}

fn await_crl(daemon: &Daemon, der: &[u8]) {
    let is_its_entry = |entry: &Value| {
        entry["event"] == "revocation.crl_loaded" && entry["data"]["crl"] == digest(der)
    };
    wait_until("the CRL to be loaded", || {
        daemon.log().iter().any(is_its_entry)
    });
}

/// Writes the admin CA's CRL, and waits until it is in force.
pub fn publish(tenant: &Tenant, daemon: &Daemon, crl: &CertificateRevocationListParams) {
    let der = signed(&tenant.admin_ca, crl);
    tenant.write("admins.crl", &der);
    await_crl(daemon, &der);
}

fn try_to_sign(daemon: &Daemon, person: &Person) -> Reply {
    daemon.approve(&daemon.ask("open_ticket"), person)
}

#[test]
fn a_revoked_signer_is_dropped_while_collecting_and_voids_what_has_its_quorum() {
    let tenant = with_crls(Tenant::new());
    let daemon = tenant.start();
    let marie = &tenant.marie;
    let john = &tenant.john;
    let collecting = daemon.ask_and_approve("any_two", &[john]);
    let scheduled = daemon.ask_and_approve("tenant_delete", &[marie, john]);
    let approved = daemon.ask_and_approve("add_admin", &[marie, john]);
    let untouched = daemon.ask_and_approve("open_ticket", &[marie]);
    let session = daemon.sign_in(john);
    session.get("/v1/auth/me").expect(200);

    publish(&tenant, &daemon, &listing(2, &[john]));
    assert_eq!(daemon.show(&collecting)["signatures"], json!([]));
    assert!(
        daemon
            .events(&collecting)
            .contains(&"signature.dropped".into())
    );
    assert_eq!(
        daemon.approve(&collecting, marie).expect(200)["state"],
        "collecting"
    );
    daemon
        .approve(&collecting, john)
        .refused(403, "certificate_revoked");
    daemon
        .cancel(&collecting, john)
        .refused(403, "certificate_revoked");
    for request in [&scheduled, &approved] {
        assert_eq!(daemon.show(request)["state"], "void");
        daemon.claim(request).refused(409, "wrong_state");
    }
    daemon.claim(&untouched).expect(200);
    session.get("/v1/auth/me").refused(401, "unauthenticated");
    daemon
        .anonymous()
        .post("/v1/auth/session", &daemon.sign_in_body(john))
        .refused(403, "certificate_revoked");
    let learned = daemon
        .log()
        .into_iter()
        .find(|entry| entry["event"] == "revocation.learned")
        .unwrap();
    assert_eq!(
        learned["data"]["certificate_serials"],
        json!([format!("{:016x}", john.serial_number)])
    );

    daemon.approve(&collecting, &tenant.anne).expect(200);
    daemon.claim(&collecting).expect(200);
    crate::audit_verify::passes(&tenant, &daemon);
}

#[test]
fn a_revocation_made_while_the_daemon_was_down_counts_from_its_start() {
    let tenant = with_crls(Tenant::new());
    let mut daemon = tenant.start();
    let approved = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    daemon.kill();
    tenant.write(
        "admins.crl",
        signed(&tenant.admin_ca, &listing(2, &[&tenant.john])),
    );
    daemon.restart();
    daemon.claim(&approved).refused(409, "wrong_state");
    assert_eq!(daemon.show(&approved)["state"], "void");
}

#[test]
fn no_crl_old_or_new_and_no_config_undoes_a_revocation() {
    let tenant = with_crls(Tenant::new());
    let mut daemon = tenant.start();
    publish(&tenant, &daemon, &listing(3, &[&tenant.john]));
    tenant.write("admins.crl", signed(&tenant.admin_ca, &listing(2, &[])));
    daemon.restart();
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    publish(&tenant, &daemon, &listing(4, &[]));
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    tenant.configure("");
    daemon.restart();
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    let configured = daemon
        .log()
        .into_iter()
        .rfind(|entry| entry["event"] == "revocation.configured")
        .unwrap();
    assert_eq!(configured["data"]["required"], false);
}

#[test]
fn a_hold_is_lifted_by_a_newer_crl_alone() {
    let tenant = with_crls(Tenant::new());
    let mut daemon = tenant.start();
    let mut hold = listing(3, &[&tenant.john]);
    hold.revoked_certs[0].reason_code = Some(RevocationReason::CertificateHold);
    publish(&tenant, &daemon, &hold);
    tenant.write("admins.crl", signed(&tenant.admin_ca, &listing(2, &[])));
    daemon.restart();
    assert!(
        try_to_sign(&daemon, &tenant.john)
            .refused(403, "certificate_revoked")
            .contains("on hold")
    );
    publish(&tenant, &daemon, &listing(4, &[]));
    try_to_sign(&daemon, &tenant.john).expect(200);
}

#[test]
fn a_stale_crl_holds_up_approval_release_and_claim_but_no_cancel() {
    let tenant = with_crls(Tenant::new());
    let daemon = tenant.start();
    let approved = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let scheduled = daemon.ask_and_approve("rotate_keys", &[&tenant.marie]);
    let collecting = daemon.ask("open_ticket");
    publish(&tenant, &daemon, &lapsed(2));
    assert_eq!(
        daemon.get("/v1/policy").expect(200)["crls"][0]["current"],
        false
    );
    assert!(
        daemon
            .approve(&collecting, &tenant.john)
            .refused(403, "crl_stale")
            .contains("lapsed at")
    );
    daemon.claim(&approved).refused(403, "crl_stale");
    assert_eq!(
        daemon.cosign(&scheduled, &tenant.operator).expect(200)["state"],
        "scheduled"
    );
    assert_eq!(
        daemon.cancel(&collecting, &tenant.john).expect(200)["state"],
        "cancelled"
    );

    publish(&tenant, &daemon, &listing(3, &[]));
    assert_eq!(daemon.show(&scheduled)["state"], "approved");
    daemon.claim(&approved).expect(200);
}

#[test]
fn a_missing_damaged_or_forged_crl_is_not_a_current_one() {
    let tenant = with_crls(Tenant::new());
    tenant.write("admins.crl", "<html>Not found</html>");
    tenant.write(
        "others.crl",
        signed(&Ca::root("Acme Admins"), &listing(9, &[&tenant.john])),
    );
    let daemon = tenant.start();
    try_to_sign(&daemon, &tenant.john).refused(403, "crl_stale");
    publish(&tenant, &daemon, &listing(1, &[]));
    try_to_sign(&daemon, &tenant.john).expect(200);
}

#[test]
fn a_revoked_cosigner_is_dropped_and_another_must_sign() {
    let tenant = with_crls(Tenant::new());
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("rotate_keys", &[&tenant.marie]);
    assert_eq!(
        daemon.cosign(&request, &tenant.operator).expect(200)["state"],
        "approved"
    );
    tenant.write(
        "others.crl",
        signed(&tenant.operator_ca, &listing(1, &[&tenant.operator])),
    );
    daemon.wait_for_state(&request, "scheduled");
    daemon.claim(&request).refused(409, "wrong_state");
    daemon
        .cosign(&request, &tenant.operator)
        .refused(403, "certificate_revoked");
    let colleague = tenant.issue(
        &tenant.operator_ca,
        leaf("Omar Said", "operator", "provider"),
    );
    assert_eq!(
        daemon.cosign(&request, &colleague).expect(200)["state"],
        "approved"
    );
}

#[test]
fn a_revoked_issuing_ca_takes_its_admins_with_it() {
    let tenant = with_crls(Tenant::new());
    let daemon = tenant.start();
    let approved = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let (_, issuing) = x509_parser::parse_x509_certificate(tenant.admin_ca.0.der()).unwrap();
    let mut crl = listing(1, &[&tenant.john]);
    crl.revoked_certs[0].serial_number = issuing.raw_serial().to_vec().into();
    tenant.write(
        "others.crl",
        crl.signed_by(&tenant.root.0).unwrap().pem().unwrap(),
    );
    daemon.wait_for_state(&approved, "void");
    assert!(
        try_to_sign(&daemon, &tenant.marie)
            .refused(403, "certificate_revoked")
            .contains("Acme Admins")
    );
}

#[test]
fn a_brought_certificate_is_revoked_by_its_issuer_and_needs_no_current_crl() {
    for knows_issuer in [true, false] {
        let tenant = with_crls(Tenant::new());
        let state = Ca::root("State eID");
        let eid = tenant.issue(&state, leaf("John Doe", "citizen", "state"));
        let issuer = if knows_issuer {
            state.pem()
        } else {
            String::new()
        };
        tenant.write("policies/trusted-certs.pem", issuer + &eid.certificate);
        let mut daemon = tenant.start();
        let approved = daemon.ask_and_approve("open_ticket", &[&eid]);
        tenant.write("others.crl", signed(&state, &listing(1, &[&eid])));
        daemon.restart();
        try_to_sign(&daemon, &eid).refused(403, "certificate_revoked");
        let (status, code) = if knows_issuer {
            (409, "wrong_state")
        } else {
            (403, "certificate_revoked")
        };
        daemon.claim(&approved).refused(status, code);
    }
}

#[test]
fn a_crl_speaks_for_the_certificates_of_its_distribution_point() {
    let point = |uri: &str| CrlDistributionPoint {
        uris: vec![uri.into()],
    };
    let scoped = |number, scope, people: &[&Person]| CertificateRevocationListParams {
        issuing_distribution_point: Some(CrlIssuingDistributionPoint {
            distribution_point: point("https://ca.example/1.0/crl"),
            scope: Some(scope),
        }),
        ..listing(number, people)
    };
    let tenant = with_crls(Tenant::new());
    tenant.write(
        "admins.crl",
        signed(&tenant.admin_ca, &scoped(1, CrlScope::CaCertsOnly, &[])),
    );
    let daemon = tenant.start();
    try_to_sign(&daemon, &tenant.marie).refused(403, "crl_stale");
    // As step-ca writes it: a critical distribution point, while its certificates name none.
    publish(
        &tenant,
        &daemon,
        &scoped(2, CrlScope::UserCertsOnly, &[&tenant.john]),
    );
    try_to_sign(&daemon, &tenant.marie).expect(200);
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    let mut elsewhere = leaf("Marie Schmidt", "founder", TENANT);
    elsewhere.crl_distribution_points = vec![point("https://ca.example/other.crl")];
    try_to_sign(&daemon, &tenant.issue(&tenant.admin_ca, elsewhere)).refused(403, "crl_stale");
}

#[test]
#[ignore = "needs openssl"]
fn a_delta_or_a_part_named_by_directory_does_not_pass_for_the_full_crl() {
    let tenant = Tenant::new();
    tenant.write("ca.pem", tenant.admin_ca.pem());
    tenant.write("ca.key", tenant.admin_ca.0.key().serialize_pem());
    tenant.write("index.txt", "");
    let mut params = leaf("John Doe", "sysadmin", TENANT);
    params.crl_distribution_points = vec![CrlDistributionPoint {
        uris: vec!["https://ca.example/all.crl".into()],
    }];
    let john = tenant.issue(&tenant.admin_ca, params);
    for (extension, complaint) in [
        ("issuerAltName=DNS:ca.example", ""),
        ("2.5.29.27=DER:02:01:01", "delta"),
        (
            "issuingDistributionPoint=critical,@point\n[point]\nfullname=dirName:name\n[name]\n\
             CN=CRL7",
            "crl_stale",
        ),
    ] {
        let basics = "[ca]\ndefault_ca=it\n[it]\ndatabase=index.txt\ndefault_md=sha256\n\
                      crl_extensions=more\n[more]";
        tenant.write("ca.cnf", format!("{basics}\n{extension}\n"));
        let make = "ca -config ca.cnf -gencrl -crldays 1 -cert ca.pem -keyfile ca.key -out it.crl";
        run(tenant.command("openssl").args(make.split(' '))).exits(0);
        let ran = run(&mut tenant.cli(&[
            "cert",
            "check",
            &john.cert_file,
            "--ca",
            "ca.pem",
            "--crl",
            "it.crl",
        ]));
        let told = ran.exits(i32::from(!complaint.is_empty())).stderr;
        assert!(told.contains(complaint), "{told}");
    }
}
