//! Edits of one credential that are made at the same time lose nothing.

use serde_json::{Value, json};

use super::{put, put_role, with_role};
use crate::harness::*;

const VIEWER: &str = "/v1/auth/credentials/viewer";

fn tag(reply: &Reply) -> String {
    assert_eq!(reply.status, 200, "{}", reply.text);
    reply.headers["etag"].to_str().unwrap().into()
}

fn roles(api: &Api) -> Vec<String> {
    let grants = api.get(VIEWER).expect(200)["grants"]
        .as_array()
        .unwrap()
        .clone();
    grants
        .iter()
        .map(|grant| grant["role"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_put_whose_tag_is_out_of_date_changes_nothing() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let viewer = with_role(&daemon, "viewer");
    let only = |role: &str| json!({"grants": [{"role": role}]});
    let put_if = |tag: &str, part: &str, body: Value| {
        put(
            &daemon.with_header("if-match", tag),
            &format!("{VIEWER}/{part}"),
            body,
        )
    };

    let first = tag(&daemon.get(VIEWER));
    // Using a credential is no change to it.
    viewer.get("/v1/requests").expect(200);
    let second = tag(&put_if(&first, "grants", only("auditor")));
    assert_eq!(tag(&daemon.get(VIEWER)), second);

    let logged = daemon.log().len();
    for stale in [first.as_str(), "\"\"", "nonsense"] {
        put_if(stale, "grants", only("portal")).refused(412, "precondition_failed");
        put_if(stale, "limits", json!({"requests_per_day": 1})).refused(412, "precondition_failed");
    }
    assert_eq!(daemon.log().len(), logged);
    assert_eq!(roles(&daemon), ["auditor"]);

    put_if(
        &format!("{first}, W/{second}"),
        "limits",
        json!({"requests_per_day": 1}),
    )
    .expect(200);
    put_if(&second, "grants", only("portal")).refused(412, "precondition_failed");
    put_if("*", "grants", only("portal")).expect(200);
    put(&daemon, &format!("{VIEWER}/grants"), only("monitor")).expect(200);
    assert_eq!(roles(&daemon), ["monitor"]);
}

#[test]
fn commands_that_grant_ungrant_and_limit_at_once_all_take_effect() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let names = |prefix: &str| {
        (0..6)
            .map(|number| format!("{prefix}-{number}"))
            .collect::<Vec<_>>()
    };
    for role in [names("old"), names("new")].concat() {
        put_role(&daemon, &role, json!(["request.read"])).expect(200);
    }
    with_role(&daemon, "viewer");
    let grants: Vec<Value> = names("old")
        .iter()
        .map(|role| json!({"role": role}))
        .collect();
    put(
        &daemon,
        &format!("{VIEWER}/grants"),
        json!({"grants": grants}),
    )
    .expect(200);

    let mut lines = vec![
        "auth credential limit viewer --calls-per-minute 600".to_owned(),
        "auth credential limit viewer --requests-per-day 50".to_owned(),
    ];
    lines.extend(
        names("new")
            .iter()
            .map(|role| format!("auth grant viewer {role}")),
    );
    lines.extend(
        names("old")
            .iter()
            .map(|role| format!("auth ungrant viewer {role}")),
    );
    race(lines.len(), |index| {
        let words: Vec<&str> = lines[index].split(' ').collect();
        run(daemon.cli(&words).env("COUNTERSIGN_TOKEN", &daemon.token)).exits(0)
    });

    assert_eq!(roles(&daemon), names("new"));
    assert_eq!(
        daemon.get(VIEWER).expect(200)["limits"],
        json!({"calls_per_minute": 600, "requests_per_day": 50})
    );
}
