//! Receipts that are made or padded by somebody else than the broker.

use super::*;

fn verify(tenant: &Tenant, receipt: &Value, flags: &[&str]) -> Ran {
    tenant.write("receipt.json", receipt.to_string());
    let args = [
        "receipt",
        "verify",
        "receipt.json",
        "--policy",
        "policies",
        "--tenant",
        TENANT,
        "--json",
    ];
    run(tenant.cli(&args).args(flags))
}

#[test]
fn one_made_from_a_cancelled_request_fails_with_the_log_key_and_warns_without() {
    let tenant = Tenant::with_operations(&[
        "stoppable: {sensitivity: low, sigs_required: 1, role: any, cancellable: true}",
    ]);
    let daemon = tenant.start();
    let log_key = daemon.text("/v1/audit/key");
    let request = daemon.ask_and_approve("stoppable", &[&tenant.john]);
    daemon.cancel(&request, &tenant.marie).expect(200);
    let mut statement = request["challenge"].clone();
    statement["decision"] = "approve".into();
    let signature = &request["signatures"][0];
    let made = json!({
        "action": request["action"],
        "approval": {
            "payloadType": STATEMENT_TYPE,
            "payload": base64(canonical(&statement)),
            "signatures": [{"sig": signature["signature"]}],
        },
        "certificates": [signature["certificate"]],
    });
    verify(&tenant, &made, &["--log-key", &log_key]).exits(1);
    let ran = verify(&tenant, &made, &[]).exits(0);
    assert!(
        ran.stderr.contains("--log-key") && ran.stderr.contains("cancelled"),
        "{ran:?}"
    );
    assert_eq!(ran.json()["log_checked"], false);
    assert!(ran.json()["warning"].is_string());
    assert_eq!(
        ran.json()["not_shown_by_signatures"],
        json!(["cancels", "quorum_time", "revocations", "removals"])
    );

    let real = daemon
        .claim(&daemon.ask_and_approve("stoppable", &[&tenant.john]))
        .expect(200);
    let ran = verify(&tenant, &real, &["--log-key", &log_key]).exits(0);
    assert_eq!(
        (
            &ran.json()["log_checked"],
            &ran.json()["warning"],
            &*ran.stderr
        ),
        (&json!(true), &Value::Null, "")
    );
}

#[test]
fn no_key_may_pass_for_one_of_the_formats_own() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let receipt = daemon
        .claim(&daemon.ask_and_approve("open_ticket", &[&tenant.john]))
        .expect(200);
    let body =
        json!({"type": "request.claimed", "timestamp": "2027-01-31T09:00:00Z", "data": receipt});
    let with = |document: &Value, place: &str, key: &str| {
        let mut document = document.clone();
        document.pointer_mut(place).unwrap()[key] = json!({"operation": "tenant_delete"});
        document
    };
    let look_alikes = [
        ("", "Action"),
        ("", "ACTION"),
        ("", "act\u{131}on"),
        ("", "ACT\u{130}ON"),
        ("", "action\0"),
        ("", "ac_tion"),
        ("", "\u{ff41}ction"),
        ("", "certificate\u{17f}"),
        ("", "co\u{17f}ign"),
        ("", "Data"),
        ("", "data"),
        ("/action", "Params"),
        ("/approval", "payload_type"),
        ("/approval", "Payload"),
        ("/approval/signatures/0", "\u{212a}eyid"),
        ("/log", "Entry"),
    ];
    for (place, key) in look_alikes {
        verify(&tenant, &with(&receipt, place, key), &[]).exits(1);
        verify(&tenant, &with(&body, &format!("/data{place}"), key), &[]).exits(1);
    }
    for key in ["Data", "DATA", "Action", "action", "Type"] {
        verify(&tenant, &with(&body, "", key), &[]).exits(1);
    }
    assert!(
        verify(&tenant, &with(&receipt, "", "Action"), &[])
            .stderr
            .contains("could take for `action`")
    );
    verify(&tenant, &with(&receipt, "", "note"), &[]).exits(0);
    verify(&tenant, &with(&body, "", "note"), &[]).exits(0);
}
