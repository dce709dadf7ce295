//! `cert check`, and the certificates that customers bring.

mod openssl_cas;
mod pkits;
mod shared_data;

use rcgen::{CertifiedIssuer, GeneralSubtree, NameConstraints, SanType};
use serde_json::{Value, json};

use crate::harness::*;

fn check(tenant: &Tenant, certificate: &str, flags: &[&str]) -> Value {
    let ran = run(tenant
        .cli(&["cert", "check", certificate, "--json"])
        .args(flags));
    let verdict = ran.json();
    ran.exits(i32::from(verdict["valid"] != true));
    verdict
}

fn ca_params(name: &str) -> rcgen::CertificateParams {
    let mut params = leaf(name, "CA", "Example");
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.key_usages.clear();
    params
}

#[test]
fn cert_check_names_the_roster_entry_or_why_there_is_none() {
    let tenant = Tenant::new();
    let roster = ROSTER.replace(
        "serial: 1002",
        &format!("serial: 1002, key: \"{}\"", tenant.john.pin()),
    );
    tenant.set_policy(&format!("{OPERATIONS}{roster}"));
    let judge = |person: &Person| check(&tenant, &person.cert_file, &["--policy", "policies"]);
    let john = judge(&tenant.john);
    assert_eq!(
        john["signer"],
        json!({"name": "John Doe", "roles": ["sysadmin"], "serial": 1002, "pinned": true})
    );
    assert_eq!(john["key"], tenant.john.pin());
    assert_eq!(
        judge(&tenant.operator)["signer"]["roles"],
        json!(["operator"])
    );
    assert_eq!(
        judge(&tenant.admin("John Doe", "sysadmin"))["code"],
        "wrong_key"
    );
    assert_eq!(
        judge(&tenant.admin("Mallory", "founder"))["code"],
        "not_on_roster"
    );
    let elsewhere = check(
        &tenant,
        &tenant.john.cert_file,
        &["--policy", "policies", "--tenant", "other"],
    );
    assert_eq!(elsewhere["code"], "wrong_organization");

    let plain = |flags: &[&str]| {
        run(tenant
            .cli(&["cert", "check", &tenant.marie.cert_file])
            .args(flags))
    };
    let told = plain(&["--policy", "policies/"]).exits(0).stdout;
    assert!(
        told.contains("Marie Schmidt (founder), who is not pinned")
            && told.contains(&tenant.marie.pin()),
        "{told}"
    );
    let told = plain(&["--policy", "policies", "--ca", "policies/operator-ca.pem"])
        .exits(1)
        .stderr;
    assert!(told.contains("untrusted_certificate"), "{told}");
    plain(&[]).exits(2);
    std::fs::remove_file(tenant.path("countersign.yaml")).unwrap();
    assert!(
        plain(&["--policy", "policies"])
            .exits(2)
            .stderr
            .contains("--tenant")
    );
}

#[test]
fn a_brought_certificate_signs_and_vouches_for_no_other() {
    let tenant = Tenant::new();
    let employer = Ca::root("Somebody Else");
    let eid = tenant.issue(&employer, leaf("DOE,JOHN,38001085718", "citizen", "state"));
    let roster = ROSTER.replace("serial: 1002", &format!("key: \"{}\"", eid.pin()));
    tenant.set_policy(&format!("{OPERATIONS}{roster}"));
    tenant.write(
        "policies/trusted-certs.pem",
        eid.certificate.clone() + &employer.pem(),
    );
    let daemon = tenant.start();
    let request = daemon.ask("add_admin");
    let minted = tenant.issue(&employer, leaf("Marie Schmidt", "founder", TENANT));
    daemon
        .approve(&request, &minted)
        .refused(403, "untrusted_certificate");
    assert_eq!(
        daemon.approve(&request, &eid).expect(200)["signatures"][0]["admin"],
        "John Doe"
    );
    assert_eq!(
        daemon.approve(&request, &tenant.marie).expect(200)["state"],
        "approved"
    );
}

#[test]
fn a_customers_own_ca_issues_under_their_own_organization() {
    let tenant = Tenant::new();
    let own = Ca::root("Müller Root");
    tenant.write("policies/admin-ca.pem", own.pem());
    tenant.set_policy(&format!("{OPERATIONS}{ROSTER}organization: Müller GmbH\n"));
    let daemon = tenant.start();
    let request = daemon.ask("open_ticket");
    let john = |organization| tenant.issue(&own, leaf("John Doe", "sysadmin", organization));
    daemon
        .approve(&request, &tenant.john)
        .refused(403, "untrusted_certificate");
    daemon
        .approve(&request, &john(TENANT))
        .refused(403, "wrong_organization");
    assert_eq!(
        daemon.approve(&request, &john("MÜLLER GMBH")).expect(200)["state"],
        "approved"
    );
}

#[test]
fn name_constraints_bind_whether_on_an_intermediate_or_on_the_anchor() {
    let tenant = Tenant::new();
    let mut params = ca_params("Constrained");
    let permitted_subtrees = vec![GeneralSubtree::DnsName("acme.example".into())];
    params.name_constraints = Some(NameConstraints {
        permitted_subtrees,
        excluded_subtrees: Vec::new(),
    });
    let ca = Ca(CertifiedIssuer::signed_by(params, new_key(), &tenant.root.0).unwrap());
    for cas in [ca.pem(), tenant.root.pem() + &ca.pem()] {
        tenant.write("cas.pem", cas);
        for (host, valid) in [("john.acme.example", true), ("john.other.example", false)] {
            let mut john = leaf("John Doe", "sysadmin", TENANT);
            john.subject_alt_names = vec![SanType::DnsName(host.try_into().unwrap())];
            let verdict = check(
                &tenant,
                &tenant.issue(&ca, john).cert_file,
                &["--ca", "cas.pem"],
            );
            assert_eq!(verdict["valid"], valid, "{verdict}");
            assert!(
                valid
                    || verdict["detail"]
                        .as_str()
                        .unwrap()
                        .contains("name constraints"),
                "{verdict}"
            );
        }
    }
}

#[test]
fn a_ca_that_shares_its_issuers_key_is_no_anchor() {
    let tenant = Tenant::new();
    let mut lapsed = ca_params("Lapsed Root");
    lapsed.not_after = rcgen::date_time_ymd(2020, 1, 1);
    let root = CertifiedIssuer::self_signed(lapsed, tenant.john.copy_of_key()).unwrap();
    let ca = Ca(
        CertifiedIssuer::signed_by(ca_params("Renamed"), tenant.john.copy_of_key(), &root).unwrap(),
    );
    tenant.write("cas.pem", root.pem() + &ca.pem());
    let marie = tenant.issue(&ca, leaf("Marie Schmidt", "founder", TENANT));
    assert_eq!(
        check(&tenant, &marie.cert_file, &["--ca", "cas.pem"])["code"],
        "certificate_expired"
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_version_1_leaf_counts_but_cannot_dodge_constraints_or_issue() {
    let tenant = Tenant::new();
    let openssl = |line: &str| {
        run(tenant.command("openssl").args(line.split(' ')))
            .exits(0)
            .stdout
    };
    let new = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    openssl(&format!(
        "req -x509 {new} -keyout free.key -subj /CN=free -out free.pem"
    ));
    // It permits only CN=x.
    let constraint = "-addext nameConstraints=DER:3014a0123010a40e300c310a300806035504030c0178";
    openssl(&format!(
        "req -x509 {new} -keyout bound.key -subj /CN=bound {constraint} -out bound.pem"
    ));
    let issue = |name: &str, ca: &str| {
        // OpenSSL 3.2 and later write version 3 unless told otherwise.
        let version = if openssl("version").starts_with("OpenSSL 3.0") {
            ""
        } else {
            " -x509v1"
        };
        let issuer = format!("-CA {ca}.pem -CAkey {ca}.key");
        if version.is_empty() {
            openssl(&format!(
                "req {new} -keyout {name}.key -subj /CN={name} -out {name}.csr"
            ));
            openssl(&format!(
                "x509 -req -in {name}.csr {issuer} -out {name}.pem"
            ));
        } else {
            openssl(&format!(
                "req{version} {new} -keyout {name}.key -subj /CN={name} {issuer} -out {name}.pem"
            ));
        }
        assert!(openssl(&format!("x509 -in {name}.pem -text")).contains("Version: 1"));
        tenant.write(
            "cas.pem",
            tenant.read("free.pem") + &tenant.read(&format!("{ca}.pem")),
        );
        check(&tenant, &format!("{name}.pem"), &["--ca", "cas.pem"])
    };
    assert_eq!(issue("john", "free")["valid"], true);
    assert_eq!(issue("minted", "john")["code"], "untrusted_certificate");
    assert!(
        issue("anne", "bound")["detail"]
            .as_str()
            .unwrap()
            .contains("name constraints")
    );
    assert_eq!(issue("x", "bound")["valid"], true);
}
