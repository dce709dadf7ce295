//! Other people's libraries accept our evidence, and refuse it once it is altered.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
#[ignore = "needs Python"]
fn securesystemslib_verifies_the_envelopes_of_a_receipt() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let check =
        |receipt: &Value| run(outside::python("dsse.py").arg(tenant.write("receipt.json", receipt.to_string())));
    for algorithm in [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ED25519, &rcgen::PKCS_RSA_SHA256] {
        let key = || rcgen::KeyPair::generate_for(algorithm).unwrap();
        let marie = tenant.admin_ca.issue(leaf("Marie Schmidt", "founder", TENANT), key(), tenant.folder());
        let olga = tenant.operator_ca.issue(leaf("Olga Berg", "operator", "provider"), key(), tenant.folder());
        let request = daemon.ask_and_approve("rotate_keys", &[&marie]);
        daemon.cosign(&request, &olga).expect(200);
        let mut receipt = daemon.claim(&request).expect(200);
        assert_eq!(check(&receipt).exits(0).stdout, "approval Marie Schmidt\ncosign Olga Berg\n");
        receipt["approval"]["payload"] = receipt["cosign"]["payload"].clone();
        assert!(check(&receipt).exits(1).stderr.contains("VerificationError"));
    }
}

#[test]
#[ignore = "needs Go and golang.org/x/mod"]
fn gos_checksum_database_verifies_checkpoints_and_proofs() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let receipt = daemon.claim(&daemon.ask_and_approve("open_ticket", &[&tenant.anne])).expect(200);
    let (key, old_size) = (daemon.text("/v1/audit/key"), daemon.log().len());
    let old = tenant.write("old", daemon.text("/v1/audit/checkpoint"));
    daemon.ask_and_approve("add_admin", &[&tenant.john, &tenant.marie]);
    let size = daemon.log().len();
    let check = |answer: &Value, old| {
        run(outside::go("tlog.go").arg(key.trim()).arg(tenant.write("answer.json", answer.to_string())).args(old))
    };
    check(&receipt["log"], None).exits(0);
    for (route, old, verdict) in [
        ("inclusion?index=2".into(), None, format!("{size} includes 2\n")),
        (format!("consistency?from={old_size}"), Some(&old), format!("{size} extends {old_size}\n")),
    ] {
        let answer = daemon.get(&format!("/v1/audit/{route}")).expect(200);
        assert_eq!(check(&answer, old).exits(0).stdout, verdict);
        let (mut other_hash, mut other_size) = (answer.clone(), answer.clone());
        other_hash["proof"][0] = json!(base64([0; 32]));
        assert!(check(&other_hash, old).exits(1).stderr.contains("invalid transparency proof"));
        other_size["checkpoint"] = answer["checkpoint"].as_str().unwrap().replacen('\n', "\n1", 1).into();
        assert!(check(&other_size, old).exits(1).stderr.contains("invalid signature"));
    }
}
