use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::*;

/// Notes its run, and goes on until there is a file `finish` or its folder is gone.
const LINGER: &str =
    "echo $COUNTERSIGN_REQUEST >> runs; while [ ! -e finish ] && [ -e runs ]; do sleep 0.05; done";

fn with_script(script: &str, keys: &str) -> Tenant {
    let tenant = Tenant::new();
    tenant.write("apply.sh", script);
    configure(
        &tenant,
        &format!("command: [sh, apply.sh, '$(touch expanded); *', 'two words'], {keys}"),
    );
    tenant
}

fn release_and_await_its_run(tenant: &Tenant, daemon: &Daemon) -> Value {
    let request = release(tenant, daemon);
    wait_until("the command", || {
        std::fs::read_to_string(tenant.path("runs")).is_ok_and(|runs| !runs.is_empty())
    });
    request
}

fn terminate(daemon: &Daemon) {
    kill_process(
        Pid::from_raw(daemon.pid().try_into().unwrap()).unwrap(),
        Signal::TERM,
    )
    .unwrap();
    wait_until("the daemon to begin stopping", || {
        daemon.stderr().contains("stopping")
    });
}

#[test]
fn a_command_gets_the_receipt_its_arguments_and_a_clean_environment() {
    let tenant = with_script(
        r#"cat > receipt; cat /proc/$$/environ > environment; printf '%s\n' "$@" > words"#,
        "",
    );
    let daemon = tenant.start();
    let request = release(&tenant, &daemon);
    daemon.wait_for_state(&request, "applied");
    assert_receipt_holds(&tenant, &tenant.read("receipt"), &request);
    assert_eq!(tenant.read("words"), "$(touch expanded); *\ntwo words\n");
    let environment = tenant.read("environment");
    let mut variables: Vec<&str> = environment.split_terminator('\0').collect();
    variables.sort_unstable();
    let own = format!("COUNTERSIGN_REQUEST={}", id(&request));
    assert_eq!(
        variables,
        [
            "COUNTERSIGN_OPERATION=open_ticket",
            &own,
            "PATH=/usr/local/bin:/usr/bin:/bin"
        ]
    );
}

#[test]
fn any_exit_but_zero_fails_it_with_the_commands_last_words() {
    let tenant = with_script("", "");
    let daemon = tenant.start();
    let noisy = r"seq 100000; seq 100000 >&2; printf 'no \033[2Jdevice' >&2; exit 3";
    for (script, ending) in [(noisy, "exit status: 3"), ("kill -9 $$", "SIGKILL")] {
        tenant.write("apply.sh", script);
        let failed = daemon.wait_for_state(&release(&tenant, &daemon), "failed");
        let detail = failed["detail"].as_str().unwrap();
        assert!(detail.contains(ending) && detail.len() < 600, "{detail}");
        assert_eq!(detail.ends_with("device"), script == noisy);
    }
    assert!(!daemon.stderr().contains("\x1b[2J"));
}

#[test]
fn a_time_out_kills_the_command_and_its_children() {
    with_enough_time(|seconds| {
        let tenant = with_script(
            "sleep 600 & echo $! > child; wait",
            &format!("timeout: {seconds}s"),
        );
        let daemon = tenant.start();
        let failed = daemon.wait_for_state(&release(&tenant, &daemon), "failed");
        assert!(
            failed["detail"]
                .as_str()
                .unwrap()
                .contains(&format!("timed out after {seconds}s"))
        );
        let child = std::fs::read_to_string(tenant.path("child"))
            .ok()
            .filter(|child| child.ends_with('\n'))?;
        let status = format!("/proc/{}/status", child.trim());
        let has_ended = || {
            std::fs::read_to_string(&status)
                .ok()
                .is_none_or(|text| text.contains("zombie"))
        };
        wait_until("the child's end", has_ended);
        Some(())
    });
}

#[test]
fn a_command_that_a_kill_cuts_off_is_left_for_a_person() {
    let tenant = with_script(LINGER, "");
    let mut daemon = tenant.start();
    let request = release_and_await_its_run(&tenant, &daemon);
    daemon
        .report(&request, "applied", "")
        .refused(403, "forbidden");
    daemon.kill();
    tenant.write("finish", "");
    daemon.restart();
    assert!(wait_for_trouble(&daemon, &request, true).contains("stopped while its command ran"));
    daemon.restart();
    let next = release(&tenant, &daemon);
    daemon.wait_for_state(&next, "applied");
    assert_eq!(
        tenant.read("runs"),
        format!("{}\n{}\n", id(&request), id(&next))
    );

    let as_john = |args: &[&str]| {
        run(daemon.cli(args).args(tenant.john.flags()))
            .exits(0)
            .stdout
    };
    for shown in [as_john(&["list"]), as_john(&["show", id(&request)])] {
        assert!(
            [id(&request), "outcome is unknown", "countersign result"]
                .iter()
                .all(|part| shown.contains(part))
        );
    }
    assert!(
        as_john(&["result", id(&request), "applied", "--detail", "I looked"])
            .contains("by John Doe. I looked")
    );
    assert_eq!(as_john(&["list"]), "");
    assert_eq!(
        daemon.events(&request)[4..],
        ["request.stalled", "request.applied"]
    );
    assert_eq!(daemon.history(&request)[5]["actor"], "John Doe");
}

#[test]
fn a_command_that_was_cut_off_is_not_repeated_as_a_webhook() {
    let tenant = with_script(LINGER, "");
    let receiver = Receiver::start();
    let mut daemon = tenant.start();
    let request = release_and_await_its_run(&tenant, &daemon);
    configure(&tenant, &receiver.keys(&tenant));
    daemon.restart();
    wait_for_trouble(&daemon, &request, true);
    assert!(receiver.calls().is_empty());
}

#[test]
fn sigterm_lets_a_command_finish() {
    let tenant = with_script(LINGER, "");
    let mut daemon = tenant.start();
    let request = release_and_await_its_run(&tenant, &daemon);
    terminate(&daemon);
    // Longer than the daemon waits for anything else.
    std::thread::sleep(Duration::from_secs(11));
    tenant.write("finish", "");
    assert!(daemon.wait().success());
    daemon.restart();
    assert_eq!(daemon.show(&request)["state"], "applied");
}

#[test]
fn a_second_signal_does_not_wait() {
    let tenant = with_script(LINGER, "");
    let mut daemon = tenant.start();
    let request = release_and_await_its_run(&tenant, &daemon);
    terminate(&daemon);
    terminate(&daemon);
    assert!(daemon.wait().success());
    daemon.restart();
    wait_for_trouble(&daemon, &request, true);
}
