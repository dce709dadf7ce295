//! The broker's state worked out for display. Nothing is signed on the strength of it.

use std::collections::HashMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Broker;
use super::metrics::LastCertificate;
use crate::access::{Caller, Permission};
use crate::evidence::Receipt;
use crate::policy::{CHANGE_OPERATIONS, CHANGE_POLICY, Change, Difference, RosterEntry, Rule};
use crate::protocol::{Code, Digest, Refusal, Timestamp, text};
use crate::request::changes_policy;
use crate::trust::{Attestation, Member};

const LONGEST_WAIT: Duration = Duration::from_secs(15);

#[derive(Serialize, JsonSchema)]
pub struct PolicyOverview {
    pub digest: Digest,
    pub ranks: Vec<String>,
    pub operations: Vec<OperationOverview>,
    pub roster: Vec<MemberOverview>,
}

#[derive(Serialize, JsonSchema)]
pub struct OperationOverview {
    pub name: String,
    #[serde(flatten)]
    pub rule: Rule,
    /// Who signs, in words.
    pub signers: String,
    /// All that it takes, in words.
    pub needs: String,
    /// Such an operation starts from a proposal, not from a request.
    pub changes_policy: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct MemberOverview {
    #[serde(flatten)]
    pub entry: RosterEntry,
    /// From `key`, or from an attestation.
    pub pin: Option<Digest>,
    pub attestation: Option<Attestation>,
    /// The end of the certificate that this person last used here.
    pub certificate_expires_at: Option<Timestamp>,
}

#[derive(Serialize, JsonSchema)]
pub struct Differences {
    pub differences: Vec<Difference>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActivityQuery {
    /// The `size` of the answer before. With it, the answer waits up to 15 seconds for the log to grow.
    pub after: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Activity {
    /// The size of the log, which grows with every change.
    pub size: u64,
    /// The broker's clock.
    pub time: Timestamp,
}

impl Broker {
    pub async fn policy_overview(&self) -> Result<PolicyOverview, Refusal> {
        let last: HashMap<String, LastCertificate> = self.store.read().await?.records().await?.into_iter().collect();
        let authority = self.authority();
        let (mut rules, ranks) = (authority.policy().operations.clone(), authority.ranks());
        rules.insert(CHANGE_POLICY.into(), authority.policy().change_rule());
        let operation = |(name, rule): (String, Rule)| OperationOverview {
            changes_policy: CHANGE_OPERATIONS.contains(&name.as_str()),
            signers: rule.terms().describe_missing(ranks, &[]),
            needs: rule.terms().describe(ranks),
            name,
            rule,
        };
        let member = |member: &Member| MemberOverview {
            entry: RosterEntry { serial: member.serial(), ..member.entry.clone() },
            pin: member.pin,
            attestation: member.attestation.clone(),
            certificate_expires_at: last.get(&text::fold(&member.entry.admin)).map(|last| last.not_after),
        };
        Ok(PolicyOverview {
            digest: authority.digest(),
            ranks: ranks.into(),
            operations: rules.into_iter().map(operation).collect(),
            roster: authority.members().into_iter().map(member).collect(),
        })
    }

    pub async fn differences(&self, caller: &Caller, id: &str) -> Result<Differences, Refusal> {
        let request = self.find_for(caller, Permission::RequestRead, id).await?;
        let step = request.action().policy_step().filter(|_| changes_policy(request.action()));
        let (from, to) = step.ok_or_else(|| Code::NotFound.because("this request changes no policy"))?;
        let (from, to) = (self.policy(&from.to_string()).await?, self.policy(&to.to_string()).await?);
        Ok(Differences { differences: Change::new(&from, &to).differences })
    }

    pub async fn past_receipt(&self, caller: &Caller, id: &str) -> Result<Receipt, Refusal> {
        let request = self.find_for(caller, Permission::RequestRead, id).await?;
        let claim = request.claim();
        let claim = claim.ok_or_else(|| Code::WrongState.because("a request has a receipt only once it is claimed"))?;
        // An executor may act on a receipt, so it goes only to those who have had it, or can read its parts in the log.
        if claim.by.id != caller.actor.id {
            caller.require_for(&[Permission::AuditRead], &request.action().operation)?;
        }
        self.receipt(&request, None).await
    }

    pub async fn activity(&self, ActivityQuery { after }: ActivityQuery) -> Activity {
        let (mut committed, mut stopping) = (self.committed.clone(), self.stopping.subscribe());
        let grown = async { drop(committed.wait_for(|now| Some(now.frontier.size()) > after).await) };
        tokio::select! {
            _ = tokio::time::timeout(LONGEST_WAIT, grown) => {}
            _ = stopping.wait_for(|is_stopping| *is_stopping) => {}
        }
        let size = self.committed.borrow().frontier.size();
        Activity { size, time: self.now() }
    }

    /// Answers whoever is waiting for activity, so that they hold no shutdown up.
    pub fn end_waits(&self) {
        self.stopping.send_replace(true);
    }
}
