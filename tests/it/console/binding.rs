//! A sign-in is bound to the URL that its client called, and only a bound one leads to a passkey.

use serde_json::{Value, json};

use super::passkeys::Authenticator;
use super::{browser, enter, page, set_cookie};
use crate::cli::lying_broker::Liar;
use crate::harness::*;

const PUBLIC: &str = "https://broker.acme.test/countersign";
const SIGN_IN: &str = "/v1/auth/session";

/// Whether a browser may add a passkey, by what it is told and by what happens when it tries.
#[track_caller]
fn can_register(browser: &Api) -> bool {
    let is_offered = browser.get("/v1/console/passkeys").expect(200)["can_register"] == true;
    let begun = browser.send("POST", "/v1/console/passkey-challenge", "");
    assert_eq!(
        begun.status,
        if is_offered { 200 } else { 403 },
        "{}",
        begun.text
    );
    is_offered
}

/// Whether a sign-in that is made for `url` leads to a passkey.
#[track_caller]
fn is_bound(daemon: &Daemon, url: &str, person: &Person) -> bool {
    let is_bound = can_register(&browser(
        &daemon.open_session(&daemon.sign_in_body_for(url, person)),
    ));
    assert_eq!(
        events(daemon, "auth.signed_in").last().unwrap()["data"],
        json!({"url": url, "bound": is_bound})
    );
    is_bound
}

fn events(daemon: &Daemon, event: &str) -> Vec<Value> {
    daemon
        .log()
        .into_iter()
        .filter(|entry| entry["event"] == event)
        .collect()
}

/// The browser that opens the link which `countersign console` printed.
fn opened(daemon: &Daemon, ran: &Ran) -> Api {
    let (_, ticket) = ran.stdout.trim().split_once("/#/enter/").unwrap();
    page(daemon).with_header("cookie", set_cookie(&enter(&page(daemon), ticket)).0)
}

fn with_public_url() -> Tenant {
    let tenant = Tenant::new();
    tenant.configure(&format!(
        "public_url: {PUBLIC}/\nother_urls: ['http://countersign.internal:8750']\n"
    ));
    tenant
}

#[test]
fn a_client_that_names_no_url_signs_in_as_before_and_gets_no_passkey() {
    for tenant in [Tenant::new(), with_public_url()] {
        let daemon = tenant.start();
        let body = daemon.sign_in_body(&tenant.marie);
        // Release 0.1 refuses a challenge with any other field.
        let fields: Vec<&String> = body["challenge"].as_object().unwrap().keys().collect();
        assert_eq!(fields, ["expires_at", "nonce", "tenant", "v"]);
        let session = daemon.open_session(&body);
        session.ask("open_ticket");
        assert!(!can_register(&browser(&session)));
    }
}

#[test]
fn without_a_public_url_only_the_loopback_address_is_bound() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    assert!(is_bound(&daemon, &daemon.url, &tenant.marie));
    assert!(is_bound(
        &daemon,
        &daemon.url.replace("127.0.0.1", "localhost"),
        &tenant.marie
    ));
    let beside = daemon.url.replace("127.0.0.1", "127.0.0.2");
    for unconfirmed in [
        PUBLIC,
        "http://localhost:1",
        &beside,
        &format!("{}/relay", daemon.url),
    ] {
        assert!(
            !is_bound(&daemon, unconfirmed, &tenant.marie),
            "{unconfirmed}"
        );
    }
}

#[test]
fn with_a_public_url_a_sign_in_for_another_server_is_refused_and_logged() {
    let tenant = with_public_url();
    let mut daemon = tenant.start();
    assert!(is_bound(&daemon, PUBLIC, &tenant.marie));
    assert!(is_bound(
        &daemon,
        "https://Broker.Acme.Test:443/countersign/",
        &tenant.marie
    ));
    assert!(!is_bound(
        &daemon,
        "http://countersign.internal:8750",
        &tenant.marie
    ));
    assert!(!is_bound(&daemon, &daemon.url, &tenant.marie));

    for foreign in [
        "https://relay.example",
        "https://broker.acme.test",
        "https://broker.acme.test.relay.example/countersign",
        "http://broker.acme.test/countersign",
        "http://127.0.0.1:1",
    ] {
        let body = daemon.sign_in_body_for(foreign, &tenant.john);
        let why = daemon
            .anonymous()
            .post(SIGN_IN, &body)
            .refused(401, "unauthenticated");
        assert!(
            why.contains(foreign) && why.contains(PUBLIC) && why.contains("other_urls"),
            "{why}"
        );
        assert_eq!(
            events(&daemon, "auth.refused").last().unwrap()["admin"],
            "John Doe"
        );
    }
    daemon
        .anonymous()
        .post(SIGN_IN, &daemon.sign_in_body_for("broker", &tenant.john))
        .refused(400, "invalid_request");

    // The binding is stored with the session, so a process that did not see the sign-in knows it.
    let bound = daemon.open_session(&daemon.sign_in_body_for(PUBLIC, &tenant.marie));
    let unbound = daemon.open_session(&daemon.sign_in_body(&tenant.marie));
    daemon.restart();
    assert!(can_register(&browser(&daemon.with_token(&bound.token))));
    assert!(!can_register(&browser(&daemon.with_token(&unbound.token))));
}

#[test]
fn the_url_cannot_be_changed_added_or_removed_after_signing() {
    let tenant = with_public_url();
    let daemon = tenant.start();
    let mut changed = daemon.sign_in_body_for("https://relay.example", &tenant.john);
    let mut removed = changed.clone();
    let mut added = daemon.sign_in_body(&tenant.john);
    changed["challenge"]["url"] = PUBLIC.into();
    added["challenge"]["url"] = PUBLIC.into();
    removed["challenge"]
        .as_object_mut()
        .unwrap()
        .remove("url")
        .unwrap();
    for body in [changed, added, removed] {
        daemon
            .anonymous()
            .post(SIGN_IN, &body)
            .refused(403, "bad_signature");
    }
}

#[test]
fn the_command_gets_a_passkey_from_the_broker_and_none_through_a_go_between() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let direct = run(daemon
        .cli(&["console", "--no-open"])
        .args(tenant.john.flags()))
    .exits(0);
    assert!(!direct.stderr.contains("passkey"), "{}", direct.stderr);
    Authenticator::added_by(&opened(&daemon, &direct))
        .sign_in()
        .expect(200);

    let faithful = Liar::start(&daemon, |_| {});
    // This one answers as release 0.1 does.
    let older = Liar::start(&daemon, |exchange| {
        if exchange.path.starts_with("/v1/auth/challenge") {
            exchange.answer.as_object_mut().unwrap().remove("url");
        }
    });
    for go_between in [faithful, older] {
        let ran = go_between
            .serve(&tenant, &["console", "--no-open"])
            .exits(0);
        assert!(
            ran.stderr.contains("cannot add a passkey"),
            "{}",
            ran.stderr
        );
        assert!(!can_register(&opened(&daemon, &ran)));
    }
}

#[test]
fn the_command_gives_a_go_between_no_signature_for_the_brokers_url() {
    let tenant = with_public_url();
    let daemon = tenant.start();
    let posing = Liar::start(&daemon, |exchange| exchange.answer["url"] = PUBLIC.into());
    let ran = posing.serve(&tenant, &["list"]).exits(1);
    assert!(
        ran.stderr.contains("nothing was signed") && !posing.saw(SIGN_IN),
        "{}",
        ran.stderr
    );

    let ran = Liar::start(&daemon, |_| {})
        .serve(&tenant, &["list"])
        .exits(1);
    assert!(ran.stderr.contains(PUBLIC), "{}", ran.stderr);
    assert_eq!(events(&daemon, "auth.signed_in"), Vec::<Value>::new());
}

#[test]
fn other_urls_are_refused_without_a_public_url() {
    let tenant = Tenant::new();
    tenant.configure("other_urls: ['https://broker.acme.test']\n");
    let stderr = Daemon::try_start(&tenant, &[]).err().unwrap();
    assert!(stderr.contains("`public_url`"), "{stderr}");
}
