//! Asking, signing, claiming and reporting.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use super::desk::{Applied, Placed};
use super::{Broker, Desk, Failure, LaneName, cut_page, page_size};
use crate::access::{Caller, Permission};
use crate::evidence::Receipt;
use crate::protocol::wire::{RequestQuery, ResultReport, SignatureSubmission};
use crate::protocol::{Action, Code, Digest, Refusal, base64, json, limits, random, random_id, text};
use crate::request::{Actor, Event, Opening, Request, RequestPage, RequestView, State};
use crate::store::{Record, RequestFilter, StoreError};
use crate::trust::VerifiedSignature;
use crate::x509::Certificate;

/// The request that a caller's `Idempotency-Key` has made.
#[derive(Serialize, Deserialize)]
struct Made {
    request: String,
}

impl Record for Made {
    const KIND: &'static str = "idempotency";
}

fn not_found(id: &str) -> Refusal {
    Code::NotFound.because(format!("there is no request {}; `countersign list` shows the ids", text::quote(id)))
}

/// The permissions that let this caller claim this request, the narrowest first.
fn claiming(caller: &Caller, request: &Request) -> &'static [Permission] {
    let is_own = request.requested_by().id == caller.actor.id;
    if is_own { &[Permission::RequestClaimOwn, Permission::RequestClaim] } else { &[Permission::RequestClaim] }
}

impl Desk {
    async fn request(&mut self, id: &str) -> Result<Arc<Request>, Failure> {
        Ok(self.ledger.request(id).await?.ok_or_else(|| not_found(id))?)
    }

    pub(super) fn opening(&self, by: Actor) -> Opening {
        Opening { id: random_id(), nonce: base64::encode_url(random::<32>()), log: self.ledger.frontier().head(), by }
    }
}

impl Broker {
    pub(super) fn view(&self, request: &Request) -> RequestView {
        request.view(&self.authority(), self.now())
    }

    pub async fn create(&self, caller: &Caller, action: Action, key: Option<String>) -> Result<RequestView, Refusal> {
        caller.require_for(&[Permission::RequestCreate], &action.operation)?;
        let (action, by, caller) = (action.admit()?, caller.actor.clone(), caller.clone());
        let key = key.map(|key| Digest::of(&json::canonical(&[&by.id, &key])).to_string());
        let create = async move |desk: &mut Desk| {
            if let Some(key) = &key
                && let Some(Made { request }) = desk.ledger.record(key).await?
            {
                let earlier = desk.request(&request).await?;
                if *earlier.action() != action {
                    let detail =
                        format!("this Idempotency-Key made request {request}, for another action; use a new key");
                    return Err(Code::IdempotencyKeyReused.because(detail).into());
                }
                return Ok(earlier);
            }
            let request = Request::open(action, desk.opening(by), &desk.authority, desk.now)?;
            desk.count_request(&caller).await?;
            if let Some(key) = &key {
                desk.ledger.put(key, &Made { request: request.id().into() });
            }
            Ok(desk.create(request))
        };
        Ok(self.view(&*self.writer.run(create).await?))
    }

    pub(super) async fn find(&self, id: &str) -> Result<Arc<Request>, Refusal> {
        self.store.request(id).await?.ok_or_else(|| not_found(id))
    }

    /// A request for whose operation the caller has `permission`.
    pub(super) async fn find_for(
        &self,
        caller: &Caller,
        permission: Permission,
        id: &str,
    ) -> Result<Arc<Request>, Refusal> {
        let request = self.find(id).await?;
        caller.require_for(&[permission], &request.action().operation).map(|()| request)
    }

    pub async fn request(&self, caller: &Caller, id: &str) -> Result<RequestView, Refusal> {
        Ok(self.view(&*self.find_for(caller, Permission::RequestRead, id).await?))
    }

    pub async fn requests(&self, caller: &Caller, query: RequestQuery) -> Result<RequestPage, Refusal> {
        let size = page_size(query.limit)?;
        let mut states = Vec::new();
        for word in query.state.iter().flat_map(|words| words.split(',')) {
            match word.parse() {
                Ok(state) => states.push(state),
                Err(_) if word.trim().eq_ignore_ascii_case("live") => states.extend(State::LIVE),
                Err(why) => return Err(Code::InvalidRequest.because(format!("`state`: {why}, or live"))),
            }
        }
        states.sort();
        states.dedup();
        let prefix = query.prefix.map(|prefix| prefix.to_ascii_lowercase());
        let filter = RequestFilter {
            states,
            operations: caller.visible(Permission::RequestRead, query.operation)?,
            prefix,
            before: query.cursor,
        };
        let mut found = self.store.read().await?.requests(&filter, size + 1).await?;
        let next = cut_page(&mut found, size, Request::seq);
        Ok(RequestPage { requests: found.iter().map(|request| self.view(request)).collect(), next })
    }

    async fn apply(&self, caller: &Caller, id: &str, event: Event) -> Result<Applied, Refusal> {
        let (id, by) = (id.to_owned(), caller.actor.clone());
        let apply = async move |desk: &mut Desk| {
            let request = desk.request(&id).await?;
            let mut applied = desk.apply(request, event, Some(&by));
            desk.settle().await?;
            applied.request = desk.request(&id).await?;
            applied.refusal.take().map_or(Ok(applied), |refusal| Err(refusal.into()))
        };
        self.writer.run(apply).await
    }

    pub async fn sign(
        &self,
        caller: &Caller,
        id: &str,
        submission: SignatureSubmission,
    ) -> Result<RequestView, Refusal> {
        let SignatureSubmission { decision, certificate, signature } = submission;
        // A challenge never changes, so the costly check needs no turn on the writer.
        let message = self.find_for(caller, Permission::RequestRelay, id).await?.signed_bytes(decision).into_owned();
        let event = match read_certificate(&certificate) {
            Ok(certificate) => match VerifiedSignature::new(certificate.clone(), message, &signature.0) {
                Ok(verified) => Event::Sign(decision, verified),
                Err(refusal) => Event::BadSignature(decision, Some(certificate), refusal),
            },
            Err(refusal) => Event::BadSignature(decision, None, refusal),
        };
        Ok(self.view(&self.apply(caller, id, event).await?.request))
    }

    pub async fn claim(&self, caller: &Caller, id: &str, idempotency_key: Option<String>) -> Result<Receipt, Refusal> {
        let request = self.find(id).await?;
        let operation = &request.action().operation;
        caller.require_for(claiming(caller, &request), operation)?;
        if self.surroundings.lanes.contains_key(&LaneName::Action(operation.clone())) && request.claim().is_none() {
            return Err(
                Code::WrongState.because(format!("the broker applies `{operation}` itself, once it is released"))
            );
        }
        let applied = self.apply(caller, id, Event::Claim { by: caller.actor.clone(), idempotency_key }).await?;
        self.receipt(&applied.request, applied.claim).await
    }

    /// The same bytes each time: the proof is in the tree that ends with the claim's entry.
    pub(super) async fn receipt(&self, request: &Request, placed: Option<Placed>) -> Result<Receipt, Refusal> {
        let placed = match (placed, request.claim().and_then(|claim| claim.seq)) {
            (Some(placed), _) => placed,
            (None, Some(seq)) => {
                let mut db = self.store.read().await?;
                Placed { before: db.frontier(seq).await?, line: db.line(seq).await? }
            }
            (None, None) => return Err(StoreError::Damaged("a claim has no log entry".into()).into()),
        };
        Ok(Receipt::new(request, self.prove(placed)))
    }

    pub async fn report(&self, caller: &Caller, id: &str, report: ResultReport) -> Result<RequestView, Refusal> {
        let ResultReport { outcome, detail } = report;
        if detail.len() > limits::NOTE_BYTES {
            let limit = limits::size(limits::NOTE_BYTES);
            return Err(Code::TooLarge.because(format!("`detail` is longer than {limit}; shorten it")));
        }
        let request = self.find(id).await?;
        let is_brokers = request.claim().is_some_and(|claim| claim.by == Actor::broker());
        let permissions = if is_brokers { &[Permission::RequestSettle] } else { claiming(caller, &request) };
        caller.require_for(permissions, &request.action().operation)?;
        let event = Event::Report { by: caller.actor.clone(), outcome, detail };
        Ok(self.view(&self.apply(caller, id, event).await?.request))
    }
}

pub(super) fn read_certificate(pem: &str) -> Result<Certificate, Refusal> {
    // The same few people sign again and again.
    const REMEMBERED: usize = 256;
    static PARSED: Mutex<BTreeMap<Digest, Certificate>> = Mutex::new(BTreeMap::new());
    let (mut parsed, hash) = (PARSED.lock().unwrap_or_else(PoisonError::into_inner), Digest::of(pem.as_bytes()));
    if let Some(known) = parsed.get(&hash) {
        return Ok(known.clone());
    }
    let certificate = Certificate::read(pem.as_bytes())
        .map_err(|why| Code::InvalidRequest.because(format!("`certificate`: {why}")))?;
    if parsed.len() >= REMEMBERED {
        parsed.clear();
    }
    Ok(parsed.entry(hash).or_insert(certificate).clone())
}
