//! The keys and certificates on a token, as data.

use anyhow::{Context, Result, anyhow};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use yasna::models::ObjectIdentifier;

use super::device::Device;
use crate::keys::token::Algorithm;
use crate::x509::{Certificate, PublicKey};

const P256: &[u64] = &[1, 2, 840, 10045, 3, 1, 7];
const P384: &[u64] = &[1, 3, 132, 0, 34];
const ED25519: &[u64] = &[1, 3, 101, 112];
const EC: &[u64] = &[1, 2, 840, 10045, 2, 1];
const RSA: &[u64] = &[1, 2, 840, 113549, 1, 1, 1];

pub struct Object {
    pub handle: ObjectHandle,
    pub class: ObjectClass,
    pub id: Vec<u8>,
    pub label: String,
}

impl Object {
    /// A key's halves and its certificate share an id, or else a label.
    pub fn goes_with(&self, other: &Self) -> bool {
        self.id == other.id && (!self.id.is_empty() || self.label == other.label)
    }
}

fn oid(arcs: &[u64]) -> Vec<u8> {
    yasna::construct_der(|writer| writer.write_oid(&ObjectIdentifier::from_slice(arcs)))
}

fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|items| parts.iter().for_each(|p| items.next().write_der(p)))
    })
}

/// The mechanism that generates such a key, and what its public half must say.
pub fn recipe(algorithm: Algorithm) -> (Mechanism<'static>, Vec<Attribute>) {
    let curve = |arcs| vec![Attribute::EcParams(oid(arcs))];
    let rsa = |bits: std::ffi::c_ulong| {
        let size = Attribute::ModulusBits(bits.into());
        (
            Mechanism::RsaPkcsKeyPairGen,
            vec![size, Attribute::PublicExponent(vec![1, 0, 1])],
        )
    };
    match algorithm {
        Algorithm::P256 => (Mechanism::EccKeyPairGen, curve(P256)),
        Algorithm::P384 => (Mechanism::EccKeyPairGen, curve(P384)),
        Algorithm::Ed25519 => (Mechanism::EccEdwardsKeyPairGen, curve(ED25519)),
        Algorithm::Rsa2048 => rsa(2048),
        Algorithm::Rsa3072 => rsa(3072),
        Algorithm::Rsa4096 => rsa(4096),
    }
}

impl Device {
    /// Private keys are usually among them only after the PIN.
    pub fn objects(&self) -> Result<Vec<Object>> {
        let mut objects = Vec::new();
        for class in [
            ObjectClass::PRIVATE_KEY,
            ObjectClass::PUBLIC_KEY,
            ObjectClass::CERTIFICATE,
        ] {
            for handle in self.check(self.session()?.find_objects(&[Attribute::Class(class)]))? {
                let id = self.bytes(handle, AttributeType::Id)?;
                let label = String::from_utf8_lossy(&self.bytes(handle, AttributeType::Label)?)
                    .into_owned();
                objects.push(Object {
                    handle,
                    class,
                    id,
                    label,
                });
            }
        }
        Ok(objects)
    }

    pub fn attribute(
        &self,
        object: ObjectHandle,
        kind: AttributeType,
    ) -> Result<Option<Attribute>> {
        Ok(self
            .check(self.session()?.get_attributes(object, &[kind]))?
            .pop())
    }

    /// Empty where the object has no such attribute.
    fn bytes(&self, object: ObjectHandle, kind: AttributeType) -> Result<Vec<u8>> {
        use Attribute::{EcParams, EcPoint, Id, Label, Modulus, PublicExponent, Value};
        Ok(match self.attribute(object, kind)? {
            Some(
                Id(v) | Label(v) | Value(v) | EcParams(v) | EcPoint(v) | Modulus(v)
                | PublicExponent(v),
            ) => v,
            _ => Vec::new(),
        })
    }

    pub fn certificate(&self, object: &Object) -> Option<Certificate> {
        let der = (object.class == ObjectClass::CERTIFICATE)
            .then(|| self.bytes(object.handle, AttributeType::Value));
        Certificate::from_der(&der?.ok()?).ok()
    }

    pub fn public_key(&self, object: ObjectHandle) -> Result<PublicKey> {
        let point = || -> Result<Vec<u8>> {
            // The standard wraps the point in an octet string, and some modules do not.
            let value = self.bytes(object, AttributeType::EcPoint)?;
            let bare = [32, 65, 97].contains(&value.len());
            Ok(yasna::parse_der(&value, |reader| reader.read_bytes())
                .ok()
                .filter(|_| !bare)
                .unwrap_or(value))
        };
        let integer = |kind| -> Result<Vec<u8>> {
            let value = self.bytes(object, kind)?;
            Ok(yasna::construct_der(|writer| {
                writer.write_bigint_bytes(&value, true)
            }))
        };
        let parts = match self.attribute(object, AttributeType::KeyType)? {
            Some(Attribute::KeyType(KeyType::EC)) => Some((
                sequence(&[&oid(EC), &self.bytes(object, AttributeType::EcParams)?]),
                point()?,
            )),
            Some(Attribute::KeyType(KeyType::EC_EDWARDS)) => {
                Some((sequence(&[&oid(ED25519)]), point()?))
            }
            Some(Attribute::KeyType(KeyType::RSA)) => {
                let key = sequence(&[
                    &integer(AttributeType::Modulus)?,
                    &integer(AttributeType::PublicExponent)?,
                ]);
                Some((
                    sequence(&[
                        &oid(RSA),
                        &yasna::construct_der(|writer| writer.write_null()),
                    ]),
                    key,
                ))
            }
            _ => None,
        };
        let (algorithm, key) = parts
            .with_context(|| format!("{}: the key must be {}", self.name, crate::keys::KINDS))?;
        let bits = yasna::construct_der(|writer| writer.write_bitvec_bytes(&key, key.len() * 8));
        PublicKey::from_spki(&sequence(&[&algorithm, &bits]))
            .map_err(|why| anyhow!("{}: {why}", self.name))
    }
}
