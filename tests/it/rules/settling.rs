//! Settling a request ends its retries, so it takes somebody who had a say in it.

use super::*;

#[test]
fn only_whoever_could_have_signed_or_a_credential_settles() {
    let tenant = Tenant::new();
    let receiver = Receiver::start();
    receiver.answer(Answer::Status(500));
    let keys = receiver.keys(&tenant);
    tenant.configure(&format!(
        "actions:\n  remote_wipe: {{{keys}}}\n  rotate_keys: {{{keys}}}\n"
    ));
    let daemon = tenant.start();
    let in_trouble = |request: Value| {
        wait_until("trouble", || daemon.show(&request)["trouble"].is_object());
        request
    };
    let wipe = || {
        let asked = daemon.post(
            "/v1/requests",
            &json!({"operation": "remote_wipe", "params": {"device": "LT-42"}}),
        );
        in_trouble(approve(&daemon, &asked.expect(201), &[&tenant.john]))
    };
    let request = wipe();
    for bystander in [&tenant.anne, &tenant.operator] {
        for outcome in ["failed", "applied"] {
            let why = daemon
                .sign_in(bystander)
                .report(&request, outcome, "")
                .refused(403, "role_not_allowed");
            assert!(why.contains("can settle it"), "{why}");
        }
    }
    assert_eq!(daemon.show(&request)["state"], "claimed");
    daemon
        .sign_in(&tenant.marie)
        .report(&request, "failed", "")
        .expect(200);
    daemon.report(&wipe(), "failed", "").expect(200);

    let cosigned = daemon
        .cosign(
            &daemon.ask_and_approve("rotate_keys", &[&tenant.marie]),
            &tenant.operator,
        )
        .expect(200);
    daemon
        .sign_in(&tenant.operator)
        .report(&in_trouble(cosigned), "failed", "")
        .expect(200);
}
