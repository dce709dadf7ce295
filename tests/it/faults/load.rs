//! Clients that run whole flows, and remember what the daemon acknowledged.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;

const CLIENTS: usize = 6;
/// The entries that a flow has in the log after each of its four calls.
const ENTRIES: [usize; 4] = [1, 2, 4, 5];
const CLAIMED: usize = 3;

pub struct Load<'a> {
    tenant: &'a Tenant,
    /// The last call that was acknowledged, by request.
    acknowledged: Mutex<HashMap<String, usize>>,
    calls: AtomicUsize,
    refusals: AtomicUsize,
    checkpoints: Mutex<Vec<String>>,
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl<'a> Load<'a> {
    pub fn new(tenant: &'a Tenant) -> Self {
        let (acknowledged, calls, refusals, checkpoints) = Default::default();
        Self {
            tenant,
            acknowledged,
            calls,
            refusals,
            checkpoints,
        }
    }

    /// Runs the clients for as long as `fault` takes, or until the daemon is gone.
    pub fn during<T>(&self, api: Api, fault: impl FnOnce() -> T) -> T {
        let over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _over = SetOnDrop(&over);
            for _ in 0..CLIENTS {
                scope.spawn(|| {
                    while !over.load(Ordering::Relaxed) {
                        if self.flow(&api).is_err() {
                            break;
                        }
                    }
                });
            }
            fault()
        })
    }

    /// A flow that is turned away is left where it stands.
    fn flow(&self, api: &Api) -> reqwest::Result<()> {
        let mut request = Value::Null;
        for call in 0..=CLAIMED {
            let sign = |person| {
                let body = submission(&request, "approve", person).to_string();
                (format!("/v1/requests/{}/signatures", id(&request)), body)
            };
            let (path, body) = match call {
                0 => (
                    "/v1/requests".into(),
                    json!({"operation": "add_admin"}).to_string(),
                ),
                1 => sign(&self.tenant.john),
                2 => sign(&self.tenant.marie),
                _ => (
                    format!("/v1/requests/{}/claim", id(&request)),
                    String::new(),
                ),
            };
            let reply = api.try_send("POST", &path, body)?;
            if matches!(reply.status, 429 | 503) {
                self.refusals.fetch_add(1, Ordering::Relaxed);
                std::thread::sleep(Duration::from_millis(20));
                break;
            } else if call == 0 {
                request = reply.expect(201);
            } else {
                reply.expect(200);
            }
            self.acknowledged
                .lock()
                .unwrap()
                .insert(id(&request).into(), call);
            self.calls.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Waits for this many more calls to succeed.
    #[track_caller]
    pub fn advance(&self, calls: usize) {
        let goal = self.calls.load(Ordering::Relaxed) + calls;
        wait_until("more load", || self.calls.load(Ordering::Relaxed) >= goal);
    }

    pub fn refusals(&self) -> usize {
        self.refusals.load(Ordering::Relaxed)
    }

    pub fn keep_checkpoint(&self, api: &Api) {
        self.checkpoints
            .lock()
            .unwrap()
            .push(api.text("/v1/audit/checkpoint"));
    }

    /// Nothing acknowledged is lost, nothing is released twice, and the log holds.
    pub fn assert_intact(self, daemon: &Daemon) {
        let export = merkle::checked_export(daemon);
        let key = daemon.text("/v1/audit/key");
        let leaves: Vec<&str> = export.lines().collect();
        for checkpoint in self.checkpoints.into_inner().unwrap() {
            let (size, root) = merkle::open_checkpoint(&checkpoint, &key);
            assert_eq!(merkle::root(&leaves[..size]), root, "history was rewritten");
        }
        let mut entries = HashMap::<String, usize>::new();
        for request in daemon
            .log()
            .iter()
            .filter_map(|entry| entry["request"].as_str())
        {
            *entries.entry(request.into()).or_default() += 1;
        }
        let mut acknowledged = self.acknowledged.into_inner().unwrap();
        let mut claims = 0;
        for (id, entries) in entries {
            let request = daemon.show(&json!({"id": id}));
            if request["action"]["operation"] != "add_admin" {
                continue;
            }
            let reached = request["signatures"].as_array().unwrap().len()
                + usize::from(request["state"] == "claimed");
            assert!(
                reached >= acknowledged.remove(&id).unwrap_or(0),
                "a step was lost: {request}"
            );
            assert_eq!(
                entries, ENTRIES[reached],
                "the log and the request disagree: {request}"
            );
            if reached == CLAIMED {
                daemon.claim(&request).refused(409, "already_claimed");
                claims += 1;
            }
        }
        assert!(
            acknowledged.is_empty(),
            "requests were lost: {acknowledged:?}"
        );
        assert!(claims > 0, "no flow got as far as its claim");
        assert_log_verifies(self.tenant, daemon);
    }
}

/// Runs `audit verify` on the daemon's whole log.
#[track_caller]
pub fn assert_log_verifies(tenant: &Tenant, daemon: &Daemon) {
    let folder = tempfile::tempdir_in(tenant.folder()).unwrap();
    let [log, head] =
        ["log.jsonl", "head"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let mut export = daemon.cli(&["audit", "export", "--out", &log, "--checkpoint", &head]);
    run(export.env("COUNTERSIGN_TOKEN", &daemon.token)).exits(0);
    let key = daemon.text("/v1/audit/key");
    run(&mut tenant.cli(&[
        "audit",
        "verify",
        &log,
        "--checkpoint",
        &head,
        "--key",
        key.trim(),
    ]))
    .exits(0);
}
