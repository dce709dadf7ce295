//! Faults that users have reported of other approval systems.

use serde_json::json;

use crate::harness::*;

#[test]
fn a_threshold_of_zero_or_none_is_no_policy() {
    let line = OPERATIONS.lines().count() + 1;
    for rule in [
        "sigs_required: 0, role: any",
        "role: any",
        "sigs_required: null, role: any",
    ] {
        let tenant = Tenant::with_operations(&[&format!("free: {{sensitivity: low, {rule}}}")]);
        let stderr = Daemon::try_start(&tenant, &[]).err().expect(rule);
        assert!(
            stderr.contains(&format!("authorization.yaml: line {line},")),
            "{rule}: {stderr}"
        );
    }
}

#[test]
fn one_key_under_two_names_counts_once() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let as_marie = leaf("Marie Schmidt", "founder", TENANT);
    let alias = tenant
        .admin_ca
        .issue(as_marie, tenant.john.copy_of_key(), tenant.folder());
    let request = daemon.ask_and_approve("add_admin", &[&tenant.john]);
    daemon
        .approve(&request, &alias)
        .refused(409, "already_signed");
    assert_eq!(daemon.show(&request)["state"], "collecting");
}

#[test]
fn one_person_with_two_keys_counts_once() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let keys = [
        &tenant.john,
        &tenant.admin("John Doe", "sysadmin"),
        &tenant.admin("JOHN DOE", "sysadmin"),
    ];
    let request = daemon.ask("any_two");
    let (taken, refused): (Vec<_>, Vec<_>) =
        race(6, |index| daemon.approve(&request, keys[index % 3]))
            .into_iter()
            .partition(|reply| reply.status == 200);
    assert_eq!(taken.len(), 1);
    for reply in refused {
        assert!(
            reply
                .refused(409, "already_signed")
                .contains("John Doe has signed already")
        );
    }
    assert_eq!(daemon.show(&request)["state"], "collecting");
}

#[test]
fn concurrent_claims_release_an_approval_once() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let (taken, refused): (Vec<_>, Vec<_>) = race(16, |_| daemon.claim(&request))
        .into_iter()
        .partition(|reply| reply.status == 200);
    assert_eq!(taken.len(), 1);
    for reply in refused {
        reply.refused(409, "already_claimed");
    }
    assert_eq!(
        daemon
            .events(&request)
            .iter()
            .filter(|event| *event == "request.claimed")
            .count(),
        1
    );
}

#[test]
fn a_retry_after_a_restart_does_not_release_again() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let request = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    daemon.claim(&request).expect(200);
    daemon.restart();
    daemon.claim(&request).refused(409, "already_claimed");
    daemon
        .approve(&request, &tenant.anne)
        .refused(409, "wrong_state");
}

#[test]
fn a_short_window_ends_neither_a_long_delay_nor_the_history() {
    with_enough_time(|seconds| {
        let slow = format!(
            "slow: {{sensitivity: high, sigs_required: 2, role: any, window: {seconds}s, delay: \
             14d}}"
        );
        let tenant = Tenant::with_operations(&[&slow]);
        let mut daemon = tenant.start();
        let scheduled = daemon.ask("slow");
        let lapsed = daemon.ask("slow");
        for (request, person) in [
            (&scheduled, &tenant.john),
            (&scheduled, &tenant.anne),
            (&lapsed, &tenant.john),
        ] {
            let reply = daemon.approve(request, person);
            if reply.status == 409 && now() >= moment(&request["deadline"]) {
                return None;
            }
            reply.expect(200);
        }
        daemon.wait_for_state(&lapsed, "expired");
        daemon.restart();
        assert_eq!(daemon.show(&scheduled)["state"], "scheduled");
        assert_eq!(daemon.show(&lapsed)["signatures"][0]["admin"], "John Doe");
        assert_eq!(
            daemon.events(&lapsed),
            ["request.created", "signature.accepted", "request.expired"]
        );
        assert_eq!(
            daemon.cancel(&scheduled, &tenant.marie).expect(200)["state"],
            "cancelled"
        );
        Some(())
    });
}

#[test]
fn letter_case_and_normal_form_lock_nobody_out() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let anne = tenant.issue(
        &tenant.admin_ca,
        leaf("ANNE LEFE\u{300}VRE", "Office-Mgr", "ACME-Corp"),
    );
    let request = daemon.ask_and_approve("open_ticket", &[&anne]);
    assert_eq!(
        json!([request["state"], request["signatures"][0]["admin"]]),
        json!(["approved", "Anne Lefèvre"])
    );
}

#[test]
fn a_request_cannot_be_cancelled_once_it_is_claimed() {
    let tenant = Tenant::with_operations(&[
        "stoppable: {sensitivity: low, sigs_required: 1, role: any, cancellable: true}",
    ]);
    let daemon = tenant.start();
    let request = daemon.ask_and_approve("stoppable", &[&tenant.anne]);
    daemon.claim(&request).expect(200);
    daemon
        .cancel(&request, &tenant.marie)
        .refused(409, "wrong_state");
    daemon.report(&request, "applied", "").expect(200);
    daemon
        .cancel(&request, &tenant.marie)
        .refused(409, "wrong_state");
    assert_eq!(daemon.show(&request)["state"], "applied");

    for _ in 0..10 {
        let request = daemon.ask_and_approve("stoppable", &[&tenant.anne]);
        let cancel = submission(&request, "cancel", &tenant.marie);
        let call = |index| {
            if index == 0 {
                daemon.claim(&request)
            } else {
                daemon.submit(&request, &cancel)
            }
        };
        let statuses = race(2, |index| call(index).status);
        let expected = if daemon.show(&request)["state"] == "claimed" {
            [200, 409]
        } else {
            [409, 200]
        };
        assert_eq!(statuses, expected);
    }
}
