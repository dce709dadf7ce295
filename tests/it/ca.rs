//! The small CA.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

const PIN: &str = "pin-of-the-vault";

fn ca(tenant: &Tenant, args: &[&str]) -> Ran {
    run(with_token(tenant, &mut tenant.cli(&["ca"])).args(args))
}

/// SoftHSM2's tokens, if a test makes any, are in the tenant's folder.
fn with_token<'a>(tenant: &Tenant, command: &'a mut Command) -> &'a mut Command {
    command
        .env("SOFTHSM2_CONF", tenant.path("softhsm2.conf"))
        .env("COUNTERSIGN_PIN", PIN)
}

fn with_ca() -> Tenant {
    let tenant = Tenant::new();
    ca(&tenant, &["create", "ca", "--organization", TENANT]).exits(0);
    tenant
}

/// A request that asks for far more than it should get.
fn request(key: &rcgen::KeyPair) -> Vec<u8> {
    let mut params = leaf("Marie Schmidt", "founder", "other-corp");
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.subject_alt_names = vec![rcgen::SanType::DnsName("bank.example".try_into().unwrap())];
    params.serialize_request(key).unwrap().der().to_vec()
}

fn issue(tenant: &Tenant, request: &str, more: &[&str]) -> Ran {
    ca(
        tenant,
        &[
            &[
                "issue", "ca", request, "--name", "John Doe", "--role", "sysadmin",
            ],
            more,
        ]
        .concat(),
    )
}

fn listed(tenant: &Tenant) -> Vec<Value> {
    let lines = ca(tenant, &["list", "ca", "--json"]).exits(0).stdout;
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn openssl(tenant: &Tenant, line: &str) -> Ran {
    run(tenant.command("openssl").args(line.split(' ')))
}

#[test]
fn its_certificate_signs_until_it_is_revoked() {
    let tenant = with_ca();
    assert_eq!(
        tenant
            .path("ca/ca.key")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    tenant.write("john.csr", request(&tenant.john.key));
    let entry = issue(&tenant, "john.csr", &["--out", "john.pem"])
        .exits(0)
        .stdout;
    assert!(entry.contains(&tenant.john.pin()), "{entry}");
    let operations = "operations: {wipe: {sensitivity: high, sigs_required: 1, role: sysadmin}}";
    tenant.set_policy(&format!(
        "{operations}\nkeys: {{pinned: true}}\nroster:\n{entry}"
    ));
    tenant.write("policies/admin-ca.pem", tenant.read("ca/ca.pem"));
    tenant.configure("crls: [ca/ca.crl]\n");
    let daemon = tenant.start();
    let key_file = String::new();
    let cert_file = String::new();
    let certificate = tenant.read("john.pem");
    let john = Person {
        key: tenant.john.copy_of_key(),
        certificate,
        serial_number: 0,
        key_file,
        cert_file,
    };
    let approved = daemon.ask_and_approve("wipe", &[&john]);
    assert_eq!(approved["state"], "approved");

    let serial = listed(&tenant)[0]["certificate_serial"]
        .as_str()
        .unwrap()
        .to_uppercase();
    ca(
        &tenant,
        &["revoke", "ca", &serial, "--reason", "key-compromise"],
    )
    .exits(0);
    daemon.wait_for_state(&approved, "void");
    ca(&tenant, &["revoke", "ca", "john.pem"]).exits(0);
    let after = listed(&tenant);
    assert_eq!(
        json!([after[0]["status"], after[0]["revoked"]["reason"]]),
        json!(["revoked", "key-compromise"])
    );
    assert!(
        issue(&tenant, "john.csr", &[])
            .exits(1)
            .stderr
            .contains("compromised")
    );
}

#[test]
fn bad_input_is_refused_and_changes_nothing() {
    let tenant = with_ca();
    let state = || {
        ["ca.key", "ca.pem", "ca.crl", "index.json"].map(|name| tenant.read(&format!("ca/{name}")))
    };
    let before = state();
    let mut der = request(&new_key());
    tenant.write("good.csr", &der);
    *der.last_mut().unwrap() ^= 1;
    tenant.write("forged.csr", der);
    for (ran, complaint) in [
        (
            ca(&tenant, &["create", "ca", "--organization", "other"]),
            "exists already",
        ),
        (issue(&tenant, "forged.csr", &[]), "does not verify"),
        (
            issue(&tenant, &tenant.john.cert_file, &[]),
            "no certificate request",
        ),
        (
            issue(&tenant, "good.csr", &["--out", "ca/ca.key"]),
            "exists already",
        ),
        (
            issue(&tenant, "good.csr", &["--out", "nowhere/john.pem"]),
            "no folder",
        ),
        (
            ca(&tenant, &["revoke", "ca", &tenant.john.cert_file]),
            "did not issue",
        ),
        (
            ca(&tenant, &["revoke", "ca", "abcd"]),
            "neither a file nor the serial",
        ),
        (ca(&tenant, &["list", "policies"]), "holds no CA"),
    ] {
        let told = ran.exits(1).stderr;
        assert!(told.contains(complaint), "{told}");
    }
    ca(&tenant, &["crl", "ca", "--valid-for", "0s"]).exits(2);
    assert_eq!(state(), before);

    tenant.write("ca/ca.key", new_key().serialize_pem());
    assert!(
        ca(&tenant, &["crl", "ca"])
            .exits(1)
            .stderr
            .contains("does not belong")
    );
    tenant.write("ca/index.json", r#"{"version": 2}"#);
    assert!(
        ca(&tenant, &["list", "ca"])
            .exits(1)
            .stderr
            .contains("upgrade")
    );
}

#[test]
fn commands_at_one_moment_lose_no_entry() {
    let tenant = with_ca();
    tenant.write("john.csr", request(&new_key()));
    race(8, |_| issue(&tenant, "john.csr", &[]).exits(0));
    assert_eq!(listed(&tenant).len(), 8);
}

/// Issues for a key that openssl makes, then revokes, with openssl as the judge of both.
fn issue_and_revoke(tenant: &Tenant, kind: &str) {
    openssl(
        tenant,
        &format!("req -newkey {kind} -nodes -keyout it.key -subj /CN=x -out it.csr"),
    )
    .exits(0);
    tenant.write(
        "it.pem",
        issue(tenant, "it.csr", &["--days", "2"]).exits(0).stdout,
    );
    let key = |command: &str| {
        openssl(tenant, &format!("{command} -noout -pubkey"))
            .exits(0)
            .stdout
    };
    assert_eq!(key("x509 -in it.pem"), key("req -in it.csr"));
    let verify = || {
        openssl(
            tenant,
            "verify -x509_strict -CAfile ca/ca.pem -CRLfile ca/ca.crl -crl_check_all it.pem",
        )
    };
    verify().exits(0);
    ca(
        tenant,
        &["revoke", "ca", "it.pem", "--reason", "superseded"],
    )
    .exits(0);
    assert!(verify().exits(2).stderr.contains("certificate revoked"));
}

#[test]
#[ignore = "needs openssl"]
fn openssl_accepts_its_certificates_and_crls() {
    let tenant = with_ca();
    ca(&tenant, &["crl", "ca", "--valid-for", "1h"]).exits(0);
    for kind in [
        "ec -pkeyopt ec_paramgen_curve:P-256",
        "ec -pkeyopt ec_paramgen_curve:P-384",
        "rsa:2048",
        "ed25519",
    ] {
        issue_and_revoke(&tenant, kind);
    }
    let crl = openssl(&tenant, "crl -in ca/ca.crl -noout -text")
        .exits(0)
        .stdout;
    assert_eq!(crl.matches("Superseded").count(), 4, "{crl}");

    tenant.write("greedy.csr", request(&new_key()));
    issue(&tenant, "greedy.csr", &["--out", "greedy.pem"]).exits(0);
    let shown = openssl(&tenant, "x509 -in greedy.pem -noout -text -nameopt RFC2253")
        .exits(0)
        .stdout;
    assert!(
        shown.contains("Subject: CN=John Doe,OU=sysadmin,O=acme-corp\n"),
        "{shown}"
    );
    assert!(
        !shown.contains("CA:TRUE") && !shown.contains("bank.example"),
        "{shown}"
    );
    let later = (now() + time::Duration::hours(2))
        .format(&time::format_description::well_known::Rfc3339)
        .unwrap();
    let check = [
        "cert",
        "check",
        "greedy.pem",
        "--ca",
        "ca/ca.pem",
        "--crl",
        "ca/ca.crl",
        "--at",
        &later,
    ];
    assert!(
        run(&mut tenant.cli(&check))
            .exits(1)
            .stderr
            .contains("crl_stale")
    );

    openssl(
        &tenant,
        "req -newkey rsa:1024 -nodes -keyout it.key -subj /CN=x -out weak.csr",
    )
    .exits(0);
    assert!(
        issue(&tenant, "weak.csr", &[])
            .exits(1)
            .stderr
            .contains("2048")
    );
}

#[test]
#[ignore = "needs SoftHSM2 and openssl"]
fn its_key_can_live_on_a_token() {
    let tenant = Tenant::new();
    std::fs::create_dir(tenant.path("tokens")).unwrap();
    tenant.write(
        "softhsm2.conf",
        format!(
            "directories.tokendir = {}\n",
            tenant.path("tokens").display()
        ),
    );
    let init = [
        "--init-token",
        "--free",
        "--label",
        "vault",
        "--so-pin",
        "87654321",
        "--pin",
        PIN,
    ];
    run(with_token(&tenant, &mut tenant.command("softhsm2-util")).args(init)).exits(0);
    let create = |folder: &str, path: &str| {
        let uri = format!("pkcs11:{path}?module-name=softhsm2&pin-value={PIN}");
        ca(
            &tenant,
            &["create", folder, "--organization", TENANT, "--key", &uri],
        )
        .exits(0);
        openssl(&tenant, &format!("x509 -in {folder}/ca.pem -noout -pubkey"))
            .exits(0)
            .stdout
    };
    let first = create("ca", "token=vault");
    assert!(!tenant.path("ca/ca.key").exists() && !tenant.read("ca/index.json").contains(PIN));
    // A key that is there is used and never replaced, and a second one does not hide the first.
    assert_eq!(create("again", "token=vault"), first);
    assert_ne!(create("second", "token=vault;object=second"), first);
    issue_and_revoke(&tenant, "ed25519");

    let before = tenant.read("ca/index.json");
    let mut renew = tenant.cli(&["ca", "crl", "ca"]);
    let told = run(with_token(&tenant, &mut renew).env("COUNTERSIGN_PIN", "not-the-pin"))
        .exits(1)
        .stderr;
    assert!(told.contains("PIN") && told.contains("wrong"), "{told}");
    assert_eq!(tenant.read("ca/index.json"), before);
}
