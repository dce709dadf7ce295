//! Certificates and signatures that openssl made.

use serde_json::{Value, json};

use crate::harness::*;

const P256: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-256";
const P384: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-384";
const RSA: &str = "-algorithm RSA -pkeyopt rsa_keygen_bits:";
const SHA256: &str = "-digest sha256";
const PSS: &str = "-digest sha256 -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:";
const LEAF: &str =
    "basicConstraints=CA:FALSE\nkeyUsage=digitalSignature\nextendedKeyUsage=clientAuth";
const CA: &str = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign";
const JOHN: &str = "/O=acme-corp/OU=sysadmin/CN=John Doe";

/// A tenant whose CAs are openssl's. Each key and certificate is a pair of files, `NAME.key` and
/// `NAME.pem`.
struct Pki(Tenant);

impl Pki {
    fn new() -> Self {
        let pki = Self(Tenant::new());
        for (name, kind) in [("root", P384), ("operators", P256)] {
            pki.openssl(&format!("genpkey {kind} -out {name}.key"), &[]);
            pki.openssl(
                &format!("req -x509 -key {name}.key -subj /CN={name} -out {name}.pem"),
                &[],
            );
        }
        pki.issue("admins", &format!("{RSA}2048"), "/CN=admins", "root", CA);
        pki.0.write(
            "policies/admin-ca.pem",
            pki.0.read("admins.pem") + &pki.0.read("root.pem"),
        );
        pki.0
            .write("policies/operator-ca.pem", pki.0.read("operators.pem"));
        pki
    }

    fn openssl(&self, words: &str, more: &[&str]) {
        run(self
            .0
            .command("openssl")
            .args(words.split_whitespace())
            .args(more))
        .exits(0);
    }

    fn issue(&self, name: &str, kind: &str, subject: &str, ca: &str, extensions: &str) {
        self.openssl(&format!("genpkey {kind} -out {name}.key"), &[]);
        self.certify(name, subject, ca, extensions);
    }

    /// Without extensions, OpenSSL 3.0 issues a version 1 certificate.
    fn certify(&self, name: &str, subject: &str, ca: &str, extensions: &str) {
        self.openssl(
            &format!("req -new -utf8 -key {name}.key -out csr -subj"),
            &[subject],
        );
        self.0.write("extensions", extensions);
        let more: &[&str] = if extensions.is_empty() {
            &[]
        } else {
            &["-extfile", "extensions"]
        };
        self.openssl(
            &format!("x509 -req -in csr -CA {ca}.pem -CAkey {ca}.key -days 30 -out {name}.pem"),
            more,
        );
    }

    fn sign(&self, request: &Value, decision: &str, name: &str, options: &str) -> Value {
        self.0.write("statement", signed_bytes(request, decision));
        self.openssl(
            &format!(
                "pkeyutl -sign -rawin -inkey {name}.key -in statement -out signature {options}"
            ),
            &[],
        );
        let signature = base64(std::fs::read(self.0.path("signature")).unwrap());
        json!({"decision": decision, "certificate": self.0.read(&format!("{name}.pem")), "signature": signature})
    }

    /// Has John approve `operation` with every kind of key and signature.
    fn every_key_type_approves(&self, api: &Api, operation: &str) {
        let longest = format!("{PSS}max");
        let usual = format!("{PSS}digest");
        let unsalted = format!("{PSS}0");
        for (kind, extensions, ways) in [
            (P256, LEAF, vec![SHA256]),
            (P256, "", vec![SHA256]),
            (P384, LEAF, vec![SHA256, "-digest sha384"]),
            ("-algorithm ED25519", LEAF, vec![""]),
            (
                &format!("{RSA}2048"),
                LEAF,
                vec![SHA256, &longest, &usual, &unsalted],
            ),
            (&format!("{RSA}3072"), LEAF, vec![SHA256, &longest]),
            (&format!("{RSA}4096"), LEAF, vec![SHA256, &longest]),
        ] {
            self.issue("john", kind, JOHN, "admins", extensions);
            for options in ways {
                let request = api.ask(operation);
                let reply = api.submit(&request, &self.sign(&request, "approve", "john", options));
                assert_eq!(
                    reply.json["state"], "approved",
                    "{kind} {options}: {}",
                    reply.text
                );
            }
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn every_key_type_signs() {
    let pki = Pki::new();
    pki.every_key_type_approves(&pki.0.start(), "open_ticket");
}

#[test]
#[ignore = "needs openssl"]
fn weak_or_unusual_keys_and_hashes_are_refused() {
    let pki = Pki::new();
    let daemon = pki.0.start();
    let request = daemon.ask("open_ticket");
    for (kind, options, code) in [
        (
            format!("{RSA}1024").as_str(),
            SHA256,
            "untrusted_certificate",
        ),
        (
            "-algorithm EC -pkeyopt ec_paramgen_curve:secp256k1",
            SHA256,
            "untrusted_certificate",
        ),
        (P256, "-digest sha1", "bad_signature"),
        (P256, "-digest sha384", "bad_signature"),
    ] {
        pki.issue("john", kind, JOHN, "admins", LEAF);
        daemon
            .submit(&request, &pki.sign(&request, "approve", "john", options))
            .refused(403, code);
    }
    pki.openssl(
        "ec -in john.key -conv_form compressed -out compressed.key",
        &[],
    );
    pki.certify("compressed", JOHN, "admins", LEAF);
    daemon
        .submit(
            &request,
            &pki.sign(&request, "approve", "compressed", SHA256),
        )
        .refused(403, "untrusted_certificate");
}

#[test]
#[ignore = "needs openssl, and the customers' policy in ../shared/inputs"]
fn shared_data_the_customers_policy_is_enforced_unchanged() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../shared/inputs/authorization.yaml"
    );
    let pki = Pki::new();
    pki.0.write(
        "policies/authorization.yaml",
        std::fs::read(path).expect("../shared/inputs is absent"),
    );
    let daemon = pki.0.start();
    pki.every_key_type_approves(&daemon, "enroll_device");
    pki.issue("john", P256, JOHN, "admins", LEAF);
    pki.issue(
        "marie",
        P384,
        "/O=acme-corp/OU=founder/CN=Marie Schmidt",
        "admins",
        LEAF,
    );
    pki.issue(
        "anne",
        P256,
        "/O=acme-corp/OU=office-mgr/CN=Anne Lefèvre",
        "admins",
        "",
    );
    pki.issue(
        "olga",
        P256,
        "/O=provider/OU=operator/CN=Olga Berg",
        "operators",
        LEAF,
    );
    let sign = |request: &Value, decision, name| {
        daemon.submit(request, &pki.sign(request, decision, name, SHA256))
    };

    assert_eq!(
        sign(&daemon.ask("open_ticket"), "approve", "anne").expect(200)["state"],
        "approved"
    );
    let wipe = daemon.ask("remote_wipe");
    sign(&wipe, "approve", "anne").refused(403, "role_not_allowed");
    assert_eq!(
        sign(&wipe, "approve", "john").expect(200)["signatures"][0]["serial"],
        12_345_679
    );

    let add = daemon.ask("add_admin");
    assert_eq!(
        sign(&add, "approve", "marie").expect(200)["state"],
        "collecting"
    );
    sign(&add, "approve", "marie").refused(409, "already_signed");
    sign(&add, "approve", "john").expect(200);
    daemon.claim(&add).expect(200);

    let delete = daemon.ask("tenant_delete");
    let challenge = &delete["challenge"];
    assert_eq!(
        (moment(&challenge["expires_at"]) - moment(&challenge["issued_at"])).whole_minutes(),
        5
    );
    sign(&delete, "approve", "john").expect(200);
    sign(&delete, "approve", "marie").expect(200);
    let waiting = sign(&delete, "cosign", "olga").expect(200);
    assert_eq!(
        (moment(&waiting["release_at"]) - moment(&waiting["quorum_at"])).whole_days(),
        14
    );
    daemon.claim(&delete).refused(409, "wrong_state");
    assert_eq!(
        sign(&delete, "cancel", "marie").expect(200)["state"],
        "cancelled"
    );
}
