//! A small certificate authority.

use anyhow::{Result, anyhow};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData,
};
use time::OffsetDateTime;
use zeroize::Zeroizing;

use crate::protocol::{Span, Timestamp};
use crate::x509::Certificate;

/// Whom a certificate is for.
pub struct Holder<'a> {
    pub name: &'a str,
    pub role: &'a str,
    pub organization: &'a str,
}

/// A root that issues people's certificates itself.
pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    certificate: Certificate,
}

impl Ca {
    pub fn new(name: &str, organization: &str, now: Timestamp, lifetime: Span) -> Result<Self> {
        let mut params =
            params(&[(DnType::OrganizationName, organization), (DnType::CommonName, name)], now, lifetime)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        let certificate = parsed(&params.self_signed(&key)?)?;
        Ok(Self { issuer: Issuer::new(params, key), certificate })
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub fn issue(
        &self,
        holder: &Holder,
        key: &impl PublicKeyData,
        now: Timestamp,
        lifetime: Span,
    ) -> Result<Certificate> {
        let subject = [
            (DnType::OrganizationName, holder.organization),
            (DnType::OrganizationalUnitName, holder.role),
            (DnType::CommonName, holder.name),
        ];
        let mut params = params(&subject, now, lifetime)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.use_authority_key_identifier_extension = true;
        parsed(&params.signed_by(key, &self.issuer)?)
    }

    /// Makes a P-256 key in software. Gives its certificate, and the text of a key file that holds both.
    pub fn issue_with_key(
        &self,
        holder: &Holder,
        now: Timestamp,
        lifetime: Span,
    ) -> Result<(Certificate, Zeroizing<String>)> {
        let key = KeyPair::generate()?;
        let certificate = self.issue(holder, &key, now, lifetime)?;
        let file = Zeroizing::new(key.serialize_pem() + &certificate.to_pem());
        Ok((certificate, file))
    }
}

fn params(subject: &[(DnType, &str)], now: Timestamp, lifetime: Span) -> Result<CertificateParams> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    for (kind, value) in subject {
        params.distinguished_name.push(kind.clone(), *value);
    }
    params.serial_number = Some(crate::protocol::random::<16>().to_vec().into());
    params.not_before = OffsetDateTime::from_unix_timestamp((now - Span::CLOCK_SKEW).seconds())?;
    params.not_after = OffsetDateTime::from_unix_timestamp((now + lifetime).seconds())?;
    Ok(params)
}

fn parsed(certificate: &rcgen::Certificate) -> Result<Certificate> {
    Certificate::from_der(certificate.der()).map_err(|why| anyhow!(why))
}
