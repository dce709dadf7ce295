//! `request --wait`, and the command that it guards.

use std::fs::File;
use std::process::{Child, Command};

use serde_json::{Value, json};

use super::{as_helpdesk, count, fails_with};
use crate::harness::{Tenant, id, run, wait_for, wait_until};

/// A `request` that is still running. Its standard error goes to the file `progress`.
pub struct Waiting(Child);

impl Waiting {
    pub fn start(tenant: &Tenant, mut command: Command) -> (Self, Value) {
        let file = |name| File::create(tenant.path(name)).unwrap();
        let waiting = Self(
            command
                .stdout(file("id"))
                .stderr(file("progress"))
                .spawn()
                .unwrap(),
        );
        let id = wait_for("the id", || {
            Some(tenant.read("id").split_once('\n')?.0.to_owned())
        });
        (waiting, json!({"id": id}))
    }

    pub fn code(mut self) -> Option<i32> {
        wait_for("the command to end", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn the_command_runs_once_approved_even_across_a_restart() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let address = daemon.url.trim_start_matches("http://");
    tenant.write(
        "countersign.yaml",
        tenant
            .read("countersign.yaml")
            .replace("127.0.0.1:0", address),
    );
    let args = [
        "request",
        "remote_wipe",
        "device=$(LT) 42",
        "--",
        "sh",
        "-c",
        "cat > receipt; env > environment",
    ];
    let mut command = as_helpdesk(&daemon, &args);
    command.env("COUNTERSIGN_PARAM_FORCE", "unsigned");
    let (waiting, request) = Waiting::start(&tenant, command);
    daemon.kill();
    wait_until("the outage to be noticed", || {
        tenant.read("progress").contains("Still trying")
    });
    daemon.restart();
    assert!(!tenant.path("receipt").exists());
    daemon
        .approve(&daemon.show(&request), &tenant.john)
        .expect(200);
    assert_eq!(waiting.code(), Some(0), "{}", tenant.read("progress"));

    assert_eq!(daemon.show(&request)["state"], "applied");
    assert!(
        tenant
            .read("progress")
            .contains("John Doe (sysadmin) approved")
    );
    let receipt: Value = serde_json::from_str(&tenant.read("receipt")).unwrap();
    assert_eq!(receipt["action"]["params"]["device"], "$(LT) 42");
    let environment = tenant.read("environment");
    let request_line = format!("COUNTERSIGN_REQUEST={}", id(&request));
    for wanted in [
        &request_line,
        "COUNTERSIGN_OPERATION=remote_wipe",
        "COUNTERSIGN_PARAM_DEVICE=$(LT) 42",
    ] {
        assert!(environment.lines().any(|line| line == wanted), "{wanted}");
    }
    assert!(
        !environment.contains(&daemon.token) && !environment.contains("COUNTERSIGN_PARAM_FORCE")
    );
}

#[test]
fn a_cancelled_request_runs_nothing() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let (waiting, request) = Waiting::start(
        &tenant,
        as_helpdesk(&daemon, &["request", "open_ticket", "--", "touch", "ran"]),
    );
    daemon
        .cancel(&daemon.show(&request), &tenant.anne)
        .expect(200);
    assert_eq!(waiting.code(), Some(1));
    assert!(tenant.read("progress").contains("it is cancelled") && !tenant.path("ran").exists());
}

#[test]
fn a_command_that_fails_is_reported_as_failed() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let mut command = daemon.cli(&["request", "open_ticket", "--yes"]);
    let ran = run(command
        .args(tenant.anne.flags())
        .args(["--", "sh", "-c", "exit 3"]))
    .exits(1);
    let request = daemon.show(&json!({"id": ran.stdout.trim()}));
    assert_eq!(request["state"], "failed");
    assert!(
        request["detail"]
            .as_str()
            .unwrap()
            .contains("exit status: 3")
    );
}

#[test]
fn waiting_with_json_prints_the_receipt_alone() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let ran = super::as_person(
        &daemon,
        &tenant.anne,
        &["request", "open_ticket", "--yes", "--wait", "--json"],
    );
    assert_eq!(ran.exits(0).json()["action"]["operation"], "open_ticket");
    assert_eq!(count(&daemon, "request.claimed"), 1);
}

#[test]
fn wrong_usage_is_found_before_anyone_is_asked() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let cases: [(&[&str], &str); 6] = [
        (&["--", "./missing.sh"], "not a program"),
        (&["--", "./countersign.yaml"], "not a program"),
        (&["a=1", "a=2"], "twice"),
        (&["a-b=1", "a_b=2", "--", "true"], "COUNTERSIGN_PARAM_A_B"),
        (&["n:=9007199254740993"], "2^53"),
        (&["device"], "name=value"),
    ];
    for (args, message) in cases {
        fails_with(
            run(as_helpdesk(&daemon, &["request", "open_ticket"]).args(args)),
            2,
            message,
        );
    }
    assert_eq!(count(&daemon, "request.created"), 0);
}
