//! The policy folder. Whatever it holds is only ever a candidate.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Desk;
use crate::blocking::aside;
use crate::evidence::{Entry, LogEvent};
use crate::files;
use crate::policy::{PolicyFiles, names};
use crate::protocol::yaml::FileError;
use crate::protocol::{Code, Digest};
use crate::store::{self, Record};
use crate::trust::Authority;

const READS_UNTIL_STILL: usize = 5;

/// What the folder held when it was last read.
pub struct Folder {
    files: Result<PolicyFiles, FileError>,
    pub policy: Result<Authority, String>,
}

/// Reading a pipe or a terminal would hold up the writer, and with it every cancel.
fn read_plain_files(folder: &Path) -> Result<PolicyFiles, FileError> {
    let entries = std::fs::read_dir(folder).map_err(|error| files::failed(folder, &error))?;
    let is_read =
        |path: &Path| names::ALL.iter().any(|name| path.file_name().is_some_and(|n| n.eq_ignore_ascii_case(name)));
    match entries.flatten().map(|entry| entry.path()).find(|path| is_read(path) && path.exists() && !path.is_file()) {
        Some(path) => Err(FileError::new(&files::show(&path), "this is not a plain file; put one in its place")),
        None => files::read_policy(folder),
    }
}

impl Folder {
    pub fn read(tenant: &str, path: &Path, last: Option<&Arc<Self>>) -> Arc<Self> {
        // Two equal reads in a row, so that a swap of the whole folder cannot give some files of each version.
        let mut files = read_plain_files(path);
        for _ in 0..READS_UNTIL_STILL {
            if std::mem::replace(&mut files, read_plain_files(path)) == files {
                break;
            }
        }
        if let Some(last) = last.filter(|last| last.files == files) {
            return last.clone();
        }
        let authority = files.as_ref().map_err(Clone::clone).and_then(|files| Authority::new(tenant, files.parse()?));
        let policy = authority.map_err(|error| error.to_string()).and_then(|authority| {
            let (ca, brought) = (names::ADMIN_CA, names::TRUSTED_CERTS);
            let trusts_nobody = || format!("the policy folder trusts no admin's certificate; add {ca} or {brought}");
            authority.policy().trusts_an_admin().then_some(authority).ok_or_else(trusts_nobody)
        });
        Arc::new(Self { files, policy })
    }

    pub fn digest(&self) -> Option<Digest> {
        self.policy.as_ref().ok().map(Authority::digest)
    }
}

/// What the log last said of the folder, so that a restart does not say it again.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Seen {
    Policy(Digest),
    Invalid(String),
}

impl Record for Seen {
    const KIND: &'static str = "folder";
}

impl Desk {
    /// Reads the folder again, and logs what has changed.
    pub(super) async fn read_folder(&mut self) -> store::Result<()> {
        let (authority, surroundings, last) = (self.authority.clone(), self.surroundings.clone(), self.folder.clone());
        self.folder = aside(move || Folder::read(authority.tenant(), &surroundings.policy_folder, Some(&last))).await;
        let in_force = self.authority.digest();
        let seen = self
            .folder
            .policy
            .as_ref()
            .map_or_else(|why| Seen::Invalid(why.clone()), |found| Seen::Policy(found.digest()));
        if self.ledger.record("").await?.unwrap_or(Seen::Policy(in_force)) == seen {
            return Ok(());
        }
        self.ledger.put("", &seen);
        let entry = match seen {
            Seen::Policy(policy) if policy == in_force => {
                Entry { policy: Some(policy), ..Entry::new(LogEvent::FolderRestored) }
            }
            Seen::Policy(policy) => {
                tracing::warn!(%in_force, folder = %policy, "the policy folder differs from the policy in force, and is ignored until a change is approved");
                Entry { policy: Some(policy), ..Entry::new(LogEvent::PolicyPending) }
            }
            Seen::Invalid(error) => {
                tracing::warn!(%in_force, %error, "the policy folder is invalid, and is ignored");
                Entry::new(LogEvent::PolicyInvalid).refused(&Code::InvalidPolicy.because(error))
            }
        };
        self.log(entry, None);
        Ok(())
    }
}
