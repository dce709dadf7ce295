//! A card's factory PIN, PUK and management key: noticing them, and changing them.

use super::applet::{FACTORY_PIN, FACTORY_PUK, PRINTED, factory_management_key, tlv};
use super::enrolment::{first_step, second_step};
use super::reader::{Pcscd, isolated};
use super::terminal::Terminal;
use super::{PIN, SERIAL, approval, approves, blank, fails_with, issued};
use crate::harness::{Ran, Tenant, run};

const OFFER: &str = "Change that now? [y/N] ";
const PUK: &str = "90817263";

fn check(tenant: &Tenant, pin: &str) -> Ran {
    run(tenant.cli(&["key", "check"]).env("COUNTERSIGN_PIN", pin))
}

#[test]
#[ignore = "needs pcscd"]
fn key_check_names_the_factory_secrets_and_tries_none() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let says = |ran: &Ran, words: &str| assert!(ran.stdout.contains(words), "{ran:?}");
        let empty = check(&tenant, PIN).exits(1);
        says(&empty, "PIN factory, PUK factory, management key factory");
        assert_eq!(card.state().pins_seen, 0);

        *card.state() = issued(&tenant);
        let checked = check(&tenant, PIN).exits(0);
        says(&checked, "PIN changed, PUK factory, management key factory");
        assert!(
            checked
                .stderr
                .contains("factory PUK, so whoever holds it can set a new PIN")
        );

        card.state().protect_management_key();
        card.state().puk_tries_left = 0;
        let checked = check(&tenant, PIN).exits(0);
        says(&checked, "PIN changed, PUK blocked, management key changed");
        assert!(!checked.stderr.contains("warning"), "{checked:?}");

        *card.state() = issued(&tenant);
        card.state().firmware = [5, 2, 7];
        card.state().pin = FACTORY_PIN.into();
        let checked = check(&tenant, FACTORY_PIN).exits(0);
        says(&checked, "PUK not known");
        assert!(
            checked.stderr.contains("has the factory PIN"),
            "{checked:?}"
        );
        let state = card.state();
        assert_eq!((state.pins_seen, state.puks_seen), (1, 0));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_script_or_a_no_leaves_the_secrets_and_gets_a_warning_for_each() {
    isolated(|| {
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let left_with_warnings = |told: &str| {
            for secret in ["PIN", "PUK", "management key"] {
                assert!(
                    told.contains(&format!("has the factory {secret}, so")),
                    "{told}"
                );
            }
            let state = card.state();
            assert_eq!((state.pin.as_str(), state.puks_seen), (FACTORY_PIN, 0));
            assert_eq!(state.management_key, factory_management_key());
        };
        let tenant = Tenant::new();
        left_with_warnings(
            &run(&mut first_step(&tenant, FACTORY_PIN, &[]))
                .exits(0)
                .stderr,
        );
        left_with_warnings(&run(&mut second_step(&tenant, FACTORY_PIN)).exits(0).stderr);

        *card.state() = blank(SERIAL);
        let tenant = Tenant::new();
        let mut terminal = Terminal::enroll(&tenant);
        terminal.answer(OFFER, "");
        terminal.answer("left): ", FACTORY_PIN);
        let (enrolled, shown) = terminal.finish();
        assert!(enrolled, "{shown}");
        left_with_warnings(&shown);
    });
}

#[test]
#[ignore = "needs pcscd"]
fn enrolling_changes_all_three_and_the_pin_then_does_for_everything() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let mut terminal = Terminal::enroll(&tenant);
        terminal.wait_for("factory PIN, PUK and management key");
        terminal.answer(OFFER, "y");
        terminal.answer("New PIN for", "4711");
        terminal.answer("New PIN for", PIN);
        terminal.answer("again: ", "471109");
        terminal.choose("PIN", PIN);
        terminal.answer("New PUK for", FACTORY_PUK);
        terminal.choose("PUK", PUK);
        let (enrolled, shown) = terminal.finish();
        assert!(enrolled && !shown.contains("warning"), "{shown}");
        {
            let state = card.state();
            assert_eq!((state.pin.as_str(), state.puk.as_str()), (PIN, PUK));
            assert_eq!((state.tries_left, state.puk_tries_left), (3, 3));
            assert_ne!(state.management_key, factory_management_key());
            let stored = tlv(0x88, &tlv(0x89, &state.management_key));
            assert_eq!(state.objects[PRINTED], stored);
            assert!(!shown.contains(&hex::encode(&state.management_key)));
            assert!(!state.is_unlocked());
        }
        run(&mut second_step(&tenant, PIN)).exits(0);
        approves(&mut approval(&tenant.start(), "yubikey", PIN));
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_change_takes_the_holders_pin_and_spares_what_else_is_behind_it() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        let printed = tlv(0x01, b"John Doe");
        card.state().pin = PIN.into();
        card.state().objects.insert(PRINTED.into(), printed.clone());
        let mut terminal = Terminal::enroll(&tenant);
        terminal.answer(OFFER, "y");
        terminal.answer("left): ", "000000");
        let (enrolled, shown) = terminal.finish();
        assert!(!enrolled && shown.contains("wrong PIN"), "{shown}");
        assert_eq!(card.state().puks_seen, 0);

        let mut terminal = Terminal::enroll(&tenant);
        terminal.answer(OFFER, "y");
        terminal.answer("left): ", PIN);
        terminal.choose("PUK", PUK);
        let (enrolled, shown) = terminal.finish();
        assert!(enrolled && shown.contains("without --protect"), "{shown}");
        let state = card.state();
        assert_eq!(
            (state.puk.as_str(), &state.objects[PRINTED]),
            (PUK, &printed)
        );
        assert_eq!(state.management_key, factory_management_key());
    });
}

#[test]
#[ignore = "needs pcscd"]
fn a_fips_key_is_explained_and_enrols_once_its_secrets_are_changed() {
    isolated(|| {
        let tenant = Tenant::new();
        let pcscd = Pcscd::start();
        let card = pcscd.insert(0, blank(SERIAL));
        card.state().fips = true;
        fails_with(
            &mut first_step(&tenant, FACTORY_PIN, &[]),
            "makes no key until its factory secrets (PIN, PUK and management key) are changed",
        );
        fails_with(
            &mut first_step(&tenant, FACTORY_PIN, &["--pin-policy", "never"]),
            "always needs its PIN",
        );
        assert_eq!(card.state().pins_seen, 0);

        let long_pin = "47110815";
        let mut terminal = Terminal::enroll(&tenant);
        terminal.answer(OFFER, "y");
        terminal.answer("(8 characters): ", PIN);
        terminal.choose("PIN", "11111111");
        terminal.wait_for("harder to guess");
        terminal.choose("PIN", long_pin);
        terminal.choose("PUK", PUK);
        let (enrolled, shown) = terminal.finish();
        assert!(enrolled && !shown.contains("warning"), "{shown}");
        run(&mut second_step(&tenant, long_pin)).exits(0);
        approves(&mut approval(&tenant.start(), "yubikey", long_pin));
    });
}
