//! All of NIST's PKITS, from the Python package `cryptography_vectors`.

use std::path::PathBuf;

use crate::harness::*;

/// With default settings these are invalid, though their names do not say so.
const INVALID_BY_DEFAULT: [&str; 7] = [
    "DifferentPoliciesTest4",
    "DifferentPoliciesTest5",
    "DifferentPoliciesTest7",
    "DifferentPoliciesTest8",
    "DifferentPoliciesTest9",
    "DifferentPoliciesTest12",
    "MissingCRLTest1",
];

/// Each valid chain that is refused, with what the refusal says. docs/certificates.md has the reasons.
const REFUSED: &[(&str, &str)] = &[
    ("ValidDSAParameterInheritanceTest5", "algorithm"),
    ("ValidDSASignaturesTest4", "algorithm"),
    ("ValidIDPwithindirectCRLTest22", "direct CRL"),
    ("ValidIDPwithindirectCRLTest24", "direct CRL"),
    ("ValidIDPwithindirectCRLTest25", "direct CRL"),
    ("ValidcRLIssuerTest28", "direct CRL"),
    ("ValidcRLIssuerTest29", "direct CRL"),
    ("ValidcRLIssuerTest30", "direct CRL"),
    ("ValidcRLIssuerTest33", "direct CRL"),
    ("ValiddeltaCRLTest5", "on hold"),
    ("ValidonlyContainsCACertsCRLTest13", "is a CA certificate"),
    ("ValidpathLenConstraintTest14", "is a CA certificate"),
    ("ValidpathLenConstraintTest8", "is a CA certificate"),
];

fn messages(tenant: &Tenant) -> Vec<PathBuf> {
    let code = "import cryptography_vectors as it; print(it.__path__[0])";
    let package = run(outside::program(tenant, "python").args(["-c", code])).exits(0);
    let folder = PathBuf::from(package.stdout.trim()).join("x509/PKITS_data/smime");
    let files = std::fs::read_dir(folder).unwrap();
    let mut paths: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths
}

fn blocks(pem: &str, label: &str) -> Vec<String> {
    let begin = format!("-----BEGIN {label}-----");
    let end = format!("-----END {label}-----");
    let whole = |rest: &str| format!("{begin}{}{end}\n", rest.split_once(&end).unwrap().0);
    pem.split(&begin).skip(1).map(whole).collect()
}

/// Each test is a signed mail, which carries the certificates and the CRLs that it needs.
fn judge(tenant: &Tenant, message: &str) -> Ran {
    let openssl = |line: &str, input: &str| {
        let mut command = tenant.command("openssl");
        run(command.args(line.split(' ')).args(["-in", input])).exits(0)
    };
    openssl("smime -pk7out -out signed.p7", message);
    openssl("smime -verify -noverify -nosigs -signer leaf.pem", message);
    let carried = openssl("pkcs7 -print_certs", "signed.p7").stdout;
    let mut cas = blocks(&carried, "CERTIFICATE");
    cas.retain(|certificate| *certificate != tenant.read("leaf.pem"));
    tenant.write("cas.pem", tenant.read("anchor.pem") + &cas.concat());
    tenant.write("crls.pem", blocks(&carried, "X509 CRL").concat());
    let line = "cert check leaf.pem --ca cas.pem --crl crls.pem --at 2020-01-01T00:00:00Z";
    run(tenant.cli(&[]).args(line.split(' ')))
}

#[test]
#[ignore = "needs openssl and Python"]
fn every_invalid_chain_is_refused_and_only_these_valid_ones() {
    let tenant = Tenant::new();
    let messages = messages(&tenant);
    let anchor = messages[0].with_file_name("../certs/TrustAnchorRootCertificate.crt");
    let convert = ["x509", "-inform", "DER", "-out", "anchor.pem", "-in"];
    run(tenant.command("openssl").args(convert).arg(anchor)).exits(0);
    let mut invalid = 0;
    let mut valid = 0;
    let mut accepted = 0;
    let mut wrong = Vec::new();
    for message in &messages {
        let name = message.file_stem().unwrap().to_str().unwrap();
        let name = name.strip_prefix("Signed").unwrap();
        let is_invalid = name.starts_with("Invalid") || INVALID_BY_DEFAULT.contains(&name);
        if !is_invalid && !name.starts_with("Valid") {
            continue;
        }
        let ran = judge(&tenant, message.to_str().unwrap());
        println!("{name}: {}", ran.stderr.trim());
        invalid += usize::from(is_invalid);
        valid += usize::from(!is_invalid);
        accepted += usize::from(ran.code == Some(0));
        let is_right = match REFUSED.iter().find(|(refused, _)| *refused == name) {
            Some((_, reason)) => ran.code == Some(1) && ran.stderr.contains(reason),
            None => ran.code == Some(i32::from(is_invalid)),
        };
        if !is_right {
            wrong.push(format!("{name}: {}", ran.stderr));
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert_eq!((invalid, valid, accepted), (121, 88, 75));
}
