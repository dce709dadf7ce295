//! What certificates, CRLs and requests come wrapped in.

use serde_json::json;

use super::{assert_says, bytes, check_policy, openssl};
use crate::harness::*;

const CA_FILE: &str = "policies/admin-ca.pem";

fn bundle(tenant: &Tenant, certificates: &str) -> String {
    tenant.write("bundled.pem", certificates);
    openssl(tenant, "crl2pkcs7 -nocrl -certfile bundled.pem")
}

fn body(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with('-')).collect()
}

#[test]
#[ignore = "needs openssl"]
fn every_form_of_a_bundle_has_the_digest_of_its_certificates() {
    let tenant = Tenant::new();
    let clean = check_policy(&tenant).exits(0).stdout;
    let plain = tenant.read(CA_FILE);
    let both = bundle(&tenant, &plain);
    let der = unbase64(&body(&both));
    tenant.write("root.pem", tenant.root.pem());
    tenant.write("issuing.pem", tenant.admin_ca.pem());
    tenant.write("issuing.key", tenant.admin_ca.0.key().serialize_pem());
    openssl(
        &tenant,
        "cms -sign -stream -in root.pem -signer issuing.pem -inkey issuing.key -certfile root.pem -outform DER -out streamed.p7b",
    );
    let streamed = bytes(&tenant, "streamed.p7b");
    assert_eq!(streamed[1], 0x80, "its length is indefinite");
    let windows = format!("\u{feff}{}", both.replace('\n', "\r\n"));
    for (form, content) in [
        ("PEM", both.clone().into_bytes()),
        ("DER", der.clone()),
        ("BER", streamed),
        ("bare base64", base64(&der).into()),
        ("labelled CMS", both.replace("PKCS7", "CMS").into()),
        (
            "labelled as AD CS does",
            both.replace("PKCS7", "CERTIFICATE").into(),
        ),
        (
            "UTF-16",
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ),
        ("escaped line breaks", plain.replace('\n', "\\r\\n").into()),
        ("a Kubernetes secret", base64(&plain).into()),
    ] {
        tenant.write(CA_FILE, content);
        let ran = check_policy(&tenant);
        assert_eq!(ran.stdout, clean, "{form}: {}", ran.stderr);
        assert!(!ran.stderr.contains("PKCS#7"), "{form}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_bundle_beside_certificates_counts_only_once_it_is_approved() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let in_force = daemon.get("/v1/policy").expect(200)["digest"].clone();
    let plain = tenant.read(CA_FILE);
    let other = Ca::root("Another Root").pem();
    tenant.write(CA_FILE, format!("{plain}{other}"));
    let with_other = check_policy(&tenant).exits(0).stdout;
    tenant.write(CA_FILE, plain + &bundle(&tenant, &other));
    let mixed = check_policy(&tenant).exits(0);
    assert_eq!(mixed.stdout, with_other);
    assert_says(&mixed.stderr, "remove the block");
    daemon.restart();
    let status = daemon.get("/v1/policy").expect(200);
    assert_eq!(status["digest"], in_force);
    assert_eq!(status["pending"]["digest"], with_other.trim());
    assert_says(&daemon.stderr(), "admin-ca.pem holds a PKCS#7 block");
}

#[test]
fn what_is_not_read_is_named() {
    let tenant = Tenant::new();
    let root = tenant.root.pem();
    let issuing = tenant.admin_ca.pem();
    let der = unbase64(&body(&issuing));
    let after_root = |rest: &[u8]| [root.as_bytes(), rest].concat();
    let relabelled = |label| after_root(issuing.replace("CERTIFICATE", label).as_bytes());
    for (content, cause) in [
        (after_root(&der), "binary certificate beside PEM"),
        (
            [&der, root.as_bytes()].concat(),
            "binary certificate beside PEM",
        ),
        (
            after_root(body(&issuing).as_bytes()),
            "lost its BEGIN and END lines",
        ),
        (
            after_root(issuing.replace("-----", "—–").as_bytes()),
            "five plain hyphens",
        ),
        (
            after_root(format!("# {issuing}").as_bytes()),
            "`#` before its BEGIN line",
        ),
        (relabelled("CERTIFICATE PAIR"), "`CERTIFICATE PAIR` block"),
        (relabelled("PKCS7"), "PKCS#7 data is damaged"),
        (relabelled("PKCS12"), "openssl pkcs12"),
        (tenant.john.key.serialize_der(), "only this: private key"),
        (b"\xfe\xed\xfe\xed\0\0\0\x02".into(), "Java keystore"),
        (b"\0\0\0\0CERT\x20\0\0\0".into(), "(.sst)"),
    ] {
        tenant.write(CA_FILE, content);
        assert_says(&check_policy(&tenant).exits(1).stderr, cause);
    }
    tenant.write(CA_FILE, root + &issuing + &tenant.john.key.serialize_pem());
    let warnings = check_policy(&tenant).exits(0).stderr;
    assert_says(
        &warnings,
        "the private key in admin-ca.pem is no part of the policy",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_crl_and_a_request_are_read_in_windows_wrappings() {
    let tenant = Tenant::new();
    let cli = |line: &str| run(&mut tenant.cli(&line.split(' ').collect::<Vec<_>>()));
    cli("ca create ca --organization acme-corp").exits(0);
    let request = openssl(
        &tenant,
        "req -new -newkey rsa:2048 -nodes -keyout john.key -subj /CN=x",
    );
    tenant.write(
        "john.req",
        request.replace("CERTIFICATE REQUEST", "CERTIFICATE"),
    );
    cli("ca issue ca john.req --name John --role sysadmin --out john.pem").exits(0);
    cli("ca revoke ca john.pem").exits(0);
    openssl(
        &tenant,
        "crl2pkcs7 -in ca/ca.crl -certfile ca/ca.pem -outform DER -out all.p7b",
    );
    tenant.write(
        "encoded.crl",
        tenant.read("ca/ca.crl").replace("X509 CRL", "CERTIFICATE"),
    );
    for crl in ["all.p7b", "encoded.crl"] {
        let verdict = cli(&format!(
            "cert check john.pem --ca all.p7b --crl {crl} --json"
        ));
        assert_eq!(verdict.json()["code"], "certificate_revoked", "{crl}");
    }
    let no_crl = cli("cert check john.pem --ca all.p7b --crl john.pem").exits(1);
    assert_says(&no_crl.stderr, "no CRL, only this: certificate");
    tenant.write(CA_FILE, bytes(&tenant, "all.p7b"));
    assert_says(
        &check_policy(&tenant).stderr,
        "holds a CRL, which has no effect there",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_signer_may_hand_in_any_form_but_a_receipt_holds_only_plain_pem() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let plain = &tenant.john.certificate;
    for form in [
        plain.replace('\n', "\\n"),
        plain.replace('\n', "\\r\\n").replace('/', "\\/"),
        bundle(&tenant, &(tenant.admin_ca.pem() + plain)),
    ] {
        let mut sign_in = daemon.sign_in_body(&tenant.john);
        sign_in["certificate"] = json!(form);
        daemon.open_session(&sign_in);

        let request = daemon.ask("open_ticket");
        let mut signature = submission(&request, "approve", &tenant.john);
        signature["certificate"] = json!(form);
        let (start, end) = signature["signature"].as_str().unwrap().split_at(64);
        signature["signature"] = json!(format!("{start}\\n{end}\\n"));
        daemon.submit(&request, &signature).expect(200);

        let mut receipt = daemon.claim(&request).expect(200);
        assert_eq!(receipt["certificates"], json!([plain]));
        super::values::verify(&tenant, &receipt).exits(0);
        receipt["certificates"] = json!([form]);
        let refusal = super::values::verify(&tenant, &receipt).exits(1);
        assert_says(&refusal.stderr, "the certificate itself");
    }
}
