//! Reading the log. Only what is committed is ever shown or signed.

use futures_util::{Stream, stream};
use serde_json::value::RawValue;

use super::desk::Placed;
use super::{Broker, cut_page, page_size};
use crate::evidence::{AuditPage, LogProof, merkle};
use crate::protocol::Refusal;
use crate::protocol::base64::Bytes;
use crate::protocol::wire::AuditQuery;
use crate::store::{Line, StoreError};

const LINES_PER_READ: u64 = 256;

impl Broker {
    fn log_size(&self) -> u64 {
        self.committed.borrow().frontier.size()
    }

    pub async fn audit(&self, query: &AuditQuery) -> Result<AuditPage, Refusal> {
        let size = page_size(query.limit)?;
        let mut lines = self.store.read().await?.lines(query, self.log_size(), size + 1).await?;
        let next = cut_page(&mut lines, size, |line| line.seq);
        let raw = |Line { seq, text }| {
            RawValue::from_string(text).map_err(|_| StoreError::Damaged(format!("log entry {seq} is not JSON")))
        };
        Ok(AuditPage { entries: lines.into_iter().map(raw).collect::<Result<_, _>>()?, next })
    }

    /// The entries that match, a few at a time, up to the size that the log has now.
    pub fn export(&self, query: AuditQuery) -> impl Stream<Item = Result<Vec<Line>, Refusal>> + use<> {
        let (store, size) = (self.store.clone(), self.log_size());
        stream::try_unfold((store, query), move |(store, query)| async move {
            let lines = store.read().await?.lines(&query, size, LINES_PER_READ).await?;
            let cursor = lines.last().map(|line| line.seq);
            Ok(cursor.is_some().then_some((lines, (store, AuditQuery { cursor, ..query }))))
        })
    }

    pub fn checkpoint(&self) -> String {
        let frontier = self.committed.borrow().frontier.clone();
        self.log_key.sign(frontier.size(), &frontier.root())
    }

    pub fn verifier_key(&self) -> String {
        self.log_key.verifier().to_string()
    }

    pub(super) fn prove(&self, Placed { before: mut tree, line }: Placed) -> LogProof {
        let (index, proof) = (tree.size(), tree.proof_of_next());
        tree.push(merkle::leaf_hash(line.as_bytes()));
        LogProof {
            checkpoint: self.log_key.sign(tree.size(), &tree.root()),
            index,
            entry: line,
            proof: proof.iter().map(|hash| Bytes(hash.to_vec())).collect(),
        }
    }
}
