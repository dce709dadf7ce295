//! Whatever happens to the folder is noticed, and changes nothing.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;

/// Writes a whole policy folder that has an operation called `name`.
fn write_version(tenant: &Tenant, folder: &str, name: &str) {
    tenant.write(
        &format!("{folder}/admin-ca.pem"),
        tenant.root.pem() + &tenant.admin_ca.pem(),
    );
    tenant.write(
        &format!("{folder}/operator-ca.pem"),
        tenant.operator_ca.pem(),
    );
    tenant.write(
        &format!("{folder}/authorization.yaml"),
        with_operation(&base(), name),
    );
}

fn relink(tenant: &Tenant, link: &str, to: &str) {
    symlink(to, tenant.path("new-link")).unwrap();
    fs::rename(tenant.path("new-link"), tenant.path(link)).unwrap();
}

#[track_caller]
fn wait_for_pending(api: &Api, operation: &str) {
    wait_until(operation, || {
        let read = |digest: &str| api.get(&format!("/v1/policies/{digest}")).json;
        status(api)["pending"]["digest"]
            .as_str()
            .is_some_and(|digest| read(digest)["operations"][operation].is_object())
    });
}

#[track_caller]
fn wait_for_error(api: &Api, cause: &str) {
    wait_until(cause, || {
        status(api)["error"]
            .as_str()
            .is_some_and(|error| error.contains(cause))
    });
}

fn logged(api: &Api, event: &str) -> Vec<Value> {
    api.log()
        .into_iter()
        .filter(|entry| entry["event"] == event)
        .collect()
}

fn has_metric(api: &Api, line: &str) -> bool {
    api.text("/metrics").lines().any(|found| found == line)
}

#[test]
fn files_alone_change_nothing_restart_or_not() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let before = status(&daemon)["digest"].clone();
    write_version(&tenant, "policies", "fresh");
    for _ in 0..2 {
        wait_for_pending(&daemon, "fresh");
        assert_eq!(
            (
                &status(&daemon)["digest"],
                &status(&daemon)["pending"]["request"]
            ),
            (&before, &Value::Null)
        );
        daemon
            .post("/v1/requests", &json!({"operation": "fresh"}))
            .refused(422, "unknown_operation");
        assert!(has_metric(&daemon, "countersign_policy_pending 1"));
        assert_eq!(logged(&daemon, "policy.pending").len(), 1);
        daemon.restart();
    }
    tenant.set_policy(&base());
    wait_until("the folder's return", || {
        has_metric(&daemon, "countersign_policy_pending 0")
    });
    assert_eq!(logged(&daemon, "policy.folder_restored").len(), 1);
}

#[test]
fn every_configmap_swap_is_seen() {
    let tenant = Tenant::new();
    write_version(&tenant, "policies/..0", "v0");
    relink(&tenant, "policies/..data", "..0");
    for name in ["authorization.yaml", "admin-ca.pem", "operator-ca.pem"] {
        relink(
            &tenant,
            &format!("policies/{name}"),
            &format!("..data/{name}"),
        );
    }
    let daemon = tenant.start();
    for version in 1..=20 {
        write_version(
            &tenant,
            &format!("policies/..{version}"),
            &format!("v{version}"),
        );
        relink(&tenant, "policies/..data", &format!("..{version}"));
        fs::remove_dir_all(tenant.path(&format!("policies/..{}", version - 1))).unwrap();
        wait_for_pending(&daemon, &format!("v{version}"));
    }
    assert_eq!(logged(&daemon, "policy.pending").len(), 20);
}

#[test]
fn a_folder_replaced_whole_or_by_a_link_is_seen() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    ["whole", "linked", "relinked"]
        .into_iter()
        .for_each(|name| write_version(&tenant, name, name));
    fs::rename(tenant.path("policies"), tenant.path("old")).unwrap();
    fs::rename(tenant.path("whole"), tenant.path("policies")).unwrap();
    wait_for_pending(&daemon, "whole");
    fs::remove_dir_all(tenant.path("policies")).unwrap();
    for name in ["linked", "relinked"] {
        relink(&tenant, "policies", name);
        wait_for_pending(&daemon, name);
    }
}

#[test]
fn sighup_neither_stops_the_daemon_nor_opens_a_request() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    write_version(&tenant, "policies", "fresh");
    run(tenant
        .command("sh")
        .args(["-c", &format!("kill -HUP {}", daemon.pid())]))
    .exits(0);
    wait_for_pending(&daemon, "fresh");
    assert_eq!(
        daemon.get("/v1/requests").expect(200)["requests"],
        json!([])
    );
}

#[test]
fn a_broken_folder_shows_everywhere_and_leaves_the_policy_in_force() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let before = status(&daemon)["digest"].clone();
    let breakages: [(&str, &dyn Fn()); 6] = [
        ("operator_cosing", &|| {
            tenant.set_policy(&base().replace("operator_cosign", "operator_cosing"))
        }),
        ("`roster` is missing", &|| tenant.set_policy(OPERATIONS)),
        ("the file is missing", &|| {
            fs::remove_file(tenant.path(YAML)).unwrap()
        }),
        ("admin-ca.pem", &|| {
            drop(tenant.write("policies/admin-ca.pem", &tenant.root.pem()[..200]))
        }),
        ("not a plain file", &|| {
            drop(run(tenant.command("mkfifo").arg(YAML)).exits(0))
        }),
        ("no such file or folder", &|| {
            fs::remove_dir_all(tenant.path("policies")).unwrap()
        }),
    ];
    for (cause, break_it) in breakages {
        break_it();
        for restart in [true, false] {
            wait_for_error(&daemon, cause);
            assert_eq!(
                (&status(&daemon)["digest"], &status(&daemon)["pending"]),
                (&before, &Value::Null)
            );
            assert!(
                has_metric(&daemon, "countersign_policy_invalid 1")
                    && daemon.stderr().contains(cause)
            );
            assert!(
                logged(&daemon, "policy.invalid")
                    .last()
                    .unwrap()
                    .to_string()
                    .contains(cause),
                "{cause}"
            );
            assert_eq!(
                daemon.ask_and_approve("open_ticket", &[&tenant.anne])["state"],
                "approved"
            );
            if restart {
                daemon.restart();
            }
        }
    }
    write_version(&tenant, "policies", "mended");
    wait_for_pending(&daemon, "mended");
    assert!(has_metric(&daemon, "countersign_policy_invalid 0"));
}

#[test]
fn a_link_to_the_logs_key_shows_none_of_it() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let key = tenant.read("data/log.key");
    for name in ["authorization.yaml", "admin-ca.pem"] {
        relink(&tenant, &format!("policies/{name}"), "../data/log.key");
        let error = reload(&daemon).refused(422, "invalid_policy");
        assert!(
            error.contains(name) && !error.contains(&key.lines().nth(1).unwrap()[..12]),
            "{error}"
        );
    }
}
