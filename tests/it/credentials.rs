//! A credential's life, and its limits.

mod concurrent;
mod grants;
pub mod machines;

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::harness::*;

const CREDENTIALS: &str = "/v1/auth/credentials";
const ME: &str = "/v1/auth/me";

/// The caller whose token this answer gives.
#[track_caller]
fn holder(api: &Api, issued: Reply) -> Api {
    api.with_token(issued.expect(201)["key_value"].as_str().unwrap())
}

#[track_caller]
fn mint(api: &Api, body: Value) -> Api {
    holder(api, api.post(CREDENTIALS, &body))
}

/// A new credential, named after its one role.
#[track_caller]
pub fn with_role(api: &Api, role: &str) -> Api {
    mint(api, json!({"name": role, "grants": [{"role": role}]}))
}

fn put(api: &Api, path: &str, body: Value) -> Reply {
    api.send("PUT", path, body.to_string())
}

fn put_role(api: &Api, name: &str, permissions: Value) -> Reply {
    put(
        api,
        &format!("/v1/auth/roles/{name}"),
        json!({"permissions": permissions}),
    )
}

fn set_grants(api: &Api, name: &str, grants: Value) -> Reply {
    put(
        api,
        &format!("{CREDENTIALS}/{name}/grants"),
        json!({"grants": grants}),
    )
}

fn rotate(api: &Api, name: &str, overlap: &str) -> Reply {
    api.post(
        &format!("{CREDENTIALS}/{name}/rotate"),
        &json!({"overlap": overlap}),
    )
}

fn revoke(api: &Api, name: &str) -> Reply {
    api.send("DELETE", &format!("{CREDENTIALS}/{name}"), "")
}

#[track_caller]
fn retry_after(reply: Reply) -> u64 {
    let seconds = reply
        .headers
        .get("retry-after")
        .map(|value| value.to_str().unwrap().parse().unwrap());
    reply.refused(429, "rate_limited");
    seconds.unwrap()
}

#[track_caller]
pub fn assert_log_verifies(tenant: &Tenant, api: &Api) {
    tenant.write("export", api.text("/v1/audit/export"));
    tenant.write("checkpoint", api.text("/v1/audit/checkpoint"));
    let key = api.text("/v1/audit/key");
    run(&mut tenant.cli(&[
        "audit",
        "verify",
        "export",
        "--checkpoint",
        "checkpoint",
        "--key",
        key.trim(),
    ]))
    .exits(0);
}

#[test]
fn a_token_expires_and_its_last_use_is_shown() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let viewer = with_role(&daemon, "viewer");
    assert_eq!((&viewer.token[..4], viewer.token.len()), ("csk_", 47));
    let last_use =
        || daemon.get(&format!("{CREDENTIALS}/viewer")).expect(200)["last_used_at"].clone();
    assert_eq!(last_use(), Value::Null);
    viewer.get(ME).expect(200);
    assert!((now() - moment(&last_use())).whole_minutes() < 2);
    let brief = mint(
        &daemon,
        json!({"name": "brief", "grants": [{"role": "viewer"}], "expires_in": "1s"}),
    );
    wait_until("its end", || brief.get(ME).status == 401);
    viewer.get(ME).expect(200);
}

#[test]
fn rotation_overlaps_as_asked_and_revocation_ends_every_token() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let first = with_role(&daemon, "portal");
    let other = with_role(&daemon, "viewer");
    let second = holder(&daemon, rotate(&daemon, "portal", "1h"));
    assert_eq!(first.get(ME).expect(200), second.get(ME).expect(200));
    let third = holder(&daemon, rotate(&daemon, "portal", "0s"));
    assert_eq!(
        [&first, &second, &third].map(|api| api.get(ME).status),
        [401, 401, 200]
    );
    let fourth = holder(&daemon, rotate(&daemon, "portal", "1s"));
    wait_until("the overlap's end", || third.get(ME).status == 401);
    let fifth = holder(&daemon, rotate(&daemon, "portal", "1h"));
    let revoked = revoke(&daemon, "portal").expect(200);
    assert_eq!(
        [&fourth, &fifth, &other].map(|api| api.get(ME).status),
        [401, 401, 200]
    );
    daemon.restart();
    assert_eq!(
        [&fourth, &fifth, &other].map(|api| daemon.with_token(&api.token).get(ME).status),
        [401, 401, 200]
    );
    rotate(&daemon, id(&revoked), "0s").refused(409, "wrong_state");
}

#[test]
fn a_call_whose_body_is_held_back_does_not_outlast_a_revocation() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let token = with_role(&daemon, "portal").token;
    let body = r#"{"operation": "open_ticket"}"#;
    let mut stream =
        std::net::TcpStream::connect(daemon.url.strip_prefix("http://").unwrap()).unwrap();
    let head = format!(
        "Authorization: Bearer {token}\r\nContent-Length: {}\r\nExpect: 100-continue",
        body.len()
    );
    write!(
        stream,
        "POST /v1/requests HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{head}\r\n\r\n"
    )
    .unwrap();
    let mut go_on = [0; 25];
    stream.read_exact(&mut go_on).unwrap();
    assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");
    revoke(&daemon, "portal").expect(200);
    stream.write_all(body.as_bytes()).unwrap();
    let answer = std::io::read_to_string(stream).unwrap();
    assert!(answer.starts_with("HTTP/1.1 401"), "{answer}");
}

#[test]
fn a_rate_limit_and_a_quota_bind_one_credential_and_say_when_to_come_back() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let limited = |name, limits| {
        mint(
            &daemon,
            json!({"name": name, "grants": [{"role": "portal"}], "limits": limits}),
        )
    };
    let slow = limited("slow", json!({"calls_per_minute": 2}));
    let thrifty = limited("thrifty", json!({"requests_per_day": 3}));
    slow.get(ME).expect(200);
    slow.get(ME).expect(200);
    assert!((1..=31).contains(&retry_after(slow.get(ME))));
    put(&daemon, &format!("{CREDENTIALS}/slow/limits"), json!({})).expect(200);
    slow.get(ME).expect(200);

    let ask = |api: &Api| api.post("/v1/requests", &json!({"operation": "open_ticket"}));
    let day = now().date();
    let statuses = race(6, |_| ask(&thrifty).status);
    daemon.restart();
    let refused = ask(&daemon.with_token(&thrifty.token));
    if now().date() == day {
        assert_eq!(statuses.iter().filter(|status| **status == 201).count(), 3);
        assert!((1..=86_400).contains(&retry_after(refused)));
    }
    daemon
        .with_token(&thrifty.token)
        .get("/v1/requests")
        .expect(200);
    ask(&daemon).expect(201);
}

#[test]
fn a_flood_of_failures_neither_fills_the_log_nor_locks_anyone_out() {
    let tenant = Tenant::new();
    let mut daemon = Daemon::start(&tenant, &[]);
    for _ in 0..100 {
        daemon.with_token("csk_wrong").get(ME);
        daemon.post(
            "/v1/auth/bootstrap",
            &json!({"token": "wrong", "actor_name": "x"}),
        );
        daemon.post(
            "/v1/auth/keys",
            &json!({"challenge": "cse_wrong", "public_key": "", "signature": ""}),
        );
    }
    assert!(retry_after(daemon.with_token("csk_wrong").get(ME)) > 0);
    daemon.bootstrap();
    daemon.sign_in(&tenant.john).ask("open_ticket");
    let logged = daemon
        .log()
        .iter()
        .filter(|entry| entry["event"] == "auth.refused")
        .count();
    assert!((1..=20).contains(&logged), "{logged} entries");
    assert!(daemon.stderr().lines().count() < 50);
}

#[test]
fn every_change_is_logged_and_no_secret_is_kept() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let start = daemon.log().len();
    put_role(&daemon, "reader", json!(["request.read"])).expect(200);
    let first = with_role(&daemon, "reader");
    let second = holder(&daemon, rotate(&daemon, "reader", "1h"));
    set_grants(&daemon, "reader", json!([{"role": "viewer"}])).expect(200);
    put(
        &daemon,
        &format!("{CREDENTIALS}/reader/limits"),
        json!({"calls_per_minute": 9}),
    )
    .expect(200);
    daemon
        .send("DELETE", "/v1/auth/roles/reader", "")
        .expect(200);
    revoke(&daemon, "reader").expect(200);
    let challenge = machines::invite(&daemon);
    let key = machines::new_key();
    machines::enrol(&daemon, &challenge, &key).expect(201);
    second.get(ME).refused(401, "unauthenticated");

    let log = daemon.log().split_off(start);
    let events: Vec<_> = log
        .iter()
        .map(|entry| entry["event"].as_str().unwrap().replace("auth.", ""))
        .collect();
    let expected = "role_saved credential_created credential_rotated grants_changed \
                    limits_changed role_deleted credential_revoked credential_created \
                    key_enrolled refused";
    assert_eq!(events.join(" "), expected);
    assert!(log.iter().all(|entry| entry["category"] == "auth"));
    assert!(log[..8].iter().all(|entry| entry["actor"] == "helpdesk"));
    assert_log_verifies(&tenant, &daemon);

    let mut kept = daemon.text("/v1/audit/export") + &daemon.text(CREDENTIALS);
    daemon.kill();
    kept += &daemon.stderr();
    for file in std::fs::read_dir(tenant.path("data")).unwrap() {
        kept += &String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap());
    }
    assert!(
        kept.contains(&digest(second.token.as_bytes())),
        "the search must be able to see what is stored"
    );
    assert!(
        [first.token, second.token, challenge]
            .iter()
            .all(|secret| !kept.contains(&secret[4..]))
    );
}
