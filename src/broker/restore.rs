//! After a restore. A backup knows nothing of the claims and cancels made since, so what was open in it is not trusted.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Transaction;
use super::policy::Tenant;
use crate::clock;
use crate::evidence::{Entry, LogEvent, VerifierKey};
use crate::request::{Actor, Event, Request, State, Trouble};
use crate::store::{self, Ledger, Record, RequestFilter, Store};

const PER_READ: u64 = 256;

/// The id of the mark that a restore leaves.
const BY_RESTORE: &str = "";
/// The id of the mark that every backup has, so that one which is put in place by hand is not trusted either.
const BY_BACKUP: &str = "backup";

/// A mark that stays until the next start has dealt with it.
#[derive(Serialize, Deserialize)]
struct Restored;

impl Record for Restored {
    const KIND: &'static str = "restored";
}

/// Why a tenant is copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Backup,
    Restore,
    /// Nothing has happened since the backup was made, so its open requests still hold.
    RestoreKeepingRequests,
    Move,
}

/// Copies a tenant into an empty database, whole or not at all, and gives the size of its log.
pub async fn copy(from: &Store, to: &Store, purpose: Purpose, tenant: &str, key: &VerifierKey) -> anyhow::Result<u64> {
    let found: Option<Tenant> = from.read().await?.record("").await?;
    found
        .ok_or_else(|| anyhow::anyhow!("there is nothing to copy: that database has never been served"))?
        .check(tenant, key)?;
    let mut ledger = Ledger::open(to).await?;
    ledger.copy_from(from).await?;
    let size = ledger.frontier().size();
    match purpose {
        Purpose::Backup => ledger.put(BY_BACKUP, &Restored),
        Purpose::Restore => ledger.put(BY_RESTORE, &Restored),
        Purpose::RestoreKeepingRequests => ledger.delete::<Restored>(BY_BACKUP),
        Purpose::Move => {}
    }
    if purpose != Purpose::Backup {
        let data = Some(serde_json::json!({ "requests_kept": purpose != Purpose::Restore }));
        ledger.append(Entry { data, ..Entry::new(LogEvent::StoreRestored) }, clock::now());
    }
    ledger.commit().await?;
    Ok(size)
}

impl Transaction {
    pub(super) async fn follow_restore(&mut self) -> store::Result<()> {
        let mut is_restored = false;
        for mark in [BY_RESTORE, BY_BACKUP] {
            if self.ledger.record::<Restored>(mark).await?.is_some() {
                self.ledger.delete::<Restored>(mark);
                is_restored = true;
            }
        }
        if !is_restored {
            return Ok(());
        }
        let mut open =
            RequestFilter { states: [State::LIVE.as_slice(), &[State::Claimed]].concat(), ..Default::default() };
        loop {
            let page = self.ledger.db().await?.requests(&open, PER_READ).await?;
            let Some(last) = page.last().map(Request::seq) else { return Ok(()) };
            open.before = Some(last);
            for request in page {
                let event = match request.claim() {
                    None => Event::Abandon(
                        "it was restored from a backup, and may have been claimed or cancelled since; ask again".into(),
                    ),
                    Some(claim) if claim.by == Actor::broker() => {
                        Event::Stall(Trouble::unknown("it was restored from a backup"))
                    }
                    Some(_) => continue,
                };
                self.apply(Arc::new(request), event, None);
            }
        }
    }
}
