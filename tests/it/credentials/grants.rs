//! Roles and grants.

use super::*;

#[test]
fn a_grant_for_one_operation_reaches_no_other() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let scoped = mint(
        &daemon,
        json!({"name": "scoped", "grants": [{"role": "admin", "operations": ["open_ticket"]}]}),
    );
    let own = scoped.ask_and_approve("open_ticket", &[&tenant.john]);
    let other = daemon.ask_and_approve("any_two", &[&tenant.john, &tenant.marie]);
    scoped.claim(&other).refused(403, "forbidden");
    scoped
        .report(&other, "failed", "")
        .refused(403, "forbidden");
    scoped
        .cancel(&other, &tenant.john)
        .refused(403, "forbidden");
    scoped
        .post("/v1/requests", &json!({"operation": "any_two"}))
        .refused(403, "forbidden");
    scoped
        .send("POST", "/v1/policy/reload", "")
        .refused(403, "forbidden");
    scoped
        .get(&format!("/v1/requests/{}", id(&other)))
        .refused(403, "forbidden");
    for path in ["/v1/audit/inclusion?index=0", CREDENTIALS, "/metrics"] {
        scoped.get(path).refused(403, "forbidden");
    }
    for (path, by_id) in [
        ("/v1/requests", "prefix"),
        ("/v1/audit", "request"),
        ("/v1/audit/export", "request"),
    ] {
        let shown = scoped.text(path);
        assert!(
            shown.contains(id(&own)) && !shown.contains(id(&other)),
            "{shown}"
        );
        scoped
            .get(&format!("{path}?operation=any_two"))
            .refused(403, "forbidden");
        let filtered = format!("{path}?{by_id}={}", id(&other));
        assert!(
            daemon.text(&filtered).contains("any_two")
                && !scoped.text(&filtered).contains("any_two")
        );
    }
    assert!(
        scoped
            .log()
            .iter()
            .all(|entry| entry["operation"] == "open_ticket")
    );
    assert!(
        !scoped
            .text("/v1/audit/export?format=csv")
            .contains(id(&other))
    );
    scoped.claim(&own).expect(200);
    with_role(&daemon, "portal")
        .claim(&other)
        .refused(403, "forbidden");
    with_role(&daemon, "executor").claim(&other).expect(200);
}

#[test]
fn nobody_grants_takes_over_or_takes_away_what_they_lack() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    put_role(&daemon, "manager", json!(["auth.manage"])).expect(200);
    put_role(&daemon, "exporter", json!(["audit.export"])).expect(200);
    let tickets = json!({"role": "executor", "operations": ["open_ticket"]});
    let manager = mint(
        &daemon,
        json!({"name": "manager", "grants": [{"role": "manager"}, tickets]}),
    );
    mint(&manager, json!({"name": "child", "grants": [tickets]}));
    let more = json!({"role": "executor", "operations": ["open_ticket", "any_two"]});
    for grant in [
        json!({"role": "ADMIN"}),
        json!({"role": "executor"}),
        json!({"role": "exporter"}),
        more,
    ] {
        manager
            .post(CREDENTIALS, &json!({"name": "wider", "grants": [grant]}))
            .refused(403, "forbidden");
        set_grants(&manager, "child", json!([grant])).refused(403, "forbidden");
        set_grants(&manager, "manager", json!([grant])).refused(403, "forbidden");
    }
    with_role(&daemon, "executor");
    for reply in [
        put_role(&manager, "manager", json!(["auth.manage", "request.claim"])),
        put_role(&manager, "exporter", json!(["auth.manage"])),
        manager.send("DELETE", "/v1/auth/roles/exporter", ""),
        rotate(&manager, "executor", "0s"),
        revoke(&manager, "executor"),
        set_grants(&manager, "executor", json!([])),
        put(
            &manager,
            &format!("{CREDENTIALS}/executor/limits"),
            json!({"calls_per_minute": 1}),
        ),
        manager.send("POST", &format!("{CREDENTIALS}/executor/scope-down"), ""),
    ] {
        reply.refused(403, "forbidden");
    }
}

#[test]
fn every_permission_does_not_add_up_to_the_admin_role() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    put_role(
        &daemon,
        "everything",
        daemon.get(ME).expect(200)["permissions"].clone(),
    )
    .expect(200);
    let almost = with_role(&daemon, "everything");
    almost
        .post(
            CREDENTIALS,
            &json!({"name": "x", "grants": [{"role": "admin"}]}),
        )
        .refused(403, "forbidden");
    set_grants(&almost, "everything", json!([{"role": "admin"}])).refused(403, "forbidden");
    rotate(&almost, "helpdesk", "1h").refused(403, "forbidden");
    with_role(&almost, "executor");
}

#[test]
fn rights_that_expire_cannot_be_moved_to_a_credential_that_lasts() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    put_role(&daemon, "reader", json!(["request.read", "policy.read"])).expect(200);
    with_role(&daemon, "reader");
    let temp = mint(
        &daemon,
        json!({"name": "temp", "grants": [{"role": "admin"}], "expires_in": "1h"}),
    );
    assert_eq!(
        with_role(&temp, "admin").get(ME).expect(200)["expires_at"],
        temp.get(ME).expect(200)["expires_at"]
    );
    rotate(&temp, "reader", "0s").refused(403, "forbidden");
    set_grants(&temp, "reader", json!([{"role": "admin"}])).refused(403, "forbidden");
    put_role(&temp, "reader", json!(["auth.manage"])).refused(403, "forbidden");
    put_role(&temp, "reader", json!(["request.read"])).expect(200);
    set_grants(&temp, "reader", json!([])).expect(200);
}

#[test]
fn a_custom_role_holds_from_the_next_call_and_a_built_in_one_stays() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    put_role(&daemon, "Reader", json!(["request.read"])).expect(200);
    let reader = with_role(&daemon, "reader");
    let reach = |api: &Api| ["/v1/requests", "/v1/policy"].map(|path| api.get(path).status);
    assert_eq!(reach(&reader), [200, 403]);
    put_role(&daemon, "reader", json!(["policy.read"])).expect(200);
    assert_eq!(reach(&reader), [403, 200]);
    daemon.restart();
    assert_eq!(reach(&daemon.with_token(&reader.token)), [403, 200]);
    daemon
        .send("DELETE", "/v1/auth/roles/reader", "")
        .refused(409, "wrong_state");
    put_role(&daemon, "Viewer", json!(["auth.manage"])).refused(409, "wrong_state");
    put_role(&daemon, "approver", json!(["request.approve"])).refused(400, "invalid_request");
}

#[test]
fn no_credential_takes_a_sessions_rights_away() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let john = daemon.sign_in(&tenant.john);
    let before = john.get(ME).expect(200);
    for name in [id(&before), "John Doe"] {
        revoke(&daemon, name).refused(404, "not_found");
        set_grants(&daemon, name, json!([])).refused(404, "not_found");
    }
    put_role(&daemon, "sysadmin", json!(["metrics.read"])).expect(200);
    let limits = json!({"calls_per_minute": 1, "requests_per_day": 1});
    mint(
        &daemon,
        json!({"name": id(&before), "grants": [{"role": "sysadmin"}], "limits": limits}),
    );
    revoke(&daemon, "helpdesk").expect(200);
    assert_eq!(john.get(ME).expect(200), before);
    for _ in 0..2 {
        john.claim(&john.ask_and_approve("open_ticket", &[&tenant.john]))
            .expect(200);
    }
}

#[test]
fn scope_down_keeps_what_was_used_and_no_more() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let wide = with_role(&daemon, "admin");
    let path = format!("{CREDENTIALS}/admin/scope-down");
    daemon.send("POST", &path, "").refused(409, "wrong_state");
    wide.show(&wide.ask("open_ticket"));
    daemon.restart();
    let wide = daemon.with_token(&wide.token);
    let least = daemon.get(&path).expect(200);
    assert_eq!(
        least["roles"][0]["permissions"],
        json!(["request.create", "request.read"])
    );
    assert_eq!(least["grants"][0]["operations"], json!(["open_ticket"]));
    assert_eq!(wide.get(ME).expect(200)["roles"], json!(["admin"]));
    assert_eq!(
        daemon.send("POST", &path, "").expect(200)["grants"],
        least["grants"]
    );
    assert_eq!(daemon.log().pop().unwrap()["event"], "auth.grants_changed");
    wide.show(&wide.ask("open_ticket"));
    wide.post("/v1/requests", &json!({"operation": "any_two"}))
        .refused(403, "forbidden");
    wide.get(CREDENTIALS).refused(403, "forbidden");
}
