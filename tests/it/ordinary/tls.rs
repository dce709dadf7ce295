//! The daemon's certificate, and what a command trusts.

use super::{assert_says, openssl, refusal_to_start};
use crate::harness::*;

const TLS: &str = "tls: {certificate: tls.pem, key: tls.key}\n";

fn call(tenant: &Tenant, daemon: &Daemon, ca_file: &str) -> Ran {
    run(daemon
        .cli(&["auth", "me", "--ca-file", ca_file])
        .args(tenant.john.flags()))
}

fn server() -> rcgen::CertificateParams {
    rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap()
}

#[test]
#[ignore = "needs openssl"]
fn a_self_signed_certificate_is_trusted_and_no_other_of_its_name() {
    let tenant = Tenant::new();
    let new =
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=acme-corp -addext subjectAltName=IP:127.0.0.1";
    openssl(&tenant, &format!("{new} -keyout tls.key -out tls.pem"));
    openssl(&tenant, &format!("{new} -keyout other.key -out other.pem"));
    tenant.configure(TLS);
    let daemon = Daemon::start(&tenant, &[]);
    call(&tenant, &daemon, "tls.pem").exits(0);
    assert_says(
        &call(&tenant, &daemon, "other.pem").exits(1).stderr,
        "is not trusted",
    );
}

#[test]
fn a_listed_certificate_still_needs_its_name_and_its_dates() {
    let tenant = Tenant::new();
    tenant.configure(TLS);
    let elsewhere = rcgen::CertificateParams::new(["broker.example".to_owned()]).unwrap();
    let mut expired = server();
    expired.not_after = now() - time::Duration::days(1);
    let mut early = server();
    early.not_before = now() + time::Duration::days(1);
    for (params, cause) in [
        (elsewhere, "not valid for name"),
        (expired, "Expired"),
        (early, "NotValidYet"),
    ] {
        let key = new_key();
        tenant.write("tls.pem", params.self_signed(&key).unwrap().pem());
        tenant.write("tls.key", key.serialize_pem());
        let daemon = Daemon::start(&tenant, &[]);
        assert_says(&call(&tenant, &daemon, "tls.pem").exits(1).stderr, cause);
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_daemon_serves_from_an_archive_a_bundle_or_an_encrypted_key() {
    let tenant = Tenant::new();
    let server = tenant.issue(&tenant.admin_ca, server());
    tenant.write("root.pem", tenant.root.pem());
    tenant.write("chain.pem", tenant.admin_ca.pem() + &server.certificate);
    tenant.write("tls.key", server.key.serialize_pem());
    tenant.write("password", "sesame\r\n");
    openssl(
        &tenant,
        "crl2pkcs7 -nocrl -certfile root.pem -outform DER -out root.p7b",
    );
    openssl(
        &tenant,
        "crl2pkcs7 -nocrl -certfile chain.pem -outform DER -out chain.p7b",
    );
    openssl(
        &tenant,
        "pkcs8 -topk8 -in tls.key -passout pass:sesame -out locked.key",
    );
    openssl(
        &tenant,
        "pkcs12 -export -inkey tls.key -in chain.pem -passout pass:sesame -out tls.pfx",
    );
    for files in [
        "certificate: chain.p7b, key: tls.key",
        "certificate: chain.pem, key: locked.key, password_file: password",
        "key: tls.pfx, password_file: password",
    ] {
        tenant.configure(&format!("tls: {{{files}}}"));
        let daemon = Daemon::start(&tenant, &[]);
        call(&tenant, &daemon, "root.p7b").exits(0);
    }
    for (files, cause) in [
        ("key: tls.pfx", "`password_file`"),
        (
            "key: tls.pfx, password_file: root.pem",
            "the passphrase is wrong",
        ),
        ("key: tls.key", "`certificate`"),
    ] {
        tenant.configure(&format!("tls: {{{files}}}"));
        assert_says(&refusal_to_start(&tenant), cause);
    }
}

#[test]
fn a_command_calls_this_machine_without_the_proxy() {
    let tenant = Tenant::new();
    let server = tenant.issue(&tenant.root, server());
    tenant.write("tls.pem", &server.certificate);
    tenant.write("tls.key", server.key.serialize_pem());
    tenant.configure(TLS);
    let daemon = Daemon::start(&tenant, &[]);
    let proxy = Receiver::start();
    let mut command = daemon.cli(&["auth", "me", "--ca-file", "policies/admin-ca.pem"]);
    command.env("https_proxy", proxy.url.trim_end_matches(Receiver::PATH));
    run(command.args(tenant.john.flags())).exits(0);
    assert!(proxy.calls().is_empty());
}
