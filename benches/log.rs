//! What a long log with a tenth as many scheduled requests costs,
//! against the real daemon: `cargo bench --bench log [-- ENTRIES…]`. Needs Linux's /proc.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

#[path = "../tests/it/harness/mod.rs"]
mod harness;
mod support;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use harness::{Api, Daemon, Tenant, race};
use support::{Connection, cpu_seconds, cpu_seconds_of_children, memory_mib};

const CLIENTS: usize = 16;
/// Created, two signatures, approved and claimed.
const ENTRIES_PER_FLOW: u64 = 5;
/// Created, two signatures and scheduled.
const ENTRIES_PER_SCHEDULED: u64 = 4;
const IDLE: Duration = Duration::from_secs(10);
const SAMPLES: usize = 201;

fn main() {
    let mut sizes: Vec<u64> = std::env::args()
        .filter_map(|word| word.replace([',', '_'], "").parse().ok())
        .collect();
    if sizes.is_empty() {
        sizes = vec![100_000, 1_000_000];
    }
    sizes.sort();
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    tenant.write("log.vkey", daemon.text("/v1/audit/key"));
    println!(
        "{} cores. Calls are medians of {SAMPLES}, over HTTP.",
        std::thread::available_parallelism().unwrap()
    );
    let mut scheduled = 0;
    for size in sizes {
        grow(
            &daemon,
            &tenant,
            size,
            size / 10 - std::mem::replace(&mut scheduled, size / 10),
        );
        println!("{scheduled} requests are scheduled");
        // Calls are timed on a disk that has caught up with the growing.
        assert!(Command::new("sync").status().unwrap().success());
        std::thread::sleep(IDLE);
        time_calls(&daemon, &tenant);
        // The restarts also make the daemon's peak that of the export, and not of growing the log.
        median::<11>("start-up, to an answer", || {
            daemon.restart();
            daemon.get("/readyz").expect(200);
        });
        let before = cpu_seconds(daemon.pid());
        std::thread::sleep(IDLE);
        println!(
            "  {:<24}{:.2} s of CPU in {IDLE:?}",
            "idle",
            cpu_seconds(daemon.pid()) - before
        );
        export_and_verify(&daemon, &tenant);
    }
}

fn log_size(api: &Api) -> u64 {
    api.text("/v1/audit/checkpoint")
        .lines()
        .nth(1)
        .unwrap()
        .parse()
        .unwrap()
}

fn grow(api: &Api, tenant: &Tenant, size: u64, scheduled: u64) {
    let start = Instant::now();
    let people = [&tenant.john, &tenant.marie];
    let flows = size
        .saturating_sub(log_size(api) + scheduled * ENTRIES_PER_SCHEDULED)
        .div_ceil(ENTRIES_PER_FLOW);
    race(CLIENTS, |client| {
        let mut connection = Connection::open(&api.url);
        let share = |count| (client as u64..count).step_by(CLIENTS);
        share(scheduled)
            .for_each(|_| drop(connection.approve(&api.token, "tenant_delete", people)));
        share(flows).for_each(|_| connection.flow(&api.token, people));
    });
    println!(
        "\n{} entries, grown in {:.1?}",
        log_size(api),
        start.elapsed()
    );
}

fn median<const COUNT: usize>(name: &str, mut call: impl FnMut()) {
    let mut times = [(); COUNT].map(|()| {
        let start = Instant::now();
        call();
        start.elapsed()
    });
    times.sort();
    println!("  {name:<24}{:.2?}", times[COUNT / 2]);
}

fn time_calls(api: &Api, tenant: &Tenant) {
    let mut connection = Connection::open(&api.url);
    median::<SAMPLES>("flow", || {
        connection.flow(&api.token, [&tenant.john, &tenant.marie])
    });
    median::<SAMPLES>("append (a new request)", || drop(api.ask("add_admin")));
    median::<SAMPLES>("first page, scheduled", || {
        drop(api.text("/v1/requests?state=scheduled"))
    });
    let size = log_size(api);
    let mut random = fastrand::Rng::with_seed(1);
    for (name, route) in [
        ("inclusion proof", "inclusion?index"),
        ("consistency proof", "consistency?from"),
    ] {
        median::<SAMPLES>(name, || {
            drop(
                api.get(&format!("/v1/audit/{route}={}", random.u64(1..size)))
                    .expect(200),
            )
        });
    }
}

fn export_and_verify(daemon: &Daemon, tenant: &Tenant) {
    let mut export = daemon.cli(&[
        "audit",
        "export",
        "--out",
        "log.jsonl",
        "--checkpoint",
        "checkpoint",
    ]);
    let Cost { wall, peak, .. } = cost(export.env("COUNTERSIGN_TOKEN", &daemon.token));
    let mib = std::fs::metadata(tenant.path("log.jsonl")).unwrap().len() >> 20;
    let daemons = memory_mib(daemon.pid(), "VmHWM").unwrap();
    println!(
        "  {:<24}{wall:.2?} for {mib} MiB; peak RSS: daemon {daemons:.1} MiB, client {peak:.1} MiB",
        "export"
    );

    let Cost { wall, cpu, peak } = cost(&mut tenant.cli(&[
        "audit",
        "verify",
        "log.jsonl",
        "--checkpoint",
        "checkpoint",
        "--key",
        "log.vkey",
    ]));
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
    let before = cpu_seconds_of_children();
    let start = Instant::now();
    let mut peak = f64::NAN;
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        peak = memory_mib(child.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(
        child.wait().unwrap().success(),
        "{:?} failed",
        command.get_args()
    );
    Cost {
        wall: start.elapsed(),
        cpu: cpu_seconds_of_children() - before,
        peak,
    }
}
