//! Starting, stopping and crashing.

use std::collections::HashMap;
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn files_that_differ_after_the_first_start_change_nothing() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let adopted = daemon.get("/v1/policy").expect(200)["digest"].clone();
    let looser = format!("{OPERATIONS}{ROSTER}")
        .replace("sigs_required: 2, roles: [founder, sysadmin]", "sigs_required: 1, role: any");
    for files in [looser.as_str(), "operations: ["] {
        tenant.set_policy(files);
        let known = daemon.stderr().len();
        daemon.restart();
        wait_until("a warning", || daemon.stderr()[known..].contains("WARN"));
        assert_eq!(daemon.get("/v1/policy").expect(200)["digest"], adopted);
        daemon.approve(&daemon.ask("add_admin"), &tenant.anne).refused(403, "role_not_allowed");
    }
}

#[test]
fn a_second_daemon_on_one_data_folder_is_refused() {
    let tenant = Tenant::new();
    let first = tenant.start();
    let stderr = Daemon::try_start(&tenant, &[]).err().expect("two daemons share one database");
    assert!(stderr.contains("another"), "{stderr}");
    first.ask("open_ticket");
}

#[test]
fn a_misspelt_config_key_stops_the_start() {
    let tenant = Tenant::new();
    tenant.configure("lisen: 127.0.0.1:0\n");
    let stderr = Daemon::try_start(&tenant, &[]).err().expect("it started");
    assert!(stderr.contains("lisen") && stderr.contains("listen"), "{stderr}");
}

/// The entries that a flow has in the log after each of its four calls.
const ENTRIES: [usize; 4] = [1, 2, 4, 5];

/// Runs one flow, noting how far it was acknowledged. Gives `None` once the daemon is gone.
fn flow(api: &Api, tenant: &Tenant, acknowledged: &Mutex<HashMap<String, usize>>) -> Option<()> {
    let post = |path: &str, body: String, status| Some(api.try_send("POST", path, body).ok()?.expect(status));
    let request = post("/v1/requests", json!({"operation": "add_admin"}).to_string(), 201)?;
    let note = |call: usize| acknowledged.lock().unwrap().insert(id(&request).into(), call);
    note(0);
    for (call, person) in [(1, &tenant.john), (2, &tenant.marie)] {
        let body = submission(&request, "approve", person).to_string();
        post(&format!("/v1/requests/{}/signatures", id(&request)), body, 200)?;
        note(call);
    }
    post(&format!("/v1/requests/{}/claim", id(&request)), String::new(), 200)?;
    note(3);
    Some(())
}

#[test]
fn kill_9_under_load_loses_nothing_acknowledged() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let acknowledged = Mutex::new(HashMap::new());
    let mut checkpoints = Vec::new();
    for round in 1..=4 {
        let api = Api::clone(&daemon);
        std::thread::scope(|scope| {
            // Owned here, so that a failed wait kills the daemon and so ends the clients.
            let killer = KillOnDrop(&mut daemon);
            for _ in 0..8 {
                scope.spawn(|| while flow(&api, &tenant, &acknowledged).is_some() {});
            }
            wait_until("enough load", || acknowledged.lock().unwrap().len() >= round * 40);
            checkpoints.push(killer.0.text("/v1/audit/checkpoint"));
        });
        daemon.restart();
    }

    let (export, key) = (merkle::checked_export(&daemon), daemon.text("/v1/audit/key"));
    let leaves: Vec<&str> = export.lines().collect();
    for checkpoint in checkpoints {
        let (size, root) = merkle::open_checkpoint(&checkpoint, &key);
        assert_eq!(merkle::root(&leaves[..size]), root, "history was rewritten");
    }
    let log: Vec<Value> = daemon.log();
    let mut acknowledged = acknowledged.into_inner().unwrap();
    for request in daemon.get("/v1/requests?limit=1000").expect(200)["requests"].as_array().unwrap() {
        let reached = request["signatures"].as_array().unwrap().len() + usize::from(request["state"] == "claimed");
        assert!(reached >= acknowledged.remove(id(request)).unwrap_or(0), "a step was lost: {request}");
        let entries = log.iter().filter(|entry| entry["request"] == request["id"]).count();
        assert_eq!(entries, ENTRIES[reached], "the log and the request disagree: {request}");
    }
    assert!(acknowledged.is_empty(), "requests were lost: {acknowledged:?}");
}

struct KillOnDrop<'a, 'b>(&'a mut Daemon<'b>);

impl Drop for KillOnDrop<'_, '_> {
    fn drop(&mut self) {
        self.0.kill();
    }
}
