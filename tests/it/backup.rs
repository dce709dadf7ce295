//! Backing up, restoring, and moving to PostgreSQL.

use std::fs;

use serde_json::{Value, json};

use crate::faults::load::{Load, assert_log_verifies};
use crate::harness::*;

const SLOW: &str = "slow: {sensitivity: low, sigs_required: 1, role: any, delay: 3s}";

fn host(tenant: &Tenant, args: &[&str]) -> Ran {
    run(&mut tenant.cli(args))
}

#[track_caller]
fn assert_refused(tenant: &Tenant, args: &[&str], words: &str) {
    let stderr = host(tenant, args).exits(1).stderr;
    assert!(stderr.contains(words), "{stderr}");
}

fn lose_data(tenant: &Tenant, daemon: &mut Daemon) {
    daemon.kill();
    fs::remove_dir_all(tenant.path("data")).unwrap();
}

/// Backs up under load, loses everything, and restores to SQLite.
fn back_up_under_load_and_restore(tenant: &Tenant) {
    let mut daemon = tenant.start();
    let load = Load::new(tenant);
    let (known, made) = load.during(Api::clone(&daemon), || {
        load.advance(300);
        let known = daemon.log().len();
        let made = host(tenant, &["backup", "saved", "--json"]).exits(0).json();
        load.advance(20);
        (known, made)
    });
    let original = daemon.log();
    let size = usize::try_from(made["entries"].as_u64().unwrap()).unwrap();
    assert!((known..original.len()).contains(&size));
    let mut names: Vec<_> = fs::read_dir(tenant.path("saved"))
        .unwrap()
        .map(|file| file.unwrap().file_name())
        .collect();
    names.sort();
    assert_eq!(names, ["SHA256SUMS", "countersign.db", "log.key"]);

    lose_data(tenant, &mut daemon);
    tenant.configure("");
    assert_eq!(
        host(
            tenant,
            &["restore", "saved", "--config", "countersign.yaml", "--json"]
        )
        .exits(0)
        .json(),
        made
    );
    daemon.restart();
    let restored = daemon.log();
    assert_eq!(restored[..size], original[..size]);
    assert_eq!(restored[size]["event"], "store.restored");
    // The requests are of the same moment as the log.
    for created in restored
        .iter()
        .filter(|entry| entry["event"] == "request.created")
    {
        let last = restored
            .iter()
            .rfind(|entry| entry["request"] == created["request"])
            .unwrap();
        let state = if last["event"] == "request.claimed" {
            "claimed"
        } else {
            "void"
        };
        assert_eq!(
            daemon.show(&json!({"id": created["request"]}))["state"],
            state
        );
    }
    assert_log_verifies(tenant, &daemon);
}

#[test]
fn a_backup_taken_under_load_restores() {
    back_up_under_load_and_restore(&Tenant::new());
}

#[test]
fn a_restore_releases_nothing_a_second_time() {
    let tenant = Tenant::with_operations(&[SLOW]);
    let receiver = Receiver::start();
    tenant.configure(&format!(
        "actions:\n  open_ticket: {{{}}}\n",
        receiver.keys(&tenant)
    ));
    receiver.answer(Answer::Status(503));
    let mut daemon = tenant.start();
    let approve = || daemon.ask_and_approve("any_two", &[&tenant.anne, &tenant.john]);
    let claimed_before = approve();
    let claimed_since = approve();
    let cancelled_since = daemon.ask_and_approve("tenant_delete", &[&tenant.marie, &tenant.john]);
    daemon.claim(&claimed_before).expect(200);
    let collecting = daemon.ask("any_two");
    let applied_since = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let scheduled = daemon.ask_and_approve("slow", &[&tenant.anne]);
    host(&tenant, &["backup", "saved"]).exits(0);
    daemon.claim(&claimed_since).expect(200);
    daemon.cancel(&cancelled_since, &tenant.john).expect(200);
    receiver.answer(Answer::Status(200));
    daemon.wait_for_state(&applied_since, "applied");

    for by_hand in [false, true] {
        lose_data(&tenant, &mut daemon);
        if by_hand {
            fs::rename(tenant.path("saved"), tenant.path("data")).unwrap();
        } else {
            assert!(
                host(&tenant, &["restore", "saved"])
                    .exits(0)
                    .stderr
                    .contains("revocation")
            );
        }
        let calls = receiver.calls().len();
        daemon.restart();
        for request in [&claimed_since, &cancelled_since, &collecting, &scheduled] {
            daemon.claim(request).refused(409, "wrong_state");
            assert_eq!(daemon.show(request)["state"], "void");
        }
        daemon
            .claim(&claimed_before)
            .refused(409, "already_claimed");
        assert_eq!(
            daemon.show(&applied_since)["trouble"]["outcome_unknown"],
            true
        );

        // What is asked after a restore outlives the next start, and is all that the receiver hears
        // of.
        let fresh = daemon.ask("open_ticket");
        daemon.restart();
        daemon.approve(&fresh, &tenant.anne).expect(200);
        daemon.wait_for_state(&fresh, "applied");
        assert!(
            receiver.calls()[calls..]
                .iter()
                .all(|call| call.id().contains(id(&fresh)))
        );
        daemon
            .report(&applied_since, "applied", "I looked")
            .expect(200);
        assert_log_verifies(&tenant, &daemon);
    }
}

/// Stops a daemon with requests in each open state, runs `transfer`, and sees each of them through.
fn assert_requests_outlive(transfer: impl FnOnce(&Tenant)) {
    let tenant = Tenant::with_operations(&[SLOW]);
    let mut daemon = tenant.start();
    let collecting = daemon.ask_and_approve("any_two", &[&tenant.anne]);
    let [claimed, approved, scheduled]: [Value; 3] = ["open_ticket", "open_ticket", "slow"]
        .map(|operation| daemon.ask_and_approve(operation, &[&tenant.anne]));
    daemon.claim(&claimed).expect(200);
    let before = daemon.text("/v1/audit/export");
    daemon.kill();
    transfer(&tenant);
    daemon.restart();
    assert!(daemon.text("/v1/audit/export").starts_with(&before));
    daemon.approve(&collecting, &tenant.john).expect(200);
    daemon.wait_for_state(&scheduled, "approved");
    for request in [&collecting, &approved, &scheduled] {
        daemon.claim(request).expect(200);
    }
    daemon.claim(&claimed).refused(409, "already_claimed");
    assert_log_verifies(&tenant, &daemon);
}

#[test]
fn keep_requests_keeps_them() {
    assert_requests_outlive(|tenant| {
        host(tenant, &["backup", "saved"]).exits(0);
        fs::remove_dir_all(tenant.path("data")).unwrap();
        host(tenant, &["restore", "saved", "--keep-requests"]).exits(0);
    });
}

#[test]
fn nothing_is_overwritten() {
    let tenant = Tenant::new();
    let stranger = Tenant::new();
    assert_refused(&tenant, &["backup", "saved"], "holds no countersign.db");
    let mut daemon = tenant.start();
    host(&tenant, &["backup", "saved"]).exits(0);
    let later = daemon.ask("open_ticket");
    let sums = tenant.read("saved/SHA256SUMS");
    assert_refused(&tenant, &["backup", "saved"], "exists already");
    assert_eq!(tenant.read("saved/SHA256SUMS"), sums);
    assert_refused(&tenant, &["restore", "saved"], "stop it first");
    daemon.kill();
    assert_refused(&tenant, &["restore", "saved"], "not empty");
    drop(stranger.start());
    host(
        &stranger,
        &["backup", tenant.path("strange").to_str().unwrap()],
    )
    .exits(0);
    assert_refused(&tenant, &["restore", "strange"], "not empty");
    assert_refused(&tenant, &["move-to-postgres"], "names no `database`");
    daemon.restart();
    assert_eq!(daemon.show(&later)["state"], "collecting");
    assert_log_verifies(&tenant, &daemon);
}

#[test]
fn a_damaged_backup_and_another_tenants_are_refused() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let request = daemon.ask("open_ticket");
    host(&tenant, &["backup", "saved"]).exits(0);
    lose_data(&tenant, &mut daemon);

    tenant.write("other.yaml", "tenant: other-corp\n");
    assert_refused(
        &tenant,
        &["restore", "saved", "--config", "other.yaml"],
        "belongs to the tenant",
    );
    assert!(!tenant.path("data/log.key").exists());

    let whole = fs::read(tenant.path("saved/countersign.db")).unwrap();
    let sums = tenant.read("saved/SHA256SUMS");
    let mut altered = whole.clone();
    altered[whole
        .windows(15)
        .position(|bytes| bytes == b"request.created")
        .unwrap()] ^= 1;
    for damaged in [&altered[..], &whole[..whole.len() / 2], b""] {
        tenant.write("saved/countersign.db", damaged);
        assert_refused(&tenant, &["restore", "saved"], "damaged");
    }
    // Damage from before the checksums were made still shows in the log's own hashes.
    tenant.write("saved/countersign.db", &altered);
    tenant.write(
        "saved/SHA256SUMS",
        sums.replace(&hex::encode(sha256(&whole)), &hex::encode(sha256(&altered))),
    );
    assert_refused(&tenant, &["restore", "saved"], "missing or altered");
    fs::remove_file(tenant.path("saved/SHA256SUMS")).unwrap();
    assert_refused(&tenant, &["restore", "saved"], "SHA256SUMS");

    tenant.write("saved/countersign.db", whole);
    tenant.write("saved/SHA256SUMS", sums.replace('\n', "\r\n"));
    host(&tenant, &["restore", "saved"]).exits(0);
    daemon.restart();
    assert_eq!(daemon.show(&request)["state"], "void");
    assert_log_verifies(&tenant, &daemon);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_move_to_postgres_keeps_requests_credentials_and_timers() {
    let server = Postgres::start();
    let database = format!("database: '{}'\n", server.database("acme"));
    assert_requests_outlive(|tenant| {
        tenant.configure(&database);
        assert!(
            Daemon::try_start(tenant, &[])
                .err()
                .unwrap()
                .contains("move-to-postgres")
        );
        assert!(
            host(tenant, &["move-to-postgres", "--json"])
                .exits(0)
                .json()["entries"]
                .as_u64()
                > Some(10)
        );
        assert_refused(tenant, &["move-to-postgres"], "holds no countersign.db");
        tenant.configure("");
        assert!(
            Daemon::try_start(tenant, &[])
                .err()
                .unwrap()
                .contains("was moved")
        );
        tenant.configure(&database);
        assert_refused(tenant, &["move-to-postgres"], "not empty");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_from_postgres_restores_to_either_database() {
    let tenant = Tenant::new();
    let server = Postgres::start();
    tenant.configure(&format!("database: '{}'\n", server.database("first")));
    back_up_under_load_and_restore(&tenant);
    assert_requests_outlive(|tenant| {
        host(tenant, &["backup", "saved"]).exits(0);
        fs::remove_dir_all(tenant.path("data")).unwrap();
        tenant.configure(&format!("database: '{}'\n", server.url("first")));
        assert_refused(tenant, &["restore", "saved"], "not empty");
        tenant.configure(&format!("database: '{}'\n", server.database("second")));
        host(tenant, &["restore", "saved", "--keep-requests"]).exits(0);
    });
}
