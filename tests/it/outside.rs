//! Other people's libraries accept our evidence, and refuse it once it is altered.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
#[ignore = "needs Python"]
fn securesystemslib_verifies_the_envelopes_of_a_receipt() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let check = |receipt: &Value| {
        run(outside::python("dsse.py").arg(tenant.write("receipt.json", receipt.to_string())))
    };
    for algorithm in [
        &rcgen::PKCS_ECDSA_P256_SHA256,
        &rcgen::PKCS_ED25519,
        &rcgen::PKCS_RSA_SHA256,
    ] {
        let key = || rcgen::KeyPair::generate_for(algorithm).unwrap();
        let marie = tenant.admin_ca.issue(
            leaf("Marie Schmidt", "founder", TENANT),
            key(),
            tenant.folder(),
        );
        let olga = tenant.operator_ca.issue(
            leaf("Olga Berg", "operator", "provider"),
            key(),
            tenant.folder(),
        );
        let request = daemon.ask_and_approve("rotate_keys", &[&marie]);
        daemon.cosign(&request, &olga).expect(200);
        let mut receipt = daemon.claim(&request).expect(200);
        assert_eq!(
            check(&receipt).exits(0).stdout,
            "approval Marie Schmidt\ncosign Olga Berg\n"
        );
        receipt["approval"]["payload"] = receipt["cosign"]["payload"].clone();
        assert!(
            check(&receipt)
                .exits(1)
                .stderr
                .contains("VerificationError")
        );
    }
}

#[test]
#[ignore = "needs Go and golang.org/x/mod"]
fn gos_checksum_database_verifies_checkpoints_and_proofs() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let receipt = daemon
        .claim(&daemon.ask_and_approve("open_ticket", &[&tenant.anne]))
        .expect(200);
    let key = daemon.text("/v1/audit/key");
    let old_size = daemon.log().len();
    let old = tenant.write("old", daemon.text("/v1/audit/checkpoint"));
    daemon.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    let size = daemon.log().len();
    let check = |answer: &Value, old| {
        run(outside::go("tlog.go")
            .arg(key.trim())
            .arg(tenant.write("answer.json", answer.to_string()))
            .args(old))
    };
    check(&receipt["log"], None).exits(0);
    for (route, old, verdict) in [
        (
            "inclusion?index=2".into(),
            None,
            format!("{size} includes 2\n"),
        ),
        (
            format!("consistency?from={old_size}"),
            Some(&old),
            format!("{size} extends {old_size}\n"),
        ),
    ] {
        let answer = daemon.get(&format!("/v1/audit/{route}")).expect(200);
        assert_eq!(check(&answer, old).exits(0).stdout, verdict);
        let mut other_hash = answer.clone();
        let mut other_size = answer.clone();
        other_hash["proof"][0] = json!(base64([0; 32]));
        assert!(
            check(&other_hash, old)
                .exits(1)
                .stderr
                .contains("invalid transparency proof")
        );
        other_size["checkpoint"] = answer["checkpoint"]
            .as_str()
            .unwrap()
            .replacen('\n', "\n1", 1)
            .into();
        assert!(
            check(&other_size, old)
                .exits(1)
                .stderr
                .contains("invalid signature")
        );
    }
}

fn new_credential(daemon: &Daemon, name: &str, kind: &str, role: &str) -> Value {
    daemon
        .post(
            "/v1/auth/credentials",
            &json!({"name": name, "kind": kind, "grants": [{"role": role}]}),
        )
        .expect(201)
}

#[test]
#[ignore = "needs Python"]
fn a_jwt_from_pyjwt_is_taken_once_and_only_if_fresh_short_and_for_this_tenant() {
    use rcgen::SigningKey;
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let challenge = &new_credential(&daemon, "mdm", "machine_key", "executor")["key_value"];
    let mut body = json!({"challenge": challenge, "public_key": base64(key.public_key_raw())});
    let signed = pae(
        "application/vnd.countersign.machine-key+json",
        &canonical(&body),
    );
    body["signature"] = base64(key.sign(&signed).unwrap()).into();
    let machine = daemon.anonymous().post("/v1/auth/keys", &body).expect(201);
    // PKCS#8 version 1, as openssl writes it: the seed alone.
    let der = [
        &hex::decode("302e020100300506032b657004220420").unwrap(),
        &key.serialized_der()[16..48],
    ]
    .concat();
    let pem = format!(
        "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n",
        base64(der)
    );
    let file = tenant.write("machine.key", pem);
    let jwt = |audience, age, life| {
        run(outside::python("machine.py")
            .arg(&file)
            .args([id(&machine), audience, age, life]))
        .exits(0)
        .stdout
    };
    let me = |daemon: &Daemon, jwt: &str| daemon.with_token(jwt.trim()).get("/v1/auth/me");

    let good = jwt(TENANT, "0", "60");
    assert_eq!(me(&daemon, &good).expect(200)["name"], "mdm");
    assert!(
        me(&daemon, &good)
            .refused(401, "unauthenticated")
            .contains("has been used")
    );
    daemon.restart();
    assert!(
        me(&daemon, &good)
            .refused(401, "unauthenticated")
            .contains("has been used")
    );
    for (bad, why) in [
        (jwt(TENANT, "61", "60"), "expired"),
        (jwt(TENANT, "0", "61"), "longer than 60"),
        (jwt(TENANT, "-600", "60"), "future"),
        (jwt("other-corp", "0", "60"), "another tenant"),
    ] {
        let detail = me(&daemon, &bad).refused(401, "unauthenticated");
        assert!(detail.contains(why), "{detail}");
    }
    me(&daemon, &jwt(TENANT, "0", "60")).expect(200);
}

#[test]
#[ignore = "needs Python"]
fn schemathesis_finds_no_server_error_and_no_answer_off_the_schema() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let approved = || daemon.ask_and_approve("open_ticket", &[&tenant.anne]);
    let delayed = daemon.ask_and_approve("tenant_delete", &[&tenant.marie, &tenant.john]);
    let requests = [daemon.ask("any_two"), delayed, approved(), approved()];
    daemon.claim(&requests[3]).expect(200);
    let credentials = [("a", "bearer"), ("b", "bearer"), ("c", "machine_key")];
    let me = daemon.get("/v1/auth/me").expect(200);
    // Random calls succeed only by luck, so each of these routes first gets one that must.
    let unclaimed = approved();
    let unwanted = new_credential(&daemon, "d", "bearer", "portal");
    let sure_calls = json!({
        "POST /v1/requests": {"body": {"operation": "open_ticket"}},
        "POST /v1/requests/{id}/claim": {"path": {"id": unclaimed["id"]}},
        "POST /v1/auth/credentials": {"body": {"name": "e", "grants": [{"role": "portal"}]}},
        "DELETE /v1/auth/credentials/{id}": {"path": {"id": unwanted["id"]}},
    });
    let known = json!({
        "own": [me["id"], me["name"]],
        "requests": requests.iter().map(id).collect::<Vec<_>>(),
        "credentials": credentials.map(|(name, kind)| new_credential(&daemon, name, kind, "portal")["id"].clone()),
        "policies": [daemon.get("/v1/policy").expect(200)["digest"]],
    });
    let before = daemon.log().len();

    let mut command = outside::program(&tenant, "schemathesis");
    command
        .env("KNOWN", known.to_string())
        .env("PYTHONDONTWRITEBYTECODE", "1");
    command.env("SURE_CALLS", sure_calls.to_string());
    command.env(
        "SCHEMATHESIS_HOOKS",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/api_hooks.py"),
    );
    command.args([
        "run",
        &format!("{}/openapi.json", daemon.url),
        "--no-color",
        "--no-shrink",
        "--seed=1",
    ]);
    command.args([
        "--header",
        &format!("Authorization: Bearer {}", daemon.token),
        "--max-redirects=0",
    ]);
    command.args([
        "--phases=coverage,fuzzing",
        "--max-examples=20",
        "--generation-database=none",
    ]);
    command.args(["--suppress-health-check=all", "--checks"]);
    command.arg(
        "not_a_server_error,status_code_conformance,content_type_conformance,\
         response_schema_conformance",
    );
    println!("{}", run(&mut command).exits(0).stdout);

    assert_eq!(
        daemon.get("/v1/auth/me").expect(200),
        me,
        "the run must keep its own rights"
    );
    let log = daemon.log();
    let entries = &log[before..];
    assert!(
        entries
            .iter()
            .any(|entry| entry["event"] == "request.created")
    );
    assert!(
        daemon
            .events(&unclaimed)
            .contains(&"request.claimed".into())
    );
    for (event, name) in [
        ("auth.credential_created", "e"),
        ("auth.credential_revoked", "d"),
    ] {
        let is_it = |entry: &Value| entry["event"] == event && entry["data"]["name"] == name;
        assert!(entries.iter().any(is_it), "the run never caused {event}");
    }
}

#[test]
#[ignore = "needs Python"]
fn the_example_portal_wipes_once_and_only_after_approval() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let body =
        json!({"name": "portal", "grants": [{"role": "portal", "operations": ["remote_wipe"]}]});
    let issued = daemon.post("/v1/auth/credentials", &body).expect(201);
    let portal = |ticket: &str| {
        let mut command = tenant.command("timeout");
        command
            .env("COUNTERSIGN_URL", &daemon.url)
            .env("COUNTERSIGN_TOKEN", issued["key_value"].as_str().unwrap());
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/portal.py");
        run(command.args(["120", "python3", "-I", script, ticket, "LT-42"]))
    };
    let decided = |ticket, decision| {
        std::thread::scope(|scope| {
            let running = scope.spawn(|| portal(ticket));
            let open = || {
                daemon.get("/v1/requests?state=collecting").expect(200)["requests"]
                    .get(0)
                    .cloned()
            };
            let request = daemon.show(&wait_for("the portal's request", open));
            daemon
                .submit(&request, &submission(&request, decision, &tenant.john))
                .expect(200);
            (
                running.join().unwrap(),
                daemon.show(&request)["state"].clone(),
            )
        })
    };
    let (ran, state) = decided("T-1", "approve");
    assert!(ran.exits(0).stdout.ends_with("wiping LT-42\n"));
    assert_eq!(state, "applied");
    for (ran, why) in [
        (portal("T-1"), "applied"),
        (decided("T-2", "cancel").0, "cancelled"),
    ] {
        let ran = ran.exits(1);
        assert!(
            ran.stderr.contains(why) && !ran.stdout.contains("wiping"),
            "{ran:?}"
        );
    }
}
