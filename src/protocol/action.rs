use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Code, Digest, Refusal, json, limits};

/// What is asked for. People sign its digest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Action {
    /// An operation that the policy defines.
    pub operation: String,
    #[serde(default)]
    pub params: Map<String, Value>,
    /// A line for the people who will sign.
    #[serde(default)]
    pub reason: String,
}

impl Action {
    pub fn digest(&self) -> Digest {
        Digest::of(&json::canonical(self))
    }

    /// The `from` and `to` of a change of policy.
    pub fn policy_step(&self) -> Option<(Digest, Digest)> {
        let digest = |name| self.params.get(name)?.as_str()?.parse().ok();
        digest("from")
            .zip(digest("to"))
            .filter(|_| self.params.len() == 2)
    }

    /// Checks the limits, and rewrites the numbers as the digest spells them, so that what is shown
    /// is what is signed.
    pub fn admit(self) -> Result<Self, Refusal> {
        if 1 + self.params.values().map(depth).max().unwrap_or(0) > limits::PARAMS_DEPTH {
            let limit = limits::PARAMS_DEPTH;
            return Err(Code::InvalidParams.because(format!(
                "params are nested more than {limit} deep; flatten them"
            )));
        }
        let canonical = json::canonical(&self.params);
        if canonical.len() > limits::PARAMS_BYTES {
            let limit = limits::size(limits::PARAMS_BYTES);
            return Err(Code::TooLarge.because(format!(
                "params are larger than {limit}; send a reference or a hash"
            )));
        }
        if self.reason.len() > limits::NOTE_BYTES {
            let limit = limits::size(limits::NOTE_BYTES);
            return Err(
                Code::TooLarge.because(format!("the reason is longer than {limit}; shorten it"))
            );
        }
        let params =
            json::parse(&canonical).map_err(|error| Code::InvalidRequest.because(error))?;
        Ok(Self { params, ..self })
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
