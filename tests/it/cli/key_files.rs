//! Key files, in the forms in which people have them.

use rcgen::KeyPair;

use super::{as_helpdesk, fails_with};
use crate::harness::{TENANT, Tenant, id, leaf, run};

#[test]
fn every_kind_of_key_signs_as_der_and_beside_its_certificate() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let kinds = [
        &rcgen::PKCS_ECDSA_P256_SHA256,
        &rcgen::PKCS_ECDSA_P384_SHA384,
        &rcgen::PKCS_RSA_SHA256,
        &rcgen::PKCS_ED25519,
    ];
    for kind in kinds {
        let key = KeyPair::generate_for(kind).unwrap();
        let john =
            tenant
                .admin_ca
                .issue(leaf("John Doe", "sysadmin", TENANT), key, tenant.folder());
        tenant.write("key.der", john.key.serialize_der());
        let bundle = format!(
            "\u{feff}Mine\n{}{}{}",
            tenant.admin_ca.pem(),
            john.certificate,
            john.key.serialize_pem()
        );
        tenant.write("both.pem", bundle.replace('\n', "\r\n"));
        for flags in [
            &["--key", "key.der", "--cert", &john.cert_file][..],
            &["--key", "both.pem"],
        ] {
            let request = daemon.ask("open_ticket");
            run(as_helpdesk(&daemon, &["approve", id(&request), "--yes"]).args(flags)).exits(0);
            assert_eq!(daemon.show(&request)["state"], "approved");
        }
    }
}

#[test]
fn the_wrong_file_is_named_with_its_remedy() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let me = |flags: &[&str]| run(daemon.cli(&["auth", "me"]).args(flags));
    fails_with(
        me(&[
            "--key",
            &tenant.john.key_file,
            "--cert",
            &tenant.marie.cert_file,
        ]),
        1,
        "does not belong",
    );
    fails_with(me(&["--key", &tenant.john.key_file]), 1, "--cert");
    fails_with(me(&["--key", &tenant.john.cert_file]), 1, "no private key");
    fails_with(
        me(&["--key", "absent.key"]),
        1,
        "absent.key: there is no such file",
    );
}

#[test]
#[ignore = "needs openssl"]
fn openssls_older_forms_are_read() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    for (tool, kind) in [
        ("ec", &rcgen::PKCS_ECDSA_P384_SHA384),
        ("rsa", &rcgen::PKCS_RSA_SHA256),
    ] {
        let key = KeyPair::generate_for(kind).unwrap();
        let john =
            tenant
                .admin_ca
                .issue(leaf("John Doe", "sysadmin", TENANT), key, tenant.folder());
        let converted = |args: &[&str]| {
            run(tenant
                .command("openssl")
                .args(args)
                .args(["-in", &john.key_file, "-out", "key"]))
            .exits(0);
            run(&mut daemon.cli(&[
                "request",
                "open_ticket",
                "--yes",
                "--json",
                "--key",
                "key",
                "--cert",
                &john.cert_file,
            ]))
        };
        assert_eq!(
            converted(&["pkey", "-traditional"]).exits(0).json()["state"],
            "approved"
        );
        let der: &[&str] = if tool == "rsa" {
            &["rsa", "-traditional"]
        } else {
            &["ec"]
        };
        assert_eq!(
            converted(&[der, &["-outform", "DER"]].concat())
                .exits(0)
                .json()["state"],
            "approved"
        );
    }
}
