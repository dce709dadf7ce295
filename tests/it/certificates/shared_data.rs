//! Public certificates: real YubiKeys' attestations, ordinary CAs, GSA's test cards and eID
//! specimens.

use serde_json::{Value, json};
use x509_parser::pem::parse_x509_pem;

use super::check;
use crate::harness::*;

fn path(folder: &str, name: &str) -> String {
    format!(
        "{}/../shared/data/{folder}/{name}",
        env!("CARGO_MANIFEST_DIR")
    )
}

fn read(folder: &str, name: &str) -> String {
    std::fs::read_to_string(path(folder, name)).unwrap()
}

fn index(folder: &str, name: &str) -> Value {
    serde_json::from_str(&read(folder, name)).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// `flag` before each file that `names` holds, where each is a name, a list of names or null.
fn flags(flag: &str, folder: &str, names: &[&Value]) -> Vec<String> {
    let names = names.iter().flat_map(|name| {
        name.as_array()
            .cloned()
            .unwrap_or_else(|| vec![(*name).clone()])
    });
    names
        .filter(|name| !name.is_null())
        .flat_map(|name| [flag.to_owned(), path(folder, text(&name))])
        .collect()
}

fn check_at(tenant: &Tenant, certificate: &str, flags: &[String], at: &str) -> Value {
    check(
        tenant,
        certificate,
        &flags
            .iter()
            .map(String::as_str)
            .chain(["--at", at])
            .collect::<Vec<_>>(),
    )
}

fn all_of_yubicos_cas() -> String {
    let expected = index("yubico", "expected.json");
    let names = ["roots", "intermediates"]
        .into_iter()
        .flat_map(|kind| expected[kind].as_object().unwrap().keys());
    names.map(|name| read("yubico", name)).collect()
}

fn pair(name: &str) -> String {
    read("yubico", &format!("{name}.attest.pem")) + &read("yubico", &format!("{name}.f9.pem"))
}

fn pin(name: &str) -> String {
    let (_, pem) = parse_x509_pem(pair(name).as_bytes()).unwrap();
    digest(pem.parse_x509().unwrap().public_key().raw)
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn all_44_attestations_verify_with_the_right_fields() {
    let tenant = Tenant::new();
    tenant.write("yubico.pem", all_of_yubicos_cas());
    let expected = index("yubico", "expected.json");
    let pairs = expected["pairs"].as_array().unwrap();
    assert_eq!(pairs.len(), 44);
    for case in pairs {
        let wanted = json!({
            "serial": case["serial"], "firmware": case["firmware"], "slot": case["slot"],
            "pin_policy": case["pin_policy"], "touch_policy": case["touch_policy"],
            "fips": case["fips_form_factor_bit"] == true || !case["fips_ext_on_f9_hex"].is_null(),
            "key": pin(text(&case["name"])), "yubico_root": true,
        });
        let slot = path("yubico", text(&case["attest"]));
        let f9 = path("yubico", text(&case["f9"]));
        let attest = || tenant.cli(&["attest", "check", "--json"]);
        assert_eq!(
            run(attest().args([&slot, &f9, "--ca", "yubico.pem"]))
                .exits(0)
                .json(),
            wanted
        );
        // The other order, with the root alone trusted.
        let below = case["intermediates"]
            .as_array()
            .unwrap()
            .iter()
            .map(|name| path("yubico", text(name)));
        let root = flags("--ca", "yubico", &[&case["root"]]);
        assert_eq!(
            run(attest().args(below).args([&f9, &slot]).args(root))
                .exits(0)
                .json(),
            wanted
        );
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn tampered_and_mismatched_attestations_are_refused() {
    let tenant = Tenant::new();
    tenant.write("yubico.pem", all_of_yubicos_cas());
    let refused = |files: &[&str], ca: &str| {
        let ran = run(tenant
            .cli(&["attest", "check", "--json", "--ca", ca])
            .args(files))
        .exits(1);
        assert_eq!(ran.stdout, "");
        ran.stderr
    };
    let altered = |file: &str, after: &[u8], skip: usize| {
        let mut der = parse_x509_pem(&std::fs::read(file).unwrap())
            .unwrap()
            .1
            .contents;
        let at = der
            .windows(after.len())
            .position(|window| window == after)
            .unwrap()
            + after.len()
            + skip;
        der[at] ^= 3;
        tenant.write("altered.der", der);
        "altered.der"
    };
    // With and without basicConstraints on f9, and under each root.
    for name in ["4.3.7-1", "5.2.4-1", "5.4.3-1", "5.7.4-2"] {
        let slot = path("yubico", &format!("{name}.attest.pem"));
        let f9 = path("yubico", &format!("{name}.f9.pem"));
        let touch_policy = b"\x82\xc4\x0a\x03\x08\x04\x02";
        let firmware = b"\x82\xc4\x0a\x03\x03\x04\x03";
        assert!(
            refused(&[altered(&slot, touch_policy, 1), &f9], "yubico.pem")
                .contains("no f9 certificate")
        );
        assert!(
            refused(&[&slot, altered(&f9, firmware, 2)], "yubico.pem").contains("does not hold")
        );
        assert!(
            refused(&[&slot, &path("yubico", "4.4.5-2.f9.pem")], "yubico.pem")
                .contains("no f9 certificate")
        );
        assert!(refused(&[&slot], "yubico.pem").contains("no f9 certificate"));
        assert!(refused(&[&f9], "yubico.pem").contains("attests a key"));
        // A root that comes with the attestation is no anchor.
        assert!(
            refused(&[&slot, &f9, "yubico.pem"], "policies/admin-ca.pem").contains("does not hold")
        );
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn a_policy_is_invalid_while_a_key_falls_short_of_its_keys_rules() {
    let tenant = Tenant::new();
    tenant.write("policies/attestation-ca.pem", all_of_yubicos_cas());
    let judge = |names: &[&str], entry: &str, rule: &str| {
        tenant.write(
            "policies/attestations.pem",
            names.iter().map(|name| pair(name)).collect::<String>(),
        );
        tenant.set_policy(&format!(
            "operations: {{wipe: {{sensitivity: high, sigs_required: 1, role: any}}}}\nroster: \
             [{{admin: John Doe, role: sysadmin, {entry}}}]\nkeys: {{{rule}: true}}\n"
        ));
        run(&mut tenant.cli(&["policy", "check", "policies"]))
    };
    let other_key = format!("serial: 15732500, key: \"{}\"", tenant.john.pin());
    let other_device = format!("serial: 7, key: \"{}\"", pin("5.4.3-1"));
    for (names, entry, rule, complaint) in [
        (
            &["5.4.3-1"][..],
            "serial: 15732500",
            "touch",
            "signs without one",
        ),
        (&["5.2.4-1"], "serial: 11778047", "pin", "asks for a PIN"),
        (&["4.4.5-1"], "serial: 10231423", "fips", "asks for FIPS"),
        (
            &["5.4.3-1"],
            "serial: 7",
            "attested",
            "has none for this entry",
        ),
        (&["5.4.3-1"], &other_key, "pinned", "for another key"),
        (
            &["5.4.3-1"],
            &other_device,
            "pinned",
            "attested on device 15732500",
        ),
        (
            &["5.7.1-1", "5.7.1-2"],
            "serial: 30041834",
            "pinned",
            "several keys",
        ),
    ] {
        let told = judge(names, entry, rule).exits(1).stderr;
        assert!(
            told.contains("John Doe") && told.contains(complaint),
            "{told}"
        );
    }
    judge(
        &["4.3.7-1"],
        &format!("key: \"{}\"", pin("4.3.7-1")),
        "attested",
    )
    .exits(0);
    for rule in ["pinned", "attested", "touch", "pin", "fips"] {
        let warnings = judge(&["4.4.5-2"], "serial: 10550341", rule)
            .exits(0)
            .stderr;
        assert!(
            !warnings.contains("not pinned") && !warnings.contains("attestations.pem"),
            "{warnings}"
        );
    }
    let spare = judge(&["4.4.5-2", "5.4.3-1"], "serial: 10550341", "attested")
        .exits(0)
        .stderr;
    assert!(
        spare.contains("no roster entry has the key") && spare.contains("device 15732500"),
        "{spare}"
    );

    // The attestation pins the entry, and is logged as it takes force.
    let daemon = tenant.start();
    daemon
        .approve(&daemon.ask("wipe"), &tenant.john)
        .refused(403, "wrong_key");
    let logged = daemon
        .log()
        .into_iter()
        .find(|entry| entry["event"] == "policy.key_attested")
        .unwrap();
    assert_eq!(
        json!([logged["serial"], logged["key"]]),
        json!([10550341, pin("4.4.5-2")])
    );
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn the_ordinary_chains_get_their_right_verdicts() {
    let tenant = Tenant::new();
    let untrusted = json!("untrusted_certificate");
    let revoked = json!("certificate_revoked");
    for (folder, leaf, crls, code) in [
        ("crl-name", "john", &["ca", "root-printable"][..], &revoked),
        ("crl-name", "john", &["ca-printable"], &Value::Null),
        ("rekeyed-root", "john", &[], &Value::Null),
        ("rekeyed-root", "marie", &[], &Value::Null),
        ("critical-policies", "john", &[], &Value::Null),
        ("critical-policies", "no-policy", &[], &untrusted),
        ("directory-name", "john", &[], &Value::Null),
        ("directory-name", "outside", &[], &untrusted),
        ("pss", "john", &[], &Value::Null),
        ("pss", "john", &["ca"], &Value::Null),
        ("pss", "marie", &["ca"], &revoked),
    ] {
        let file = |name: &str| path(&format!("../inputs/ordinary/{folder}"), name);
        let mut flags = vec![format!("--ca={}", file("admin-ca.pem"))];
        flags.extend(crls.iter().map(|crl| format!("--crl={}.crl", file(crl))));
        let verdict = check_at(&tenant, &file(&format!("{leaf}.pem")), &flags, "2027-06-01");
        assert_eq!(verdict["code"], *code, "{folder}: {verdict}");
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn gsa_test_cards_get_the_verdict_that_their_names_promise() {
    let tenant = Tenant::new();
    let cases = index("piv-cards", "cases.json");
    let cards = cases["icam"].as_array().unwrap();
    assert_eq!(cards.len(), 13);
    let every_ca = std::fs::read_dir(path("piv-cards", "icam/ca")).unwrap();
    let every_ca: Vec<String> = every_ca
        .flat_map(|file| ["--ca".into(), file.unwrap().path().display().to_string()])
        .collect();
    for card in cards {
        let file = text(&card["file"]);
        let code = match &file["icam/".len()..][..2] {
            "05" => json!("untrusted_certificate"),
            "10" | "12" | "13" => json!("certificate_expired"),
            "24" => json!("certificate_revoked"),
            _ => Value::Null,
        };
        // The second set has two CAs of one name that certify each other.
        for cas in [
            flags("--ca", "piv-cards", &[&card["root"], &card["intermediate"]]),
            every_ca.clone(),
        ] {
            let flags = [cas, flags("--crl", "piv-cards", &[&card["crls"]])].concat();
            let verdict = check_at(&tenant, &path("piv-cards", file), &flags, "2026-01-01");
            assert_eq!(verdict["code"], code, "{file}: {verdict}");
        }
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn all_7_eid_specimens_hold_while_in_date_and_can_be_brought() {
    let tenant = Tenant::new();
    let cases = index("piv-cards", "cases.json");
    let specimens = cases["eid"].as_array().unwrap();
    assert_eq!(specimens.len(), 7);
    for specimen in specimens {
        let file = path("piv-cards", text(&specimen["file"]));
        let cas = flags(
            "--ca",
            "piv-cards",
            &[&specimen["issuer_file"], &specimen["root"]],
        );
        let issued = text(&specimen["not_before"]);
        let verdict = check_at(&tenant, &file, &cas, issued);
        assert_eq!(verdict["valid"], true, "{verdict}");
        assert_eq!(
            check_at(&tenant, &file, &cas, "2034-01-01")["code"],
            "certificate_expired"
        );
        assert_eq!(
            check(
                &tenant,
                &file,
                &["--ca", "policies/admin-ca.pem", "--at", issued]
            )["valid"],
            false
        );

        tenant.write("policies/trusted-certs.pem", std::fs::read(&file).unwrap());
        let roster = ROSTER.replace("serial: 1002", &format!("key: {}", verdict["key"]));
        tenant.set_policy(&format!("{OPERATIONS}{roster}"));
        assert_eq!(
            check(&tenant, &file, &["--policy", "policies", "--at", issued])["signer"]["name"],
            "John Doe"
        );
    }
}
