//! Admins who come and go, CAs that are replaced, and lost keys.

use super::*;

const ANNE: &str = "  - {admin: Anne Lefèvre, role: office-mgr, serial: 1003}\n";
const ROTATION: &str =
    "  rotate_intermediate: {sensitivity: high, sigs_required: 1, role: sysadmin}\n";

fn pinned(tenant: &Tenant, operation: &str) -> String {
    let pins = [
        ("1001", &tenant.marie),
        ("1002", &tenant.john),
        ("1003", &tenant.anne),
    ];
    let pin = |yaml: String, (serial, person): (&str, &Person)| {
        edit(
            &yaml,
            &format!("serial: {serial}"),
            &format!("key: '{}'", person.pin()),
        )
    };
    pins.into_iter()
        .fold(format!("{OPERATIONS}{operation}{ROSTER}"), pin)
}

fn propose_as(api: &Api, tenant: &Tenant, yaml: &str, operation: &str) -> Reply {
    let mut body = proposal(tenant, yaml);
    body["operation"] = operation.into();
    api.post(PROPOSALS, &body)
}

#[test]
fn one_ceremony_adds_an_admin_and_removes_another() {
    let tenant = Tenant::with_operations(&[
        "remove_admin: {sensitivity: high, sigs_required: 2, role: any, delay: 1s}",
    ]);
    let daemon = tenant.start();
    let eve = tenant.admin("Eve Adams", "sysadmin");
    let session = daemon.sign_in(&tenant.anne);
    let hers = daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let entry = format!(
        "  - {{admin: Eve Adams, role: sysadmin, key: '{}'}}\n",
        eve.pin()
    );
    let next = edit(&tenant.read(YAML), ANNE, &entry);
    let request = propose(&daemon, &tenant, &next);
    daemon.approve(&request, &eve).refused(403, "not_on_roster");
    assert!(
        daemon
            .cancel(&request, &tenant.anne)
            .refused(403, "role_not_allowed")
            .contains("removes")
    );
    assert_eq!(
        approve(&daemon, &request, &[&tenant.marie, &tenant.john])["cancellable"],
        true
    );
    assert!(
        daemon
            .cancel(&request, &tenant.anne)
            .refused(403, "role_not_allowed")
            .contains("removes")
    );
    session.get("/v1/auth/me").expect(200);

    tenant.set_policy(&next);
    daemon.wait_for_state(&request, "applied");
    daemon.claim(&hers).refused(409, "wrong_state");
    assert_eq!(daemon.show(&hers)["state"], "void");
    session.get("/v1/auth/me").refused(401, "unauthenticated");
    daemon
        .approve(&daemon.ask("open_ticket"), &tenant.anne)
        .refused(403, "not_on_roster");
    assert_eq!(
        daemon.ask_and_approve("add_admin", &[&tenant.marie, &eve])["state"],
        "approved"
    );
}

#[test]
fn rotation_is_refused_without_pins() {
    let tenant = Tenant::with_operations(&[ROTATION.trim()]);
    let daemon = tenant.start();
    tenant.write("policies/admin-ca.pem", Ca::root("Next").pem());
    let refused = propose_as(&daemon, &tenant, &tenant.read(YAML), "rotate_intermediate");
    assert!(refused.refused(422, "invalid_policy").contains("pinned"));
}

#[test]
fn a_pinned_key_rotates_a_ca_lapsed_or_not() {
    for lapsed in [false, true] {
        let tenant = Tenant::new();
        let mut params = leaf("Old Admins", "pki", TENANT);
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.key_usages = vec![rcgen::KeyUsagePurpose::KeyCertSign];
        params.not_after = now() + time::Duration::days(if lapsed { -1 } else { 1 });
        let old = Ca(rcgen::CertifiedIssuer::signed_by(params, new_key(), &tenant.root.0).unwrap());
        let john = old.issue(
            leaf("John Doe", "sysadmin", TENANT),
            tenant.john.copy_of_key(),
            tenant.folder(),
        );
        let yaml = pinned(&tenant, ROTATION);
        tenant.set_policy(&yaml);
        tenant.write("policies/admin-ca.pem", tenant.root.pem() + &old.pem());
        let daemon = tenant.start();
        assert_eq!(
            daemon.approve(&daemon.ask("open_ticket"), &john).status,
            if lapsed { 403 } else { 200 }
        );

        tenant.write(
            "policies/admin-ca.pem",
            tenant.root.pem() + &tenant.admin_ca.pem(),
        );
        let wider = propose_as(
            &daemon,
            &tenant,
            &with_operation(&yaml, "fresh"),
            "rotate_intermediate",
        );
        assert!(
            wider
                .refused(422, "invalid_policy")
                .contains("only admin-ca.pem")
        );
        let request = propose_as(&daemon, &tenant, &yaml, "rotate_intermediate").expect(201);
        assert_eq!(
            daemon
                .approve(
                    &request,
                    &tenant.issue(&old, leaf("John Doe", "sysadmin", TENANT))
                )
                .status,
            403
        );
        assert_eq!(approve(&daemon, &request, &[&john])["state"], "applied");
        let ticket = daemon.ask("open_ticket");
        daemon
            .approve(&ticket, &john)
            .refused(403, "untrusted_certificate");
        daemon
            .approve(&ticket, &tenant.admin("John Doe", "sysadmin"))
            .refused(403, "wrong_key");
        assert_eq!(
            approve(&daemon, &ticket, &[&tenant.john])["state"],
            "approved"
        );
    }
}

#[test]
fn recovery_replaces_a_lost_key_unless_any_admin_objects() {
    let tenant = Tenant::new();
    let rule = "  recover_policy: {sensitivity: critical, sigs_required: 1, roles: [sysadmin], \
                delay: 2s, operator_cosign: true}\n";
    let yaml = edit(&pinned(&tenant, rule), "14d", "2s");
    tenant.set_policy(&yaml);
    let daemon = tenant.start();
    let new_key = tenant.admin("Marie Schmidt", "founder");
    let next = edit(&yaml, &tenant.marie.pin(), &new_key.pin());
    propose_as(
        &daemon,
        &tenant,
        &with_operation(&next, "fresh"),
        "recover_policy",
    )
    .refused(422, "invalid_policy");
    tenant.set_policy(&next);
    let start = || {
        approve(
            &daemon,
            &propose_as(&daemon, &tenant, &next, "recover_policy").expect(201),
            &[&tenant.john],
        )
    };
    for objector in [&tenant.anne, &tenant.marie] {
        assert_eq!(
            daemon.cancel(&start(), objector).expect(200)["state"],
            "cancelled"
        );
    }
    let request = start();
    daemon.cosign(&request, &tenant.operator).expect(200);
    let applied = daemon.wait_for_state(&request, "applied");
    assert!(
        moment(&applied["claimed_at"]) - moment(&applied["quorum_at"])
            >= time::Duration::seconds(2)
    );
    let ticket = daemon.ask("open_ticket");
    daemon
        .approve(&ticket, &tenant.marie)
        .refused(403, "wrong_key");
    assert_eq!(approve(&daemon, &ticket, &[&new_key])["state"], "approved");
}

#[test]
fn a_rotation_silences_nobody_who_could_cancel() {
    let tenant = Tenant::new();
    let delayed = "  slow: {sensitivity: high, sigs_required: 1, role: sysadmin, delay: 1h}\n";
    let yaml = pinned(&tenant, &format!("{ROTATION}\n{delayed}"));
    tenant.set_policy(&yaml);
    let mut daemon = tenant.start();
    let johns_own = Ca::root("John's own");
    let john = johns_own.issue(
        leaf("John Doe", "sysadmin", TENANT),
        tenant.john.copy_of_key(),
        tenant.folder(),
    );
    tenant.write("policies/admin-ca.pem", johns_own.pem());
    let rotation = propose_as(&daemon, &tenant, &yaml, "rotate_intermediate").expect(201);
    assert_eq!(
        approve(&daemon, &rotation, &[&tenant.john])["state"],
        "applied"
    );
    daemon.restart();

    daemon
        .approve(&daemon.ask("slow"), &tenant.marie)
        .refused(403, "untrusted_certificate");
    let request = daemon.ask_and_approve("slow", &[&john]);
    daemon
        .cancel(&request, &tenant.admin("Marie Schmidt", "founder"))
        .refused(403, "untrusted_certificate");
    assert_eq!(
        daemon
            .sign_in(&tenant.marie)
            .cancel(&request, &tenant.marie)
            .expect(200)["state"],
        "cancelled"
    );
}
