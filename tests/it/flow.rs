//! A request's life, from the question to the result.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn two_people_approve_and_the_caller_claims_and_reports() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let action = json!({"operation": "add_admin", "params": {"name": "Zoë", "level": 3}, "reason": "new hire"});
    let request = daemon.post("/v1/requests", &action).expect(201);
    let challenge = &request["challenge"];
    assert_eq!(
        (&request["state"], &request["action"]),
        (&json!("collecting"), &action)
    );
    assert_eq!(challenge["digest"], digest(&canonical(&action)));
    assert_eq!(
        challenge["policy"],
        daemon.get("/v1/policy").expect(200)["digest"]
    );
    assert_eq!(
        (&challenge["tenant"], &challenge["request"]),
        (&json!(TENANT), &request["id"])
    );
    assert_eq!(challenge["roles"], json!(["founder", "sysadmin"]));
    assert_eq!(challenge["nonce"].as_str().unwrap().len(), 43);
    assert_eq!(
        (moment(&challenge["expires_at"]) - moment(&challenge["issued_at"])).whole_seconds(),
        300
    );

    let half = daemon.approve(&request, &tenant.john).expect(200);
    assert_eq!(
        (&half["state"], &half["needed"]["roles"]),
        (&json!("collecting"), &json!(["founder"]))
    );
    assert!(
        daemon
            .claim(&request)
            .refused(409, "wrong_state")
            .contains("founder")
    );
    assert_eq!(
        daemon.approve(&request, &tenant.marie).expect(200)["state"],
        "approved"
    );
    daemon
        .report(&request, "applied", "")
        .refused(409, "wrong_state");

    let receipt = daemon.claim(&request).expect(200);
    assert_eq!(receipt["action"], action);
    assert_signed_by(
        &receipt["approval"],
        &signed_bytes(&request, "approve"),
        &[&tenant.john, &tenant.marie],
    );
    assert_eq!(receipt["certificates"].as_array().unwrap().len(), 2);
    assert_eq!(
        daemon.report(&request, "applied", "done").expect(200)["state"],
        "applied"
    );
    daemon
        .report(&request, "failed", "")
        .refused(409, "wrong_state");

    let signature = "signature.accepted";
    let expected = [
        "request.created",
        signature,
        signature,
        "request.approved",
        "request.claimed",
        "request.applied",
    ];
    assert_eq!(daemon.events(&request), expected);
    let johns = &daemon.history(&request)[1];
    assert_eq!(
        json!([
            johns["admin"],
            johns["role"],
            johns["serial"],
            johns["operation"],
            johns["actor"]
        ]),
        json!(["John Doe", "sysadmin", 1002, "add_admin", "helpdesk"])
    );
}

fn assert_signed_by(envelope: &Value, bytes: &[u8], people: &[&Person]) {
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
    let payload = unbase64(envelope["payload"].as_str().unwrap());
    assert_eq!(
        pae(envelope["payloadType"].as_str().unwrap(), &payload),
        bytes
    );
    let signatures = envelope["signatures"].as_array().unwrap();
    assert_eq!(signatures.len(), people.len());
    for (signature, person) in signatures.iter().zip(people) {
        assert_eq!(signature["keyid"], person.pin());
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, person.key.public_key_raw());
        key.verify(bytes, &unbase64(signature["sig"].as_str().unwrap()))
            .unwrap();
    }
}

#[test]
fn an_operator_cosigns_after_the_quorum_and_fills_no_seat() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask("rotate_keys");
    daemon
        .cosign(&request, &tenant.operator)
        .refused(409, "wrong_state");
    daemon
        .approve(&request, &tenant.operator)
        .refused(403, "role_not_allowed");
    assert_eq!(
        daemon.approve(&request, &tenant.marie).expect(200)["state"],
        "scheduled"
    );
    daemon.claim(&request).refused(409, "wrong_state");
    daemon
        .cosign(&request, &tenant.john)
        .refused(403, "role_not_allowed");
    daemon
        .cosign(&request, &tenant.admin("Mallory", "operator"))
        .refused(403, "untrusted_certificate");
    assert_eq!(
        daemon.cosign(&request, &tenant.operator).expect(200)["state"],
        "approved"
    );
    let receipt = daemon.claim(&request).expect(200);
    assert_signed_by(
        &receipt["cosign"],
        &signed_bytes(&request, "cosign"),
        &[&tenant.operator],
    );
    assert_eq!(
        daemon.report(&request, "failed", "no disk").expect(200)["state"],
        "failed"
    );
}

#[test]
fn a_cosign_does_not_shorten_the_delay_and_a_cancel_ends_it() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("tenant_delete", &[&tenant.marie, &tenant.john]);
    assert_eq!(
        (moment(&request["release_at"]) - moment(&request["quorum_at"])).whole_days(),
        14
    );
    assert_eq!(
        daemon.cosign(&request, &tenant.operator).expect(200)["state"],
        "scheduled"
    );
    daemon.claim(&request).refused(409, "wrong_state");
    daemon
        .cancel(&request, &tenant.anne)
        .refused(403, "role_not_allowed");
    assert_eq!(
        daemon.cancel(&request, &tenant.john).expect(200)["state"],
        "cancelled"
    );
    daemon.claim(&request).refused(409, "wrong_state");
}

#[test]
fn without_a_delay_a_cancel_is_taken_only_before_the_quorum() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let early = daemon.ask_and_approve("add_admin", &[&tenant.john]);
    assert_eq!(
        daemon.cancel(&early, &tenant.marie).expect(200)["state"],
        "cancelled"
    );
    daemon
        .approve(&early, &tenant.marie)
        .refused(409, "wrong_state");
    let late = daemon.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    daemon
        .cancel(&late, &tenant.marie)
        .refused(409, "wrong_state");
}

#[test]
fn deadlines_hold_across_a_restart() {
    let tenant = Tenant::with_operations(&[
        "brief: {sensitivity: low, sigs_required: 1, role: any, window: 4s}",
        "delayed: {sensitivity: low, sigs_required: 1, role: any, delay: 4s}",
        "perishable: {sensitivity: low, sigs_required: 1, role: any, valid_for: 4s}",
    ]);
    let mut daemon = tenant.start();
    let long = daemon.ask_and_approve("tenant_delete", &[&tenant.marie, &tenant.john]);
    let brief = daemon.ask("brief");
    let delayed = daemon.ask_and_approve("delayed", &[&tenant.anne]);
    let perishable = daemon.ask_and_approve("perishable", &[&tenant.anne]);
    daemon.restart();

    // Only the log is read, so that the timers alone can have moved them.
    for (request, event, due) in [
        (&brief, "request.expired", "deadline"),
        (&delayed, "request.approved", "release_at"),
        (&perishable, "request.expired", "deadline"),
    ] {
        let entry = wait_for(event, || {
            daemon
                .history(request)
                .into_iter()
                .find(|entry| entry["event"] == event)
        });
        assert!(
            moment(&entry["time"]) >= moment(&request[due]),
            "too early: {entry}"
        );
    }
    daemon
        .approve(&brief, &tenant.anne)
        .refused(409, "wrong_state");
    daemon.claim(&perishable).refused(409, "wrong_state");
    daemon.claim(&delayed).expect(200);
    let after = daemon.show(&long);
    assert_eq!(
        (&after["state"], &after["release_at"]),
        (&json!("scheduled"), &long["release_at"])
    );
}

#[test]
fn a_window_that_closes_while_the_daemon_is_down_stays_closed() {
    let tenant = Tenant::with_operations(&[
        "brief: {sensitivity: low, sigs_required: 1, role: any, window: 2s}",
    ]);
    let mut daemon = tenant.start();
    let request = daemon.ask("brief");
    daemon.kill();
    wait_until("the window to close", || {
        now() > moment(&request["deadline"])
    });
    daemon.restart();
    daemon
        .approve(&request, &tenant.anne)
        .refused(409, "wrong_state");
    assert_eq!(daemon.show(&request)["state"], "expired");
}
