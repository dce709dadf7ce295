//! Starting and stopping.

use crate::harness::*;

#[test]
fn files_that_differ_after_the_first_start_change_nothing() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let adopted = daemon.get("/v1/policy").expect(200)["digest"].clone();
    let looser = format!("{OPERATIONS}{ROSTER}").replace(
        "sigs_required: 2, roles: [founder, sysadmin]",
        "sigs_required: 1, role: any",
    );
    for files in [looser.as_str(), "operations: ["] {
        tenant.set_policy(files);
        let known = daemon.stderr().len();
        daemon.restart();
        wait_until("a warning", || daemon.stderr()[known..].contains("WARN"));
        assert_eq!(daemon.get("/v1/policy").expect(200)["digest"], adopted);
        daemon
            .approve(&daemon.ask("add_admin"), &tenant.anne)
            .refused(403, "role_not_allowed");
    }
}

#[test]
fn a_second_daemon_on_one_data_folder_is_refused() {
    let tenant = Tenant::new();
    let first = tenant.start();
    let stderr = Daemon::try_start(&tenant, &[])
        .err()
        .expect("two daemons share one database");
    assert!(stderr.contains("another"), "{stderr}");
    first.ask("open_ticket");
}

#[test]
fn a_misspelt_config_key_stops_the_start() {
    let tenant = Tenant::new();
    tenant.configure("lisen: 127.0.0.1:0\n");
    let stderr = Daemon::try_start(&tenant, &[]).err().expect("it started");
    assert!(
        stderr.contains("lisen") && stderr.contains("listen"),
        "{stderr}"
    );
}
