//! The same cards through PKCS#11 modules, as a build without direct access reaches them.

use std::process::{Command, Stdio};

use super::reader::{Pcscd, isolated};
use super::{PIN, SERIAL, approval, approves, blank, fails_with, issued};
use crate::harness::{TENANT, Tenant, run, wait_until};

const KEY: &str = "pkcs11:?module-name=ykcs11";

fn enroll(tenant: &Tenant, key: &str, flags: &[&str]) -> Command {
    let mut command = tenant.cli(&["enroll", "--key", key, "--name", "John Doe"]);
    command
        .args([
            "--role",
            "sysadmin",
            "--organization",
            TENANT,
            "--out",
            "john",
        ])
        .args(flags)
        .env("COUNTERSIGN_PIN", PIN);
    command
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and ykcs11"]
fn ykcs11_signs_attests_and_spends_one_try_on_a_wrong_pin() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        assert!(approves(&mut approval(&daemon, KEY, PIN)).contains("YubiKey 1002 blinks"));
        let checked = run(tenant
            .cli(&["key", "check", "--key", KEY])
            .env("COUNTERSIGN_PIN", PIN))
        .exits(0);
        assert!(
            checked.stdout.contains("signed by the device"),
            "{}",
            checked.stdout
        );
        fails_with(
            &mut approval(&daemon, KEY, "000000"),
            "wrong PIN for YubiKey 1002",
        );
        assert_eq!(card.state().tries_left, 2);
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and ykcs11"]
fn ykcs11_leaves_the_card_locked_whatever_the_outcome() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        // pcscd turns a card off once no program is connected, which would lock it too.
        let _other_program = pcscd.connect(0, pcsc::ShareMode::Shared).unwrap();
        approves(&mut approval(&daemon, KEY, PIN));
        assert!(!card.state().is_unlocked());
        card.state().attended = false;
        fails_with(&mut approval(&daemon, KEY, PIN), "YubiKey 1002");
        assert!(!card.state().is_unlocked());
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and OpenSC"]
fn opensc_signs_twice_in_a_run_and_locks_the_card_if_it_is_set_to_reset() {
    isolated(|| {
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let _other_program = pcscd.connect(0, pcsc::ShareMode::Shared).unwrap();
        for action in ["leave", "reset"] {
            let tenant = Tenant::new();
            *card.state() = issued(&tenant);
            tenant.write(
                "opensc.conf",
                format!("app default {{ reader_driver pcsc {{ disconnect_action = {action}; }} }}"),
            );
            let daemon = tenant.start();
            let mut approval = approval(&daemon, "pkcs11:?module-name=opensc-pkcs11", PIN);
            approves(approval.env("OPENSC_CONF", tenant.path("opensc.conf")));
            assert_eq!(card.state().touches, 2);
        }
        assert!(!card.state().is_unlocked());
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and ykcs11"]
fn the_card_is_locked_while_the_released_command_runs() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        let mut request = daemon.cli(&["request", "open_ticket", "--yes", "--key", KEY, "--"]);
        let script = "touch started; for _ in $(seq 600); do [ -e seen ] && exit; sleep 0.1; done";
        request
            .args(["sh", "-c", script])
            .env("COUNTERSIGN_PIN", PIN);
        let mut request = request.stdout(Stdio::null()).spawn().unwrap();
        wait_until("the command", || tenant.path("started").exists());
        let was_unlocked = card.state().is_unlocked();
        tenant.write("seen", "");
        assert!(request.wait().unwrap().success());
        assert!(card.state().pins_seen > 0 && !was_unlocked);
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and ykcs11"]
fn the_ykman_line_has_what_was_asked_for_and_warns_of_what_it_destroys() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let flags = ["--algorithm", "rsa3072", "--touch-policy", "cached"];
        let told = fails_with(
            &mut enroll(&tenant, "pkcs11:id=02?module-name=ykcs11", &flags),
            "`ykman --device 1002 piv keys generate --algorithm RSA3072 --pin-policy once \
             --touch-policy cached 9c -`",
        );
        assert!(told.stderr.contains("DESTROYS any key in slot 9c"));

        *card.state() = issued(&tenant);
        let told = fails_with(&mut enroll(&tenant, KEY, &[]), "is in use").stderr;
        assert!(!told.contains("ykman"), "{told}");
        fails_with(
            &mut enroll(&tenant, KEY, &["--overwrite"]),
            "Slot 9a holds a key, which ykman DESTROYS",
        );
        let told = run(&mut enroll(&tenant, KEY, &["--existing-key"]))
            .exits(0)
            .stderr;
        assert!(
            told.contains("whether YubiKey 1002 has the factory PUK"),
            "{told}"
        );
        assert_eq!(card.state().puks_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd and ykcs11"]
fn a_key_that_hides_its_serial_is_listed_signs_and_is_never_passed_over() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let hidden = pcscd.insert(0, issued(&tenant));
        hidden.state().hides_serial = true;
        approves(&mut approval(&daemon, "yubikey", PIN));
        let entry = run(&mut enroll(&tenant, "yubikey", &["--existing-key"]))
            .exits(0)
            .stdout;
        assert!(
            entry.contains("key: sha256:") && !entry.contains("serial"),
            "{entry}"
        );

        let other = pcscd.insert(1, blank(7));
        let listed = run(&mut tenant.cli(&["key", "list", "--json"]))
            .exits(0)
            .json();
        let keys = listed["keys"].as_array().unwrap();
        let sources: Vec<_> = keys.iter().map(|key| &key["key"]).collect();
        assert_eq!(sources, ["yubikey:7", "yubikey:0"]);
        assert!(keys[1]["serial"].is_null() && keys[1]["used"] == true);
        fails_with(
            &mut approval(&daemon, "yubikey", PIN),
            "yubikey:7 or yubikey:0",
        );
        approves(&mut approval(&daemon, "yubikey:0", PIN));
        // SoftHSM2 stands for a machine with no module that shows the card.
        fails_with(
            approval(&daemon, "yubikey", PIN).env(
                "COUNTERSIGN_PKCS11_MODULE",
                "/usr/lib/softhsm/libsofthsm2.so",
            ),
            "hides its serial",
        );
        other.state().hides_serial = true;
        fails_with(
            &mut approval(&daemon, "yubikey:0", PIN),
            "cannot be told apart",
        );
        assert_eq!(other.state().pins_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd, vsmartcard-vpcd, ykcs11 and p11tool"]
fn the_uri_that_p11tool_prints_for_the_private_key_signs() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        let module = format!("/usr/lib/{}-linux-gnu/libykcs11.so", std::env::consts::ARCH);
        let mut p11tool = tenant.command("p11tool");
        p11tool.args([
            "--provider",
            &module,
            "--login",
            "--list-privkeys",
            "--only-urls",
        ]);
        let printed = run(p11tool.env("GNUTLS_PIN", PIN)).exits(0).stdout;
        let uri = printed.lines().find(|uri| uri.contains("id=%01")).unwrap();
        assert!(uri.contains("object=Private"), "{uri}");
        approves(&mut approval(&daemon, uri, PIN));
        assert!(!card.state().is_unlocked());
    });
}
