//! Machine keys: proving that one is held, and the short-lived JWT that each call carries.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::protocol::base64::{self, Bytes};
use crate::protocol::{Span, Timestamp, dsse, json, limits};

const ENROLMENT_TYPE: &str = "application/vnd.countersign.machine-key+json";
pub const LONGEST_LIFE: Span = Span::seconds(60);
/// How far ahead of the broker's clock a caller's may run.
const CLOCK_AHEAD: Span = Span::seconds(5);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    /// The `key_value` that making or rotating the credential gave.
    pub challenge: String,
    /// The 32 bytes of an Ed25519 public key.
    pub public_key: Bytes,
    pub signature: Bytes,
}

/// What a machine needs for its JWTs.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Enrolled {
    /// The `sub`.
    pub id: String,
    pub name: String,
    /// The `aud`.
    pub tenant: String,
}

pub fn enrolment_bytes(challenge: &str, public_key: &Bytes) -> Vec<u8> {
    dsse::pae(
        ENROLMENT_TYPE,
        &json::canonical(&serde_json::json!({ "challenge": challenge, "public_key": public_key })),
    )
}

impl Enrolment {
    pub fn verifies(&self) -> bool {
        let message = enrolment_bytes(&self.challenge, &self.public_key);
        self.public_key.0.len() == 32
            && UnparsedPublicKey::new(&ED25519, &self.public_key.0)
                .verify(&message, &self.signature.0)
                .is_ok()
    }
}

#[derive(Clone, Deserialize)]
pub struct Claims {
    pub sub: String,
    pub jti: String,
    iat: i64,
    exp: i64,
    nbf: Option<i64>,
}

impl Claims {
    pub fn expires_at(&self) -> Timestamp {
        Timestamp::from_seconds(self.exp)
    }
}

/// Checks a JWT under the key that `key_of` gives for its subject. Whether its `jti` is new is left
/// to the caller.
pub fn verify(
    token: &str,
    tenant: &str,
    now: Timestamp,
    key_of: impl FnOnce(&str) -> Option<Bytes>,
) -> Result<Claims, String> {
    let malformed =
        "the JWT must be EdDSA, with `sub`, `aud`, `jti`, and `iat` and `exp` in whole seconds";
    let unknown = "the JWT is not signed by the enrolled key of an active credential; check its \
                   `sub` and the key";
    let subject = jsonwebtoken::dangerous::insecure_decode::<Claims>(token)
        .map_err(|_| malformed)?
        .claims
        .sub;
    let key =
        DecodingKey::from_ed_components(&base64::encode_url(key_of(&subject).ok_or(unknown)?.0))
            .map_err(|_| unknown)?;
    let mut validation = Validation::new(Algorithm::EdDSA);
    validation.set_audience(&[tenant]);
    validation.set_required_spec_claims(&["aud"]);
    // The library would read the clock itself, and allow a minute's leeway.
    validation.validate_exp = false;
    let claims = jsonwebtoken::decode::<Claims>(token, &key, &validation)
        .map_err(|error| match error.kind() {
            jsonwebtoken::errors::ErrorKind::InvalidAudience => {
                "the JWT is for another tenant; put this one's name in `aud`"
            }
            jsonwebtoken::errors::ErrorKind::InvalidSignature => unknown,
            _ => malformed,
        })?
        .claims;
    let issued_at = Timestamp::from_seconds(claims.iat);
    if claims.expires_at() > issued_at + LONGEST_LIFE {
        Err(format!(
            "the JWT lasts longer than {} seconds; set `exp` nearer to `iat`",
            LONGEST_LIFE.as_seconds()
        ))
    } else if claims.expires_at() <= now {
        Err("the JWT has expired; make one for each call, and check the clocks".into())
    } else if issued_at.max(Timestamp::from_seconds(claims.nbf.unwrap_or(0))) > now + CLOCK_AHEAD {
        Err("the JWT is dated in the future; check the clocks".into())
    } else if !(1..=limits::IDEMPOTENCY_KEY_BYTES).contains(&claims.jti.len()) {
        Err(format!(
            "the JWT's `jti` must be 1 to {} bytes",
            limits::IDEMPOTENCY_KEY_BYTES
        ))
    } else {
        Ok(claims)
    }
}
