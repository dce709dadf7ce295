//! Who may call.

mod routes;
mod stolen;

use serde_json::json;

use crate::harness::*;

fn bootstrap(api: &Api, token: &str) -> Reply {
    api.anonymous().post(
        "/v1/auth/bootstrap",
        &json!({"token": token, "actor_name": "first"}),
    )
}

#[test]
fn bootstrap_works_once_even_in_a_race() {
    let tenant = Tenant::new();
    let mut daemon = Daemon::start(&tenant, &[]);
    bootstrap(&daemon, "a guess").refused(401, "unauthenticated");
    let (mut won, lost): (Vec<_>, Vec<_>) = race(8, |_| bootstrap(&daemon, BOOTSTRAP_TOKEN))
        .into_iter()
        .partition(|reply| reply.status == 201);
    assert_eq!(won.len(), 1);
    for reply in lost {
        reply.refused(410, "bootstrap_used");
    }
    daemon.restart();
    bootstrap(&daemon, BOOTSTRAP_TOKEN).refused(410, "bootstrap_used");
    let me = daemon
        .with_token(won.remove(0).json["key_value"].as_str().unwrap())
        .get("/v1/auth/me")
        .expect(200);
    assert_eq!(
        json!([me["name"], me["kind"], me["tenant"]]),
        json!(["first", "credential", TENANT])
    );
}

#[test]
fn an_empty_bootstrap_token_opens_nothing() {
    let tenant = Tenant::new();
    let daemon = Daemon::start(&tenant, &[("COUNTERSIGN_BOOTSTRAP_TOKEN", "")]);
    let reply = bootstrap(&daemon, "");
    assert!((400..500).contains(&reply.status), "{}", reply.text);
}

#[test]
fn no_secret_is_stored_or_logged() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let session = daemon.sign_in(&tenant.john);
    session.ask("open_ticket");
    let mut written = daemon.text("/v1/audit/export");
    daemon.kill();
    written += &daemon.stderr();
    let mut stored = String::new();
    for file in std::fs::read_dir(tenant.path("data")).unwrap() {
        stored += &String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap());
    }
    assert!(
        stored.contains("helpdesk"),
        "the search must be able to see what is stored"
    );
    for secret in [BOOTSTRAP_TOKEN, &daemon.token, &session.token] {
        let tail = &secret[secret.len() - 20..];
        assert!(!stored.contains(tail) && !written.contains(tail));
    }
}

#[test]
fn a_key_and_its_certificate_are_enough_to_sign_in() {
    let tenant = Tenant::new();
    let mut daemon = Daemon::start(&tenant, &[]);
    let john = daemon.sign_in(&tenant.john).token;
    let operator = daemon.sign_in(&tenant.operator).token;
    daemon.restart();
    let me = daemon.with_token(&john).get("/v1/auth/me").expect(200);
    assert_eq!(
        json!([me["name"], me["kind"], me["roles"]]),
        json!(["John Doe", "admin", ["sysadmin"]])
    );
    assert!((1..=24).contains(&(moment(&me["expires_at"]) - now()).whole_hours()));
    assert_eq!(
        daemon.with_token(&operator).get("/v1/auth/me").expect(200)["kind"],
        "operator"
    );
    let stranger = daemon.sign_in_body(&tenant.admin("Mallory", "founder"));
    daemon
        .post("/v1/auth/session", &stranger)
        .refused(403, "not_on_roster");
}

#[test]
fn a_sign_in_challenge_is_used_once_and_cannot_be_made_up() {
    let tenant = Tenant::new();
    let mut daemon = Daemon::start(&tenant, &[]);
    let body = daemon.sign_in_body(&tenant.john);
    let mut statuses = race(6, |_| daemon.post("/v1/auth/session", &body).status);
    statuses.sort();
    assert_eq!(statuses, [201, 401, 401, 401, 401, 401]);
    daemon.restart();
    daemon
        .post("/v1/auth/session", &body)
        .refused(401, "unauthenticated");

    for (field, value) in [
        ("nonce", "A".repeat(43)),
        ("expires_at", "2999-01-01T00:00:00Z".into()),
    ] {
        let mut body = daemon.sign_in_body(&tenant.john);
        body["challenge"][field] = value.into();
        body["signature"] = base64(
            tenant
                .john
                .sign(&pae(SIGN_IN_TYPE, &canonical(&body["challenge"]))),
        )
        .into();
        daemon
            .post("/v1/auth/session", &body)
            .refused(401, "unauthenticated");
    }
    let mut body = daemon.sign_in_body(&tenant.john);
    body["certificate"] = tenant.marie.certificate.as_str().into();
    daemon
        .post("/v1/auth/session", &body)
        .refused(403, "bad_signature");
}

#[test]
fn neither_a_session_nor_its_signature_is_an_approval() {
    let tenant = Tenant::new();
    let daemon = Daemon::start(&tenant, &[]);
    let marie = daemon.sign_in(&tenant.marie);
    let request = marie.ask("open_ticket");
    marie.claim(&request).refused(409, "wrong_state");
    let mut statement = request["challenge"].clone();
    statement["decision"] = "approve".into();
    let under_the_sign_in_type = base64(
        tenant
            .marie
            .sign(&pae(SIGN_IN_TYPE, &canonical(&statement))),
    );
    for signature in [
        daemon.sign_in_body(&tenant.marie)["signature"].clone(),
        under_the_sign_in_type.into(),
    ] {
        let body = json!({"decision": "approve", "certificate": tenant.marie.certificate, "signature": signature});
        marie.submit(&request, &body).refused(403, "bad_signature");
    }
}

#[test]
fn a_session_claims_only_what_it_asked_for_and_only_the_claimant_reports() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let anne = daemon.sign_in(&tenant.anne);
    let john = daemon.sign_in(&tenant.john);
    let request = anne.ask("open_ticket");
    john.approve(&request, &tenant.marie).expect(200);
    john.claim(&request).refused(403, "forbidden");
    anne.claim(&request).expect(200);
    john.report(&request, "failed", "")
        .refused(403, "forbidden");
    daemon
        .report(&request, "failed", "")
        .refused(403, "forbidden");
    anne.report(&request, "applied", "").expect(200);
}
