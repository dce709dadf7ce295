//! What a credential has been used for, and the least that would have been enough.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::caller::Use;
use super::{ADMIN_ROLE, Credential, Grant, Permission, Role, Roles};
use crate::protocol::{Digest, Span, Timestamp, json};
use crate::store::Record;

const MEMORY: Span = Span::days(30);
/// Uses are kept this coarsely, so that a busy credential costs few writes.
const GRAIN: Span = Span::minutes(1);
const MOST_OPERATIONS: usize = 2000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Usage {
    pub last_at: Option<Timestamp>,
    /// When each permission was last used for each operation; the empty name stands for none in
    /// particular.
    uses: BTreeMap<Permission, BTreeMap<String, Timestamp>>,
}

impl Record for Usage {
    const KIND: &'static str = "usage";
}

/// The least that would have served a credential in the last 30 days.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScopeDown {
    /// The start of the time looked at. It is later than 30 days ago for a younger credential.
    pub since: Timestamp,
    pub grants: Vec<Grant>,
    /// The roles of those grants, of which some may not exist yet.
    pub roles: Vec<Role>,
    /// The permissions that it would lose altogether.
    pub drops: Vec<Permission>,
}

impl Usage {
    /// Notes a call, and says whether that is news worth storing.
    pub fn note(&mut self, uses: &[Use], now: Timestamp) -> bool {
        let is_old = |at: Option<&Timestamp>| at.is_none_or(|at| *at + GRAIN <= now);
        let mut is_news = is_old(self.last_at.as_ref());
        for (permission, operation) in uses {
            let times = self.uses.entry(*permission).or_default();
            let operation = operation.as_deref().unwrap_or_default();
            if is_old(times.get(operation)) {
                times.retain(|_, at| *at + MEMORY > now);
                is_news = true;
                times.insert(
                    if times.len() < MOST_OPERATIONS {
                        operation.into()
                    } else {
                        String::new()
                    },
                    now,
                );
            }
        }
        if is_news {
            self.last_at = Some(now);
        }
        is_news
    }

    /// Narrows each grant by itself, so that the outcome can never allow what the grants did not.
    pub fn scope_down(&self, credential: &Credential, roles: &Roles, now: Timestamp) -> ScopeDown {
        let since = (now - MEMORY).max(credential.created_at);
        let mut grants = BTreeSet::new();
        let mut needed = BTreeMap::new();
        for grant in &credential.grants {
            let rights = roles.rights(std::slice::from_ref(grant));
            let mut permissions = BTreeSet::new();
            let mut operations = BTreeSet::new();
            let mut can_limit = true;
            for (permission, times) in self
                .uses
                .iter()
                .filter(|(permission, _)| rights.0.contains_key(permission))
            {
                let recent = times
                    .iter()
                    .filter(|(_, at)| **at >= since)
                    .map(|(operation, _)| operation);
                for operation in recent.filter(|operation| {
                    operation.is_empty() || rights.allows(*permission, operation)
                }) {
                    permissions.insert(*permission);
                    operations
                        .extend(Some(operation.clone()).filter(|operation| !operation.is_empty()));
                    // A list of requests serves as well with fewer in it, but the log does not.
                    can_limit &= !operation.is_empty()
                        || matches!(permission, Permission::RequestRead | Permission::PolicyRead);
                }
            }
            if !permissions.is_empty() {
                let role = roles
                    .0
                    .values()
                    .filter(|role| role.name != ADMIN_ROLE || grant.role == ADMIN_ROLE)
                    .find(|role| role.permissions == permissions)
                    .cloned()
                    .unwrap_or_else(|| made_for(permissions));
                let operations = if can_limit && !operations.is_empty() {
                    Some(operations)
                } else {
                    grant.operations.clone()
                };
                grants.insert(Grant {
                    role: role.name.clone(),
                    operations,
                });
                needed.insert(role.name.clone(), role);
            }
        }
        let is_kept = |permission: &Permission| {
            needed
                .values()
                .any(|role| role.permissions.contains(permission))
        };
        let drops = roles
            .rights(&credential.grants)
            .0
            .into_keys()
            .filter(|permission| !is_kept(permission))
            .collect();
        ScopeDown {
            since,
            grants: grants.into_iter().collect(),
            roles: needed.into_values().collect(),
            drops,
        }
    }
}

fn made_for(permissions: BTreeSet<Permission>) -> Role {
    let [a, b, c, d, ..] = Digest::of(&json::canonical(&permissions)).0;
    let name = format!("scoped-{}", hex::encode([a, b, c, d]));
    Role {
        name,
        permissions,
        description: "Made by scope-down".into(),
        built_in: false,
    }
}

#[cfg(test)]
mod tests;
