//! CRLs that are stored in several pieces.

use rcgen::{CertificateRevocationListParams, RevocationReason, RevokedCertParams};

use super::{listing, publish, try_to_sign, with_crls};
use crate::harness::*;

/// About 700 KiB, which ends with `person`.
pub fn large(
    number: u32,
    person: &Person,
    reason: RevocationReason,
) -> CertificateRevocationListParams {
    let mut crl = listing(number, &[person]);
    let mut own = crl.revoked_certs.remove(0);
    let other = |serial: u64| RevokedCertParams {
        serial_number: serial.into(),
        ..own.clone()
    };
    crl.revoked_certs.extend((1..20_000).map(other));
    own.reason_code = Some(reason);
    crl.revoked_certs.push(own);
    crl
}

#[test]
fn a_large_crl_and_all_that_it_revoked_outlast_its_file() {
    let tenant = with_crls(Tenant::new());
    let mut daemon = tenant.start();
    daemon.sign_in(&tenant.john);
    let revoking = large(2, &tenant.john, RevocationReason::KeyCompromise);
    publish(&tenant, &daemon, &revoking);
    let holding = large(3, &tenant.anne, RevocationReason::CertificateHold);
    publish(&tenant, &daemon, &holding);
    std::fs::remove_file(tenant.path("admins.crl")).unwrap();
    daemon.restart();
    try_to_sign(&daemon, &tenant.marie).expect(200);
    try_to_sign(&daemon, &tenant.john).refused(403, "certificate_revoked");
    try_to_sign(&daemon, &tenant.anne).refused(403, "certificate_revoked");

    let mut next = large(4, &tenant.marie, RevocationReason::Superseded);
    next.revoked_certs.reverse();
    publish(&tenant, &daemon, &next);
    try_to_sign(&daemon, &tenant.anne).expect(200);
    let log = daemon.log();
    let learned = log.iter().filter(|it| it["event"] == "revocation.learned");
    let counts: Vec<_> = learned.map(|entry| &entry["data"]["count"]).collect();
    assert_eq!(counts, [20_000, 1]);
    crate::audit_verify::passes(&tenant, &daemon);
}
