//! The four-call flow (ask, two signatures, claim) against the real daemon: `cargo bench --bench flow [-- SECONDS]`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[path = "../tests/it/harness/mod.rs"]
mod harness;

use std::time::{Duration, Instant};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use harness::{Api, Tenant, race, run, signed_bytes};

fn main() {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(10);
    let length = Duration::from_secs(seconds);
    println!(
        "{seconds} s a row; the clients share this machine. Latency is of a whole flow, with the clients' signing."
    );
    println!("clients   flows/s    p50 ms    p99 ms   server CPU ms/flow   idle RSS MiB   peak RSS MiB");
    for clients in [1, 16] {
        measure(clients, length);
    }
    println!("floor: the two P-256 checks alone take {:.3} ms", millis(two_checks()));
}

fn flow(api: &Api, tenant: &Tenant) -> Duration {
    let start = Instant::now();
    let request = api.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    api.claim(&request).expect(200);
    start.elapsed()
}

fn measure(clients: usize, length: Duration) {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let idle = memory(daemon.pid(), "VmRSS:");
    let callers: Vec<Api> = (0..clients).map(|_| Api::new(&daemon.url).with_token(&daemon.token)).collect();
    // Opens each client's connection, which it then keeps.
    race(clients, |index| flow(&callers[index], &tenant));

    let (cpu_before, start) = (cpu(daemon.pid()), Instant::now());
    let work = |index: usize| {
        std::iter::from_fn(|| (start.elapsed() < length).then(|| flow(&callers[index], &tenant))).collect::<Vec<_>>()
    };
    let mut times = race(clients, work).concat();
    let (elapsed, flows) = (start.elapsed(), times.len() as f64);
    let cpu_each = cpu(daemon.pid()).zip(cpu_before).map(|(after, before)| (after - before) / flows);
    times.sort();
    let percentile = |percent: usize| millis(times[(times.len() * percent).div_ceil(100) - 1]);
    let shown = |figure: Option<f64>| figure.map_or("n/a".into(), |figure| format!("{figure:.2}"));
    println!(
        "{clients:>7} {:>9.0} {:>9.2} {:>9.2} {:>20} {:>14} {:>14}",
        flows / elapsed.as_secs_f64(),
        percentile(50),
        percentile(99),
        shown(cpu_each),
        shown(idle),
        shown(memory(daemon.pid(), "VmHWM:")),
    );
}

fn two_checks() -> Duration {
    const ROUNDS: u32 = 2000;
    let tenant = Tenant::new();
    let message = signed_bytes(&tenant.start().ask("add_admin"), "approve");
    let signed = [&tenant.john, &tenant.marie].map(|person| (person.key.public_key_raw(), person.sign(&message)));
    let start = Instant::now();
    for (key, signature) in (0..ROUNDS).flat_map(|_| &signed) {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key).verify(&message, signature).unwrap();
    }
    start.elapsed() / ROUNDS
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

/// User and system time over all threads, in milliseconds. `None` without /proc.
fn cpu(pid: u32) -> Option<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let after_name = stat.rsplit_once(')')?.1.split_whitespace();
    let ticks: f64 = after_name.skip(11).take(2).map(|field| field.parse::<f64>().unwrap()).sum();
    let per_second: f64 = run(std::process::Command::new("getconf").arg("CLK_TCK")).stdout.trim().parse().ok()?;
    Some(ticks * 1000.0 / per_second)
}

/// One of the process's memory figures, in MiB. `None` without /proc.
fn memory(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib: f64 = status.split_once(field)?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}
