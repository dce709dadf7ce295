//! From a blank card to an approval.

use std::path::Path;
use std::process::Command;

use rcgen::CertificateSigningRequestParams;

use super::applet::{Applet, CCC, CERTIFICATE, CHUID, FACTORY_PIN, field, tlv};
use super::reader::{Pcscd, isolated, within};
use super::slot::{PIN_ONCE, TOUCH_ALWAYS};
use super::terminal::Terminal;
use super::{PIN, SERIAL, approval, approves, blank, fails_with, issued};
use crate::harness::{Ca, Ran, TENANT, Tenant, digest, run};

pub fn first_step(tenant: &Tenant, pin: &str, flags: &[&str]) -> Command {
    let _ = std::fs::remove_dir_all(tenant.path("john"));
    let mut command = tenant.cli(&[
        "enroll", "--key", "yubikey", "--name", "John Doe", "--role", "sysadmin",
    ]);
    command
        .args(["--organization", TENANT, "--out", "john"])
        .args(flags)
        .env("COUNTERSIGN_PIN", pin);
    command
}

/// Has the tenant's CA answer the request, whose signature rcgen checks.
pub fn second_step(tenant: &Tenant, pin: &str) -> Command {
    let request =
        CertificateSigningRequestParams::from_pem(&tenant.read("john/request.csr")).unwrap();
    tenant.write(
        "john.pem",
        request.signed_by(&tenant.admin_ca.0).unwrap().pem(),
    );
    let mut command = tenant.cli(&["enroll", "--key", "yubikey", "--certificate", "john.pem"]);
    command.env("COUNTERSIGN_PIN", pin);
    command
}

/// Gives the first step's output.
pub fn enrol(tenant: &Tenant, pin: &str, flags: &[&str]) -> Ran {
    let first = run(&mut first_step(tenant, pin, flags)).exits(0);
    run(&mut second_step(tenant, pin)).exits(0);
    first
}

fn key_pin(applet: &Applet) -> String {
    digest(&rcgen::PublicKeyData::subject_public_key_info(
        &applet.slot.as_ref().unwrap().key,
    ))
}

#[test]
#[ignore = "needs pcscd"]
fn a_new_key_is_enrolled_attested_and_approves() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let maker = Ca::root("Simulated Maker");
        let card = pcscd.insert(0, Applet::new(SERIAL, &maker));
        let first = run(&mut first_step(&tenant, FACTORY_PIN, &[])).exits(0);
        assert!(first.stderr.contains("factory PIN"), "{}", first.stderr);
        let entry = run(&mut second_step(&tenant, FACTORY_PIN)).exits(0).stdout;
        let key = key_pin(&card.state());
        assert!(entry.contains(&key) && entry.contains("1002"), "{entry}");
        assert!(
            card.state()
                .slot
                .as_ref()
                .is_some_and(|s| (s.pin_policy, s.touch_policy) == (PIN_ONCE, TOUCH_ALWAYS))
        );
        assert!(!card.state().is_unlocked());

        // Only the attestation ties this entry to the key.
        let roster = "roster:\n  - {admin: John Doe, role: sysadmin, serial: 1002}\n";
        let operations =
            "operations:\n  open_ticket: {sensitivity: low, sigs_required: 1, role: any}\n";
        tenant.set_policy(&format!(
            "keys: {{attested: true, touch: true}}\n{operations}{roster}"
        ));
        fails_with(
            &mut tenant.cli(&["policy", "check", "policies"]),
            "attestations.pem",
        );
        tenant.write("policies/attestation-ca.pem", maker.pem());
        tenant.write(
            "policies/attestations.pem",
            tenant.read("john/attestation.pem"),
        );
        let daemon = tenant.start();
        approves(&mut approval(&daemon, "yubikey", FACTORY_PIN));
        assert_eq!(
            daemon
                .approve(&daemon.ask("open_ticket"), &tenant.john)
                .status,
            403
        );

        let log = daemon.log();
        let attested = log
            .iter()
            .find(|entry| entry["event"] == "policy.key_attested")
            .unwrap();
        assert_eq!(
            (&attested["key"], &attested["serial"]),
            (&key.into(), &SERIAL.into())
        );
        assert_eq!(attested["data"]["firmware"], "5.7.4");
        assert_eq!(attested["data"]["touch_policy"], "always");
    });
}

#[test]
#[ignore = "needs pcscd"]
fn the_other_algorithms_enrol_and_approve_under_pin_policy_always() {
    isolated(|| {
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        for (algorithm, id) in [("p384", 0x14), ("rsa2048", 0x07), ("ed25519", 0xe0)] {
            let tenant = Tenant::new();
            *card.state() = blank(SERIAL);
            enrol(
                &tenant,
                FACTORY_PIN,
                &["--algorithm", algorithm, "--pin-policy", "always"],
            );
            assert_eq!(card.state().slot.as_ref().unwrap().algorithm, id);
            approves(&mut approval(&tenant.start(), "yubikey", FACTORY_PIN));
        }
        *card.state() = blank(SERIAL);
        card.state().firmware = [5, 4, 3];
        fails_with(
            &mut first_step(&Tenant::new(), FACTORY_PIN, &["--algorithm", "ed25519"]),
            "needs firmware 5.7.0",
        );
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_used_slot_is_replaced_only_when_asked_and_with_the_right_pin() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, issued(&tenant));
        let old = key_pin(&card.state());
        fails_with(&mut first_step(&tenant, PIN, &[]), "--overwrite");
        fails_with(
            &mut first_step(&tenant, "000000", &["--overwrite"]),
            "2 tries left",
        );
        assert_eq!(key_pin(&card.state()), old);
        let told = run(&mut first_step(&tenant, PIN, &["--overwrite"]))
            .exits(0)
            .stderr;
        assert!(!told.contains("factory PIN"), "{told}");
        assert_ne!(key_pin(&card.state()), old);
        assert!(!card.state().objects.contains_key(CERTIFICATE));
        // A key without a certificate counts too, also where only its attestation shows it.
        for firmware in [[5, 7, 4], [5, 2, 7]] {
            card.state().firmware = firmware;
            fails_with(&mut first_step(&tenant, PIN, &[]), "--overwrite");
        }
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_changed_management_key_is_asked_for_unless_the_pin_protects_it() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        card.state().management_key = vec![0xab; 24];
        let with_key = |key: &str| {
            let mut command = first_step(&tenant, FACTORY_PIN, &[]);
            command.env("COUNTERSIGN_MANAGEMENT_KEY", key);
            command
        };
        fails_with(&mut with_key(""), "COUNTERSIGN_MANAGEMENT_KEY");
        fails_with(&mut with_key("abab"), "48 hex digits");
        fails_with(&mut with_key(&"cd".repeat(24)), "wrong management key");
        assert!(card.state().slot.is_none());
        run(&mut with_key(&"AB".repeat(24))).exits(0);

        *card.state() = blank(SERIAL);
        card.state().protect_management_key();
        enrol(&tenant, FACTORY_PIN, &[]);
        assert!(card.state().objects.contains_key(CERTIFICATE));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn each_new_certificate_gets_a_new_chuid_unless_an_issuer_signed_the_old() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let object = |name: &[u8]| card.state().objects[name].clone();
        enrol(&tenant, FACTORY_PIN, &[]);
        let first = object(CHUID);
        let ccc = object(CCC);
        for (tag, length) in [(0x30, 25), (0x34, 16), (0x35, 8), (0x3e, 0), (0xfe, 0)] {
            assert_eq!(field(&first, tag).unwrap().len(), length);
        }
        assert_eq!(field(&ccc, 0xf5).unwrap(), [0x10]);

        run(&mut second_step(&tenant, FACTORY_PIN)).exits(0);
        let second = object(CHUID);
        assert_ne!(field(&second, 0x34), field(&first, 0x34));
        assert_eq!(field(&second, 0x30), field(&first, 0x30));
        assert_eq!(object(CCC), ccc);

        let signed = [tlv(0x34, &[7; 16]), tlv(0x3e, &[9; 300])].concat();
        for theirs in [signed, b"not a CHUID".to_vec()] {
            card.state().objects.insert(CHUID.into(), theirs.clone());
            run(&mut second_step(&tenant, FACTORY_PIN)).exits(0);
            assert_eq!(object(CHUID), theirs);
        }
    });
}

/// Nitrokey's applet, which has a 3DES management key and neither metadata nor attestation.
#[test]
#[ignore = "needs pcscd, OpenSC, ykcs11 and ../shared/virtual-card"]
fn shared_data_applet_enrols_and_approves_directly_and_through_pkcs11() {
    let with_card = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/virtual-card/with-card");
    within(&mut Command::new(with_card), || {
        let tenant = Tenant::new();
        enrol(&tenant, FACTORY_PIN, &[]);
        let libraries = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
        let through = |module| format!("pkcs11:id=%01?module-path={libraries}/{module}");
        let daemon = tenant.start();
        for key in [
            "yubikey".to_owned(),
            through("opensc-pkcs11.so"),
            through("libykcs11.so"),
        ] {
            approves(&mut approval(&daemon, &key, FACTORY_PIN));
        }
        fails_with(&mut approval(&daemon, "yubikey", "000000"), "2 tries left");
    });
}

/// Without metadata, the management key can be tried and the PIN is seen, but the PUK is unknown.
/// This applet has data of its own where a new management key would be kept.
#[test]
#[ignore = "needs pcscd, OpenSC and ../shared/virtual-card"]
fn shared_data_applet_has_its_factory_pin_changed_and_keeps_its_printed_data() {
    let with_card = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/virtual-card/with-card");
    within(&mut Command::new(with_card), || {
        let tenant = Tenant::new();
        let mut terminal = Terminal::enroll(&tenant);
        terminal.answer("factory management key, which everybody knows", "y");
        terminal.answer("left): ", FACTORY_PIN);
        terminal.choose("PIN", PIN);
        let (enrolled, shown) = terminal.finish();
        assert!(enrolled && shown.contains("cannot be seen here"), "{shown}");
        assert!(shown.contains("without --protect"), "{shown}");
        let told = run(&mut second_step(&tenant, PIN)).exits(0).stderr;
        assert!(!told.contains("Windows"), "{told}");
        approves(&mut approval(&tenant.start(), "yubikey", PIN));
    });
}
