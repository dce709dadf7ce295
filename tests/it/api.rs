//! The routes' errors, limits, retries and pages.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn bad_bodies_get_their_own_codes_and_open_nothing() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    for (body, status, code, hint) in [
        ("{", 400, "invalid_request", ""),
        ("{}", 400, "invalid_request", "operation"),
        (
            r#"{"operation": "open_ticket", "parms": {}}"#,
            400,
            "invalid_request",
            "parms",
        ),
        (
            r#"{"operation": "open_ticket", "params": {"a": 1, "a": 2}}"#,
            400,
            "invalid_request",
            "",
        ),
        (
            r#"{"operation": "open_ticket", "params": {"n": 9007199254740993}}"#,
            400,
            "invalid_request",
            "",
        ),
        (
            r#"{"operation": "remote_wip"}"#,
            422,
            "unknown_operation",
            "remote_wipe",
        ),
        (
            r#"{"operation": "remote_wipe"}"#,
            422,
            "invalid_params",
            "device",
        ),
        (
            r#"{"operation": "remote_wipe", "params": {"device": "a", "all": true}}"#,
            422,
            "invalid_params",
            "all",
        ),
        (
            r#"{"operation": "change_policy"}"#,
            422,
            "invalid_params",
            "policy",
        ),
    ] {
        let detail = daemon
            .send("POST", "/v1/requests", body)
            .refused(status, code);
        assert!(detail.contains(hint), "{body}: {detail}");
    }
    assert_eq!(
        daemon.get("/v1/requests").expect(200)["requests"],
        json!([])
    );

    let request = daemon.ask("open_ticket");
    for (field, value) in [("decision", "deny"), ("signature", "!!")] {
        let mut body = submission(&request, "approve", &tenant.john);
        body[field] = value.into();
        daemon
            .submit(&request, &body)
            .refused(400, "invalid_request");
    }
    daemon
        .report(&request, "perhaps", "")
        .refused(400, "invalid_request");
}

#[test]
fn what_does_not_exist_is_a_problem_too() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let mut ghost = daemon.ask("open_ticket");
    ghost["id"] = "0000000000000000".into();
    daemon
        .get("/v1/requests/0000000000000000")
        .refused(404, "not_found");
    daemon
        .approve(&ghost, &tenant.john)
        .refused(404, "not_found");
    daemon.claim(&ghost).refused(404, "not_found");
    daemon
        .report(&ghost, "applied", "")
        .refused(404, "not_found");
    daemon
        .get(&format!("/v1/policies/{}", digest(b"none")))
        .refused(404, "not_found");
    daemon.get("/v1/nothing").refused(404, "not_found");
    daemon
        .send("DELETE", "/v1/requests", "")
        .refused(405, "method_not_allowed");
}

#[test]
fn limits_hold_at_their_edges() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let ask = |params: Value, reason: usize| {
        let action =
            json!({"operation": "open_ticket", "params": params, "reason": "r".repeat(reason)});
        daemon.post("/v1/requests", &action)
    };
    let sized = |bytes: usize| json!({"a": "x".repeat(bytes - r#"{"a":""}"#.len())});
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!({"a": inner}));
    ask(sized(65_536), 16_384).expect(201);
    ask(sized(65_537), 0).refused(413, "too_large");
    ask(json!({}), 16_385).refused(413, "too_large");
    let deepest = ask(nested(32), 0).expect(201);
    assert_eq!(daemon.show(&deepest)["action"]["params"], nested(32));
    ask(nested(33), 0).refused(422, "invalid_params");

    let padded = |bytes: usize| {
        let mut body = br#"{"operation": "open_ticket"}"#.to_vec();
        body.resize(bytes, b' ');
        daemon.send("POST", "/v1/requests", body)
    };
    padded(1 << 20).expect(201);
    padded((1 << 20) + 1).refused(413, "too_large");
}

#[test]
fn an_idempotency_key_opens_one_request() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let ask = |api: &Api, operation: &str| {
        api.with_header("Idempotency-Key", "ticket-7")
            .post("/v1/requests", &json!({"operation": operation}))
    };
    let answers = race(8, |_| ask(&daemon, "open_ticket").expect(201));
    assert!(
        answers
            .iter()
            .all(|answer| answer["id"] == answers[0]["id"])
    );
    daemon.restart();
    assert_eq!(
        ask(&daemon, "open_ticket").expect(201)["id"],
        answers[0]["id"]
    );
    ask(&daemon, "add_admin").refused(422, "idempotency_key_reused");
    assert_eq!(daemon.events(&answers[0]), ["request.created"]);
    assert_ne!(
        ask(&daemon.sign_in(&tenant.john), "open_ticket").expect(201)["id"],
        answers[0]["id"]
    );
}

#[test]
fn a_claim_can_be_repeated_under_its_own_key_alone() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let request = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let first = daemon
        .with_header("Idempotency-Key", "a")
        .claim(&request)
        .expect(200);
    daemon.restart();
    let again = daemon
        .with_header("Idempotency-Key", "a")
        .claim(&request)
        .expect(200);
    assert_eq!(
        (&again["approval"], &again["log"]["entry"]),
        (&first["approval"], &first["log"]["entry"])
    );
    daemon
        .with_header("Idempotency-Key", "b")
        .claim(&request)
        .refused(409, "already_claimed");
    daemon.claim(&request).refused(409, "already_claimed");
    assert_eq!(
        daemon
            .events(&request)
            .iter()
            .filter(|event| *event == "request.claimed")
            .count(),
        1
    );
}

/// Follows `next` through pages of two.
fn all_pages(api: &Api, path: &str, list: &str) -> Vec<Value> {
    let mut items = Vec::new();
    let mut cursor = String::new();
    loop {
        let page = api.get(&format!("{path}&limit=2{cursor}")).expect(200);
        let found = page[list].as_array().unwrap();
        assert!(found.len() <= 2 && items.len() < 100);
        items.extend(found.iter().cloned());
        match page["next"].as_u64() {
            Some(next) => cursor = format!("&cursor={next}"),
            None => return items,
        }
    }
}

#[test]
fn requests_are_filtered_and_paged_newest_first() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let claimed = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    daemon.claim(&claimed).expect(200);
    let approved = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let [a, b, c] = [(); 3].map(|()| daemon.ask("add_admin"));
    for (query, expected) in [
        ("state=live", vec![&c, &b, &a, &approved]),
        ("state=claimed,approved", vec![&approved, &claimed]),
        ("operation=add_admin", vec![&c, &b, &a]),
        ("operation=add_admin&state=approved", vec![]),
        (&format!("prefix={}", &id(&b)[..8]), vec![&b]),
    ] {
        let found = all_pages(&daemon, &format!("/v1/requests?{query}"), "requests");
        assert_eq!(
            found.iter().map(id).collect::<Vec<_>>(),
            Vec::from_iter(expected.into_iter().map(id)),
            "{query}"
        );
    }
    for query in [
        "state=nonsense",
        "limit=0",
        "limit=1001",
        "cursor=x",
        "stat=live",
    ] {
        daemon
            .get(&format!("/v1/requests?{query}"))
            .refused(400, "invalid_request");
    }
}

#[test]
fn the_log_is_filtered_and_paged() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    daemon.ask_and_approve("open_ticket", &[&tenant.john]);
    let log = daemon.log();
    let found = |query: &str| all_pages(&daemon, &format!("/v1/audit?{query}"), "entries");
    assert_eq!(found("order=asc"), log);
    assert_eq!(
        found("order=desc"),
        log.iter().rev().cloned().collect::<Vec<_>>()
    );
    let middle = &log[4]["time"];
    type Filter<'a> = &'a dyn Fn(&Value) -> bool;
    let cases: [(&str, Filter<'_>); 6] = [
        ("category=auth", &|entry| entry["category"] == "auth"),
        ("operation=open_ticket", &|entry| {
            entry["operation"] == "open_ticket"
        }),
        ("admin=JOHN%20doe", &|entry| entry["admin"] == "John Doe"),
        (&format!("request={}", id(&request)), &|entry| {
            entry["request"] == request["id"]
        }),
        (&format!("since={}", middle.as_str().unwrap()), &|entry| {
            moment(&entry["time"]) >= moment(middle)
        }),
        (&format!("until={}", middle.as_str().unwrap()), &|entry| {
            moment(&entry["time"]) < moment(middle)
        }),
    ];
    for (query, matches) in cases {
        let expected: Vec<Value> = log.iter().filter(|entry| matches(entry)).cloned().collect();
        assert!(
            !expected.is_empty() && expected.len() < log.len(),
            "{query} tells nothing apart"
        );
        assert_eq!(found(query), expected, "{query}");
    }
    daemon
        .get("/v1/audit?category=nonsense")
        .refused(400, "invalid_request");
}

#[test]
fn the_policy_in_force_hashes_to_its_digest() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let status = daemon.get("/v1/policy").expect(200);
    assert!(status["pending"].is_null());
    let name = status["digest"].as_str().unwrap();
    assert_eq!(
        digest(&canonical(
            &daemon.get(&format!("/v1/policies/{name}")).expect(200)
        )),
        name
    );
}
