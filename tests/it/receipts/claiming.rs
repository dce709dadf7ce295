//! The command line checks the receipt that it claims.

use super::*;
use crate::cli::lying_broker::Liar;

#[test]
fn a_receipt_without_its_quorum_runs_nothing() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let liar = Liar::start(&daemon, |exchange| {
        if exchange.path.ends_with("/claim") {
            exchange.answer["approval"]["signatures"]
                .as_array_mut()
                .unwrap()
                .pop();
        }
    });
    let ran = liar
        .serve(
            &tenant,
            &["request", "open_ticket", "--yes", "--", "touch", "ran"],
        )
        .exits(1);
    assert!(
        ran.stderr.contains("lacks the signature") && !tenant.path("ran").exists(),
        "{ran:?}"
    );
    let request = daemon
        .sign_in(&tenant.john)
        .ask_and_approve("any_two", &[&tenant.marie, &tenant.anne]);
    refused(
        liar.serve(&tenant, &["claim", id(&request)]),
        "lacks the signature",
    );
}

#[test]
fn a_cosign_under_a_later_policy_is_good() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("rotate_keys", &[&tenant.marie]);
    let next = Ca::root("Next Operators");
    tenant.write("policies/operator-ca.pem", next.pem());
    let pending = daemon.send("POST", "/v1/policy/reload", "").expect(202);
    let change = daemon.show(&json!({"id": pending["pending"]["request"]}));
    daemon.approve(&change, &tenant.marie).expect(200);
    daemon.approve(&change, &tenant.john).expect(200);
    assert_eq!(
        daemon.cosign(&change, &tenant.operator).expect(200)["state"],
        "applied"
    );
    daemon
        .cosign(
            &request,
            &tenant.issue(&next, leaf("Omar Haddad", "operator", "provider")),
        )
        .expect(200);
    let receipt = run(daemon
        .cli(&["claim", id(&request)])
        .env("COUNTERSIGN_TOKEN", &daemon.token))
    .exits(0)
    .json();
    assert_eq!(receipt["action"], request["action"]);
}

#[test]
fn a_clock_a_little_behind_the_brokers_is_borne() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    for (ahead, code) in [(Duration::seconds(45), 0), (Duration::HOUR, 1)] {
        let request = daemon
            .sign_in(&tenant.john)
            .ask_and_approve("open_ticket", &[&tenant.john]);
        let mut later = request.clone();
        for field in ["issued_at", "expires_at"] {
            later["challenge"][field] = (moment(&request["challenge"][field]) + ahead)
                .format(&Rfc3339)
                .unwrap()
                .into();
        }
        let approval = envelope(&later, "approve", &[&tenant.john]);
        let liar = Liar::start(&daemon, move |exchange| {
            match exchange.path.rsplit('/').next() {
                Some("claim") => exchange.answer["approval"] = approval.clone(),
                Some(last) if last == id(&later) => exchange.answer = later.clone(),
                _ => {}
            }
        });
        let ran = liar.serve(&tenant, &["claim", id(&request)]).exits(code);
        assert_eq!(ran.stderr.contains("check the clock"), code == 1, "{ran:?}");
    }
}
