//! What the process's environment holds.

use std::os::unix::fs::PermissionsExt;

use super::{assert_says, refusal_to_start};
use crate::harness::*;

#[test]
fn a_webhook_on_this_machine_passes_by_the_proxy() {
    for variable in ["http_proxy", "HTTP_PROXY", "all_proxy"] {
        let tenant = Tenant::new();
        let receiver = Receiver::start();
        let proxy = Receiver::start();
        let keys = receiver.keys(&tenant);
        tenant.configure(&format!("actions:\n  open_ticket: {{{keys}}}\n"));
        let proxy_url = proxy.url.trim_end_matches(Receiver::PATH);
        let mut daemon = Daemon::start(&tenant, &[(variable, proxy_url)]);
        daemon.bootstrap();
        let request = daemon.ask("open_ticket");
        daemon.approve(&request, &tenant.john).expect(200);
        wait_until("the action", || daemon.show(&request)["state"] == "applied");
        assert_eq!(receiver.calls().len(), 1, "{variable}");
        assert!(proxy.calls().is_empty(), "{variable}");
    }
}

fn configure_data(tenant: &Tenant, data: &str) {
    let config = format!("tenant: {TENANT}\nlisten: 127.0.0.1:0\ndata: {data}\n");
    tenant.write("countersign.yaml", config);
}

#[test]
fn a_tilde_in_the_config_is_the_home_folder() {
    let tenant = Tenant::new();
    let script = tenant.write("home/apply", "#!/bin/sh\n");
    std::fs::set_permissions(script, PermissionsExt::from_mode(0o755)).unwrap();
    tenant.write("home/hook.secret", WEBHOOK_SECRET);
    let receiver = Receiver::start();
    let url = &receiver.url;
    let actions = format!(
        "actions:\n  open_ticket: {{command: [~/apply]}}\n  any_two: {{webhook: '{url}', secret_file: ~/hook.secret}}"
    );
    configure_data(&tenant, &format!("~/state\n{actions}"));
    let _daemon = tenant.start();
    assert!(tenant.path("home/state/log.key").exists());
    assert!(!tenant.path("~").exists());
}

#[test]
fn a_data_folder_under_a_literal_tilde_is_never_left_behind() {
    let tenant = Tenant::new();
    configure_data(&tenant, "./~/state");
    drop(tenant.start());
    configure_data(&tenant, "~/state");
    assert_says(&refusal_to_start(&tenant), "write `./~/state`");
    assert!(!tenant.path("home/state").exists());
}

#[test]
fn what_only_a_shell_expands_is_refused() {
    let tenant = Tenant::new();
    for data in ["$HOME/state", "${STATE_DIRECTORY}", "~marie/state"] {
        configure_data(&tenant, data);
        assert_says(&refusal_to_start(&tenant), "not expanded here");
        assert!(!tenant.path(data).exists());
    }
}

#[test]
fn a_tilde_that_no_shell_saw_is_the_home_folder() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    tenant.write("home/john.key", tenant.john.key.serialize_pem());
    tenant.write("home/john.pem", &tenant.john.certificate);
    let mut command = daemon.cli(&["auth", "me", "--key=~/john.key"]);
    run(command.env("COUNTERSIGN_CERT", "~/john.pem")).exits(0);
    run(&mut tenant.cli(&["ca", "create", "~/ca", "--organization", TENANT])).exits(0);
    assert!(tenant.path("home/ca/ca.pem").exists());
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let tenant = Tenant::new();
    let names = [
        "COUNTERSIGN_CONFIG",
        "COUNTERSIGN_LOG_LEVEL",
        "COUNTERSIGN_LOG_FORMAT",
    ];
    let daemon = Daemon::start(&tenant, &names.map(|name| (name, "")));
    daemon.get("/healthz").expect(200);
}
