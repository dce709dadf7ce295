//! `countersign auth`, and each built-in role at its job.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use super::waiting::Waiting;
use super::{count, fails_with};
use crate::harness::*;

fn holding(daemon: &Daemon, token: &str, line: &str) -> Command {
    let mut command = daemon.cli(&line.split(' ').collect::<Vec<_>>());
    command.env("COUNTERSIGN_TOKEN", token);
    command
}

fn with(daemon: &Daemon, token: &str, line: &str) -> Ran {
    run(&mut holding(daemon, token, line))
}

fn admin(daemon: &Daemon, line: &str) -> Ran {
    with(daemon, &daemon.token, &format!("auth {line}"))
}

#[track_caller]
fn create(daemon: &Daemon, line: &str) -> String {
    let made = admin(daemon, &format!("credential create {line}")).exits(0);
    assert!(
        made.stderr.contains("only once") && made.stdout.lines().count() == 1,
        "{}",
        made.stderr
    );
    made.stdout.trim().into()
}

fn enrol(daemon: &Daemon, challenge: &str, file: &str) -> Ran {
    run(daemon
        .cli(&["auth", "enroll-key", "--out", file])
        .env("COUNTERSIGN_ENROLMENT", challenge))
}

#[test]
fn a_portal_waits_out_its_rate_limit_but_not_its_quota() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = create(
        &daemon,
        "portal --role portal --calls-per-minute 20 --requests-per-day 1",
    );
    let (waiting, request) = Waiting::start(
        &tenant,
        holding(&daemon, &token, "request open_ticket --wait"),
    );
    let portal = daemon.with_token(&token);
    wait_until("the limit to be met", || {
        portal.get("/v1/auth/me");
        tenant.read("progress").contains("slower pace")
    });
    admin(&daemon, "credential limit portal --calls-per-minute none").exits(0);
    daemon
        .approve(&daemon.show(&request), &tenant.john)
        .expect(200);
    assert_eq!(waiting.code(), Some(0), "{}", tenant.read("progress"));
    // Around midnight the quota starts anew.
    if (5..1435).contains(&(now().unix_timestamp() / 60 % 1440)) {
        fails_with(
            with(&daemon, &token, "request open_ticket"),
            1,
            "rate_limited",
        );
    }
    fails_with(with(&daemon, &token, "audit"), 1, "audit.read");
}

#[test]
fn an_executor_applies_its_one_operation() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = create(&daemon, "mdm --role executor:open_ticket");
    let ours = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let other = daemon.ask_and_approve("any_two", &[&tenant.john, &tenant.marie]);
    let ours = id(&ours);
    let other = id(&other);
    let mdm = |line: &str| with(&daemon, &token, line);
    assert!(
        mdm("auth me")
            .exits(0)
            .stdout
            .contains("request.claim, only for open_ticket")
    );
    let listed = mdm("list").exits(0).stdout;
    assert!(listed.contains(ours) && !listed.contains(other), "{listed}");
    mdm(&format!("claim {other}")).exits(1);
    mdm(&format!("claim {ours}")).exits(0);
    assert_eq!(
        mdm(&format!("result {ours} applied --json"))
            .exits(0)
            .json()["state"],
        "applied"
    );
}

#[test]
fn gitops_delivers_a_change() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = create(&daemon, "hook --role gitops");
    let hook = |line: &str| with(&daemon, &token, line);
    super::policy::draft(&tenant, &super::policy::with_ada());
    let request = daemon.show(&json!({"id": hook("policy propose next").exits(0).stdout.trim()}));
    fails_with(hook("policy status next"), 1, "Still needed");
    for person in [&tenant.john, &tenant.marie] {
        daemon.approve(&request, person).expect(200);
    }
    tenant.set_policy(&super::policy::with_ada());
    hook("policy reload").exits(0);
    assert_eq!(
        hook("policy status next --json").exits(0).json()["local"]["state"],
        "in_force"
    );
    fails_with(hook("request open_ticket"), 1, "request.create");
}

#[test]
fn an_auditor_has_every_audit_command_and_no_other() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = create(&daemon, "auditor --role auditor");
    let request = daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let audit = |line: &str| {
        with(&daemon, &token, &format!("audit {line}"))
            .exits(0)
            .stdout
    };
    for line in ["list", "tail", &format!("--request {}", id(&request))] {
        assert!(audit(line).contains(id(&request)), "{line}");
    }
    for (line, file) in [("key", "vkey"), ("checkpoint", "head"), ("export", "log")] {
        tenant.write(file, audit(line));
    }
    assert!(audit("verify log --checkpoint head --key vkey").contains("holds"));
    assert!(audit("prove 1").contains("is in the log"));
    audit("checkpoint --since head --log-key vkey");
    fails_with(with(&daemon, &token, "list"), 1, "request.read");
}

#[test]
fn roles_are_granted_taken_away_and_scoped_down() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = create(&daemon, "app --role portal");
    let grants =
        |line: &str| admin(&daemon, &format!("{line} --json")).exits(0).json()["grants"].clone();
    fails_with(
        admin(&daemon, "role set asker request.craete"),
        2,
        "request.create",
    );
    admin(&daemon, "role set asker request.create").exits(0);
    assert!(
        admin(&daemon, "role list")
            .exits(0)
            .stdout
            .contains("asker")
    );
    assert!(
        admin(&daemon, "permissions")
            .exits(0)
            .stdout
            .contains("audit.export")
    );
    grants("grant app asker --operation any_two");
    assert_eq!(
        grants("grant app Asker --operation add_admin")[0]["operations"],
        json!(["add_admin", "any_two"])
    );
    assert_eq!(
        grants("ungrant app asker --operation any_two")[0]["operations"],
        json!(["add_admin"])
    );
    fails_with(admin(&daemon, "role delete asker"), 1, "take it away first");
    assert_eq!(
        grants("ungrant app asker --operation add_admin"),
        json!([{"role": "portal", "operations": null}])
    );
    admin(&daemon, "role delete asker").exits(0);
    for line in [
        "grant app portal --operation any_two",
        "ungrant app portal --operation any_two",
    ] {
        fails_with(admin(&daemon, line), 1, "for every operation");
    }
    fails_with(admin(&daemon, "ungrant app viewer"), 1, "does not have");

    with(&daemon, &token, "request open_ticket").exits(0);
    let suggested = wait_for("the use to be stored", || {
        Some(admin(&daemon, "scope-down app").exits(0))
            .filter(|ran| ran.stdout.contains(":open_ticket"))
    });
    assert!(
        suggested.stderr.contains("less than 30 days"),
        "{}",
        suggested.stderr
    );
    assert_eq!(grants("credential show app")[0]["role"], "portal");
    assert_eq!(
        grants("scope-down app --apply")[0]["operations"],
        json!(["open_ticket"])
    );
    with(&daemon, &token, "request open_ticket").exits(0);
    fails_with(with(&daemon, &token, "request any_two"), 1, "forbidden");
}

#[test]
fn a_credential_of_any_name_is_rotated_and_revoked() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let name = "é/../a?b#%41";
    let first = create(&daemon, &format!("{name} --role viewer --expires-in 1d"));
    let change = |line: &str| {
        admin(&daemon, &format!("credential {line} {name}"))
            .exits(0)
            .stdout
            .trim()
            .to_owned()
    };
    let works = |token: &String| daemon.with_token(token).get("/v1/auth/me").status == 200;
    let second = change("rotate --overlap 1h");
    assert!(works(&first) && works(&second));
    let third = change("rotate");
    assert!(!works(&second) && works(&third));
    change("revoke");
    assert!(
        !works(&third)
            && admin(&daemon, "credential list")
                .exits(0)
                .stdout
                .contains("revoked")
    );
    fails_with(
        admin(&daemon, "credential show .."),
        1,
        "cannot be used as a name",
    );
    fails_with(
        admin(&daemon, "credential create x --role executor:"),
        2,
        "ROLE:OP,OP",
    );
    fails_with(
        admin(&daemon, "credential create x --role viewer --tenant globex"),
        1,
        "`globex`",
    );
}

#[test]
fn a_machine_key_is_enrolled_once_and_serves_its_own_broker() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let challenge = create(&daemon, "robot --role portal --kind machine_key");
    tenant.write("taken", "precious");
    fails_with(enrol(&daemon, &challenge, "taken"), 1, "exists already");
    assert_eq!(tenant.read("taken"), "precious");
    fails_with(enrol(&daemon, "", "key"), 2, "COUNTERSIGN_ENROLMENT");
    fails_with(enrol(&daemon, "mistyped", "key"), 1, "unknown");
    let input = File::open(tenant.write("challenge", format!("\u{feff}{challenge}\r\n"))).unwrap();
    run(daemon
        .cli(&["auth", "enroll-key", "--out", "key"])
        .stdin(input))
    .exits(0);
    assert_eq!(
        tenant.path("key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    fails_with(enrol(&daemon, &challenge, "again"), 1, "used");

    let mut guarded = tenant.cli(&["request", "open_ticket", "--yes"]);
    guarded
        .args(tenant.john.flags())
        .args(["--", "env"])
        .env("COUNTERSIGN_MACHINE_KEY", "key");
    let environment = run(&mut guarded).exits(0).stdout;
    assert!(
        environment.contains("COUNTERSIGN_REQUEST")
            && !environment.contains("COUNTERSIGN_MACHINE_KEY")
    );
    fails_with(run(guarded.env("COUNTERSIGN_TOKEN", "x")), 2, "both set");
    let elsewhere = format!("{}/other", daemon.url);
    fails_with(
        run(&mut tenant.cli(&["list", "--machine-key", "key", "--url", &elsewhere])),
        1,
        "belongs to",
    );

    run(&mut tenant.cli(&["login", "--machine-key", "key"])).exits(0);
    let me = || run(&mut tenant.cli(&["auth", "me", "--json"]));
    assert_eq!(me().exits(0).json()["name"], "robot");
    fs::set_permissions(tenant.path("key"), Permissions::from_mode(0o644)).unwrap();
    assert!(me().exits(0).stderr.contains("others can read"));
    enrol(
        &daemon,
        admin(&daemon, "credential rotate robot")
            .exits(0)
            .stdout
            .trim(),
        "next",
    )
    .exits(0);
    fails_with(me(), 1, "unauthenticated");
}

#[test]
fn a_private_ca_is_trusted_when_named_and_a_failed_enrolment_goes_on() {
    let tenant = Tenant::new();
    let server = tenant.issue(
        &tenant.root,
        rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap(),
    );
    let mut daemon = tenant.start();
    let challenge = create(&daemon, "robot --role viewer --kind machine_key");
    tenant.configure(&format!(
        "tls: {{certificate: '{}', key: '{}'}}\n",
        server.cert_file, server.key_file
    ));
    daemon.restart();
    tenant.write("ca.pem", tenant.root.pem());
    tenant.write("other.pem", tenant.operator_ca.pem());
    let enrol = |ca: &str| {
        let mut command = daemon.cli(&["auth", "enroll-key", "--out", "key"]);
        run(command
            .env("COUNTERSIGN_ENROLMENT", &challenge)
            .env("COUNTERSIGN_CA_FILE", ca))
    };
    fails_with(enrol("other.pem"), 1, "--ca-file");
    let kept = tenant.read("key");
    enrol("ca.pem").exits(0);
    assert!(
        tenant
            .read("key")
            .ends_with(kept.split_once('\n').unwrap().1)
    );
    run(&mut tenant.cli(&["login", "--machine-key", "key", "--ca-file", "ca.pem"])).exits(0);
    run(&mut tenant.cli(&["list"])).exits(0);
}

#[test]
fn recovery_needs_the_daemon_stopped_and_is_logged() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let recover = || run(&mut tenant.cli(&["auth", "recover", "--name", "rescue"]));
    fails_with(recover(), 1, "stop it first");
    daemon.kill();
    let token = recover().exits(0).stdout;
    daemon.restart();
    assert_eq!(count(&daemon, "auth.recovered"), 1);
    with(&daemon, token.trim(), "auth credential revoke helpdesk").exits(0);
    fails_with(admin(&daemon, "me"), 1, "unauthenticated");
}
