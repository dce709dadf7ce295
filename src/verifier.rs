//! The public API: checking a receipt, for a program that applies operations.

use std::fmt;
use std::path::Path;
use std::time::SystemTime;

use serde_json::{Map, Value};

use crate::clock;
use crate::evidence::{CheckedReceipt, ReceiptCheck, VerifierKey};
use crate::files::{self, Access};
use crate::protocol::{Decision, Digest, Timestamp, text};
use crate::trust::Authority;

/// Why a policy could not be loaded, or a receipt does not hold. Its text names the cause, and is
/// safe to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

fn error(why: impl fmt::Display) -> Error {
    Error(text::escape(&why.to_string()))
}

/// Checks receipts against your own copy of a tenant's policy, without asking or trusting the
/// broker.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let log_key = std::fs::read_to_string("log.vkey")?;
/// let verifier = countersign::Verifier::open("acme-corp", "policies")?.with_log_key(&log_key)?;
/// let release = verifier.verify(&std::fs::read("receipt.json")?)?;
/// if release.operation() == "remote_wipe" {
///     release.spend("used-receipts")?;
///     println!("wiping {}", release.params()["device"]);
/// }
/// # Ok(())
/// # }
/// ```
pub struct Verifier {
    authority: Authority,
    log_key: Option<VerifierKey>,
}

impl Verifier {
    /// Reads a policy folder. Receipts are judged by it, whichever policy they name.
    pub fn open(tenant: &str, policy_folder: impl AsRef<Path>) -> Result<Self, Error> {
        let authority = files::read_policy(policy_folder.as_ref())
            .and_then(|files| Authority::new(&text::tidy(tenant), files.parse()?));
        Ok(Self {
            authority: authority.map_err(error)?,
            log_key: None,
        })
    }

    /// Also asks for proof that the claim is in the log which this key signs. `countersign audit
    /// key` prints the key.
    ///
    /// Without it, anyone who can read a request can make a receipt of it that holds, even after a
    /// cancel.
    pub fn with_log_key(self, verifier_key: &str) -> Result<Self, Error> {
        Ok(Self {
            log_key: Some(verifier_key.parse().map_err(error)?),
            ..self
        })
    }

    /// Checks a receipt's JSON, or the body of a webhook that carries one: the tenant, the action,
    /// the quorum, the co-sign, and that the delay can be over and the approval has not
    /// expired.
    pub fn verify(&self, receipt: &[u8]) -> Result<Release, Error> {
        self.verify_when(receipt, clock::now())
    }

    /// The same, as of another time. This is for auditors; an executor uses [`Self::verify`].
    pub fn verify_at(&self, receipt: &[u8], time: SystemTime) -> Result<Release, Error> {
        self.verify_when(receipt, clock::timestamp(time))
    }

    pub(crate) fn verify_when(&self, receipt: &[u8], time: Timestamp) -> Result<Release, Error> {
        let check = ReceiptCheck {
            authority: &self.authority,
            later: None,
            log_key: self.log_key.as_ref(),
            now: time,
        };
        check.check(receipt).map(Release).map_err(error)
    }
}

/// An operation that the right people have signed. Only a [`Verifier`] makes one.
pub struct Release(pub(crate) CheckedReceipt);

impl Release {
    /// The request's id.
    pub fn request(&self) -> &str {
        &self.0.challenge().request
    }

    /// The operation. Check that it is the one which you apply.
    pub fn operation(&self) -> &str {
        &self.0.action().operation
    }

    /// The parameters that were signed. They are somebody's input, so treat them as such.
    pub fn params(&self) -> &Map<String, Value> {
        &self.0.action().params
    }

    /// The reason that the signers were given.
    pub fn reason(&self) -> &str {
        &self.0.action().reason
    }

    /// The names of those whose signatures counted: the approvers, then the operator.
    pub fn signers(&self) -> impl Iterator<Item = &str> {
        self.0
            .verdict()
            .signers()
            .iter()
            .map(|identity| identity.name.as_str())
    }

    /// Notes this approval durably in `folder`, and fails if it is there already. Call it before
    /// you act: of any number of processes with the same approval, one succeeds.
    pub fn spend(&self, folder: impl AsRef<Path>) -> Result<(), Error> {
        // Named for the statement, since signatures and their order can be varied without a key.
        let statement = self.0.challenge().statement(Decision::Approve);
        let path = folder.as_ref().join(hex::encode(Digest::of(&statement).0));
        files::create_private_folder(folder.as_ref())
            .and_then(|()| files::create(&path, statement, Access::Private))
            .map_err(|failure| {
                if path.exists() {
                    error(format_args!(
                        "request {} has been used here before",
                        self.request()
                    ))
                } else {
                    error(failure)
                }
            })
    }
}

impl fmt::Debug for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Release")
            .field("request", &self.request())
            .field("operation", &self.operation())
            .finish_non_exhaustive()
    }
}
