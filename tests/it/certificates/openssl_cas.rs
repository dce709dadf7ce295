//! CAs as OpenSSL makes them.

use serde_json::Value;

use super::check;
use crate::harness::*;

const CA: &str = "basicConstraints=critical,CA:TRUE\n";
const PERSON: &str = "basicConstraints=CA:FALSE\n";
const JOHN: &str = "/O=acme-corp/OU=sysadmin/CN=John Doe";
const EC: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-256";
const RSA: &str = "-algorithm RSA";

struct Lab(Tenant);

impl Lab {
    fn openssl(&self, line: &str, more: &[&str]) {
        let mut command = self.0.command("openssl");
        run(command.args(line.split_whitespace()).args(more)).exits(0);
    }

    fn key(&self, name: &str, kind: &str) {
        self.openssl(&format!("genpkey {kind} -out {name}.key"), &[]);
    }

    /// Certifies `name`.key, which is made if it is missing. `name` as `issuer` makes a root.
    fn issue(&self, name: &str, subject: &str, issuer: &str, extensions: &str, flags: &str) {
        if !self.0.path(&format!("{name}.key")).exists() {
            self.key(name, EC);
        }
        let request = format!("req -new -utf8 -key {name}.key -out csr -subj");
        self.openssl(&request, &[subject]);
        self.0.write("extensions", extensions);
        let signer = match name == issuer {
            true => format!("-signkey {name}.key"),
            false => format!("-CA {issuer}.pem -CAkey {issuer}.key"),
        };
        let line =
            format!("x509 -req -in csr -extfile extensions {signer} {flags} -out {name}.pem");
        self.openssl(&line, &[]);
    }

    fn crl(&self, issuer: &str, revoked: &[&str], flags: &str) {
        self.0.write("index.txt", "");
        self.0.write(
            "ca.cnf",
            "[ca]\ndefault_ca=c\n[c]\ndatabase=index.txt\ndefault_md=sha256\n",
        );
        let ca = format!("ca -config ca.cnf -keyfile {issuer}.key -cert {issuer}.pem");
        for name in revoked {
            self.openssl(&format!("{ca} -revoke {name}.pem"), &[]);
        }
        let line = format!("{ca} -gencrl -crldays 1 {flags} -out {issuer}.crl");
        self.openssl(&line, &[]);
    }

    fn check(&self, leaf: &str, cas: &[&str], crls: &[&str]) -> Value {
        let cas = cas.iter().map(|ca| format!("--ca={ca}.pem"));
        let crls = crls.iter().map(|crl| format!("--crl={crl}.crl"));
        let flags: Vec<String> = cas.chain(crls).collect();
        let flags: Vec<&str> = flags.iter().map(String::as_str).collect();
        check(&self.0, &format!("{leaf}.pem"), &flags)
    }
}

#[track_caller]
fn holds(verdict: Value) {
    assert_eq!(verdict["valid"], true, "{verdict}");
}

#[track_caller]
fn fails(verdict: Value, words: &str) {
    let detail = verdict["detail"].as_str().unwrap_or_default();
    assert!(detail.contains(words), "{verdict}");
}

#[test]
#[ignore = "needs openssl"]
fn pss_holds_with_any_salt_and_key_form_but_not_with_sha_1() {
    let lab = Lab(Tenant::new());
    let fixed = "-algorithm RSA-PSS -pkeyopt rsa_pss_keygen_md:sha384 \
                 -pkeyopt rsa_pss_keygen_mgf1_md:sha384 -pkeyopt rsa_pss_keygen_saltlen:48";
    let pss = |hash: &str, salt: &str| {
        format!("-{hash} -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:{salt}")
    };
    for (kind, flags) in [
        (RSA, pss("sha256", "max")),
        (RSA, pss("sha384", "20")),
        (RSA, pss("sha512", "digest")),
        (RSA, pss("sha256", "0")),
        ("-algorithm RSA-PSS", String::new()),
        (fixed, "-sha384".into()),
    ] {
        lab.key("ca", kind);
        lab.issue("ca", "/CN=CA", "ca", CA, &flags);
        lab.issue("john", JOHN, "ca", PERSON, &flags);
        holds(lab.check("john", &["ca"], &[]));
        let crl_flags = flags.replace("-sha", "-md sha");
        lab.crl("ca", &[], &crl_flags);
        holds(lab.check("john", &["ca"], &["ca"]));
        lab.crl("ca", &["john"], &crl_flags);
        fails(lab.check("john", &["ca"], &["ca"]), "is revoked");
        lab.key("other", RSA);
        lab.issue("other", "/CN=CA", "other", CA, "");
        fails(lab.check("john", &["other"], &[]), "does not verify");
    }
    let weak = "-algorithm RSA -pkeyopt rsa_keygen_bits:1024";
    for (kind, flags) in [(RSA, pss("sha1", "max")), (weak, pss("sha256", "max"))] {
        lab.key("ca", kind);
        lab.issue("ca", "/CN=CA", "ca", CA, "");
        lab.issue("john", JOHN, "ca", PERSON, &flags);
        fails(lab.check("john", &["ca"], &[]), "not accepted");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_root_with_a_weak_signature_is_an_anchor_beside_its_successor_and_a_link_is_none() {
    for (kind, hash) in [(RSA, "-sha1"), (RSA, "-md5"), (EC, "-sha1")] {
        let lab = Lab(Tenant::new());
        lab.key("old", kind);
        lab.issue("old", "/CN=Root", "old", CA, hash);
        lab.issue("new", "/CN=Root", "new", CA, "");
        let identified = format!("{CA}subjectKeyIdentifier=hash\nauthorityKeyIdentifier=keyid\n");
        lab.issue("link", "/CN=Root", "old", &identified, hash);
        let all = ["old", "new", "link"];
        for issuer in all {
            lab.issue("john", JOHN, issuer, PERSON, "");
            assert_eq!(lab.check("john", &all, &[])["valid"], issuer != "link");
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_required_policy_binds_with_or_without_the_root() {
    let lab = Lab(Tenant::new());
    lab.issue("root", "/CN=Root", "root", CA, "");
    let uuid = "2.25.329800735698586629295641978511506172918";
    for policy in ["1.3.6.1.4.1.32473.1", "2.999.1", uuid] {
        let policies = format!("certificatePolicies=critical,{policy}\n");
        let required = "policyConstraints=critical,requireExplicitPolicy:0\n";
        lab.issue(
            "ca",
            "/CN=CA",
            "root",
            &format!("{CA}{policies}{required}"),
            "",
        );
        lab.issue(
            "john",
            JOHN,
            "ca",
            &format!("{PERSON}{policies}{uuid}=DER:0500"),
            "",
        );
        lab.issue("none", JOHN, "ca", PERSON, "");
        lab.issue(
            "other",
            JOHN,
            "ca",
            &format!("certificatePolicies={policy}.1"),
            "",
        );
        for cas in [&["root", "ca"][..], &["ca"]] {
            holds(lab.check("john", cas, &[]));
            fails(lab.check("none", cas, &[]), "requires a certificate policy");
            fails(
                lab.check("other", cas, &[]),
                "requires a certificate policy",
            );
        }
    }
    for (unread, words) in [
        (
            "policyConstraints=DER:3003020100",
            "malformed certificate policies",
        ),
        (
            "nameConstraints=DER:3004a0020500",
            "malformed name constraints",
        ),
    ] {
        lab.issue("ca", "/CN=CA", "root", &format!("{CA}{unread}"), "");
        fails(lab.check("john", &["root", "ca"], &[]), words);
    }
}

#[test]
#[ignore = "needs openssl"]
fn each_form_of_name_is_held_to_its_constraints() {
    let lab = Lab(Tenant::new());
    let upn = |name: &str| format!("otherName:1.3.6.1.4.1.311.20.2.3;UTF8:{name}");
    let forms = [
        [
            "DNS:acme.example",
            "DNS:ACME.example",
            "DNS:notacme.example",
        ],
        [
            "DNS:.acme.example",
            "DNS:a.acme.example",
            "DNS:acme.example",
        ],
        [
            "email:acme.example",
            "email:j@acme.example",
            "email:j@a.acme.example",
        ],
        [
            "email:.acme.example",
            "email:j@a.acme.example",
            "email:j@acme.example",
        ],
        [
            "email:j@acme.example",
            "email:j@ACME.example",
            "email:m@acme.example",
        ],
        [
            "URI:.acme.example",
            "URI:https://a.acme.example/j",
            "URI:https://a.example/",
        ],
        ["IP:10.1.0.0/255.255.0.0", "IP:10.1.2.3", "IP:10.2.0.1"],
        ["IP:2001:db8::/ffff:ffff::", "IP:2001:db8::1", "IP:10.2.0.1"],
        [
            &upn("@acme.example"),
            &upn("j@acme.example"),
            &upn("j@other.example"),
        ],
    ];
    for [base, inside, outside] in forms {
        for (list, good, bad) in [
            ("permitted", inside, outside),
            ("excluded", outside, inside),
        ] {
            let constraint = format!("{CA}nameConstraints=critical,{list};{base}");
            lab.issue("ca", "/CN=CA", "ca", &constraint, "");
            lab.issue("good", JOHN, "ca", &format!("subjectAltName={good}"), "");
            lab.issue(
                "bad",
                JOHN,
                "ca",
                &format!("subjectAltName={good},{bad}"),
                "",
            );
            holds(lab.check("good", &["ca"], &[]));
            fails(
                lab.check("bad", &["ca"], &[]),
                "breaks the name constraints",
            );
        }
    }
    for (constraint, name, words) in [
        (
            "excluded;DNS:a.acme.example",
            "DNS:*.acme.example",
            "breaks",
        ),
        (
            "excluded;DNS:acme.example",
            "DNS:acme.example.",
            "cannot be judged",
        ),
        ("permitted;RID:1.2.3.4", "RID:1.2.3.5", "cannot be judged"),
    ] {
        lab.issue(
            "ca",
            "/CN=CA",
            "ca",
            &format!("{CA}nameConstraints={constraint}"),
            "",
        );
        lab.issue("bad", JOHN, "ca", &format!("subjectAltName={name}"), "");
        fails(lab.check("bad", &["ca"], &[]), words);
    }
    let subtrees = "nameConstraints=critical,permitted;dirName:in,excluded;dirName:out\n\
                    [in]\nO=ACME-corp\n[out]\nO=acme-corp\nOU=founder\n";
    lab.issue("ca", "/CN=CA", "ca", &format!("{CA}{subtrees}"), "");
    for (subject, is_inside) in [
        (JOHN, true),
        ("/O=globex/CN=John Doe", false),
        ("/CN=John Doe/O=acme-corp", false),
        ("/O=acme-corp/OU=Founder/CN=John Doe", false),
        ("/O=acme-corp/OU=foun\u{ad}der/CN=John Doe", false),
    ] {
        lab.issue("john", subject, "ca", PERSON, "");
        assert_eq!(
            lab.check("john", &["ca"], &[])["valid"],
            is_inside,
            "{subject}"
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_name_is_the_same_in_every_script_and_string_type() {
    let lab = Lab(Tenant::new());
    // PrintableString where it fits, then TeletexString, BMPString and UTF8String.
    let masks = ["default", "MASK:0x804", "MASK:0x800", "utf8only"];
    for (name, otherwise) in [
        ("Acme CA", "ACME  ca"),
        ("Müller Straße", "MÜLLER STRASSE"),
        ("Удостоверяющий центр", "УДОСТОВЕРЯЮЩИЙ ЦЕНТР"),
        ("Αρχή Πιστοποίησης", "ΑΡΧΉ ΠΙΣΤΟΠΟΊΗΣΗΣ"),
        ("認証局 1", "認証局　１"),
    ] {
        lab.issue("ca", &format!("/CN={name}"), "ca", CA, "");
        std::fs::copy(lab.0.path("ca.key"), lab.0.path("twin.key")).unwrap();
        lab.issue("john", JOHN, "ca", PERSON, "");
        for mask in masks {
            let config = format!("[req]\ndistinguished_name=dn\nstring_mask={mask}\n[dn]\n");
            lab.0.write("req.cnf", config);
            let line = "req -x509 -utf8 -config req.cnf -key twin.key -out twin.pem -addext";
            lab.openssl(line, &[CA.trim(), "-subj", &format!("/CN={otherwise}")]);
            lab.crl("twin", &[], "");
            holds(lab.check("john", &["twin"], &[]));
            holds(lab.check("john", &["ca"], &["twin"]));
            lab.crl("twin", &["john"], "");
            for cas in [&["ca"][..], &["ca", "twin"], &["twin", "ca"]] {
                fails(lab.check("john", cas, &["twin"]), "is revoked");
            }
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_second_keys_crl_is_current_under_one_anchor_unless_it_says_it_is_for_that_key() {
    let lab = Lab(Tenant::new());
    lab.issue("root", "/CN=Root", "root", CA, "");
    lab.issue("old", "/CN=CA", "root", CA, "");
    lab.issue("new", "/CN=CA", "root", CA, "");
    lab.issue("john", JOHN, "old", PERSON, "");
    lab.crl("new", &[], "");
    holds(lab.check("john", &["root", "old", "new"], &["new"]));
    fails(
        lab.check("john", &["old", "new"], &["new"]),
        "no current CRL",
    );
    let ca_version = "[windows]\n1.3.6.1.4.1.311.21.1=DER:0203010001\n";
    lab.0.write("ca.cnf", lab.0.read("ca.cnf") + ca_version);
    let line = "ca -config ca.cnf -keyfile new.key -cert new.pem -gencrl -crldays 1";
    lab.openssl(line, &["-crlexts", "windows", "-out", "new.crl"]);
    fails(
        lab.check("john", &["root", "old", "new"], &["new"]),
        "no current CRL",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_name_that_openssl_garbled_is_called_that() {
    let lab = Lab(Tenant::new());
    lab.key("anne", EC);
    for (flag, is_garbled) in [("-utf8", false), ("", true)] {
        let line = format!("req -x509 {flag} -key anne.key -out anne.pem -subj");
        lab.openssl(&line, &["/CN=Anne Lefèvre"]);
        let told = run(&mut lab
            .0
            .cli(&["cert", "check", "anne.pem", "--ca", "anne.pem"]));
        assert_eq!(told.stderr.contains("-utf8"), is_garbled);
    }
}
