//! Files of certificates, CRLs, requests and keys, as people save them.

use crate::protocol::{base64, text};

/// The DER of every block with one of `labels`. Takes PEM in any text encoding and with text around
/// it, bare base64, and DER. An empty file, or one with only comments, holds nothing.
pub fn read(bytes: &[u8], labels: &[&str]) -> Result<Vec<Vec<u8>>, String> {
    if let Some(documents) = der_documents(bytes) {
        return Ok(documents);
    }
    let source = armoured(bytes).or_else(|| text::decode(bytes).ok());
    let source = source.unwrap_or_else(|| String::from_utf8_lossy(bytes).into_owned());
    let wanted = labels.first().unwrap_or(&"").to_lowercase();
    let mut blocks = Vec::new();
    let mut others = Vec::new();
    if source.matches("-----END ").count() > source.matches("-----BEGIN ").count() {
        return Err("a PEM block has lost its BEGIN line; copy the file again".into());
    }
    for block in source.split("-----BEGIN ").skip(1) {
        let cut_short = || "a PEM block is cut short; copy the file again".to_owned();
        let (label, rest) = block.split_once("-----").ok_or_else(cut_short)?;
        let (body, _) = rest
            .split_once(&format!("-----END {label}-----"))
            .ok_or_else(cut_short)?;
        if labels.contains(&label) {
            let damaged = || {
                format!(
                    "{wanted} number {} is not valid base64; copy the file again",
                    blocks.len() + 1
                )
            };
            blocks.push(base64::decode(body).ok_or_else(damaged)?);
        } else if label == "TRUSTED CERTIFICATE" && labels.contains(&"CERTIFICATE") {
            return Err(
                "it holds a TRUSTED CERTIFICATE block; convert that with `openssl x509 -in FILE`"
                    .into(),
            );
        } else {
            others.push(label);
        }
    }
    if !blocks.is_empty()
        || source
            .lines()
            .all(|line| line.trim().is_empty() || line.trim().starts_with('#'))
    {
        return Ok(blocks);
    }
    match others.first() {
        Some(label) => Err(format!(
            "it holds a {} block but no {wanted}",
            text::quote(label)
        )),
        None => base64::decode(&source)
            .and_then(|der| der_documents(&der))
            .ok_or_else(|| format!("it holds no {wanted} in PEM or DER form")),
    }
}

/// The text of a file with PEM in it. The blocks are ASCII, so without its zero bytes it reads
/// alike in every encoding, even where PowerShell's `>>` has put UTF-16 after UTF-8.
fn armoured(bytes: &[u8]) -> Option<String> {
    let narrow: Vec<u8> = bytes.iter().copied().filter(|&byte| byte != 0).collect();
    Some(String::from_utf8_lossy(&narrow).into_owned())
        .filter(|source| source.contains("-----BEGIN "))
}

/// Splits `bytes` if they are nothing but DER sequences. A line ending that an editor added is
/// passed over.
fn der_documents(mut bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    use x509_parser::asn1_rs::{Any, FromDer};
    let mut documents = Vec::new();
    while bytes.first() == Some(&0x30) {
        let (rest, _) = Any::from_der(bytes).ok()?;
        documents.push(bytes.get(..bytes.len() - rest.len())?.to_vec());
        bytes = rest;
    }
    (bytes.trim_ascii().is_empty() && !documents.is_empty()).then_some(documents)
}

pub fn write(label: &str, der: &[u8]) -> String {
    let mut pem = format!("-----BEGIN {label}-----\n");
    for line in der.chunks(48) {
        pem += &base64::encode(line);
        pem.push('\n');
    }
    pem + &format!("-----END {label}-----\n")
}
