//! Files of certificates, CRLs, requests and keys, as people save them: PEM in any text encoding
//! and with text around it, bare base64, DER, and PKCS#7 bundles in any of these.

use super::der::{self, Kind};
use super::pkcs7;
use crate::protocol::{base64, text};

const BEGIN: &str = "-----BEGIN ";

/// Why a file of certificates, CRLs, requests or keys is not read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PemError {
    #[error("a PEM block has lost its BEGIN line; copy the file again")]
    LostBeginning,
    #[error("a PEM block is cut short; copy the file again")]
    CutShort,
    #[error(
        "a PEM block has lost its BEGIN and END lines, or their five plain hyphens; copy the file \
         again"
    )]
    LostArmour,
    #[error("a PEM block has `#` before its BEGIN line; remove the `#`, or the whole block")]
    CommentedOut,
    #[error("{kind} number {number} is not valid base64; copy the file again")]
    Damaged { kind: Kind, number: usize },
    #[error(
        "it holds a binary {0} beside PEM; convert that part to PEM with openssl, and join them \
         again"
    )]
    DerBesidePem(Kind),
    #[error("it holds a TRUSTED CERTIFICATE block; convert that with `openssl x509 -in FILE`")]
    TrustSettings,
    #[error("it holds a {} block, which is not read here; remove or convert it", text::quote(.0))]
    UnknownLabel(String),
    #[error(
        "its PKCS#7 data is damaged, or is no bundle of certificates; export it again, as .p7b or \
         PEM"
    )]
    Bundle,
    #[error(
        "it holds a PKCS#12 archive, which is not opened here; take the certificates out with \
         `openssl pkcs12 -nokeys -in FILE`"
    )]
    Archive,
    #[error("it is {name}, which is not read here; {remedy}")]
    Foreign {
        name: &'static str,
        remedy: &'static str,
    },
    #[error("it holds no {wanted}, only this: {found}")]
    Other { wanted: Kind, found: Kind },
    #[error("it holds no {0} in PEM or DER form")]
    Nothing(Kind),
    #[error("it must be the certificate itself, in PEM")]
    NotPlain,
}

impl From<PemError> for String {
    fn from(error: PemError) -> Self {
        error.to_string()
    }
}

/// One thing in a file.
pub struct Item {
    pub kind: Kind,
    /// Empty for a bundle, whose content follows it, and for a damaged block that was not asked
    /// for.
    pub der: Vec<u8>,
    /// The `DEK-Info` header of a key that is encrypted in OpenSSL's traditional way.
    pub dek_info: Option<String>,
}

/// The DER of everything of the `wanted` kind. An empty file, or one with only comments, holds
/// nothing; a file with only other things is refused.
pub fn read(bytes: &[u8], wanted: Kind) -> Result<Vec<Vec<u8>>, PemError> {
    select(items(bytes, wanted)?, wanted)
}

/// As [`read`], for evidence that other programs read too. They would pass over a bundle or a
/// block that needs mending, and so might take another certificate than we do.
pub fn read_plain(bytes: &[u8], wanted: Kind) -> Result<Vec<Vec<u8>>, PemError> {
    let items = items(bytes, wanted)?;
    let has_others = items.iter().any(|item| item.kind != wanted);
    let is_mended = str::from_utf8(bytes).is_ok_and(|text| text.contains(['\\', '\0']));
    if has_others || is_mended {
        return Err(PemError::NotPlain);
    }
    select(items, wanted)
}

/// The DER of those `items` that are of the `wanted` kind.
pub fn select(items: Vec<Item>, wanted: Kind) -> Result<Vec<Vec<u8>>, PemError> {
    // An archive may hold what is wanted, so passing over it could lose something.
    if items.iter().any(|item| item.kind == Kind::Archive) {
        return Err(PemError::Archive);
    }
    let first = items.first().map(|item| item.kind);
    let chosen = items.into_iter().filter(|item| item.kind == wanted);
    let documents: Vec<Vec<u8>> = chosen.map(|item| item.der).collect();
    match first {
        Some(found) if documents.is_empty() => Err(PemError::Other { wanted, found }),
        _ => Ok(documents),
    }
}

/// Everything in a file, in order. DER of an unknown shape counts as `wanted`, so that the parser
/// of that kind says what is wrong with it.
pub fn items(bytes: &[u8], wanted: Kind) -> Result<Vec<Item>, PemError> {
    let mut items = Vec::new();
    if let Some(documents) = der::split(bytes) {
        for document in documents {
            add(
                &mut items,
                Kind::of(document).unwrap_or(wanted),
                document.to_vec(),
            )?;
        }
        return Ok(items);
    }
    refuse_foreign(bytes)?;
    if let Some(source) = armoured(bytes) {
        if let Some(kind) = der::find_embedded(bytes) {
            return Err(PemError::DerBesidePem(kind));
        }
        return blocks(&source, wanted);
    }
    let source = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
    let mut lines = source.lines().map(str::trim);
    if lines.all(|line| line.is_empty() || line.starts_with('#')) {
        return Ok(items);
    }
    let Some(decoded) = base64::decode_pasted(&source) else {
        check_surroundings(&source)?;
        return Err(PemError::Nothing(wanted));
    };
    // Kubernetes and CI systems keep a whole PEM file in base64.
    if decoded.starts_with(BEGIN.as_bytes()) {
        return blocks(&String::from_utf8_lossy(&decoded), wanted);
    }
    for document in der::split(&decoded).ok_or(PemError::Nothing(wanted))? {
        add(
            &mut items,
            Kind::of(document).unwrap_or(wanted),
            document.to_vec(),
        )?;
    }
    Ok(items)
}

fn add(items: &mut Vec<Item>, kind: Kind, der: Vec<u8>) -> Result<(), PemError> {
    let item = |kind, der| Item {
        kind,
        der,
        dek_info: None,
    };
    if kind != Kind::Bundle {
        items.push(item(kind, der));
        return Ok(());
    }
    let content = pkcs7::content(&der).ok_or(PemError::Bundle)?;
    items.push(item(Kind::Bundle, Vec::new()));
    items.extend(
        content
            .into_iter()
            .map(|(kind, der)| item(kind, der.to_vec())),
    );
    Ok(())
}

fn blocks(source: &str, wanted: Kind) -> Result<Vec<Item>, PemError> {
    let mut items: Vec<Item> = Vec::new();
    let mut parts = source.split(BEGIN);
    let mut before = parts.next().unwrap_or_default();
    for block in parts {
        check_surroundings(before)?;
        let line_start = before
            .rsplit(['\n', '\r'])
            .next()
            .unwrap_or_default()
            .trim();
        // OpenSSL passes over such a block, so its owner takes it for gone.
        if !line_start.is_empty() && line_start.chars().all(|c| c == '#') {
            return Err(PemError::CommentedOut);
        }
        let (label, rest) = block.split_once("-----").ok_or(PemError::CutShort)?;
        let end = format!("-----END {label}-----");
        let (body, after) = rest.split_once(&end).ok_or(PemError::CutShort)?;
        before = after;
        let kind = kind_of_label(label)?;
        let (dek_info, body) = split_dek_info(body);
        let is_needed = kind == wanted || kind == Kind::Bundle;
        match base64::decode_pasted(body) {
            Some(der) if dek_info.is_some() => items.push(Item {
                kind: Kind::EncryptedKey,
                der,
                dek_info,
            }),
            // Windows gives this label to bundles too, and `certutil -encode` to anything.
            Some(der) if kind == Kind::Certificate => {
                add(&mut items, Kind::of(&der).unwrap_or(kind), der)?
            }
            Some(der) => add(&mut items, kind, der)?,
            None if is_needed => {
                let number = 1 + items.iter().filter(|item| item.kind == kind).count();
                return Err(PemError::Damaged { kind, number });
            }
            None => items.push(Item {
                kind,
                der: Vec::new(),
                dek_info,
            }),
        }
    }
    check_surroundings(before)?;
    Ok(items)
}

/// The labels of RFC 7468, and the older ones in OpenSSL's `pem.h`.
fn kind_of_label(label: &str) -> Result<Kind, PemError> {
    Ok(match label {
        "CERTIFICATE" | "X509 CERTIFICATE" => Kind::Certificate,
        "X509 CRL" | "CRL" => Kind::Crl,
        "CERTIFICATE REQUEST" | "NEW CERTIFICATE REQUEST" => Kind::Request,
        "PKCS7" | "CMS" | "PKCS #7 SIGNED DATA" | "CERTIFICATE CHAIN" => Kind::Bundle,
        "PKCS12" => Kind::Archive,
        "ENCRYPTED PRIVATE KEY" => Kind::EncryptedKey,
        "OPENSSH PRIVATE KEY" => Kind::SshKey,
        "TRUSTED CERTIFICATE" => return Err(PemError::TrustSettings),
        _ if label.ends_with("PRIVATE KEY") => Kind::PrivateKey,
        _ if label.ends_with("PUBLIC KEY") => Kind::PublicKey,
        _ if label.ends_with(" PARAMETERS") => Kind::Parameters,
        _ => return Err(PemError::UnknownLabel(label.into())),
    })
}

/// Takes the headers of RFC 1421 off a block's body.
fn split_dek_info(body: &str) -> (Option<String>, &str) {
    let header = body.split_once("DEK-Info:").and_then(|(_, rest)| {
        let rest = rest.trim_start();
        let end = rest.find(|c: char| c.is_whitespace() || c == '\\')?;
        Some(rest.split_at(end))
    });
    match header {
        Some((dek_info, body)) => (Some(dek_info.into()), body),
        None => (None, body),
    }
}

/// Text around the blocks is passed over, unless it is what is left of one.
fn check_surroundings(text: &str) -> Result<(), PemError> {
    if text.contains("-----END ") {
        return Err(PemError::LostBeginning);
    }
    // In base64, every DER sequence of 128 bytes or more starts with `MI`.
    let starts_a_body = |line: &str| {
        let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte);
        line.starts_with("MI") && line.len() >= 60 && line.bytes().all(is_base64)
    };
    if text.split(['\n', '\r']).map(str::trim).any(starts_a_body) {
        return Err(PemError::LostArmour);
    }
    Ok(())
}

/// Names the containers of other tools, by their first bytes.
fn refuse_foreign(bytes: &[u8]) -> Result<(), PemError> {
    let (name, remedy) = match bytes {
        [0xfe, 0xed, 0xfe, 0xed, ..] | [0xce, 0xce, 0xce, 0xce, ..] => (
            "a Java keystore",
            "convert it with `keytool -importkeystore -deststoretype pkcs12`",
        ),
        [0, 0, 0, 0, b'C', b'E', b'R', b'T', ..] => {
            ("a Windows certificate store (.sst)", "export it as .p7b")
        }
        [0x1e, 0xf1, 0xb5, 0xb0, ..] => (
            "a Windows PVK key",
            "convert it with `openssl rsa -inform PVK -in FILE`",
        ),
        _ if bytes.starts_with(b"PuTTY-User-Key-File") => (
            "a PuTTY key",
            "convert it with `puttygen FILE -O private-openssh`",
        ),
        _ => return Ok(()),
    };
    Err(PemError::Foreign { name, remedy })
}

/// The text of a file with PEM in it. The blocks are ASCII, so without its zero bytes it reads
/// alike in every encoding, even where PowerShell's `>>` has put UTF-16 after UTF-8.
fn armoured(bytes: &[u8]) -> Option<String> {
    let mut narrow = bytes.to_vec();
    narrow.retain(|&byte| byte != 0);
    let source = String::from_utf8(narrow)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    source.contains(BEGIN).then_some(source)
}

pub fn count_blocks(bytes: &[u8]) -> usize {
    armoured(bytes).map_or(0, |source| source.matches(BEGIN).count())
}

pub fn write(label: &str, der: &[u8]) -> String {
    let mut pem = format!("{BEGIN}{label}-----\n");
    for line in der.chunks(48) {
        pem += &base64::encode(line);
        pem.push('\n');
    }
    pem + &format!("-----END {label}-----\n")
}
