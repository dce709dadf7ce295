//! Whatever a real broker writes must pass.

use std::collections::BTreeSet;

use super::*;

const MORE: &str = "
  slow: {sensitivity: high, sigs_required: 1, role: any, delay: 1s}
  brief: {sensitivity: low, sigs_required: 2, role: any, window: 1s, valid_for: 1s}
  hooked: {sensitivity: low, sigs_required: 1, role: any}
  rotate_intermediate: {sensitivity: high, sigs_required: 1, role: sysadmin}
  recover_policy: {sensitivity: high, sigs_required: 1, role: sysadmin, delay: 1s, \
                    operator_cosign: true}
";

fn policy(tenant: &Tenant, anne: &Person, round: usize) -> String {
    let operations = OPERATIONS.replace("14d", "1s");
    let yaml = format!(
        "{operations}{MORE}  new{round}: {{sensitivity: low, sigs_required: 1, role: any}}\n"
    );
    let pins = [
        ("1001", &tenant.marie),
        ("1002", &tenant.john),
        ("1003", anne),
    ];
    pins.into_iter()
        .fold(yaml + ROSTER, |yaml, (serial, person)| {
            yaml.replace(
                &format!("serial: {serial}"),
                &format!("key: '{}'", person.pin()),
            )
        })
}

/// Puts the folder in force under one of the narrow operations.
fn change_as(operation: &str, tenant: &Tenant, api: &Api) {
    let read = |name: &str| {
        (
            name.to_owned(),
            Value::from(tenant.read(&format!("policies/{name}"))),
        )
    };
    let files: Value = ["admin-ca.pem", "operator-ca.pem", "authorization.yaml"]
        .map(read)
        .into_iter()
        .collect();
    let request = api
        .post(
            "/v1/policy/proposals",
            &json!({"files": files, "operation": operation}),
        )
        .expect(201);
    api.approve(&request, &tenant.john).expect(200);
    api.cosign(&request, &tenant.operator);
    api.wait_for_state(&request, "applied");
}

#[test]
fn a_long_random_run_passes() {
    let tenant = Tenant::new();
    let mut rng = fastrand::Rng::with_seed(7);
    let next_ca = Ca::root("Next");
    let new_anne = tenant.admin("Anne Lefèvre", "office-mgr");
    let renewed = next_ca.issue(
        leaf("John Doe", "sysadmin", TENANT),
        tenant.john.copy_of_key(),
        tenant.folder(),
    );
    let people = [
        &tenant.marie,
        &tenant.john,
        &tenant.anne,
        &new_anne,
        &renewed,
        &tenant.operator,
    ];
    let operations = [
        "open_ticket",
        "any_two",
        "add_admin",
        "rotate_keys",
        "tenant_delete",
        "slow",
        "brief",
        "hooked",
    ];
    let deep = (0..30).fold(json!(1), |inner, _| json!([inner]));
    let values = [
        json!(null),
        json!(0.1 + 0.2),
        json!(-0.0),
        json!(5e-324),
        json!("é\u{2028}\u{0}\r\n\u{feff}"),
        deep,
    ];
    tenant.set_policy(&policy(&tenant, &tenant.anne, 0));
    // This broker has no such route, so each delivery stalls.
    let receiver = Tenant::new();
    let receiver = receiver.start();
    tenant.write("hook.secret", format!("whsec_{}", base64([7; 32])));
    tenant.configure(&format!(
        "actions: {{hooked: {{webhook: '{}/hook', secret_file: hook.secret}}}}\n",
        receiver.url
    ));
    let mut daemon = tenant.start();
    let mut requests = Vec::new();
    for round in 0..6 {
        for _ in 0..120 {
            if requests.is_empty() || rng.u8(..6) == 0 {
                let action = json!({"operation": rng.choice(operations), "params": {"x": rng.choice(&values)}});
                requests.push(daemon.post("/v1/requests", &action).expect(201));
            }
            let request = &requests[rng.usize(requests.len().saturating_sub(5)..requests.len())];
            let person = rng.choice(people).unwrap();
            let reply = match rng.u8(..16) {
                0 => daemon.cancel(request, person),
                1..=2 => daemon.cosign(request, &tenant.operator),
                3..=5 => daemon.claim(request),
                6..=7 => daemon.report(request, rng.choice(["applied", "failed"]).unwrap(), ""),
                _ => daemon.approve(request, person),
            };
            assert!(reply.status < 500, "{}", reply.text);
        }
        daemon.ask_and_approve("hooked", &[&tenant.marie]);
        daemon.ask("brief");
        let survivor = daemon.ask_and_approve("open_ticket", &[&tenant.marie]);
        match round {
            1 => {
                daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
                tenant.set_policy(&policy(&tenant, &new_anne, 0));
                change_as("recover_policy", &tenant, &daemon);
            }
            2 => {
                tenant.write(
                    "policies/admin-ca.pem",
                    tenant.read("policies/admin-ca.pem") + &next_ca.pem(),
                );
                change_as("rotate_intermediate", &tenant, &daemon);
            }
            3 | 4 => {
                tenant.set_policy(&policy(&tenant, &new_anne, round % 2));
                change_policy(&tenant, &daemon);
            }
            _ => daemon.restart(),
        }
        daemon.claim(&survivor).expect(200);
    }
    tenant.write("policies/admin-ca.pem", next_ca.pem());
    change_as("rotate_intermediate", &tenant, &daemon);
    daemon
        .cancel(&daemon.ask("any_two"), &tenant.marie)
        .expect(200);
    let rare = [
        "signature.dropped",
        "request.expired",
        "request.voided",
        "request.stalled",
        "request.waiting",
    ];
    wait_until("the rarer events", || {
        let seen: BTreeSet<String> = daemon
            .log()
            .iter()
            .map(|entry| entry["event"].as_str().unwrap().into())
            .collect();
        rare.iter().all(|event| seen.contains(*event))
    });
    let forger = Forger::new(&tenant, &daemon);
    let findings = forger.verify(&forger.lines, &[]).exits(0).json();
    let claims = forger
        .entries()
        .iter()
        .filter(|entry| entry["event"] == "request.claimed")
        .count();
    assert_eq!(
        (&findings["releases"], &findings["policy_changes"]),
        (&json!(claims), &json!(5))
    );
}
