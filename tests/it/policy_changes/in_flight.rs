//! What a change does to the requests that it meets.

use super::*;

#[test]
fn a_lowered_threshold_revives_no_request() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let short = daemon.ask_and_approve("any_two", &[&tenant.anne]);
    let done = daemon.ask("open_ticket");
    daemon.cancel(&done, &tenant.anne).expect(200);
    change(
        &daemon,
        &tenant,
        &edit(&base(), "2, role: any", "1, role: any"),
    );
    assert_eq!(
        (&daemon.show(&short)["state"], &daemon.show(&done)["state"]),
        (&json!("void"), &json!("cancelled"))
    );
    daemon
        .approve(&short, &tenant.john)
        .refused(409, "wrong_state");
    daemon.claim(&short).refused(409, "wrong_state");
    assert_eq!(
        daemon.ask_and_approve("any_two", &[&tenant.anne])["state"],
        "approved"
    );
}

#[test]
fn only_a_request_with_its_quorum_and_its_rule_outlives_a_change() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let both = [&tenant.marie, &tenant.john];
    let collecting = daemon.ask("open_ticket");
    let same_rule = daemon.ask_and_approve("tenant_delete", &both);
    let changed_rule = daemon.ask_and_approve("rotate_keys", &[&tenant.marie]);
    let rival = approve(
        &daemon,
        &propose(&daemon, &tenant, &with_operation(&base(), "rival")),
        &both,
    );
    assert_eq!(
        (&changed_rule["state"], &rival["state"]),
        (&json!("scheduled"), &json!("approved"))
    );
    change(
        &daemon,
        &tenant,
        &edit(
            &base(),
            "role: founder, operator",
            "role: founder, delay: 1h, operator",
        ),
    );
    for (request, why) in [
        (collecting, "collecting"),
        (changed_rule, "its rule"),
        (rival, "no longer in force"),
    ] {
        let now = daemon.show(&request);
        assert!(
            now["state"] == "void" && now["detail"].as_str().unwrap().contains(why),
            "{now}"
        );
    }
    let now = daemon.show(&same_rule);
    assert_eq!(
        (&now["state"], &now["release_at"]),
        (&json!("scheduled"), &same_rule["release_at"])
    );
}

#[test]
fn going_back_to_a_policy_replays_nothing() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let both = [&tenant.marie, &tenant.john];
    let next = with_operation(&base(), "fresh");
    let collecting = daemon.ask("open_ticket");
    let twin = propose(&daemon, &tenant, &next);
    let spare = approve(
        &daemon,
        &propose(&daemon, &tenant, &with_operation(&base(), "spare")),
        &both,
    );
    let there = change(&daemon, &tenant, &next);
    let back = change(&daemon, &tenant, &base());
    daemon.restart();
    for yaml in [with_operation(&base(), "spare"), next] {
        tenant.set_policy(&yaml);
        assert_eq!(&reload(&daemon).expect(202)["digest"], target(&back));
    }
    let again = daemon.show(&json!({"id": status(&daemon)["pending"]["request"]}));
    assert_eq!(
        (&again["action"]["params"], &again["state"]),
        (&there["action"]["params"], &json!("collecting"))
    );
    daemon
        .submit(&again, &submission(&there, "approve", &tenant.marie))
        .refused(403, "bad_signature");
    for old in [twin, spare, collecting] {
        assert_eq!(daemon.show(&old)["state"], "void");
    }
}
