//! `pkcs11:` URIs, as in RFC 7512.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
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

    fn pin_file(&self) -> Option<PathBuf> {
        let source = self.text("pin-source")?;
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

    /// No error repeats a value, or a name that is not known: either may be part of a PIN.
    fn from_str(source: &str) -> Result<Self, String> {
        let rest = source.get(SCHEME.len()..).unwrap_or_default();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut uri = Self::default();
        for attribute in path
            .split(';')
            .chain(query.split(['&', ';']))
            .filter(|attribute| !attribute.is_empty())
        {
            let (name, value) = attribute
                .split_once('=')
                .ok_or("each part of a pkcs11: URI must be name=value")?;
            let known = || PATH.into_iter().chain(QUERY).chain([PIN_VALUE]);
            let name = known()
                .find(|known| known.eq_ignore_ascii_case(name.trim()))
                .ok_or_else(|| {
                    format!(
                        "the pkcs11: URI has an attribute that is not known{}",
                        text::suggest(name, known())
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
