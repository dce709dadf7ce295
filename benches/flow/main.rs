//! Ask, two approvals, release: this broker and OpenBao in turn. `cargo bench --bench flow [--
//! SECONDS]`. Needs Linux's /proc.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

#[path = "../../tests/it/harness/mod.rs"]
mod harness;
mod openbao;
#[path = "../support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use harness::{Tenant, race, signed_bytes};
use openbao::OpenBao;
use support::{Connection, cpu_seconds, memory_mib};

const COLUMNS: [&str; 6] = [
    "flows/s",
    "p50 ms",
    "p99 ms",
    "CPU ms/flow",
    "idle MiB",
    "peak MiB",
];
const WARM_UP: Duration = Duration::from_secs(1);

fn main() {
    let seconds = std::env::args()
        .find_map(|argument| argument.parse().ok())
        .unwrap_or(10);
    let length = Duration::from_secs(seconds);
    println!(
        "{seconds} s a row, each on a new server; the clients share this machine. Latency is of a \
         whole flow."
    );
    for clients in [1, 16] {
        println!(
            "\n{:<16}{}",
            format!("{clients} at a time"),
            COLUMNS.map(|column| format!("{column:>13}")).concat()
        );
        let row = |name: &str, figures: [f64; 6]| {
            println!(
                "{name:<16}{}",
                figures.map(|figure| format!("{figure:>13.2}")).concat()
            )
        };
        let ours = {
            let tenant = Tenant::new();
            let daemon = tenant.start();
            let token = &daemon.token;
            let people = [&tenant.john, &tenant.marie];
            measure(
                daemon.pid(),
                &daemon.url,
                clients,
                length,
                |connection, _| connection.flow(token, people),
            )
        };
        row("countersign", ours);
        let peer = OpenBao::start();
        let theirs = measure(
            peer.process.id(),
            &peer.url,
            clients,
            length,
            |connection, client| peer.flow(connection, client),
        );
        row(&format!("OpenBao {}", openbao::VERSION), theirs);
        row(
            "times better",
            std::array::from_fn(|column| {
                if column == 0 {
                    ours[0] / theirs[0]
                } else {
                    theirs[column] / ours[column]
                }
            }),
        );
    }
    println!(
        "\nfloor: the two P-256 checks alone take {:.3} ms",
        millis(two_checks())
    );
}

/// The figures of [`COLUMNS`].
fn measure(
    pid: u32,
    url: &str,
    clients: usize,
    length: Duration,
    flow: impl Fn(&mut Connection, usize) + Sync,
) -> [f64; 6] {
    let load = |length: Duration| {
        let start = Instant::now();
        let work = |client: usize| {
            let mut connection = Connection::open(url);
            let timed = || {
                let began = Instant::now();
                flow(&mut connection, client);
                began.elapsed()
            };
            let mut times = std::iter::repeat_with(timed);
            std::iter::from_fn(|| {
                if start.elapsed() < length {
                    times.next()
                } else {
                    None
                }
            })
            .collect::<Vec<_>>()
        };
        (race(clients, work).concat(), start.elapsed())
    };
    std::thread::sleep(WARM_UP);
    let idle = memory_mib(pid, "VmRSS").unwrap();
    load(WARM_UP);
    let cpu_before = cpu_seconds(pid);
    let (mut times, elapsed) = load(length);
    let cpu = cpu_seconds(pid) - cpu_before;
    let flows = times.len() as f64;
    times.sort();
    let percentile = |percent: usize| millis(times[(times.len() * percent).div_ceil(100) - 1]);
    [
        flows / elapsed.as_secs_f64(),
        percentile(50),
        percentile(99),
        cpu * 1000.0 / flows,
        idle,
        memory_mib(pid, "VmHWM").unwrap(),
    ]
}

fn two_checks() -> Duration {
    const ROUNDS: u32 = 2000;
    let tenant = Tenant::new();
    let message = signed_bytes(&tenant.start().ask("add_admin"), "approve");
    let signed = [&tenant.john, &tenant.marie]
        .map(|person| (person.key.public_key_raw(), person.sign(&message)));
    let start = Instant::now();
    for (key, signature) in (0..ROUNDS).flat_map(|_| &signed) {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key)
            .verify(&message, signature)
            .unwrap();
    }
    start.elapsed() / ROUNDS
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}
