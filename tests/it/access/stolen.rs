//! What every permission amounts to without an admin's key.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use super::routes::described;
use crate::credentials::assert_log_verifies;
use crate::harness::*;

#[test]
fn every_permission_releases_nothing_and_changes_no_policy() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    // Honest work first, which leaves signatures in the log, and requests that lack only one more.
    let done = daemon.ask_and_approve("open_ticket", &[&tenant.marie]);
    daemon.claim(&done).expect(200);
    daemon.report(&done, "applied", "").expect(200);
    let mut requests = vec![
        daemon.ask("open_ticket"),
        daemon.ask_and_approve("any_two", &[&tenant.john]),
        daemon.ask_and_approve("add_admin", &[&tenant.marie]),
    ];
    let honest = daemon.log();
    let seen: Vec<&Value> = honest
        .iter()
        .filter(|entry| entry["signature"].is_string())
        .collect();
    assert_eq!(seen.len(), 3);
    let before = daemon.get("/v1/policy").expect(200)["digest"].clone();

    // The thief has a CA too, which only the edited folder trusts.
    let own_ca = Ca::root("Acme Admins");
    let forged = [("Marie Schmidt", "founder"), ("John Doe", "sysadmin")]
        .map(|(name, role)| tenant.issue(&own_ca, leaf(name, role, TENANT)));
    let yaml = format!("{OPERATIONS}{ROSTER}")
        .replace("sigs_required: 2, role: any", "sigs_required: 1, role: any");
    let files = json!({
        "authorization.yaml": yaml,
        "admin-ca.pem": own_ca.pem(),
        "operator-ca.pem": tenant.operator_ca.pem(),
    });
    tenant.set_policy(&yaml);
    tenant.write("policies/admin-ca.pem", own_ca.pem());

    let mut routes: Vec<String> = described(&daemon).into_keys().collect();
    routes.extend(vec!["POST /v1/requests/{id}/signatures".to_owned(); 10]);
    let mut rng = Rng::with_seed(6);
    let mut succeeded = BTreeSet::new();
    let mut thief = daemon.with_token(&daemon.token);
    let mut minted = String::from("none");
    for round in 0..20 {
        rng.shuffle(&mut routes);
        for route in &routes {
            let (method, path) = route.split_once(' ').unwrap();
            let request = rng.choice(&requests).unwrap().clone();
            let old = rng.choice(&seen).unwrap();
            let forger = rng.choice(&forged).unwrap();
            let decision = rng.choice(["approve", "cosign"]).unwrap();
            let grants = json!([{"role": "admin"}]);
            let body = match path.rsplit('/').next().unwrap() {
                _ if method == "GET" => Value::Null,
                "requests" if rng.bool() => request["action"].clone(),
                "requests" => done["action"].clone(),
                "signatures" if rng.bool() => submission(&request, decision, forger),
                "signatures" => {
                    json!({"decision": decision, "certificate": old["certificate"], "signature": old["signature"]})
                }
                "result" => json!({"outcome": "applied"}),
                "proposals" => {
                    json!({"files": files, "operation": rng.choice(["change_policy", "recover_policy"])})
                }
                "bootstrap" => json!({"token": BOOTSTRAP_TOKEN, "actor_name": "Marie Schmidt"}),
                "session" => daemon.sign_in_body(forger),
                "credentials" => json!({"name": format!("minted {round}"), "grants": grants}),
                "grants" => json!({"grants": grants}),
                "{name}" => json!({"permissions": ["request.claim", "request.settle"]}),
                _ => json!({}),
            };
            let path = path
                .replace(
                    "{id}",
                    if path.starts_with("/v1/auth") {
                        &minted
                    } else {
                        id(&request)
                    },
                )
                .replace("{name}", "founder")
                .replace("{digest}", before.as_str().unwrap());
            let reply = thief.send(
                method,
                &path,
                if body.is_null() {
                    String::new()
                } else {
                    body.to_string()
                },
            );
            assert!(reply.status < 500, "{route}: {}", reply.text);
            if reply.status < 300 {
                succeeded.insert(route.clone());
            }
            if reply.status == 201 && reply.json["challenge"].is_object() {
                requests.push(reply.json);
            } else if let Some(token) = reply.json["key_value"].as_str() {
                (thief, minted) = (daemon.with_token(token), id(&reply.json).into());
            } else if let Some(pending) = reply.json["pending"]["request"].as_str() {
                requests.push(daemon.show(&json!({"id": pending})));
            } else if thief.get("/v1/auth/me").json["roles"] != json!(["admin"]) {
                thief = daemon.with_token(&daemon.token);
            }
        }
    }

    for path in [
        "requests",
        "policy/proposals",
        "policy/reload",
        "auth/credentials",
        "auth/credentials/{id}/rotate",
    ] {
        assert!(
            succeeded.contains(&format!("POST /v1/{path}")),
            "{path} never worked, so it was not put to the test"
        );
    }
    for path in [
        "requests/{id}/signatures",
        "requests/{id}/claim",
        "requests/{id}/result",
        "auth/session",
    ] {
        assert!(
            !succeeded.contains(&format!("POST /v1/{path}")),
            "{path} worked"
        );
    }
    let released = daemon
        .get("/v1/requests?state=scheduled,approved,claimed,applied,failed")
        .expect(200);
    assert_eq!(
        released["requests"]
            .as_array()
            .unwrap()
            .iter()
            .map(id)
            .collect::<Vec<_>>(),
        [id(&done)]
    );
    assert_eq!(daemon.get("/v1/policy").expect(200)["digest"], before);
    assert_log_verifies(&tenant, &daemon);
}
