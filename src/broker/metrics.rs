//! The broker's state in Prometheus's text format.

use std::collections::{BTreeMap, HashSet};
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use super::outbox::Delivery;
use super::{Broker, Committed, Desk};
use crate::protocol::{Code, Refusal, Timestamp, text};
use crate::request::{Request, State};
use crate::store::Record;
use crate::x509::Certificate;

/// What this process has counted since it started.
#[derive(Default)]
pub struct Tally {
    commits: AtomicU64,
    failed_commits: AtomicU64,
    failing: AtomicBool,
    /// By the code of their refusal.
    calls: Mutex<BTreeMap<Option<Code>, u64>>,
}

impl Tally {
    pub fn count_commit(&self, succeeded: bool) {
        (if succeeded { &self.commits } else { &self.failed_commits }).fetch_add(1, Relaxed);
        self.failing.store(!succeeded, Relaxed);
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }
}

/// The end of the certificate that a person last used. A policy holds their key at most, so it cannot tell.
#[derive(Serialize, Deserialize)]
pub struct LastCertificate {
    name: String,
    pub not_after: Timestamp,
}

impl Record for LastCertificate {
    const KIND: &'static str = "last_certificate";
}

/// Marks a request that waits for a person to say how it went, so that a scrape need not read every claimed one.
#[derive(Serialize, Deserialize)]
struct UnknownOutcome {}

impl Record for UnknownOutcome {
    const KIND: &'static str = "unknown_outcome";
}

impl Desk {
    pub(super) fn note_outcome(&mut self, before: &Request, after: &Request) {
        let is_unknown = |request: &Request| request.state() == State::Claimed && request.outcome_is_unknown();
        match (is_unknown(before), is_unknown(after)) {
            (false, true) => self.ledger.put(after.id(), &UnknownOutcome {}),
            (true, false) => self.ledger.delete::<UnknownOutcome>(after.id()),
            _ => {}
        }
    }

    pub(super) fn note_certificate(&mut self, name: &str, certificate: &Certificate) {
        if self.dated.insert(certificate.fingerprint) {
            self.ledger
                .put(&text::fold(name), &LastCertificate { name: name.into(), not_after: certificate.not_after });
        }
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let _ = writeln!(self.0, "# HELP countersign_{name} {help}\n# TYPE countersign_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "countersign_{name}{labels} {value}");
        }
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help, [(String::new(), value)]);
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let quoted = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!(
        "{{{}}}",
        pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", quoted(value))).collect::<Vec<_>>().join(",")
    )
}

impl Broker {
    pub fn count_call(&self, refusal: Option<Code>) {
        *self.surroundings.tally.calls.lock().unwrap_or_else(PoisonError::into_inner).entry(refusal).or_default() += 1;
    }

    pub async fn metrics(&self) -> Result<String, Refusal> {
        self.sync().await?;
        let Committed { authority, frontier, folder, .. } = self.committed.borrow().clone();
        let (mut page, policy) = (Page::default(), authority.digest());
        let about = labels(&[
            ("tenant", authority.tenant()),
            ("version", env!("CARGO_PKG_VERSION")),
            ("policy", &policy.to_string()),
        ]);
        page.family("info", "gauge", "The tenant, the release and the policy in force.", [(about, 1)]);
        let pending = folder.digest().is_some_and(|digest| digest != policy);
        page.gauge(
            "policy_pending",
            "1 while the folder holds a valid policy that is not in force.",
            u8::from(pending),
        );
        page.gauge("policy_invalid", "1 while the folder holds no valid policy.", u8::from(folder.policy.is_err()));
        page.family("log_entries_total", "counter", "Entries in the audit log.", [(String::new(), frontier.size())]);
        let (mut db, mut open) = (self.store.read().await?, Vec::new());
        for state in State::LIVE.into_iter().chain([State::Claimed]) {
            open.push((labels(&[("state", state.as_str())]), db.count_requests(state).await?));
        }
        page.family("requests", "gauge", "Requests that have not ended.", open);
        let unknown = db.count_records::<UnknownOutcome>("").await?;
        page.gauge("outcomes_unknown", "Actions that may or may not have been applied.", unknown);
        let (mut queued, mut late) = (Vec::new(), Vec::new());
        for lane in self.surroundings.lanes.keys().map(ToString::to_string) {
            let next = db.first_due::<Delivery>(&lane, 1).await?;
            late.push((labels(&[("lane", &lane)]), u8::from(next.iter().any(|(_, delivery)| delivery.has_failed()))));
            queued.push((labels(&[("lane", &lane)]), db.count_records::<Delivery>(&lane).await?));
        }
        page.family("deliveries_queued", "gauge", "Actions and notices that are not delivered yet.", queued);
        page.family("delivery_failing", "gauge", "1 while a lane's next delivery has failed before.", late);
        let crls = authority.revocations();
        let mut crl_ends = BTreeMap::new();
        crl_ends.extend(
            crls.in_force()
                .filter_map(|crl| Some((labels(&[("issuer", &crl.issuer.to_string())]), crl.next_update?.seconds()))),
        );
        page.family("crl_next_update_seconds", "gauge", "When each issuer's CRL lapses, as Unix time.", crl_ends);
        let lacks_crl = !self.surroundings.offers.lock().unwrap_or_else(PoisonError::into_inner).is_empty()
            && crls.in_force().next().is_none();
        page.gauge("crl_missing", "1 while the config asks for CRLs and none verifies.", u8::from(lacks_crl));
        let on_roster: HashSet<String> =
            authority.policy().roster.iter().map(|entry| text::fold(&entry.admin)).collect();
        let people =
            db.records::<LastCertificate>().await?.into_iter().filter(|(person, _)| on_roster.contains(person));
        let in_policy = authority.crl_issuers().into_iter().map(|ca| (ca.subject.to_string(), ca.not_after));
        let mut ends = BTreeMap::new();
        for (name, end) in people.map(|(_, last)| (last.name, last.not_after)).chain(in_policy) {
            let latest = ends.entry(labels(&[("subject", &name)])).or_insert(i64::MIN);
            *latest = end.seconds().max(*latest);
        }
        let help =
            "When each of the policy's certificates, and the one that each admin last used, expires, as Unix time.";
        page.family("certificate_expiry_seconds", "gauge", help, ends);
        let tally = &self.surroundings.tally;
        let commits = [("ok", &tally.commits), ("failed", &tally.failed_commits)];
        let commits = commits.map(|(outcome, count)| (labels(&[("outcome", outcome)]), count.load(Relaxed)));
        page.family("commits_total", "counter", "Transactions, each of which may hold many calls.", commits);
        let calls = tally.calls.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let calls =
            calls.into_iter().map(|(code, count)| (labels(&[("code", code.map_or("ok", Code::as_str))]), count));
        page.family("calls_total", "counter", "Calls to the API, by the code of their refusal.", calls);
        Ok(page.0)
    }
}
