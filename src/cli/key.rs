//! `countersign key`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::connection::Connection;
use super::output;
use crate::clock;
use crate::keys::secrets::{SecretKind, SecretState, Secrets};
use crate::keys::token::{BareKey, Description};
use crate::keys::{self, Key, KeySource, enroll};
use crate::protocol::text;
use crate::x509::{Certificate, PublicKey};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the keys that are plugged in. It needs no PIN
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
    },
    /// Read a key, have it sign a test message, and verify that. Nothing on it is changed
    Check {
        /// yubikey[:SERIAL], a pkcs11: URI or a file [default: the saved key, or the one that is
        /// plugged in]
        #[arg(long)]
        key: Option<KeySource>,
        /// Its certificate, unless that is kept with the key
        #[arg(long, value_name = "FILE")]
        cert: Option<PathBuf>,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::List { json } => list(json),
        Command::Check { key, cert } => {
            let settings = Connection {
                key,
                cert,
                ..Connection::default()
            }
            .settings()?;
            let source = settings
                .key
                .map_or_else(keys::plugged_in, |key| Ok(Some(key)))?;
            match source.unwrap_or(KeySource::YubiKey(None)) {
                file @ KeySource::File(_) => check_file(&Key::new(file, settings.cert)),
                device => check_device(
                    &device,
                    settings
                        .cert
                        .as_deref()
                        .map(keys::read_certificate)
                        .transpose()?,
                ),
            }
        }
    }
}

fn list(as_json: bool) -> Result<()> {
    let found = keys::list(|problem| output::warn(format!("{problem:#}")))?;
    if as_json {
        let row = |slot: &Description| {
            let key = slot.key.as_ref().or(slot
                .certificate
                .as_ref()
                .map(|certificate| &certificate.key));
            json!({
                "key": slot.source,
                "name": slot.name,
                "serial": slot.serial,
                "firmware": slot.firmware,
                "used": slot.used,
                "pin": key.map(|key| key.pin),
                "subject": slot.certificate.as_ref().map(|certificate| certificate.subject.to_string()),
                "not_after": slot.certificate.as_ref().map(|certificate| certificate.not_after),
            })
        };
        return output::print_json(&json!({ "keys": found.iter().map(row).collect::<Vec<_>>() }));
    }
    if found.is_empty() {
        output::note(
            "No key is found. Plug one in; for a PKCS#11 token, name its module in \
             COUNTERSIGN_PKCS11_MODULE.",
        );
    }
    found.iter().try_for_each(|slot| {
        let holds = match &slot.certificate {
            Some(certificate) => summary(certificate),
            None if slot.used => "a key with no certificate".into(),
            None => "empty".into(),
        };
        let name = text::escape(&slot.name);
        let key = output::shell_word(&slot.source);
        output::print(format_args!("{name}: {holds}\n  --key {key}"))
    })
}

fn summary(certificate: &Certificate) -> String {
    let state = if certificate.is_in_date(clock::now()) {
        ""
    } else {
        " (not in date)"
    };
    format!(
        "{}, until {}{state}",
        certificate.subject, certificate.not_after
    )
}

/// Each finding is printed as it is made, so that a failure shows how far the check came.
fn finding(label: &str, value: &str) -> Result<()> {
    output::print(format_args!("{label:13}{}", text::escape(value)))
}

fn key_finding(key: &PublicKey) -> Result<()> {
    finding(
        "Key",
        &format!(
            "{} {}",
            key.kind.map_or("unsupported", |kind| kind.as_str()),
            key.pin
        ),
    )
}

fn check_signature(key: &PublicKey, sign: impl FnOnce(&[u8]) -> Result<Vec<u8>>) -> Result<()> {
    let message = enroll::test_message();
    key.verify(&message, &sign(&message)?)
        .context("the test signature does not verify")?;
    finding("Signature", "verified")
}

fn check_file(key: &Key) -> Result<()> {
    let key = key.open()?;
    finding("Certificate", &summary(key.certificate()))?;
    key_finding(&key.certificate().key)?;
    check_signature(&key.certificate().key, |message| key.sign(message))
}

fn check_device(source: &KeySource, given: Option<Certificate>) -> Result<()> {
    let token = source.token()?;
    let Description {
        name,
        firmware,
        certificate,
        ..
    } = token.describe()?;
    finding("Device", &name)?;
    finding("Firmware", firmware.as_deref().unwrap_or("unknown"))?;
    let secrets = token.secrets()?;
    if let Some(summary) = secrets.summary() {
        finding("Secrets", &summary)?;
    }
    secrets.warn();
    let certificate = given.or(certificate);
    finding(
        "Certificate",
        &certificate.as_ref().map_or("none".into(), summary),
    )?;
    let key = match certificate {
        Some(certificate) => BareKey::new(token, name, certificate.key.clone())?,
        None => BareKey::open(token)?,
    };
    key_finding(key.public())?;
    match key.token().attest()? {
        Some(attested) => {
            ensure!(
                attested.slot.key.bits == key.public().bits,
                "the slot holds another key than the certificate's"
            );
            ensure!(
                attested.slot.is_issued_by(&attested.device),
                "the device's f9 key did not sign its attestation"
            );
            finding(
                "Attestation",
                "signed by the device, for this key (`attest check` verifies the maker's chain)",
            )?;
        }
        None => finding("Attestation", "none")?,
    }
    check_signature(key.public(), |message| key.signature(message))?;
    // Where the device does not tell, the PIN that was just given does.
    let has_factory_pin = |secrets: &Secrets| secrets.is(SecretKind::Pin, SecretState::Factory);
    if !has_factory_pin(&secrets) && has_factory_pin(&key.token().secrets()?) {
        secrets.warn_of(SecretKind::Pin);
    }
    Ok(())
}
