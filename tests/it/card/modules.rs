//! The same cards through Yubico's PKCS#11 module, as a build without direct access reaches them.

use super::reader::{Pcscd, isolated};
use super::{PIN, approval, approves, fails_with, issued};
use crate::harness::{Tenant, run};

const KEY: &str = "pkcs11:?module-name=ykcs11";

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
