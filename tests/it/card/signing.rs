//! Approving with a card that holds a key, and all that can stand in the way.

use std::io::Write;

use super::applet::{CERTIFICATE, certificate_object};
use super::reader::{Pcscd, isolated};
use super::slot::{NEVER, PIN_ALWAYS, Slot, TOUCH_ALWAYS};
use super::terminal::Terminal;
use super::{PIN, SERIAL, approval, approves, blank, fails_with, issued, issued_with};
use crate::harness::{Daemon, Tenant, id, run};

const OTP: &str = "cccccbtrlgnvkdhejuifcbrtvnlkgdhjeiufcbtrvnlk";

/// Approves a new request on a terminal, and types what `answer` gives once the PIN is asked for.
fn at_a_terminal(
    tenant: &Tenant,
    daemon: &Daemon,
    answer: impl FnOnce() -> &'static str,
) -> (bool, String) {
    let request = daemon.ask("open_ticket");
    let mut terminal = Terminal::start(
        tenant,
        &format!(
            "approve {} --yes --key yubikey --url {}",
            id(&request),
            daemon.url
        ),
    );
    terminal.wait_for("left): ");
    terminal.type_line(answer());
    terminal.finish()
}

#[test]
#[ignore = "needs pcscd"]
fn with_a_cached_session_an_approval_costs_one_touch() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        // The first signature signs in.
        for touches in [2, 1, 1] {
            let told = approves(&mut approval(&daemon, "yubikey", PIN));
            assert_eq!(std::mem::take(&mut card.state().touches), touches);
            assert_eq!(
                told.matches("Touch YubiKey 1002 now").count(),
                touches,
                "{told}"
            );
            assert!(!told.contains(PIN) && !card.state().is_unlocked());
        }
    });
}

#[test]
#[ignore = "needs pcscd"]
fn pin_policy_always_takes_one_prompt_during_which_the_card_is_free() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(
            0,
            issued_with(&tenant, Slot::p256(PIN_ALWAYS, TOUCH_ALWAYS)),
        );
        let (approved, shown) = at_a_terminal(&tenant, &tenant.start(), || {
            pcscd.connect(0, pcsc::ShareMode::Exclusive).unwrap();
            PIN
        });
        assert!(approved, "{shown}");
        assert_eq!(
            shown.matches("PIN for YubiKey 1002 (3 tries left)").count(),
            1,
            "{shown}"
        );
        let state = card.state();
        assert_eq!((state.pins_seen, state.touches), (2, 2));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_key_that_needs_neither_pin_nor_touch_asks_for_neither() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, issued_with(&tenant, Slot::p256(NEVER, NEVER)));
        let told = approves(&mut approval(&tenant.start(), "yubikey", ""));
        assert!(!told.to_lowercase().contains("touch"), "{told}");
        assert_eq!(card.state().pins_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn an_early_touch_or_an_impossible_pin_costs_no_try() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        let (approved, shown) = at_a_terminal(&tenant, &daemon, || OTP);
        assert!(!approved && shown.contains("touched too early"), "{shown}");
        for impossible in ["12345", "123456789"] {
            fails_with(
                &mut approval(&daemon, "yubikey", impossible),
                "6 to 8 characters",
            );
        }
        fails_with(&mut approval(&daemon, "yubikey", ""), "COUNTERSIGN_PIN");
        assert_eq!(card.state().pins_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_wrong_pin_costs_one_try_and_a_blocked_one_is_explained() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        for (left, message) in [(2, "2 tries left"), (1, "1 try left"), (0, "is blocked")] {
            fails_with(&mut approval(&daemon, "yubikey", "000000"), message);
            assert_eq!(card.state().tries_left, left);
        }
        fails_with(&mut approval(&daemon, "yubikey", PIN), "unblock-pin");
        assert_eq!(card.state().pins_seen, 3);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_key_swapped_in_during_the_prompt_is_not_sent_the_pin() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, issued(&tenant));
        let (approved, shown) = at_a_terminal(&tenant, &tenant.start(), || {
            card.state().serial = 7;
            PIN
        });
        assert!(
            !approved && shown.contains("YubiKey 1002 is no longer plugged in"),
            "{shown}"
        );
        assert_eq!(card.state().pins_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_missed_touch_is_explained_and_leaves_the_card_locked() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, issued(&tenant));
        card.state().attended = false;
        fails_with(
            &mut approval(&tenant.start(), "yubikey", PIN),
            "YubiKey 1002 was not touched in time, so",
        );
        let state = card.state();
        assert_eq!((state.pins_seen, state.is_unlocked()), (1, false));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_held_card_is_explained_and_left_to_its_holder() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let _card = pcscd.insert(0, issued(&tenant));
        let holder = pcscd.connect(0, pcsc::ShareMode::Exclusive).unwrap();
        fails_with(&mut approval(&daemon, "yubikey", PIN), "scdaemon");
        let other = pcscd.insert(1, blank(7));
        fails_with(&mut approval(&daemon, "yubikey", PIN), "--key yubikey:7");
        assert_eq!(other.state().pins_seen, 0);
        holder.status2_owned().unwrap();
        drop(holder);
        let _holder = pcscd.connect(1, pcsc::ShareMode::Exclusive).unwrap();
        approves(&mut approval(&daemon, "yubikey:1002", PIN));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn no_service_no_key_an_empty_slot_and_several_keys_are_told_apart() {
    isolated(|| {
        let tenant = Tenant::new();
        let daemon = tenant.start();
        fails_with(
            &mut approval(&daemon, "yubikey", PIN),
            "smart card service is not running",
        );
        let pcscd = Pcscd::start();
        fails_with(&mut approval(&daemon, "yubikey", PIN), "no YubiKey");
        let empty = pcscd.insert(0, blank(7));
        fails_with(&mut approval(&daemon, "yubikey", PIN), "YubiKey 7 is empty");
        fails_with(
            &mut approval(&daemon, "yubikey:1002", PIN),
            "YubiKey 1002 is not plugged in",
        );
        let _card = pcscd.insert(1, issued(&tenant));
        fails_with(
            &mut approval(&daemon, "yubikey", PIN),
            "yubikey:7 or yubikey:1002",
        );
        approves(&mut approval(&daemon, &format!("yubikey:{SERIAL}"), PIN));
        assert_eq!(empty.state().pins_seen, 0);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_gzipped_certificate_is_read_and_a_broken_one_is_named() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        let plain = card.state().objects[CERTIFICATE].clone();
        let mut zipper = flate2::write::GzEncoder::new(vec![], flate2::Compression::best());
        zipper.write_all(&plain[4..plain.len() - 5]).unwrap();
        let zipped = zipper.finish().unwrap();
        card.state()
            .objects
            .insert(CERTIFICATE.into(), certificate_object(&zipped, true));
        approves(&mut approval(&daemon, "yubikey", PIN));
        card.state()
            .objects
            .insert(CERTIFICATE.into(), certificate_object(&zipped[..99], true));
        fails_with(&mut approval(&daemon, "yubikey", PIN), "does not unzip");
    });
}

#[test]
#[ignore = "needs pcscd"]
fn firmware_without_metadata_signs_too() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(
            0,
            issued_with(&tenant, Slot::p256(PIN_ALWAYS, TOUCH_ALWAYS)),
        );
        card.state().firmware = [5, 2, 7];
        let told = approves(&mut approval(&tenant.start(), "yubikey", PIN));
        assert!(told.contains("If YubiKey 1002 blinks"), "{told}");
    });
}

#[test]
#[ignore = "needs pcscd"]
fn the_only_key_is_listed_checked_and_signs_in_without_a_flag() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let daemon = tenant.start();
        let card = pcscd.insert(0, issued(&tenant));
        let listed = run(&mut tenant.cli(&["key", "list", "--json"]))
            .exits(0)
            .json();
        assert_eq!(listed["keys"].as_array().unwrap().len(), 1, "{listed}");
        assert_eq!(listed["keys"][0]["key"], "yubikey:1002");
        assert_eq!(card.state().pins_seen, 0);
        let checked = run(tenant.cli(&["key", "check"]).env("COUNTERSIGN_PIN", PIN))
            .exits(0)
            .stdout;
        assert!(
            ["5.7.4", "signed by the device", "verified"]
                .iter()
                .all(|fact| checked.contains(fact)),
            "{checked}"
        );
        let request = daemon.ask("open_ticket");
        assert!(
            run(daemon.cli(&["list"]).env("COUNTERSIGN_PIN", PIN))
                .exits(0)
                .stdout
                .contains(id(&request))
        );
        run(daemon
            .cli(&["approve", id(&request), "--yes"])
            .env("COUNTERSIGN_PIN", PIN))
        .exits(0);
        assert_eq!(daemon.show(&request)["state"], "approved");
    });
}
