//! Times, filters and values, on the command line and in the API.

use serde_json::{Value, json};
use time::format_description::well_known::Rfc3339;

use super::assert_says;
use crate::harness::*;

pub fn verify(tenant: &Tenant, receipt: &Value) -> Ran {
    tenant.write("receipt.json", receipt.to_string());
    run(&mut tenant.cli(&[
        "receipt",
        "verify",
        "receipt.json",
        "--policy",
        "policies",
        "--tenant",
        TENANT,
    ]))
}

#[test]
fn filters_that_nothing_can_match_are_refused() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    for (since, until, remedy) in [
        ("2027-01-31", "2027-01-31", "give 2027-02-01"),
        ("2027-02-01", "2027-01-31", "swap them"),
    ] {
        for command in ["list", "export"] {
            let mut command = daemon.cli(&["audit", command, "--since", since, "--until", until]);
            let message = run(command.args(tenant.marie.flags())).exits(2).stderr;
            assert_says(&message, "`--until`");
            assert_says(&message, remedy);
        }
        for path in ["/v1/audit", "/v1/audit/export"] {
            let reply = daemon.get(&format!("{path}?since={since}&until={until}"));
            assert_says(&reply.refused(400, "invalid_request"), remedy);
        }
    }
    for path in [
        "/v1/audit?admin=",
        "/v1/audit?request=",
        "/v1/requests?operation=",
    ] {
        assert_says(
            &daemon.get(path).refused(400, "invalid_request"),
            "is empty",
        );
    }
}

#[test]
fn filters_are_read_as_they_are_typed() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask("open_ticket");
    let created = moment(&daemon.history(&request)[0]["time"]);
    let in_paris = created.to_offset(time::UtcOffset::from_hms(1, 0, 0).unwrap());
    let unescaped = in_paris.format(&Rfc3339).unwrap();
    let shouted = id(&request).to_uppercase();
    let count = |filter: &str| {
        let page = daemon.get(&format!("/v1/audit?request={shouted}&{filter}={unescaped}"));
        page.expect(200)["entries"].as_array().unwrap().len()
    };
    assert_eq!([count("since"), count("until")], [1, 0]);

    let list = |since| {
        let mut command = daemon.cli(&["audit", "list", "--json", "--since", since]);
        run(command.args(tenant.marie.flags()))
    };
    assert_says(
        &list("2020-01-31 09:00 +0100").exits(0).stdout,
        id(&request),
    );
    assert_says(&list("2020-01-31 09:00").exits(2).stderr, "no time zone");
}

#[test]
fn a_text_may_start_with_a_hyphen_but_swallows_no_flag() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let ask = |words: &[&str]| {
        let mut command = daemon.cli(&["request", "remote_wipe", "device=LT-42", "--json"]);
        run(command.args(tenant.john.flags()).args(words))
    };
    for reason in [
        "- left on a train",
        "-20% battery",
        "--force did not help",
        "-> ticket=7",
    ] {
        let request = ask(&["--reason", reason]).exits(0).json();
        assert_eq!(request["action"]["reason"], reason);
    }
    for forgotten in [
        &["--reason", "--wait"][..],
        &["--reason", "-y"],
        &["--reason", "--", "true"],
    ] {
        assert_says(&ask(forgotten).exits(2).stderr, "--reason");
    }
    let echoed = ask(&["--yes", "--", "printf", "%s|", "--reason", "- as typed"]);
    assert_says(&echoed.exits(0).stdout, "--reason|- as typed|");
}

#[test]
fn null_in_a_body_is_a_field_left_out_but_not_in_a_receipt() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let ask = |body| daemon.post("/v1/requests", &body);
    let plain = ask(json!({"operation": "open_ticket", "params": {}})).expect(201);
    let request =
        ask(json!({"operation": "open_ticket", "params": null, "reason": null})).expect(201);
    assert_eq!(request["action"], plain["action"]);
    assert_eq!(
        request["challenge"]["digest"].as_str().unwrap(),
        plain["challenge"]["digest"]
    );

    let inner = ask(json!({"operation": "open_ticket", "params": {"a": null}, "reason": null}));
    assert_eq!(inner.expect(201)["action"]["params"], json!({"a": null}));
    ask(json!({"operation": null})).refused(400, "invalid_request");
    ask(json!({"operation": "open_ticket", "parms": null})).refused(400, "invalid_request");
    let repeated = r#"{"operation": "open_ticket", "params": {"a": 1}, "params": null}"#;
    daemon
        .send("POST", "/v1/requests", repeated)
        .refused(400, "invalid_request");

    daemon.approve(&request, &tenant.john).expect(200);
    let mut receipt = daemon.claim(&request).expect(200);
    let result = format!("/v1/requests/{}/result", id(&request));
    daemon
        .post(&result, &json!({"outcome": "applied", "detail": null}))
        .expect(200);
    verify(&tenant, &receipt).exits(0);
    receipt["action"]["params"] = Value::Null;
    verify(&tenant, &receipt).exits(1);
}
