//! The last good copy of each CRL, in the database. It is kept in pieces, so that a large one is
//! never in memory twice, and can be written a little at a time while other callers go on.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Broker, Transaction};
use crate::blocking::aside;
use crate::protocol::base64::Bytes;
use crate::protocol::{Digest, Refusal, buffer, limits};
use crate::store::{self, Ledger, Record, StoreError};
use crate::trust::Crl;

const PIECE_BYTES: usize = 192 * limits::KIB;

/// Under a CRL's digest, once all its pieces are stored.
#[derive(Serialize, Deserialize)]
struct StoredCrl {
    length: usize,
}

impl Record for StoredCrl {
    const KIND: &'static str = "stored_crl";
    const IS_TRUST: bool = true;
}

/// Under the CRL's digest and its number. It means nothing without a [`StoredCrl`].
#[derive(Serialize, Deserialize)]
struct Piece(Bytes);

impl Record for Piece {
    const KIND: &'static str = "crl_piece";
}

/// A CRL as release 0.1 stored it. It stays until its successor comes.
#[derive(Serialize, Deserialize)]
struct WholeCrl(Bytes);

impl Record for WholeCrl {
    const KIND: &'static str = "crl";
    const IS_TRUST: bool = true;
}

fn piece_id(crl: &str, number: usize) -> String {
    format!("{crl}/{number}")
}

fn crl_of(piece_id: &str) -> &str {
    piece_id.split_once('/').map_or(piece_id, |(crl, _)| crl)
}

fn damaged(what: impl std::fmt::Display) -> StoreError {
    StoreError::Damaged(format!("of a stored CRL, {what}"))
}

fn put_piece(ledger: &mut Ledger, crl: &Crl, number: usize) {
    let piece = crl.der.chunks(PIECE_BYTES).nth(number).unwrap_or_default();
    let id = piece_id(&crl.digest.to_string(), number);
    ledger.put(&id, &Piece(Bytes(piece.into())));
}

/// Writes whatever pieces [`Broker::store_ahead`] has not.
pub async fn put(ledger: &mut Ledger, crl: &Crl) -> store::Result<()> {
    let id = crl.digest.to_string();
    let stored = ledger.db().await?.record_ids::<Piece>().await?;
    for number in 0..crl.der.len().div_ceil(PIECE_BYTES) {
        if !stored.contains(&piece_id(&id, number)) {
            put_piece(ledger, crl, number);
            // This writes it, so that the pieces do not gather in memory.
            ledger.db().await?;
        }
    }
    let length = crl.der.len();
    ledger.put(&id, &StoredCrl { length });
    Ok(())
}

/// Its pieces stay until [`Broker::sweep_crls`].
pub fn delete(ledger: &mut Ledger, crl: Digest) {
    ledger.delete::<StoredCrl>(&crl.to_string());
    ledger.delete::<WholeCrl>(&crl.to_string());
}

pub async fn delete_all(ledger: &mut Ledger) -> store::Result<()> {
    delete_kind::<StoredCrl>(ledger).await?;
    delete_kind::<WholeCrl>(ledger).await?;
    delete_kind::<Piece>(ledger).await
}

async fn delete_kind<T: Record>(ledger: &mut Ledger) -> store::Result<()> {
    for id in ledger.db().await?.record_ids::<T>().await? {
        ledger.delete::<T>(&id);
    }
    Ok(())
}

/// Every stored CRL. Those among `at_hand` are not read again.
pub async fn load(ledger: &mut Ledger, at_hand: &[Arc<Crl>]) -> store::Result<Vec<Arc<Crl>>> {
    let mut ids = ledger.db().await?.record_ids::<StoredCrl>().await?;
    ids.extend(ledger.db().await?.record_ids::<WholeCrl>().await?);
    let mut crls = Vec::new();
    for id in ids {
        if let Some(crl) = at_hand.iter().find(|crl| crl.digest.to_string() == id) {
            crls.push(crl.clone());
            continue;
        }
        let der = read(ledger, &id).await?;
        let crl = aside(move || Crl::from_der(der)).await.map_err(damaged)?;
        crls.push(Arc::new(crl));
    }
    Ok(crls)
}

async fn read(ledger: &mut Ledger, id: &str) -> store::Result<Vec<u8>> {
    let missing = || damaged("a part is missing");
    let Some(StoredCrl { length }) = ledger.record(id).await? else {
        let WholeCrl(der) = ledger.record(id).await?.ok_or_else(missing)?;
        return Ok(der.0);
    };
    let mut der = Vec::new();
    buffer::make_room(&mut der, length.min(limits::CRL_BYTES));
    for number in 0..length.div_ceil(PIECE_BYTES) {
        let piece = ledger.record(&piece_id(id, number)).await?;
        let Piece(piece) = piece.ok_or_else(missing)?;
        der.extend(piece.0);
    }
    Ok(der)
}

impl Broker {
    /// Writes the pieces of a large CRL that is about to take force, each in a turn of its own.
    pub(super) async fn store_ahead(&self, crl: &Arc<Crl>) -> Result<(), Refusal> {
        // The last piece goes with the commit that puts it in force.
        for number in 0..crl.der.len() / PIECE_BYTES {
            let crl = crl.clone();
            let put = async move |tx: &mut Transaction| {
                put_piece(&mut tx.ledger, &crl, number);
                Ok(())
            };
            self.writer.run(put).await?;
        }
        Ok(())
    }

    /// Deletes the pieces of CRLs that are not in force, each in a turn of its own. One that was
    /// written ahead may go too, and is then written again.
    pub(super) async fn sweep_crls(&self) -> Result<(), Refusal> {
        let mut db = self.store.read().await?;
        let in_force = db.record_ids::<StoredCrl>().await?;
        let in_force: HashSet<String> = in_force.into_iter().collect();
        let mut pieces = db.record_ids::<Piece>().await?;
        drop(db);
        pieces.retain(|id| !in_force.contains(crl_of(id)));
        for id in pieces {
            let delete = async move |tx: &mut Transaction| {
                if tx.ledger.record::<StoredCrl>(crl_of(&id)).await?.is_none() {
                    tx.ledger.delete::<Piece>(&id);
                }
                Ok(())
            };
            self.writer.run(delete).await?;
        }
        Ok(())
    }
}
