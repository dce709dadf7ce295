//! Sample files from outside the project.

use super::assert_says;
use crate::harness::*;

/// Runs `line` in a folder of the samples.
fn cli(folder: &str, line: &str) -> Ran {
    let tenant = Tenant::new();
    let samples = format!("{}/../shared/inputs/ordinary", env!("CARGO_MANIFEST_DIR"));
    let mut command = tenant.cli(&line.split(' ').collect::<Vec<_>>());
    run(command.current_dir(format!("{samples}/{folder}")))
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs the public test data")]
fn hand_typed_policies_get_the_right_result() {
    let check = |file| cli(".", &format!("policy check {file}"));
    let digest = check("../authorization.yaml").exits(0).stdout;
    for file in ["trailing-dashes.yaml", "quoted-serial.yaml"] {
        assert_eq!(check(file).exits(0).stdout, digest);
    }
    assert_says(&check("merge-key.yaml").exits(1).stderr, "`<<`");
    assert_says(
        &check("two-roles.yaml").exits(1).stderr,
        "`role` takes one role",
    );
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs the public test data")]
fn a_chain_holds_in_every_bundle() {
    for file in ["chain.p7b", "chain-pem.p7b", "mixed.pem"] {
        cli(
            "pkcs7",
            &format!("cert check john.pem --at 2027-01-31 --ca {file}"),
        )
        .exits(0);
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs the public test data")]
fn an_active_directory_subject_signs_by_its_pinned_key() {
    let check = |file| {
        cli(
            "active-directory",
            &format!("cert check {file} --at 2027-01-31 --policy policies"),
        )
    };
    assert_says(&check("john.pem").exits(0).stdout, "John Doe");
    for file in ["other-key.pem", "marie.pem"] {
        assert_says(&check(file).exits(1).stderr, "wrong_");
    }
}
