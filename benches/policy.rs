//! `countersign policy check` on large policies, and on two that it must refuse: `cargo bench
//! --bench policy`.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

#[path = "../tests/it/harness/mod.rs"]
mod harness;

use std::time::Instant;

use harness::{Ca, TENANT, Tenant, alias_bomb, digest, leaf, new_key, run};
use rcgen::CustomExtension;

const RUNS: usize = 3;

fn main() {
    println!(
        "The best of {RUNS} runs of the binary. With N operations and N admins, linear growth is \
         a ratio of 10."
    );
    println!(
        "{:<22} {:>6} {:>9} {:>9} {:>6}",
        "admins", "N", "ms", "ms, 10 N", "ratio"
    );
    grow("pinned", 1000, |size| pinned(size, |_| "sysadmin".into()));
    grow("each in its own role", 1000, |size| {
        pinned(size, |index| format!("role-{index}"))
    });
    // A file of certificates is full long before 10,000 admins.
    grow("brought certificates", 500, brought);
    grow("attested", 25, attested);
    for (name, policy) in [
        ("an alias bomb", alias_bomb()),
        ("a file of 64 MiB", "#".repeat(64 << 20)),
    ] {
        let tenant = Tenant::new();
        tenant.set_policy(&policy);
        println!("{name} is refused in {:.1} ms", millis(&tenant, 1));
    }
}

fn grow(name: &str, size: usize, make: impl Fn(usize) -> Tenant) {
    let [small, large] = [size, 10 * size].map(|size| millis(&make(size), 0));
    println!(
        "{name:<22} {size:>6} {small:>9.1} {large:>9.1} {:>6.1}",
        large / small
    );
}

fn millis(tenant: &Tenant, status: i32) -> f64 {
    let once = |_| {
        let start = Instant::now();
        run(&mut tenant.cli(&["policy", "check", "policies"])).exits(status);
        start.elapsed()
    };
    (0..RUNS).map(once).min().unwrap().as_secs_f64() * 1000.0
}

/// `identity` gives the field that ties an admin to a key.
fn with_policy(
    size: usize,
    role: impl Fn(usize) -> String,
    identity: impl Fn(usize) -> String,
) -> Tenant {
    let mut operations = "operations:\n  change_policy: {sensitivity: critical, sigs_required: 2, \
                          role: any}\n"
        .to_owned();
    let mut roster = "roster:\n".to_owned();
    for index in 0..size {
        let role = role(index);
        operations += &format!(
            "  op_{index}:\n    sensitivity: high\n    sigs_required: 1\n    role: {role}\n"
        );
        roster += &format!(
            "  - admin: Admin {index}\n    role: {role}\n    {}\n",
            identity(index)
        );
    }
    let tenant = Tenant::new();
    tenant.set_policy(&(operations + &roster));
    tenant
}

fn pinned(size: usize, role: impl Fn(usize) -> String) -> Tenant {
    with_policy(size, role, |index| {
        format!("key: {}", digest(&index.to_be_bytes()))
    })
}

fn brought(size: usize) -> Tenant {
    use rcgen::PublicKeyData;
    let keys: Vec<_> = (0..size).map(|_| new_key()).collect();
    let pin = |index: usize| format!("key: {}", digest(&keys[index].subject_public_key_info()));
    let tenant = with_policy(size, |_| "sysadmin".into(), pin);
    let issue = |index: usize| {
        leaf(&format!("Admin {index}"), "sysadmin", TENANT)
            .signed_by(&keys[index], &tenant.admin_ca.0)
            .unwrap()
            .pem()
    };
    tenant.write(
        "policies/trusted-certs.pem",
        (0..size).map(issue).collect::<String>(),
    );
    tenant
}

/// As on YubiKeys, every device's f9 certificate has the same name.
fn attested(size: usize) -> Tenant {
    let serial = |index: usize| 10_000_000 + index as u32;
    let tenant = with_policy(
        size,
        |_| "sysadmin".into(),
        |index| format!("serial: {}", serial(index)),
    );
    let maker = Ca::root("Maker");
    let attest = |index| {
        let device = maker.intermediate("PIV Attestation");
        let mut slot = leaf("PIV Attestation 9a", "slot", "maker");
        let serial = yasna::construct_der(|writer| writer.write_u32(serial(index)));
        let extension = |(arc, value)| {
            CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 41482, 3, arc], value)
        };
        slot.custom_extensions = [(3, vec![5, 7, 1]), (7, serial), (8, vec![2, 2])]
            .map(extension)
            .into();
        slot.signed_by(&new_key(), &device.0).unwrap().pem() + &device.pem()
    };
    tenant.write(
        "policies/attestations.pem",
        (0..size).map(attest).collect::<String>(),
    );
    tenant.write("policies/attestation-ca.pem", maker.pem());
    tenant
}
