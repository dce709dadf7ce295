//! A console session makes, widens and rotates no credential that outlives it.

use serde_json::{Value, json};

use super::{ME, browser};
use crate::credentials::machines;
use crate::harness::*;

const CREDENTIALS: &str = "/v1/auth/credentials";

fn create(api: &Api, name: &str, role: &str, more: Value) -> Reply {
    let mut body = json!({"name": name, "grants": [{"role": role}]});
    body.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    api.post(CREDENTIALS, &body)
}

fn holder(api: &Api, issued: &Value) -> Api {
    Api::new(&api.url).with_token(issued["key_value"].as_str().unwrap())
}

fn put(api: &Api, path: &str, body: Value) -> Reply {
    api.send("PUT", &format!("/v1/auth/{path}"), body.to_string())
}

fn rotate(api: &Api, name: &str) -> Reply {
    api.post(
        &format!("{CREDENTIALS}/{name}/rotate"),
        &json!({"overlap": "1h"}),
    )
}

fn end_of(api: &Api) -> Value {
    api.get(ME).expect(200)["expires_at"].clone()
}

#[test]
fn what_a_console_session_makes_ends_with_it_down_every_generation() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let console = browser(&daemon);
    let end = end_of(&console);
    assert!(moment(&end) <= now() + time::Duration::hours(8));

    let why = create(&console, "lasting", "admin", json!({"expires_in": "365d"}))
        .refused(403, "forbidden");
    assert!(
        why.contains(end.as_str().unwrap()) && why.contains("countersign auth credential create"),
        "{why}"
    );
    let brief = create(&console, "brief", "admin", json!({"expires_in": "1h"})).expect(201);
    assert!(moment(&brief["expires_at"]) < moment(&end));

    let child = create(&console, "child", "admin", json!({})).expect(201);
    let grandchild = create(
        &holder(&daemon, &child),
        "grandchild",
        "admin",
        json!({"expires_in": "365d"}),
    )
    .expect(201);
    let later_console = browser(&holder(&daemon, &grandchild));
    let great_grandchild =
        create(&later_console, "great-grandchild", "admin", json!({})).expect(201);
    let rotated = rotate(&console, "child").expect(201);
    for issued in [child, grandchild, great_grandchild, rotated] {
        assert_eq!(issued["expires_at"], end, "{}", issued["name"]);
        assert_eq!(end_of(&holder(&daemon, &issued)), end);
    }

    let invitation =
        create(&console, "machine", "admin", json!({"kind": "machine_key"})).expect(201);
    machines::enrol(
        &daemon,
        invitation["key_value"].as_str().unwrap(),
        &machines::new_key(),
    )
    .expect(201);
    assert_eq!(
        daemon.get(&format!("{CREDENTIALS}/machine")).expect(200)["expires_at"],
        end
    );
}

#[test]
fn the_session_of_a_token_that_was_rotated_makes_nothing_that_outlives_the_overlap() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let console = browser(&daemon);
    rotate(&daemon, "helpdesk").expect(201);
    let issued = create(&console, "child", "admin", json!({})).expect(201);
    assert!(moment(&issued["expires_at"]) <= now() + time::Duration::hours(1));
}

#[test]
fn neither_a_console_session_nor_its_credential_widens_or_rotates_a_lasting_one() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let everything = daemon.get(ME).expect(200)["permissions"].clone();
    put(
        &daemon,
        "roles/everything",
        json!({"permissions": everything}),
    )
    .expect(200);
    put(
        &daemon,
        "roles/reader",
        json!({"permissions": ["request.read"]}),
    )
    .expect(200);
    let limits = json!({"calls_per_minute": 600, "requests_per_day": 5});
    create(&daemon, "lasting", "reader", json!({"limits": limits})).expect(201);
    create(&daemon, "nearly-admin", "everything", json!({})).expect(201);
    create(&daemon, "machine", "viewer", json!({"kind": "machine_key"})).expect(201);

    let console = browser(&daemon);
    let child = holder(
        &daemon,
        &create(&console, "child", "admin", json!({})).expect(201),
    );
    let logged = daemon.log().len();
    for (caller, cause) in [
        (&console, "outlives this console session"),
        (&child, "outlives your credential"),
    ] {
        for reply in [
            rotate(caller, "helpdesk"),
            rotate(caller, "lasting"),
            rotate(caller, "machine"),
            put(
                caller,
                "credentials/lasting/grants",
                json!({"grants": [{"role": "portal"}]}),
            ),
            put(
                caller,
                "credentials/nearly-admin/grants",
                json!({"grants": [{"role": "admin"}]}),
            ),
            put(
                caller,
                "roles/reader",
                json!({"permissions": ["request.read", "auth.manage"]}),
            ),
            put(
                caller,
                "credentials/lasting/limits",
                json!({"calls_per_minute": 601, "requests_per_day": 5}),
            ),
            put(
                caller,
                "credentials/lasting/limits",
                json!({"calls_per_minute": 1}),
            ),
        ] {
            let why = reply.refused(403, "forbidden");
            assert!(why.contains(cause), "{why}");
        }
    }
    assert_eq!(daemon.log().len(), logged);
}

#[test]
fn a_console_session_narrows_and_revokes_a_lasting_credential() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    put(
        &daemon,
        "roles/asker",
        json!({"permissions": ["request.create", "request.read", "audit.read"]}),
    )
    .expect(200);
    let lasting = holder(
        &daemon,
        &create(&daemon, "lasting", "asker", json!({})).expect(201),
    );
    lasting.ask("open_ticket");

    let console = browser(&daemon);
    put(
        &console,
        "roles/asker",
        json!({"permissions": ["request.create", "request.read"]}),
    )
    .expect(200);
    put(
        &console,
        "credentials/lasting/limits",
        json!({"requests_per_day": 5}),
    )
    .expect(200);
    console
        .send("POST", &format!("{CREDENTIALS}/lasting/scope-down"), "")
        .expect(200);
    let me = lasting.get(ME).expect(200);
    assert_eq!(me["permissions"], json!(["request.create"]));
    assert_eq!(me["expires_at"], Value::Null);
    console
        .send("DELETE", &format!("{CREDENTIALS}/lasting"), "")
        .expect(200);
    lasting.get(ME).refused(401, "unauthenticated");
}
