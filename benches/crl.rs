//! What a large CRL costs the real daemon: `cargo bench --bench crl [-- SERIALS BYTES_OF_A_SERIAL]`.
//! Needs Linux's /proc.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

#[path = "../tests/it/harness/mod.rs"]
mod harness;
mod support;

use std::time::{Duration, Instant};

use harness::{Daemon, Person, Tenant, now};
use rcgen::{CertificateRevocationListParams, RevocationReason, RevokedCertParams, SerialNumber};
use serde_json::json;
use support::{Connection, memory_mib};

const ROUNDS: u64 = 3;
/// How long the calls go on after a CRL has taken force, while its predecessor is deleted.
const AFTERMATH: Duration = Duration::from_secs(2);

fn entry(serial: SerialNumber, reason: RevocationReason) -> RevokedCertParams {
    RevokedCertParams {
        serial_number: serial,
        revocation_time: now(),
        reason_code: Some(reason),
        invalidity_date: None,
    }
}

fn random_entry(random: &mut fastrand::Rng, bytes: usize) -> RevokedCertParams {
    let rest = (1..bytes).map(|_| random.u8(..));
    let serial: Vec<u8> = std::iter::once(0x40).chain(rest).collect();
    entry(serial.into(), RevocationReason::Superseded)
}

/// Writes the next CRL beside the one in force, and gives its size in MiB.
fn write_next(tenant: &Tenant, crl: &mut CertificateRevocationListParams) -> f64 {
    crl.this_update += time::Duration::seconds(1);
    let signed = crl.signed_by(&tenant.admin_ca.0).unwrap();
    tenant.write("next.crl", signed.der());
    signed.der().len() as f64 / 1_048_576.0
}

fn put_next_in_place(tenant: &Tenant) {
    std::fs::rename(tenant.path("next.crl"), tenant.path("admins.crl")).unwrap();
}

/// Opens requests one after the other until `is_done`, and gives the longest wait in ms.
fn longest_call(daemon: &Daemon, mut is_done: impl FnMut() -> bool) -> f64 {
    let mut connection = Connection::open(&daemon.url);
    let token = &daemon.token;
    let mut longest = Duration::ZERO;
    let mut end = None;
    while end.is_none_or(|end| Instant::now() < end) {
        let start = Instant::now();
        let request = connection.post("/v1/requests", token, &json!({"operation": "open_ticket"}));
        assert!(request["id"].is_string());
        if end.is_none() && is_done() {
            end = Some(Instant::now() + AFTERMATH);
        }
        longest = longest.max(start.elapsed());
        std::thread::sleep(Duration::from_millis(20));
    }
    longest.as_secs_f64() * 1000.0
}

fn follow_next(tenant: &Tenant, daemon: &Daemon) -> f64 {
    let in_force = || daemon.get("/v1/policy").expect(200)["crls"].clone();
    let before = in_force();
    put_next_in_place(tenant);
    longest_call(daemon, || in_force() != before)
}

fn report(daemon: &Daemon, step: &str, longest: Option<f64>) {
    let peak = memory_mib(daemon.pid(), "VmHWM").unwrap();
    let longest = longest.map(|ms| format!(", longest call {ms:.0} ms"));
    println!("{step}: peak {peak:.0} MiB{}", longest.unwrap_or_default());
}

fn is_refused(daemon: &Daemon, person: &Person) -> bool {
    daemon.approve(&daemon.ask("open_ticket"), person).status == 403
}

fn main() {
    let numbers = std::env::args().filter_map(|word| word.replace([',', '_'], "").parse().ok());
    let (count, bytes) = match numbers.collect::<Vec<usize>>()[..] {
        [count, bytes] => (count, bytes),
        _ => (257_000, 16),
    };
    let mut random = fastrand::Rng::with_seed(1);
    let mut crl = CertificateRevocationListParams {
        this_update: now() - time::Duration::hours(1),
        next_update: now() + time::Duration::days(1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: (0..count)
            .map(|_| random_entry(&mut random, bytes))
            .collect(),
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    };
    let tenant = Tenant::new();
    tenant.configure("crls: [admins.crl]\n");
    println!(
        "{count} serials in {:.1} MiB",
        write_next(&tenant, &mut crl)
    );
    put_next_in_place(&tenant);
    let mut daemon = tenant.start();
    report(&daemon, "first start", None);
    daemon.restart();
    report(&daemon, "restart", Some(longest_call(&daemon, || true)));
    for _ in 0..ROUNDS {
        crl.revoked_certs.push(random_entry(&mut random, bytes));
        write_next(&tenant, &mut crl);
        let longest = follow_next(&tenant, &daemon);
        report(&daemon, "one more serial", Some(longest));
    }

    assert!(!is_refused(&daemon, &tenant.john));
    let serial = tenant.john.serial_number.into();
    crl.revoked_certs
        .push(entry(serial, RevocationReason::KeyCompromise));
    write_next(&tenant, &mut crl);
    let longest = follow_next(&tenant, &daemon);
    report(
        &daemon,
        "a signer's key, with the CRL as evidence",
        Some(longest),
    );

    std::fs::remove_file(tenant.path("admins.crl")).unwrap();
    daemon.restart();
    assert!(is_refused(&daemon, &tenant.john) && !is_refused(&daemon, &tenant.marie));
    report(&daemon, "restart from the stored copy", None);
}
