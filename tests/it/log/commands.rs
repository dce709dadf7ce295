//! Reading, following, exporting and proving the log from the command line.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Child, Command};

use serde_json::{Value, json};

use crate::harness::*;

/// `countersign audit`, with the words of `line`.
fn audit(daemon: &Daemon, line: &str) -> Command {
    let mut command = daemon.cli(&["audit"]);
    command
        .args(line.split(' '))
        .env("COUNTERSIGN_TOKEN", &daemon.token);
    command
}

fn printed(daemon: &Daemon, line: &str) -> String {
    run(&mut audit(daemon, line)).exits(0).stdout
}

fn parse(lines: &str) -> Vec<Value> {
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn fails(mut command: Command, message: &str) {
    let ran = run(&mut command).exits(1);
    assert!(
        ran.stderr.contains(message) && ran.stdout.is_empty(),
        "{ran:?}"
    );
}

#[test]
fn list_tail_and_export_choose_the_same_entries_over_many_pages() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    for _ in 0..90 {
        daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    }
    let log = daemon.log();
    let since = &log[20]["time"];
    let until = &log[200]["time"];
    let agree = |filter: &[&str], keep: &dyn Fn(&Value) -> bool| {
        let wanted: Vec<Value> = log.iter().filter(|entry| keep(entry)).cloned().collect();
        assert!(!wanted.is_empty(), "{filter:?}");
        let got = |line| parse(&run(audit(&daemon, line).args(filter)).exits(0).stdout);
        assert_eq!(got("list --json"), wanted, "{filter:?}");
        assert_eq!(got("export"), wanted, "{filter:?}");
        assert_eq!(
            got("tail --json -n 120"),
            wanted[wanted.len().saturating_sub(120)..],
            "{filter:?}"
        );
        assert!(
            got("list --json --order desc --limit 120")
                .iter()
                .eq(wanted.iter().rev().take(120)),
            "{filter:?}"
        );
    };
    agree(&[], &|_| true);
    agree(&["--category", "policy"], &|entry| {
        entry["category"] == "policy"
    });
    agree(&["--operation", "open_ticket"], &|entry| {
        entry["operation"] == "open_ticket"
    });
    agree(&["--request", &id(&request).to_uppercase()], &|entry| {
        entry["request"] == request["id"]
    });
    agree(&["--admin", "ANNE LEFÈVRE"], &|entry| {
        entry["admin"] == "Anne Lefèvre"
    });
    agree(
        &[
            "--since",
            since.as_str().unwrap(),
            "--until",
            until.as_str().unwrap(),
        ],
        &|entry| (moment(since)..moment(until)).contains(&moment(&entry["time"])),
    );
    // No such request exists, so looking it up would fail.
    assert_eq!(printed(&daemon, "--request 0000000000000000"), "");
    assert_eq!(printed(&daemon, "tail -n 0"), "");
}

struct Follower(Child);

impl Drop for Follower {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn following_misses_and_repeats_nothing_across_a_restart() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let address = daemon.url.trim_start_matches("http://");
    tenant.write(
        "countersign.yaml",
        tenant
            .read("countersign.yaml")
            .replace("127.0.0.1:0", address),
    );
    let first = daemon.log().len() - 1;
    let file = |name| File::create(tenant.path(name)).unwrap();
    let mut tail = audit(&daemon, "tail -n 1 --follow --json");
    let _follower = Follower(
        tail.stdout(file("out"))
            .stderr(file("err"))
            .spawn()
            .unwrap(),
    );
    let catch_up = |daemon: &Daemon| {
        let wanted: String = daemon
            .text("/v1/audit/export")
            .split_inclusive('\n')
            .skip(first)
            .collect();
        wait_until("the new entries", || tenant.read("out") == wanted);
    };
    catch_up(&daemon);
    daemon.ask("open_ticket");
    catch_up(&daemon);
    daemon.kill();
    wait_until("a warning", || tenant.read("err").contains("Trying again"));
    daemon.restart();
    daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    catch_up(&daemon);
}

#[test]
fn an_export_verifies_with_its_checkpoint_and_replaces_no_file() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    daemon
        .claim(&daemon.ask_and_approve("open_ticket", &[&tenant.anne]))
        .expect(200);
    tenant.write("key", printed(&daemon, "key"));
    printed(&daemon, "export --out log --checkpoint head");
    let saved = merkle::checked_export(&daemon);
    daemon.ask("open_ticket");
    fails(audit(&daemon, "export --out log"), "exists already");
    fails(audit(&daemon, "export --checkpoint head"), "exists already");
    run(&mut audit(
        &daemon,
        "export --checkpoint other --format csv",
    ))
    .exits(2);
    assert_eq!(tenant.read("log"), saved);
    printed(&daemon, "verify log --checkpoint head --key key");
}

/// Relays a broker's answers without their lengths, as a plain proxy may, with `alter` applied to
/// one route's.
fn through_proxy(
    daemon: &Daemon,
    line: &str,
    route: &'static str,
    alter: fn(&str) -> String,
) -> Command {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let api = Api::clone(daemon);
    let mut command = audit(daemon, line);
    command.env(
        "COUNTERSIGN_URL",
        format!("http://{}", listener.local_addr().unwrap()),
    );
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map_while(Result::ok) {
            let head: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let text = if path.contains(route) {
                alter(&api.text(path))
            } else {
                api.text(path)
            };
            write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{text}").ok();
        }
    });
    command
}

#[test]
fn a_cut_off_export_leaves_no_file() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    fs::create_dir(tenant.path("to")).unwrap();
    let cuts: [fn(&str) -> String; 2] = [
        |text| text[..text.len() - 5].into(),
        |text| text.split_inclusive('\n').take(1).collect(),
    ];
    for cut in cuts {
        for line in [
            "export --out to/log --checkpoint to/head",
            "export --out to/log --format csv",
        ] {
            fails(through_proxy(&daemon, line, "export", cut), "cut off");
            assert_eq!(fs::read_dir(tenant.path("to")).unwrap().count(), 0);
        }
    }
}

#[test]
fn hostile_text_stays_in_its_csv_cell() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    daemon.claim(&request).expect(200);
    daemon
        .report(&request, "failed", "=1+1\",\r\n\u{1b}[2J;@A1")
        .expect(200);
    let csv = printed(&daemon, "export --format csv");
    assert!(
        csv.starts_with("\u{feff}seq,time,") && !csv.contains('\u{1b}'),
        "{csv}"
    );
    assert_eq!(csv.lines().count(), daemon.log().len() + 1);
    let last = csv.lines().last().unwrap();
    assert!(
        last.contains(r#","'=1+1"",\r\n"#) && last.contains(r#"[2J;'@A1","#),
        "{last}"
    );
}

#[test]
fn an_entry_is_proved_and_a_false_proof_is_refused() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let export = merkle::checked_export(&daemon);
    let leaves: Vec<&str> = export.lines().collect();
    for seq in 0..leaves.len() {
        let proof = run(&mut audit(&daemon, &format!("prove {seq} --json")))
            .exits(0)
            .json();
        assert_eq!(
            proof["proof"],
            json!(
                merkle::path(seq, &leaves)
                    .iter()
                    .map(base64)
                    .collect::<Vec<_>>()
            )
        );
    }
    fails(
        audit(&daemon, &format!("prove {}", leaves.len())),
        "there is no entry",
    );
    fails(
        through_proxy(&daemon, "prove 3", "inclusion", |text| {
            text.replace("open_", "shut_")
        }),
        "does not hold",
    );
    tenant.write("key", Tenant::new().start().text("/v1/audit/key"));
    fails(audit(&daemon, "prove 2 --log-key key"), "has not signed");
    for query in [
        "inclusion?index=99",
        "inclusion?index=0&size=99",
        "consistency?from=0",
        "export?size=99",
    ] {
        daemon
            .get(&format!("/v1/audit/{query}"))
            .refused(400, "invalid_request");
    }
}

#[test]
fn a_kept_checkpoint_shows_a_restored_database() {
    const WATCH: &str = "checkpoint --since kept --log-key key";
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    tenant.write("key", printed(&daemon, "key"));
    tenant.write("kept", printed(&daemon, "checkpoint").replace('\n', "\r\n"));
    daemon.kill();
    run(tenant.command("cp").args(["-a", "data", "backup"])).exits(0);
    daemon.restart();
    daemon.ask("open_ticket");
    tenant.write("kept", printed(&daemon, WATCH));
    assert_eq!(printed(&daemon, WATCH), daemon.text("/v1/audit/checkpoint"));

    daemon.kill();
    fs::remove_dir_all(tenant.path("data")).unwrap();
    fs::rename(tenant.path("backup"), tenant.path("data")).unwrap();
    daemon.restart();
    fails(audit(&daemon, WATCH), "has shrunk");
    for _ in 0..2 {
        daemon.ask("open_ticket");
        fails(audit(&daemon, WATCH), "was rewritten");
    }
}
