//! Keys under a passphrase.

use std::process::Command;

use rcgen::KeyPair;

use super::{assert_says, openssl};
use crate::harness::*;

const PASSPHRASE: &str = "sésame";

/// Writes John's key and certificate, and the CA above them.
fn write_john(tenant: &Tenant, kind: &'static rcgen::SignatureAlgorithm) {
    let key = KeyPair::generate_for(kind).unwrap();
    let john = tenant
        .admin_ca
        .issue(leaf("John Doe", "sysadmin", TENANT), key, tenant.folder());
    tenant.write("john.key", john.key.serialize_pem());
    tenant.write("john.pem", john.certificate);
    tenant.write("ca.pem", tenant.admin_ca.pem());
}

fn request(daemon: &Daemon, flags: &[&str]) -> Command {
    let mut command = daemon.cli(&["request", "open_ticket", "--yes", "--json"]);
    command.args(flags);
    command
}

#[track_caller]
fn assert_signs_only_with_its_passphrase(daemon: &Daemon, flags: &[&str], form: &str) {
    let with = |passphrase| run(request(daemon, flags).env("COUNTERSIGN_PIN", passphrase));
    let right = with(PASSPHRASE);
    assert_eq!(right.code, Some(0), "{form}: {}", right.stderr);
    assert_eq!(right.json()["state"], "approved");
    let wrong = with("barley").exits(1).stderr;
    assert_says(&wrong, "the passphrase is wrong");
    assert!(!wrong.contains("barley"));
    assert_says(&with("").exits(1).stderr, "set COUNTERSIGN_PIN");
}

#[test]
#[ignore = "needs openssl"]
fn an_archive_signs_with_the_certificate_inside() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let export = "pkcs12 -export -inkey john.key -in john.pem -certfile ca.pem -out john.pfx";
    for kind in [&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384] {
        write_john(&tenant, kind);
        for form in [
            "-keypbe AES-256-CBC",
            // What Windows calls TripleDES-SHA1, with its attributes; then its older form with RC2.
            "-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1 -CSP Microsoft -keysig -LMK",
            "-legacy",
            "-certpbe NONE -nomaciter",
        ] {
            openssl(
                &tenant,
                &format!("{export} {form} -passout pass:{PASSPHRASE}"),
            );
            assert_signs_only_with_its_passphrase(&daemon, &["--key", "john.pfx"], form);
        }
    }
    let check = ["cert", "check", "john.pfx", "--policy", "policies"];
    run(tenant.cli(&check).env("COUNTERSIGN_PIN", PASSPHRASE)).exits(0);

    openssl(&tenant, &format!("{export} -passout pass:"));
    let unlocked = run(&mut request(&daemon, &["--key", "john.pfx"]));
    assert_eq!(unlocked.exits(0).json()["state"], "approved");

    for (form, cause) in [
        ("-nokeys", "holds no private key"),
        ("-legacy -keypbe PBE-SHA1-RC4-128", "openssl pkcs12 -legacy"),
    ] {
        openssl(&tenant, &format!("{export} {form} -passout pass:"));
        let refusal = run(&mut request(&daemon, &["--key", "john.pfx"]));
        assert_says(&refusal.exits(1).stderr, cause);
    }
}

#[test]
#[ignore = "needs openssl"]
fn an_encrypted_key_signs() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let flags = ["--key", "locked.key", "--cert", "john.pem"];
    let lock = |form| {
        openssl(
            &tenant,
            &format!("{form} -in john.key -out locked.key -passout pass:{PASSPHRASE}"),
        )
    };
    for kind in [&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256] {
        write_john(&tenant, kind);
        for form in [
            "pkcs8 -topk8",
            "pkcs8 -topk8 -outform DER",
            "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1",
            "pkcs8 -topk8 -scrypt -scrypt_N 1024",
            "pkey -traditional -aes128",
            "pkey -traditional -aes192",
            "pkey -traditional -aes256",
            "pkey -traditional -des3",
        ] {
            lock(form);
            assert_signs_only_with_its_passphrase(&daemon, &flags, form);
        }
    }
    for form in [
        "pkcs8 -topk8 -v1 PBE-SHA1-3DES",
        "pkey -traditional -camellia128",
    ] {
        lock(form);
        assert_says(
            &run(&mut request(&daemon, &flags)).exits(1).stderr,
            "encrypt it anew",
        );
    }
}

#[test]
#[ignore = "needs openssl and script"]
fn a_passphrase_is_asked_for_once_on_the_terminal() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    write_john(&tenant, &rcgen::PKCS_ECDSA_P256_SHA256);
    openssl(
        &tenant,
        "pkcs12 -export -inkey john.key -in john.pem -out john.pfx -passout pass:sesame",
    );
    let args = [
        "request",
        "open_ticket",
        "--yes",
        "--url",
        &daemon.url,
        "--key",
        "john.pfx",
    ];
    let mut terminal = terminal::Terminal::run(&tenant, &args);
    terminal.wait_for(&["passphrase for john.pfx:"]);
    terminal.answer("sesame");
    assert!(terminal.succeeds());
    let listed = daemon.get("/v1/requests").expect(200);
    assert_eq!(listed["requests"][0]["state"], "approved");
}

#[test]
#[ignore = "needs openssl"]
fn a_cas_key_may_be_encrypted() {
    let tenant = Tenant::new();
    run(&mut tenant.cli(&["ca", "create", "ca", "--organization", TENANT])).exits(0);
    let locked = openssl(
        &tenant,
        &format!("pkcs8 -topk8 -in ca/ca.key -passout pass:{PASSPHRASE}"),
    );
    tenant.write("ca/ca.key", locked);
    let before = tenant.read("ca/ca.crl");
    let renew = |passphrase| {
        run(tenant
            .cli(&["ca", "crl", "ca"])
            .env("COUNTERSIGN_PIN", passphrase))
    };
    assert_says(&renew("barley").exits(1).stderr, "the passphrase is wrong");
    renew(PASSPHRASE).exits(0);
    assert_ne!(tenant.read("ca/ca.crl"), before);
}
