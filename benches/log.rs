//! What a long log costs, against the real daemon: `cargo bench --bench log [-- ENTRIES…]`. Needs Linux's /proc.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[path = "../tests/it/harness/mod.rs"]
mod harness;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use harness::{Api, Daemon, Tenant, race, run};

const CLIENTS: usize = 16;
/// Created, two signatures, approved and claimed.
const ENTRIES_PER_FLOW: u64 = 5;
const SAMPLES: usize = 201;

fn main() {
    let mut sizes: Vec<u64> = std::env::args().filter_map(|word| word.replace([',', '_'], "").parse().ok()).collect();
    if sizes.is_empty() {
        sizes = vec![100_000, 1_000_000];
    }
    sizes.sort();
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    tenant.write("log.vkey", daemon.text("/v1/audit/key"));
    println!("{} cores. Calls are medians of {SAMPLES}, over HTTP.", std::thread::available_parallelism().unwrap());
    for size in sizes {
        grow(&daemon, &tenant, size);
        time_calls(&daemon);
        // So that the daemon's peak is that of the export, and not of growing the log.
        daemon.restart();
        export_and_verify(&daemon, &tenant);
    }
}

fn log_size(api: &Api) -> u64 {
    api.text("/v1/audit/checkpoint").lines().nth(1).unwrap().parse().unwrap()
}

fn grow(api: &Api, tenant: &Tenant, size: u64) {
    let (start, flows) = (Instant::now(), size.saturating_sub(log_size(api)).div_ceil(ENTRIES_PER_FLOW));
    race(CLIENTS, |client| {
        let api = Api::new(&api.url).with_token(&api.token);
        for _ in (client as u64..flows).step_by(CLIENTS) {
            api.claim(&api.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie])).expect(200);
        }
    });
    println!("\n{} entries, after {flows} more flows in {:.1?}", log_size(api), start.elapsed());
}

fn time_calls(api: &Api) {
    let median = |name: &str, call: &mut dyn FnMut()| {
        let mut times = [(); SAMPLES].map(|()| {
            let start = Instant::now();
            call();
            start.elapsed()
        });
        times.sort();
        println!("  {name:<24}{:.2?}", times[SAMPLES / 2]);
    };
    median("append (a new request)", &mut || drop(api.ask("add_admin")));
    let (size, mut random) = (log_size(api), fastrand::Rng::with_seed(1));
    for (name, route) in [("inclusion proof", "inclusion?index"), ("consistency proof", "consistency?from")] {
        median(name, &mut || drop(api.get(&format!("/v1/audit/{route}={}", random.u64(1..size))).expect(200)));
    }
}

fn export_and_verify(daemon: &Daemon, tenant: &Tenant) {
    let mut export = daemon.cli(&["audit", "export", "--out", "log.jsonl", "--checkpoint", "checkpoint"]);
    let Cost { wall, peak, .. } = cost(export.env("COUNTERSIGN_TOKEN", &daemon.token));
    let mib = std::fs::metadata(tenant.path("log.jsonl")).unwrap().len() >> 20;
    let daemons = peak_mib(daemon.pid()).unwrap();
    println!("  {:<24}{wall:.2?} for {mib} MiB; peak RSS: daemon {daemons:.1} MiB, client {peak:.1} MiB", "export");

    let Cost { wall, cpu, peak } =
        cost(&mut tenant.cli(&["audit", "verify", "log.jsonl", "--checkpoint", "checkpoint", "--key", "log.vkey"]));
    println!(
        "  {:<24}{wall:.2?}; peak RSS {peak:.1} MiB; CPU over wall time {:.2}",
        "verify",
        cpu / wall.as_secs_f64()
    );
    for name in ["log.jsonl", "checkpoint"] {
        std::fs::remove_file(tenant.path(name)).unwrap();
    }
}

struct Cost {
    wall: Duration,
    /// Seconds.
    cpu: f64,
    /// MiB, as last read before the process ended.
    peak: f64,
}

fn cost(command: &mut Command) -> Cost {
    let ticks_per_second: f64 = run(Command::new("getconf").arg("CLK_TCK")).stdout.trim().parse().unwrap();
    let (ticks, start, mut peak) = (ticks_of_children(), Instant::now(), f64::NAN);
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        peak = peak_mib(child.id()).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success(), "{:?} failed", command.get_args());
    Cost { wall: start.elapsed(), cpu: (ticks_of_children() - ticks) / ticks_per_second, peak }
}

/// User and system time of the children that have been waited for.
fn ticks_of_children() -> f64 {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    after_name.skip(13).take(2).map(|field| field.parse::<f64>().unwrap()).sum()
}

fn peak_mib(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    Some(status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
}
