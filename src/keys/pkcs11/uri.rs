//! `pkcs11:` URIs, as in RFC 7512.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, ensure};
use zeroize::Zeroizing;

use crate::keys::pin::{PinSource, Secret};
use crate::protocol::text;

pub const SCHEME: &str = "pkcs11:";
const PATH: [&str; 13] = [
    "model",
    "manufacturer",
    "serial",
    "token",
    "id",
    "object",
    "type",
    "slot-id",
    "slot-description",
    "slot-manufacturer",
    "library-description",
    "library-manufacturer",
    "library-version",
];
const QUERY: [&str; 3] = ["module-name", "module-path", "pin-source"];
const PIN_VALUE: &str = "pin-value";
/// Names from the RFC's drafts, which p11-kit and GnuTLS have printed and still read.
const OLD_NAMES: [(&str, &str); 2] = [("object-type", "type"), ("pinfile", "pin-source")];
/// A key's two halves and its certificate all lead to the same key.
const KEY_TYPES: [&str; 3] = ["private", "public", "cert"];

/// It is shown, compared and saved without its `pin-value`.
#[derive(Clone, Default)]
pub struct Uri {
    attributes: BTreeMap<&'static str, Vec<u8>>,
    pin: Option<Secret>,
}

impl Uri {
    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.attributes.get(name).map(Vec::as_slice)
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.bytes(name)
            .map(|value| String::from_utf8_lossy(value).into_owned())
    }

    pub fn with(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.attributes.insert(name, value.as_ref().to_vec());
        self
    }

    /// Whether a token, slot or library with this `fact` fits the attribute `name`.
    pub fn allows(&self, name: &str, fact: &str) -> bool {
        let Some(wanted) = self.text(name) else {
            return true;
        };
        // These fields have a fixed width, and some tools print the padding.
        let padding = [' ', '\0'];
        let wanted = wanted.trim_end_matches(padding);
        match name {
            "slot-id" => slot_number(wanted).is_some_and(|id| id.to_string() == fact),
            "library-version" => version(wanted).is_some_and(|found| version(fact) == Some(found)),
            _ => wanted == fact.trim_end_matches(padding),
        }
    }

    /// Refuses what is a fine URI, but not one to sign with.
    pub fn check_names_a_key(&self) -> Result<()> {
        if let Some(kind) = self.text("type") {
            ensure!(
                KEY_TYPES
                    .iter()
                    .any(|known| known.eq_ignore_ascii_case(&kind)),
                "the pkcs11: URI has the type {}, which cannot sign; give type=private",
                text::quote(&kind)
            );
        }
        ensure!(
            self.bytes("pin-source")
                .is_none_or(|source| !source.starts_with(b"|")),
            "pin-source names a program, and none is run; name a file, or set COUNTERSIGN_PIN"
        );
        Ok(())
    }

    fn pin_file(&self) -> Option<PathBuf> {
        let source = self.text("pin-source")?;
        let source = source.replacen("file://localhost/", "file:///", 1);
        Some(
            ["file://", "file:"]
                .iter()
                .find_map(|scheme| source.strip_prefix(scheme))
                .unwrap_or(&source)
                .into(),
        )
    }

    pub fn pin_source(&self) -> PinSource {
        self.pin
            .clone()
            .map(PinSource::Value)
            .or_else(|| self.pin_file().map(PinSource::File))
            .unwrap_or_default()
    }

    /// The same URI, with paths that hold from any working folder.
    pub fn absolute(&self) -> Result<Self> {
        let mut uri = self.clone();
        for (name, path) in [
            ("pin-source", self.pin_file()),
            ("module-path", self.text("module-path").map(Into::into)),
        ] {
            if let Some(path) = path {
                uri = uri.with(
                    name,
                    std::path::absolute(path)?.as_os_str().as_encoded_bytes(),
                );
            }
        }
        Ok(uri)
    }
}

/// Decimal as in the RFC, or hex as pkcs11-tool lists slots.
fn slot_number(digits: &str) -> Option<u64> {
    match digits.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => digits.parse().ok(),
    }
}

/// "2" is 2.0 (RFC 7512, section 2.3).
fn version(digits: &str) -> Option<(u8, u8)> {
    let (major, minor) = digits.split_once('.').unwrap_or((digits, "0"));
    Some((major.parse().ok()?, minor.parse().ok()?))
}

/// The id that was meant, if `id` is hex that lacks its percent signs: `0102` or `01:02` as tools
/// list an ID, or `%0102` as some releases of pkcs11-tool print a URI.
pub fn id_as_hex(id: &[u8]) -> Option<Vec<u8>> {
    let mut digits = id.strip_prefix(b"0x").unwrap_or(id).to_vec();
    digits.retain(|byte| *byte != b':');
    if digits.len() == 1 {
        digits.insert(0, b'0');
    }
    let after_first_byte = || {
        let (first, rest) = id.split_first()?;
        Some([vec![*first], hex::decode(rest).ok()?].concat())
    };
    let meant = hex::decode(digits).ok().or_else(after_first_byte);
    meant.filter(|meant| !meant.is_empty() && meant != id)
}

fn known_names() -> impl Iterator<Item = &'static str> {
    PATH.into_iter().chain(QUERY).chain([PIN_VALUE])
}

fn known_name(name: &str) -> Option<&'static str> {
    let mut spellings = known_names().map(|known| (known, known)).chain(OLD_NAMES);
    let found = spellings.find(|(spelling, _)| spelling.eq_ignore_ascii_case(name.trim()));
    found.map(|(_, known)| known)
}

/// Each `name=value`. OpenSSL's provider takes any separator anywhere, so one that stands before a
/// known name always separates. Otherwise a PIN could end up in a label, which errors show.
fn attributes(source: &str) -> Vec<&str> {
    let mut found = Vec::new();
    let mut start = 0;
    let mut in_query = false;
    for (at, separator) in source.match_indices([';', '?', '&']) {
        let next = source.get(at + 1..).and_then(|rest| rest.split_once('='));
        let separates = match separator {
            ";" => true,
            "?" if !in_query => true,
            "&" if in_query => true,
            _ => next.is_some_and(|(name, _)| known_name(name).is_some()),
        };
        in_query |= separator == "?";
        if separates {
            found.extend(source.get(start..at));
            start = at + 1;
        }
    }
    found.extend(source.get(start..));
    found.retain(|attribute| !attribute.trim().is_empty());
    found
}

fn decode(value: &str) -> Option<Vec<u8>> {
    let mut parts = value.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.extend(hex::decode(digits).ok()?);
        bytes.extend(rest.as_bytes());
    }
    Some(bytes)
}

impl FromStr for Uri {
    type Err = String;

    /// No error repeats a value, or an unknown name after a PIN: either may be part of that PIN.
    fn from_str(source: &str) -> Result<Self, String> {
        let rest = source.get(SCHEME.len()..).unwrap_or_default();
        // Manuals, and the RFC itself, break a long URI into indented lines.
        let joined = Zeroizing::new(match rest.contains(['\n', '\r']) {
            true => rest.lines().map(str::trim).collect(),
            false => rest.to_owned(),
        });
        let mut uri = Self::default();
        for attribute in attributes(&joined) {
            let (name, value) = attribute
                .split_once('=')
                .ok_or("each part of a pkcs11: URI must be name=value")?;
            let name = known_name(name).ok_or_else(|| {
                let which = match uri.pin {
                    Some(_) => String::new(),
                    None => format!(", {},", text::quote(name)),
                };
                format!(
                    "the pkcs11: URI has an attribute{which} that is not known{}",
                    text::suggest(name, known_names())
                )
            })?;
            let value = decode(value)
                .ok_or_else(|| format!("{name} has a stray %; write a percent sign as %25"))?;
            let repeated = match name {
                PIN_VALUE => {
                    let pin = String::from_utf8(value).map_err(|_| "pin-value is not UTF-8")?;
                    uri.pin.replace(Zeroizing::new(pin)).is_some()
                }
                _ => uri.attributes.insert(name, value).is_some(),
            };
            if repeated {
                return Err(format!("the pkcs11: URI has {name} twice"));
            }
        }
        if uri.pin.is_some() && uri.pin_file().is_some() {
            return Err("the pkcs11: URI has both pin-source and pin-value; keep one".into());
        }
        Ok(uri)
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(SCHEME)?;
        for (names, first, between, plain) in [
            (&PATH[..], "", ";", "-._~"),
            (&QUERY[..], "?", "&", "-._~/:"),
        ] {
            let present = names
                .iter()
                .filter_map(|name| Some((*name, self.bytes(name)?)));
            for (index, (name, value)) in present.enumerate() {
                write!(f, "{}{name}=", if index == 0 { first } else { between })?;
                for &byte in value {
                    match name != "id"
                        && (byte.is_ascii_alphanumeric() || plain.as_bytes().contains(&byte))
                    {
                        true => f.write_char(byte.into())?,
                        false => write!(f, "%{byte:02X}")?,
                    }
                }
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Uri {
    fn eq(&self, other: &Self) -> bool {
        self.attributes == other.attributes
    }
}

impl Eq for Uri {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_reads_back_without_its_pin() {
        let uri: Uri = "PKCS11:id=%01%ff;Token=My%20k%C3%A9y%3B?pin-value=47%2611&module-path=/a/\
                        b.so"
            .parse()
            .unwrap();
        assert_eq!(uri.text("token").unwrap(), "My kéy;");
        assert!(matches!(uri.pin_source(), PinSource::Value(pin) if *pin == "47&11"));
        assert_eq!(
            format!("{uri:?}"),
            "pkcs11:token=My%20k%C3%A9y%3B;id=%01%FF?module-path=/a/b.so"
        );
        assert_eq!(uri.to_string().parse::<Uri>().unwrap(), uri);
    }

    #[test]
    fn other_tools_spellings_give_the_same_uri() {
        let plain = "pkcs11:token=a%26b;object=c;type=private?pin-source=file:/pin";
        for spelling in [
            "pkcs11:token=a&b;object=c;object-type=private;pinfile=file:/pin",
            "pkcs11:token=a&b&object=c?type=private?pin-source=file:/pin",
            "pkcs11:token=a%26b;\r\n    object=c;type=private\n    ?pin-source=file:/pin\n",
            "pkcs11:token=a%26b; object=c; type=private;?pin-source=file:/pin",
        ] {
            assert_eq!(spelling.parse::<Uri>().unwrap().to_string(), plain);
        }
        let uri: Uri = "pkcs11:object=c&pin-value=4711".parse().unwrap();
        assert_eq!(uri.to_string(), "pkcs11:object=c");
        for source in ["/pin", "file:/pin", "file:///pin", "file://localhost/pin"] {
            let uri = Uri::default().with("pin-source", source);
            assert_eq!(uri.pin_file().unwrap(), PathBuf::from("/pin"));
        }
    }

    #[test]
    fn padding_and_numbers_match_by_what_they_mean() {
        let uri = "pkcs11:token=val%00%00;model=PRO%20;slot-id=0x1f;library-version=2";
        let uri: Uri = uri.parse().unwrap();
        for (name, same, other) in [
            ("token", "val", "value"),
            ("model", "PRO\0", "pro"),
            ("slot-id", "31", "1"),
            ("library-version", "2.0", "2.6"),
        ] {
            assert!(uri.allows(name, same) && !uri.allows(name, other), "{name}");
        }
    }

    #[test]
    fn a_faulty_uri_is_refused_without_repeating_it() {
        for rest in [
            "tokn=4711",
            "id=%4",
            "?pin-value=4711%",
            "?pin-value=1&4711",
            "id=1;id=4711",
            "?pin-value=1&4711=2",
        ] {
            assert!(
                !format!("pkcs11:{rest}")
                    .parse::<Uri>()
                    .unwrap_err()
                    .contains("4711")
            );
        }
    }
}
