//! What a released version stored still opens. The sets are in `tests/released`, and the tests hold
//! at any later date.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::*;

/// Gives `check` a copy of each release's set, as a tenant's folder.
fn for_each_release(check: impl Fn(&Tenant)) {
    let entries =
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")).unwrap();
    let sets: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!sets.is_empty());
    for set in sets {
        eprintln!("opening {}", set.display());
        let tenant = Tenant::new();
        fs::remove_dir_all(tenant.path("policies")).unwrap();
        copy(&set, tenant.folder());
        check(&tenant);
    }
}

pub fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

#[track_caller]
fn succeed(tenant: &Tenant, line: &str) -> Ran {
    run(&mut tenant.cli(&line.split(' ').collect::<Vec<_>>())).exits(0)
}

fn values(lines: &str) -> Vec<Value> {
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn stored(tenant: &Tenant, name: &str) -> Value {
    serde_json::from_str(&tenant.read(name)).unwrap()
}

/// A later release may add fields, and may change none.
#[track_caller]
fn assert_keeps(now: &Value, then: &Value) {
    for (field, value) in then.as_object().unwrap() {
        assert_eq!(&now[field], value, "{field}");
    }
}

#[test]
fn a_policy_folder_keeps_its_digest() {
    for_each_release(|tenant| {
        let digest = succeed(tenant, "policy check policies").stdout;
        assert_eq!(
            digest.trim_end(),
            stored(tenant, "log-summary.json")["last_policy"]
        );
    });
}

#[test]
fn a_receipt_verifies() {
    for_each_release(|tenant| {
        let receipt = stored(tenant, "receipt.json");
        let claim: Value = serde_json::from_str(receipt["log"]["entry"].as_str().unwrap()).unwrap();
        let verify = "receipt verify receipt.json --policy policies --tenant acme-corp --log-key \
                      log.vkey --json";
        let release = succeed(
            tenant,
            &format!("{verify} --at {}", claim["time"].as_str().unwrap()),
        )
        .json();
        assert_eq!(release["action"], receipt["action"]);
        assert_eq!(release["signers"][0]["admin"], "John Doe");
    });
}

#[test]
fn an_export_verifies() {
    for_each_release(|tenant| {
        let summary = succeed(
            tenant,
            "audit verify log.jsonl --checkpoint checkpoint --key log.vkey --json",
        )
        .json();
        assert_keeps(&summary, &stored(tenant, "log-summary.json"));
    });
}

#[test]
fn a_small_ca_remembers_what_it_issued_and_revoked() {
    for_each_release(|tenant| {
        let now = values(&succeed(tenant, "ca list ca --json").stdout);
        let then = values(&tenant.read("ca-list.jsonl"));
        assert_eq!(now.len(), then.len());
        fs::remove_file(tenant.path("ca/ca.crl")).unwrap();
        succeed(tenant, "ca crl ca");
        let crl = unbase64(
            &tenant
                .read("ca/ca.crl")
                .lines()
                .filter(|line| !line.starts_with('-'))
                .collect::<String>(),
        );
        for (now, then) in now.iter().zip(&then) {
            assert_keeps(now, then);
            let listed = hex::encode(&crl).contains(then["certificate_serial"].as_str().unwrap());
            assert_eq!(listed, !then["revoked"].is_null());
        }
    });
}

/// Restores with `command`, and sees the broker carry on. A request that was open must now be in
/// one of `open_states`.
fn restore_and_serve(tenant: &Tenant, command: &str, open_states: &[&str]) {
    succeed(tenant, command);
    let daemon = Daemon::start(tenant, &[]);
    let token = tenant.read("portal.token");
    let portal = daemon.with_token(token.trim_end());

    for then in values(&tenant.read("requests.jsonl")) {
        let now = portal.show(&then);
        let state = then["state"].as_str().unwrap();
        assert_keeps(
            &now,
            &json!({"action": then["action"], "challenge": then["challenge"]}),
        );
        let was_open = ["collecting", "scheduled", "approved"].contains(&state);
        let allowed = if was_open { open_states } else { &[state] };
        assert!(
            allowed.contains(&now["state"].as_str().unwrap()),
            "it was {state}: {now}"
        );
    }

    // Only the changed policy has this operation, and only the custom role lets this credential
    // ask.
    let request = portal.ask("open_ticket");
    assert_eq!(
        request["challenge"]["policy"],
        stored(tenant, "log-summary.json")["last_policy"]
    );
    portal.get("/v1/auth/credentials").refused(403, "forbidden");
    let call =
        |args: &[&str]| run(daemon.cli(args).env("COUNTERSIGN_TOKEN", token.trim_end())).exits(0);
    run(&mut daemon.cli(&[
        "approve",
        id(&request),
        "--key",
        "john.key",
        "--cert",
        "john.pem",
        "--yes",
    ]))
    .exits(0);
    portal.claim(&request).expect(200);

    call(&[
        "audit",
        "export",
        "--out",
        "grown.jsonl",
        "--checkpoint",
        "head",
    ]);
    assert!(
        tenant
            .read("grown.jsonl")
            .starts_with(&tenant.read("log.jsonl"))
    );
    succeed(
        tenant,
        "audit verify grown.jsonl --checkpoint head --key log.vkey --since checkpoint",
    );
}

#[test]
fn a_backup_restores_and_serves() {
    for_each_release(|tenant| restore_and_serve(tenant, "restore backup", &["void"]));
}

#[test]
fn open_requests_are_taken_up_again() {
    // Which of these each one is in depends on how long ago the set was made.
    let states = ["collecting", "scheduled", "approved", "expired"];
    for_each_release(|tenant| restore_and_serve(tenant, "restore backup --keep-requests", &states));
}
