//! The cancel of a recovery by a pinned key. It needs no session, since whoever runs the CA can
//! take that away.

use std::sync::Arc;

use super::{Broker, Transaction, read_certificate};
use crate::judge;
use crate::protocol::wire::SignatureSubmission;
use crate::protocol::{Decision, Refusal};
use crate::request::{Actor, Event, Request, RequestView};
use crate::trust::{Certified, VerifiedSignature};

/// A pinned key's verified cancel of a live recovery.
pub struct Veto {
    request: Arc<Request>,
    signature: VerifiedSignature,
    pub signer: Certified,
}

impl Broker {
    pub async fn live_recovery(&self, id: &str) -> Result<Option<Arc<Request>>, Refusal> {
        let request = self.store.request(id).await?;
        Ok(request
            .filter(|request| request.state().is_live() && judge::is_recovery(request.challenge())))
    }

    /// `None` for anything else. Anyone can send this, so it gets no turn on the writer and no
    /// entry in the log.
    pub async fn check_veto(
        &self,
        id: &str,
        submission: &SignatureSubmission,
    ) -> Result<Option<Veto>, Refusal> {
        if submission.decision != Decision::Cancel {
            return Ok(None);
        }
        let Some(request) = self.live_recovery(id).await? else {
            return Ok(None);
        };
        self.sync_trust().await?;
        let check = || {
            let certificate = read_certificate(&submission.certificate).ok()?;
            let signer =
                judge::vetoes_by_pin(&self.authority(), request.challenge(), &certificate)?;
            let message = request.challenge().signed_bytes(Decision::Cancel);
            let signature =
                VerifiedSignature::new(certificate, message, &submission.signature.0).ok()?;
            Some(Veto {
                request: request.clone(),
                signature,
                signer,
            })
        };
        Ok(check())
    }

    pub async fn veto(&self, by: Actor, veto: Veto) -> Result<RequestView, Refusal> {
        let cancel = async move |tx: &mut Transaction| {
            let request = tx.request(veto.request.id()).await?;
            let event = || Event::Sign(Decision::Cancel, veto.signature.clone());
            // Tried first, since a refused one could be sent again and again to fill the log.
            if let Some(refusal) = request
                .apply(event(), &tx.authority, &tx.removals, tx.now)
                .refusal
            {
                return Err(refusal.into());
            }
            Ok(tx.apply(request, event(), Some(&by)).request)
        };
        Ok(self.view(&*self.writer.run(cancel).await?))
    }
}
