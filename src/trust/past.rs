//! What earlier policies trusted. A pinned key keeps the certificate that it had under one of them,
//! so that neither a wrong CA file nor a hostile rotation silences anybody.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::roster::folded_units;
use super::{CaFile, Member, Revoked};
use crate::policy::{Policy, ROTATE_INTERMEDIATE};
use crate::protocol::{Digest, text};
use crate::x509::Certificate;

/// This JSON is what the store keeps. It grows with what differs between policies, not with their
/// number.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Past {
    /// The `seq` of the log entry that put the present policy in force. A digest would not do, as
    /// a policy can return.
    pub in_force_since: u64,
    pub(super) admins: Vec<EarlierAdmins>,
    pub(super) operator_cas: Vec<EarlierCas>,
    pub(super) brought: Vec<Certificate>,
    /// The ids of the CAs that came by `rotate_intermediate`, which one person may be able to sign
    /// alone.
    pub(super) rotated_in: BTreeSet<Digest>,
    /// The fingerprints of the further certificates that a rotation brought for a known CA's key.
    pub(super) recertified: BTreeSet<Digest>,
    /// The keys of the admin CAs that have left the policy at some time, and may have closed down.
    pub(super) departed: BTreeSet<Digest>,
    /// Those of them that a whole quorum has taken out, and not put back.
    pub(super) dismissed: BTreeSet<Digest>,
}

/// Everyone who was on the roster while one organization and one file of CAs were in force.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EarlierAdmins {
    organization: String,
    pub cas: EarlierCas,
    entries: BTreeSet<EarlierEntry>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct EarlierEntry {
    person: String,
    role: String,
    pin: Option<Digest>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct EarlierCas {
    pub certificates: Vec<Certificate>,
    #[serde(skip)]
    file: Arc<OnceLock<CaFile>>,
}

impl EarlierCas {
    fn new(certificates: &[Certificate]) -> Self {
        Self {
            certificates: certificates.into(),
            file: Arc::default(),
        }
    }

    pub fn file(&self) -> &CaFile {
        self.file
            .get_or_init(|| CaFile::new("an earlier policy", &self.certificates))
    }
}

impl EarlierAdmins {
    /// Whether the certificate's subject and key were those of an entry.
    pub fn had_entry_for(&self, certificate: &Certificate) -> bool {
        let subject = &certificate.subject;
        if subject
            .organizations
            .iter()
            .any(|name| text::fold(name) != self.organization)
        {
            return false;
        }
        let name = subject.common_name().map(text::fold);
        let units = folded_units(subject);
        let names_a_role = self.entries.iter().any(|entry| units.contains(&entry.role));
        self.entries.iter().any(|entry| {
            let has_name = name.as_ref() == Some(&entry.person);
            let has_role = units.contains(&entry.role);
            match entry.pin {
                Some(pin) => {
                    pin == certificate.key.pin
                        && (has_name || name.is_none())
                        && (has_role || !names_a_role)
                }
                None => has_name && has_role && !subject.organizations.is_empty(),
            }
        })
    }
}

impl Past {
    /// Takes in a policy that is leaving force.
    pub(super) fn add(&mut self, organization: &str, policy: &Policy, members: &[&Member]) {
        let organization = text::fold(organization);
        let entries = members.iter().map(|member| EarlierEntry {
            person: text::fold(&member.entry.admin),
            role: member.entry.role.clone(),
            pin: member.pin,
        });
        let is_same = |earlier: &&mut EarlierAdmins| {
            earlier.organization == organization && earlier.cas.certificates == policy.admin_ca
        };
        match self.admins.iter_mut().find(is_same) {
            Some(earlier) => earlier.entries.extend(entries),
            None => {
                let cas = EarlierCas::new(&policy.admin_ca);
                self.admins.push(EarlierAdmins {
                    organization,
                    cas,
                    entries: entries.collect(),
                });
            }
        }
        if !self
            .operator_cas
            .iter()
            .any(|cas| cas.certificates == policy.operator_ca)
        {
            self.operator_cas.push(EarlierCas::new(&policy.operator_ca));
        }
        let known: HashSet<Digest> = self
            .brought
            .iter()
            .map(|brought| brought.fingerprint)
            .collect();
        let new = policy
            .trusted_certs
            .iter()
            .filter(|brought| !known.contains(&brought.fingerprint));
        self.brought.extend(new.cloned());
    }

    /// Notes how the CAs that are new in `to` have come. `from` must have been added.
    pub(super) fn note_change(&mut self, from: &Policy, to: &Policy, operation: &str, seq: u64) {
        self.in_force_since = seq;
        let ids = |cas: &[Certificate]| {
            cas.iter()
                .map(Revoked::issuer_id)
                .collect::<BTreeSet<Digest>>()
        };
        let added = &ids(&to.admin_ca) - &ids(&from.admin_ca);
        let keys = |cas: &[Certificate]| {
            cas.iter()
                .map(|ca| ca.key.secret_id)
                .collect::<BTreeSet<Digest>>()
        };
        let gone = &keys(&from.admin_ca) - &keys(&to.admin_ca);
        self.departed.extend(&gone);
        if operation == ROTATE_INTERMEDIATE {
            let known: Vec<Certificate> = self.admin_cas().cloned().collect();
            let known_keys = keys(&known);
            let is_further =
                |ca: &&Certificate| known_keys.contains(&ca.key.secret_id) && !known.contains(ca);
            self.recertified.extend(
                to.admin_ca
                    .iter()
                    .filter(is_further)
                    .map(|ca| ca.fingerprint),
            );
            // A CA that a whole quorum once trusted does not lose its standing by leaving and
            // coming back.
            self.rotated_in.extend(added.difference(&ids(&known)));
        } else {
            self.rotated_in.retain(|id| !added.contains(id));
            let returned = &keys(&to.admin_ca) - &keys(&from.admin_ca);
            self.dismissed = &(&self.dismissed | &gone) - &returned;
        }
    }

    /// Each comes once for every file that held it.
    pub(super) fn admin_cas(&self) -> impl Iterator<Item = &Certificate> {
        self.admins
            .iter()
            .flat_map(|admins| &admins.cas.certificates)
    }
}
