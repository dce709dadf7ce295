//! Files as people save them: each reads as the clean one does, or is refused with its cause.

use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams};
use time::Duration;

use crate::harness::*;

type Forms = Vec<(&'static str, Vec<u8>)>;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn text_forms(text: &str) -> Forms {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("BOM", format!("\u{feff}{text}").into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("trailing spaces", text.replace('\n', "  \n").into()),
        ("no last newline", text.trim_end().into()),
        ("UTF-16LE", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&windows, u16::to_be_bytes)),
        ("UTF-16 without a BOM", utf16(text, u16::to_le_bytes)),
    ]
}

fn pem_forms(blocks: &[String]) -> Forms {
    let der = |pem: &String| {
        unbase64(
            &pem.lines()
                .filter(|line| !line.starts_with('-'))
                .collect::<String>(),
        )
    };
    let bagged = |pem| {
        format!(
            "Bag Attributes\n    localKeyID: 01 00\nsubject=CN = Lefèvre\nissuer=CN = Acme\n{pem}"
        )
    };
    let (last, earlier) = blocks.split_last().unwrap();
    let appended = [
        earlier.concat().into_bytes(),
        utf16(&format!("\u{feff}{last}"), u16::to_le_bytes),
    ];
    let mut forms = text_forms(&blocks.concat());
    forms.push(("DER", blocks.iter().flat_map(der).collect()));
    forms.push((
        "the text of openssl pkcs12",
        blocks.iter().map(bagged).collect::<String>().into(),
    ));
    forms.push(("UTF-16 appended to UTF-8", appended.concat()));
    forms
}

fn check(tenant: &Tenant) -> Ran {
    run(&mut tenant.cli(&["policy", "check", "policies"]))
}

#[track_caller]
fn assert_one_digest(tenant: &Tenant, file: &str, forms: Forms) {
    let clean = check(tenant).exits(0).stdout;
    assert!(clean.starts_with("sha256:"));
    for (form, content) in forms {
        tenant.write(file, content);
        let ran = check(tenant);
        assert_eq!(ran.stdout, clean, "{form}: {}", ran.stderr);
    }
}

#[track_caller]
fn assert_refused(tenant: &Tenant, file: &str, content: impl AsRef<[u8]>, cause: &str) {
    tenant.write(file, content);
    let message = check(tenant).exits(1).stderr;
    assert!(message.contains(cause), "{message}");
}

#[test]
fn every_form_of_a_policy_has_one_digest() {
    let tenant = Tenant::with_operations(&[
        "x: {sensitivity: low, sigs_required: 1, role: any, description: A's - b}",
    ]);
    let clean = tenant.read("policies/authorization.yaml");
    let mut forms = text_forms(&clean);
    forms.push(("decomposed accents", clean.replace('è', "e\u{300}").into()));
    forms.push((
        "a word processor's punctuation",
        clean.replace("A's - b", "A’s – b").into(),
    ));
    forms.push((
        "curly quotes in a comment",
        format!("# note: “x”\n{clean}").into(),
    ));
    assert_one_digest(&tenant, "policies/authorization.yaml", forms);
}

#[test]
fn a_policy_that_cannot_be_read_says_why() {
    let tenant = Tenant::new();
    let clean = format!("{OPERATIONS}{ROSTER}");
    let refused = |content: Vec<u8>, cause| {
        assert_refused(&tenant, "policies/authorization.yaml", content, cause)
    };
    refused(
        clean.chars().map(|c| c as u8).collect(),
        "line 11 is not UTF-8",
    );
    refused(
        clean.replace("John Doe", "“John Doe”").into(),
        "line 10, column 13: `“John Doe”` is in curly quotes",
    );
    refused(
        clean
            .replace("sensitivity: low", "sensitivity:\u{a0}low")
            .into(),
        "no-break space",
    );
    refused(format!("```yaml\n{clean}```\n").into(), "code fence");
    refused(clean.replace("\n  ", "\n\t").into(), "indent with spaces");
    refused(
        clean
            .replace("sigs_required: 1", "sigs_required: one")
            .into(),
        "whole number",
    );
    refused(clean.replace("John Doe", "").into(), "has no value");
    refused(Vec::new(), "the file is empty");
    refused(alias_bomb().into(), "once its aliases are expanded");
    refused(
        (clean + &"# padding\n".repeat(500_000)).into(),
        "larger than 4 MiB",
    );
}

#[test]
fn every_form_of_the_config_runs_the_same() {
    let tenant = Tenant::new();
    let digest = check(&tenant).exits(0).stdout;
    std::fs::rename(tenant.path("policies"), tenant.path("règles")).unwrap();
    let clean = "tenant: acme-corp\nlisten: 127.0.0.1:0\npolicy: règles\ndata: état\n";
    for (form, content) in text_forms(clean) {
        tenant.write("countersign.yaml", content);
        let status = tenant.start().get("/v1/policy").expect(200);
        assert_eq!(
            [&status["tenant"], &status["digest"]],
            [TENANT, digest.trim()],
            "{form}"
        );
        std::fs::remove_dir_all(tenant.path("état")).expect(form);
    }
    tenant.write("countersign.yaml", clean.replace("état", "“état”"));
    assert!(
        Daemon::try_start(&tenant, &[])
            .err()
            .unwrap()
            .contains("curly quotes")
    );
}

#[test]
fn every_form_of_a_ca_file_has_one_digest() {
    let tenant = Tenant::new();
    assert_one_digest(
        &tenant,
        "policies/admin-ca.pem",
        pem_forms(&[tenant.root.pem(), tenant.admin_ca.pem()]),
    );
}

#[test]
fn a_damaged_block_is_never_passed_over() {
    let tenant = Tenant::new();
    let root = tenant.root.pem();
    let issuing = tenant.admin_ca.pem();
    let refused = |block: &str, cause| {
        assert_refused(
            &tenant,
            "policies/admin-ca.pem",
            root.clone() + block,
            cause,
        )
    };
    refused(&issuing[1..], "lost its BEGIN line");
    refused(&issuing[..100], "cut short");
    refused(
        &issuing.replace("CERTIFICATE", "TRUSTED CERTIFICATE"),
        "openssl x509",
    );
}

#[test]
fn every_form_of_a_certificate_and_a_crl_gets_one_verdict() {
    let tenant = Tenant::new();
    let revoked = RevokedCertParams {
        serial_number: tenant.john.serial_number.into(),
        revocation_time: now() - Duration::hours(2),
        reason_code: None,
        invalidity_date: None,
    };
    let crl = CertificateRevocationListParams {
        this_update: now() - Duration::hours(1),
        next_update: now() + Duration::days(1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![revoked],
        key_identifier_method: KeyIdMethod::Sha256,
    };
    let crl = crl.signed_by(&tenant.admin_ca.0).unwrap().pem().unwrap();
    let files = [
        ("john.pem", tenant.john.certificate.clone()),
        ("ca.crl", crl),
    ];
    for (file, pem) in &files {
        tenant.write(file, pem);
    }
    let arguments = [
        "cert", "check", "john.pem", "--policy", "policies", "--crl", "ca.crl", "--json",
    ];
    let verdict = || run(&mut tenant.cli(&arguments)).json();
    let clean = verdict();
    assert_eq!(clean["code"], "certificate_revoked");
    for (file, pem) in files {
        for (form, content) in pem_forms(&[pem]) {
            tenant.write(file, content);
            assert_eq!(verdict(), clean, "{file}: {form}");
        }
    }
}
