//! After a restore. A backup knows nothing of the claims and cancels made since, so what was open
//! in it is not trusted.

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
/// The id of the mark that every backup has, so that one which is put in place by hand is not
/// trusted either.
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

fn restored(requests_kept: bool) -> Entry {
    Entry {
        data: Some(serde_json::json!({ "requests_kept": requests_kept })),
        ..Entry::new(LogEvent::StoreRestored)
    }
}

/// Copies a tenant into an empty database, whole or not at all, and gives the size of its log.
pub async fn copy(
    from: &Store,
    to: &Store,
    purpose: Purpose,
    tenant: &str,
    key: &VerifierKey,
) -> anyhow::Result<u64> {
    let found: Option<Tenant> = from.read().await?.record("").await?;
    found
        .ok_or_else(|| {
            anyhow::anyhow!("there is nothing to copy: that database has never been served")
        })?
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
        ledger.append(restored(purpose != Purpose::Restore), clock::now());
    }
    ledger.commit().await?;
    Ok(size)
}

impl Transaction {
    pub(super) async fn follow_restore(&mut self) -> store::Result<()> {
        let by_restore = self.ledger.record::<Restored>(BY_RESTORE).await?.is_some();
        let by_backup = self.ledger.record::<Restored>(BY_BACKUP).await?.is_some();
        if !by_restore && !by_backup {
            return Ok(());
        }
        self.ledger.delete::<Restored>(BY_RESTORE);
        self.ledger.delete::<Restored>(BY_BACKUP);
        if !by_restore {
            // It was put in place by hand, and the log must still show why its requests end.
            self.log(restored(false), None);
        }
        let mut open = RequestFilter {
            states: [State::LIVE.as_slice(), &[State::Claimed]].concat(),
            ..Default::default()
        };
        loop {
            let page = self.ledger.db().await?.requests(&open, PER_READ).await?;
            let Some(last) = page.last().map(Request::seq) else {
                return Ok(());
            };
            open.before = Some(last);
            for request in page {
                let event = match request.claim() {
                    None => Event::Abandon(
                        "it was restored from a backup, and may have been claimed or cancelled \
                         since; ask again"
                            .into(),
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
