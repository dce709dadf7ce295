//! What the unit tests share: throwaway CAs, people with keys, and a tenant made from YAML text.

use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose, RevocationReason, RevokedCertParams,
    SigningKey,
};

use crate::policy::{AUTHORIZATION, Policy, PolicyFiles, names};
use crate::protocol::base64::{self, Bytes};
use crate::protocol::yaml::FileError;
use crate::protocol::{
    Action, Challenge, Decision, Digest, LogHead, Span, Timestamp, random, random_id,
};
use crate::request::{Actor, Event, Opening, Request};
use crate::trust::{Authority, Crl, VerifiedSignature};
use crate::x509::Certificate;

pub const TENANT: &str = "acme-corp";

/// The admins of [`Tenant`], unpinned, to put after a policy's `operations`.
pub const ROSTER: &str = "
roster:
  - {admin: Marie Schmidt, role: founder, serial: 12345678}
  - {admin: John Doe, role: sysadmin, serial: 12345679}
  - {admin: Anne Lefèvre, role: office-mgr, serial: 12345680}
";

pub fn shared_data(path: &str) -> Vec<u8> {
    std::fs::read(format!(
        "{}/../shared/data/{path}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

/// When a test begins. Unless it says otherwise, certificates are in date for a year either side.
pub fn start() -> Timestamp {
    "2027-01-31T09:00:00Z".parse().unwrap()
}

pub fn date(at: Timestamp) -> time::OffsetDateTime {
    time::OffsetDateTime::from_unix_timestamp(at.seconds()).unwrap()
}

/// A new P-256 key.
pub fn key() -> Arc<KeyPair> {
    Arc::new(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap())
}

/// What an ordinary certificate for a person says. Edit it, then hand it to [`Ca::issue`].
pub fn person_params(name: &str, unit: &str, organization: &str) -> CertificateParams {
    let mut params = named(name);
    params
        .distinguished_name
        .push(DnType::OrganizationalUnitName, unit);
    params
        .distinguished_name
        .push(DnType::OrganizationName, organization);
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params
}

pub fn ca_params(name: &str) -> CertificateParams {
    let mut params = named(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(u64::from_be_bytes(random()).into());
    params.not_before = date(start() - Span::days(365));
    params.not_after = date(start() + Span::days(365));
    params
}

fn parsed(made: Result<rcgen::Certificate, rcgen::Error>) -> Certificate {
    Certificate::from_der(made.unwrap().der()).unwrap()
}

pub struct Ca {
    pub certificate: Certificate,
    /// For signing a CRL.
    pub issuer: Issuer<'static, KeyPair>,
}

impl Ca {
    pub fn root(name: &str) -> Self {
        Self::new(ca_params(name), None)
    }

    pub fn intermediate(&self, name: &str) -> Self {
        Self::new(ca_params(name), Some(self))
    }

    pub fn new(params: CertificateParams, parent: Option<&Self>) -> Self {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let made = parent.map_or_else(
            || params.self_signed(&key),
            |parent| params.signed_by(&key, &parent.issuer),
        );
        Self {
            certificate: parsed(made),
            issuer: Issuer::new(params, key),
        }
    }

    pub fn issue(&self, params: &CertificateParams, key: Arc<KeyPair>) -> Person {
        Person {
            certificate: parsed(params.signed_by(&*key, &self.issuer)),
            key,
        }
    }

    /// A CRL, current from `at` on for years, that lists each certificate with its reason.
    pub fn crl(&self, at: Timestamp, listed: &[(Certificate, RevocationReason)]) -> Arc<Crl> {
        let entry = |(certificate, reason): &(Certificate, RevocationReason)| RevokedCertParams {
            serial_number: certificate.serial.clone().into(),
            revocation_time: date(at),
            reason_code: Some(*reason),
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            this_update: date(at),
            next_update: date(at + Span::days(3650)),
            crl_number: at.seconds().unsigned_abs().into(),
            issuing_distribution_point: None,
            revoked_certs: listed.iter().map(entry).collect(),
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        Arc::new(Crl::from_der(params.signed_by(&self.issuer).unwrap().der().to_vec()).unwrap())
    }

    /// A certificate for another CA's key.
    pub fn cross_certify(&self, params: &CertificateParams, other: &Self) -> Certificate {
        parsed(params.signed_by(other.issuer.key(), &self.issuer))
    }

    pub fn admin(&self, name: &str, role: &str) -> Person {
        self.issue(&person_params(name, role, TENANT), key())
    }

    pub fn operator(&self, name: &str) -> Person {
        self.issue(&person_params(name, "operator", "Hosting Ltd"), key())
    }
}

#[derive(Clone)]
pub struct Person {
    pub certificate: Certificate,
    pub key: Arc<KeyPair>,
}

impl Person {
    pub fn self_signed(params: &CertificateParams, key: Arc<KeyPair>) -> Self {
        Self {
            certificate: parsed(params.self_signed(&*key)),
            key,
        }
    }

    pub fn pin(&self) -> Digest {
        self.certificate.key.pin
    }

    pub fn sign_bytes(&self, message: &[u8]) -> Vec<u8> {
        self.key.sign(message).unwrap()
    }

    pub fn sign(&self, challenge: &Challenge, decision: Decision) -> VerifiedSignature {
        let message = challenge.signed_bytes(decision);
        let signature = self.sign_bytes(&message);
        VerifiedSignature::new(self.certificate.clone(), message, &signature).unwrap()
    }

    pub fn vote(&self, request: &Request, decision: Decision) -> Event {
        Event::Sign(decision, self.sign(request.challenge(), decision))
    }
}

/// The policy of a folder with this `authorization.yaml` and these certificate files.
pub fn policy(
    yaml: &str,
    certificate_files: &[(&str, &[&Certificate])],
) -> Result<Policy, FileError> {
    let mut files = PolicyFiles::default();
    files.insert(AUTHORIZATION, yaml.into())?;
    for (name, certificates) in certificate_files {
        files.insert(
            name,
            certificates
                .iter()
                .map(|certificate| certificate.to_pem())
                .collect::<String>()
                .into(),
        )?;
    }
    files.parse()
}

/// A provider's root, the tenant's CA below it, the admins of [`ROSTER`], and an operator under a
/// CA of their own.
pub struct Tenant {
    pub root: Ca,
    pub ca: Ca,
    pub operator_ca: Ca,
    pub marie: Person,
    pub john: Person,
    pub anne: Person,
    pub operator: Person,
}

impl Tenant {
    pub fn new() -> Self {
        let root = Ca::root("Provider Root");
        let operator_ca = Ca::root("Operator CA");
        let ca = root.intermediate("acme-corp CA");
        Self {
            marie: ca.admin("Marie Schmidt", "founder"),
            john: ca.admin("John Doe", "sysadmin"),
            anne: ca.admin("Anne Lefèvre", "office-mgr"),
            operator: operator_ca.operator("Olga Berg"),
            root,
            ca,
            operator_ca,
        }
    }

    pub fn policy(&self, yaml: &str) -> Policy {
        let admin_ca = [&self.root.certificate, &self.ca.certificate];
        policy(
            yaml,
            &[
                (names::ADMIN_CA, &admin_ca),
                (names::OPERATOR_CA, &[&self.operator_ca.certificate]),
            ],
        )
        .unwrap()
    }

    pub fn authority(&self, yaml: &str) -> Authority {
        Authority::new(TENANT, self.policy(yaml)).unwrap()
    }
}

pub fn actor(name: &str) -> Actor {
    Actor {
        id: format!("id-of-{name}"),
        name: name.into(),
    }
}

pub fn action(operation: &str, params: serde_json::Value) -> Action {
    Action {
        operation: operation.into(),
        params: serde_json::from_value(params).unwrap(),
        reason: String::new(),
    }
}

pub fn opening() -> Opening {
    let log = LogHead {
        size: 0,
        root: Bytes(Digest::of(b"").0.into()),
    };
    Opening {
        id: random_id(),
        nonce: base64::encode_url(random::<32>()),
        log,
        by: actor("portal"),
    }
}

/// A request for `operation` on one device, opened at [`start`].
pub fn open(operation: &str, authority: &Authority) -> Request {
    Request::open(
        action(operation, serde_json::json!({"device": "LT-42"})),
        opening(),
        authority,
        start(),
    )
    .unwrap()
}
