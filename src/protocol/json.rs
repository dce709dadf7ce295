//! JSON that means one thing to every reader, and its RFC 8785 canonical form.

use std::collections::HashSet;
use std::fmt::{self, Write};

use serde::de::{DeserializeOwned, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::text;

#[expect(
    clippy::expect_used,
    reason = "this crate's types have string keys and finite numbers"
)]
pub fn canonical(value: &impl Serialize) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("the value has a JSON form")
}

/// One line of JSON that is safe to print: invisible and control characters are written as `\u`
/// escapes.
#[expect(clippy::expect_used, reason = "this crate's types have string keys")]
pub fn line(value: &impl Serialize) -> String {
    let mut bytes = Vec::with_capacity(1024);
    let json = serde_json::to_writer(&mut bytes, value)
        .ok()
        .and_then(|()| String::from_utf8(bytes).ok());
    let json = json.expect("the value has a JSON form");
    if json.is_ascii() && !json.contains('\x7f') {
        return json;
    }
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        if text::is_hidden(c) {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(safe, "\\u{unit:04x}");
            }
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Parses JSON, refusing what canonical form would alter: a repeated key, or an integer past 2^53.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    serde_json::from_slice::<UniqueKeys>(bytes).map_err(|error| error.to_string())?;
    check_numbers(bytes)?;
    serde_json::from_slice(bytes).map_err(|error| text::clip(&error.to_string(), 400))
}

/// Looks at the text, since a parser has already rounded the value. `json` is known to be well
/// formed.
fn check_numbers(json: &[u8]) -> Result<(), String> {
    const LARGEST_EXACT: &str = "9007199254740992";
    let mut bytes = json.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        if byte == b'"' {
            while let Some(inner) = bytes.next().filter(|&inner| inner != b'"') {
                if inner == b'\\' {
                    bytes.next();
                }
            }
        } else if byte.is_ascii_digit() {
            let mut number = String::from(char::from(byte));
            while let Some(next) =
                bytes.next_if(|next| next.is_ascii_digit() || b".eE+-".contains(next))
            {
                number.push(char::from(next));
            }
            let size: f64 = number.parse().unwrap_or(f64::INFINITY);
            // From 1e21 on, the canonical form keeps the exponent, and nobody reads it as an
            // integer.
            let scientific = size >= 1e21 && number.contains(['e', 'E']);
            if size >= 2f64.powi(53) && number != LARGEST_EXACT && !scientific {
                let number = text::clip(&number, 40);
                return Err(format!(
                    "the number {number} is past 2^53 and would be rounded; send it as a string"
                ));
            }
        }
    }
    Ok(())
}

struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept_scalars {
    ($($method:ident($($type:ty)?)),+) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> { Ok(self) })+
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept_scalars!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some((key, Self)) = members.next_entry::<String, Self>()? {
            if let Some(key) = seen.replace(key) {
                return Err(A::Error::custom(format!(
                    "the key {} is repeated",
                    text::quote(&key)
                )));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::shared_data;

    #[test]
    fn refuses_what_canonical_form_would_alter() {
        let altered = [
            r#"{"a":1,"\u0061":2}"#,
            r#"[{"x":{"a":1,"a":1}}]"#,
            "9007199254740993",
            "-9007199254740993",
            "9007199254740993.0",
            "1e20",
            "100000000000000000000000000000",
            r#""\ud800""#,
        ];
        for json in altered {
            assert!(parse::<Value>(json.as_bytes()).is_err(), "{json}");
        }
        for json in [
            "9007199254740992",
            "-9007199254740991",
            "1E30",
            "0.1",
            r#""\"9007199254740993""#,
        ] {
            let value: Value = parse(json.as_bytes()).unwrap();
            assert!(parse::<Value>(&canonical(&value)).is_ok(), "{json}");
        }
    }

    #[test]
    fn a_line_hides_nothing_and_parses_back() {
        let value = json!("é\u{202e}\u{2028}\u{9b}\u{e0041}");
        assert_eq!(line(&value), r#""é\u202e\u2028\u009b\udb40\udc41""#);
        assert_eq!(parse::<Value>(line(&value).as_bytes()).unwrap(), value);
    }

    #[test]
    #[cfg_attr(not(shared_data), ignore = "needs the public test data")]
    fn shared_data_rfc_8785_vectors_match() {
        for name in [
            "arrays",
            "french",
            "structures",
            "unicode",
            "values",
            "weird",
        ] {
            let input: Value = parse(&shared_data(&format!("jcs/input/{name}.json"))).unwrap();
            assert_eq!(
                canonical(&input),
                shared_data(&format!("jcs/output/{name}.json")),
                "{name}"
            );
        }
    }
}
