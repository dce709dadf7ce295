//! A replica is killed or hangs, or the database goes away.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use super::*;

fn action(keys: &str) -> String {
    format!("actions:\n  open_ticket: {{{keys}}}\n")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timer_and_its_action_are_taken_once_also_after_their_replica_is_killed() {
    let tenant = Tenant::with_operations(&[
        "later: {sensitivity: low, sigs_required: 1, role: any, delay: 3s}",
    ]);
    let receiver = Receiver::start();
    let _server = on_postgres(
        &tenant,
        &format!("actions:\n  later: {{{}}}\n", receiver.keys(&tenant)),
    );
    let mut first = tenant.start();
    let (_daemon, second) = replica(&tenant, &first);
    let schedule = |api: &Api| api.ask_and_approve("later", &[&tenant.anne]);
    let mut requests = [&*first, &second, &*first, &second].map(schedule).to_vec();
    requests
        .iter()
        .for_each(|request| drop(second.wait_for_state(request, "applied")));
    assert_eq!(receiver.calls().len(), requests.len());
    requests.push(schedule(&first));
    first.kill();
    // Nothing calls the survivor meanwhile.
    receiver.wait_for(requests.len());
    for request in &requests {
        second.wait_for_state(request, "applied");
        assert_eq!(
            ["request.approved", "request.claimed"].map(|event| count(&second, request, event)),
            [1, 1]
        );
    }
    // If the kill came late, it cut a delivery off, and that is repeated under its id.
    let deliveries: HashSet<String> = receiver
        .calls()
        .iter()
        .map(|call| call.id().into())
        .collect();
    assert_eq!(deliveries.len(), requests.len());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_webhook_that_a_kill_cuts_off_arrives_from_the_other_replica_under_its_id() {
    let tenant = Tenant::new();
    let receiver = Receiver::start();
    let _server = on_postgres(
        &tenant,
        &action(&format!("{}, timeout: 5s", receiver.keys(&tenant))),
    );
    receiver.answer(Answer::Silence);
    let mut first = tenant.start();
    let request = first.ask_and_approve("open_ticket", &[&tenant.anne]);
    receiver.wait_for(1);
    first.kill();
    receiver.answer(Answer::Status(200));
    let (_daemon, second) = replica(&tenant, &first);
    second.wait_for_state(&request, "applied");
    let [cut_off, .., taken] = &receiver.calls()[..] else {
        panic!("{:?}", receiver.calls())
    };
    assert_eq!((cut_off.id(), &cut_off.body), (taken.id(), &taken.body));
    assert_log_verifies(&tenant, &second);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_failure_that_a_frozen_replica_reports_late_queues_nothing() {
    let tenant = Tenant::new();
    let receiver = Receiver::start();
    let _server = on_postgres(
        &tenant,
        &action(&format!("{}, timeout: 1s", receiver.keys(&tenant))),
    );
    receiver.answer(Answer::Silence);
    let mut first = tenant.start();
    let pid = Pid::from_raw(first.pid().try_into().unwrap()).unwrap();
    let request = first.ask_and_approve("open_ticket", &[&tenant.anne]);
    receiver.wait_for(1);
    kill_process(pid, Signal::STOP).unwrap();
    receiver.answer(Answer::Status(200));
    let (_daemon, second) = replica(&tenant, &first);
    second.wait_for_state(&request, "applied");
    kill_process(pid, Signal::TERM).unwrap();
    kill_process(pid, Signal::CONT).unwrap();
    assert!(first.wait().success() && first.stderr().contains("a delivery failed"));
    assert!(
        second
            .text("/metrics")
            .contains("deliveries_queued{lane=\"actions/open_ticket\"} 0")
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_command_that_a_kill_cuts_off_is_not_run_by_the_other_replica() {
    with_enough_time(|seconds| {
        let tenant = Tenant::new();
        tenant.write(
            "apply.sh",
            "echo $COUNTERSIGN_REQUEST >> runs; while [ -e linger ]; do sleep 0.05; done",
        );
        let linger = tenant.write("linger", "");
        let _server = on_postgres(
            &tenant,
            &action(&format!("command: [sh, apply.sh], timeout: {seconds}s")),
        );
        let mut first = tenant.start();
        let request = first.ask_and_approve("open_ticket", &[&tenant.anne]);
        let timeout = moment(&request["quorum_at"]) + std::time::Duration::from_secs(seconds);
        wait_until("the command", || {
            tenant.path("runs").exists() || now() > timeout
        });
        let (_daemon, second) = replica(&tenant, &first);
        let trouble = second.show(&request)["trouble"].clone();
        first.kill();
        std::fs::remove_file(linger).unwrap();
        if now() > timeout {
            return None;
        }
        assert_eq!(trouble, Value::Null);
        wait_until("an unknown outcome", || {
            second.show(&request)["trouble"]["outcome_unknown"] == true
        });
        let next = second.ask_and_approve("open_ticket", &[&tenant.anne]);
        wait_until("the next command", || {
            tenant.read("runs").contains(id(&next))
        });
        assert_eq!(
            tenant.read("runs"),
            format!("{}\n{}\n", id(&request), id(&next))
        );
        Some(())
    });
}

/// Notes the last event that was acknowledged for its request, and ends at the first call that is
/// not.
fn flow(
    apis: [&Api; 2],
    tenant: &Tenant,
    acknowledged: &Mutex<HashMap<String, &str>>,
) -> Option<()> {
    let taken = |reply: Reply| {
        assert!(matches!(reply.status, 200 | 201 | 503), "{}", reply.text);
        (reply.status != 503).then_some(reply.json)
    };
    let request = taken(apis[0].post("/v1/requests", &json!({"operation": "open_ticket"})))?;
    let note = |event| {
        _ = acknowledged
            .lock()
            .unwrap()
            .insert(id(&request).into(), event)
    };
    note("request.created");
    taken(apis[1].approve(&request, &tenant.anne)).map(|_| note("request.approved"))?;
    taken(apis[0].claim(&request)).map(|_| note("request.claimed"))
}

/// Ends the load even when an assertion fails.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_crash_of_the_database_under_load_loses_nothing_acknowledged() {
    let tenant = Tenant::new();
    let server = on_postgres(&tenant, "");
    // The daemon must not rely on the server's default.
    server
        .sql("acme", "ALTER DATABASE acme SET synchronous_commit = off")
        .unwrap();
    let first = tenant.start();
    let (daemon, second) = replica(&tenant, &first);
    let apis = [&*first, &second];
    let acknowledged = Mutex::default();
    let ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _ending = Ending(&ended);
        for side in [0, 1, 0, 1] {
            let tenant = &tenant;
            let acknowledged = &acknowledged;
            let ended = &ended;
            scope.spawn(move || {
                while !ended.load(Ordering::Relaxed) {
                    if flow([apis[side], apis[1 - side]], tenant, acknowledged).is_none() {
                        std::thread::sleep(std::time::Duration::from_millis(25));
                    }
                }
            });
        }
        let await_progress = || {
            let goal = acknowledged.lock().unwrap().len() + 20;
            wait_until("more flows", || acknowledged.lock().unwrap().len() >= goal);
        };
        for _ in 0..3 {
            await_progress();
            server.crash();
            apis.iter()
                .for_each(|api| assert_eq!(api.get("/readyz").status, 503));
            server.resume();
            apis.iter()
                .for_each(|api| wait_until("readiness", || api.get("/readyz").status == 200));
        }
        await_progress();
    });
    let log = second.log();
    for (request, event) in acknowledged.into_inner().unwrap() {
        let logged = log
            .iter()
            .filter(|entry| entry["request"] == request && entry["event"] == event);
        assert_eq!(logged.count(), 1, "{event} of {request}");
    }
    assert_log_verifies(&tenant, &first);
    assert!(!(first.stderr() + &daemon.stderr()).contains(Postgres::PASSWORD));
}
