//! The files, values and environments that people really have.

mod containers;
mod environment;
mod keys;
mod shared_data;
mod tls;
mod values;
mod yaml;

use crate::harness::*;

/// Runs openssl in the tenant's folder, with `line` split at its spaces.
#[track_caller]
fn openssl(tenant: &Tenant, line: &str) -> String {
    run(tenant.command("openssl").args(line.split(' ')))
        .exits(0)
        .stdout
}

fn check_policy(tenant: &Tenant) -> Ran {
    run(&mut tenant.cli(&["policy", "check", "policies"]))
}

fn bytes(tenant: &Tenant, name: &str) -> Vec<u8> {
    std::fs::read(tenant.path(name)).unwrap()
}

#[track_caller]
fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "no `{words}` in: {message}");
}

#[track_caller]
fn refusal_to_start(tenant: &Tenant) -> String {
    Daemon::try_start(tenant, &[])
        .err()
        .expect("the daemon started")
}
