use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::chain::out_of_date;
use super::roster::Roster;
use super::{Attestation, CaFile, Identity, Member, Revocations};
use crate::policy::{AUTHORIZATION, Change, OPERATOR_ROLE, Policy, Terms, names};
use crate::protocol::yaml::FileError;
use crate::protocol::{Code, Digest, Refusal, Timestamp, text};
use crate::x509::Certificate;

/// When a signature was made, when it is judged, and what may be overlooked.
#[derive(Clone, Copy, Debug)]
pub struct Occasion {
    pub signed_at: Timestamp,
    pub now: Timestamp,
    pub leniency: Leniency,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Leniency {
    /// For a cancel: nobody is silenced by withholding a CRL.
    pub stale_crl: bool,
    /// For a policy change: a pinned key can replace a lapsed certificate, CA or CRL.
    pub lapsed_pin: bool,
    /// For a cancel: a pinned key is not silenced by replacing the CA that certified it.
    pub former_ca: bool,
}

impl Occasion {
    pub fn strict(now: Timestamp) -> Self {
        Self { signed_at: now, now, leniency: Leniency::default() }
    }

    /// A session approves nothing, and must be had by everyone who may cancel or repair the policy.
    pub fn sign_in(now: Timestamp) -> Self {
        Self { signed_at: now, now, leniency: Leniency { stale_crl: true, lapsed_pin: true, former_ca: true } }
    }
}

/// A tenant's policy made ready to judge certificates, with what is known of revocation. Cheap to clone.
#[derive(Clone)]
pub struct Authority {
    fixed: Arc<Fixed>,
    revocations: Arc<Revocations>,
    /// The admin CAs of each earlier policy that had others.
    former: Arc<[CaFile]>,
}

struct Fixed {
    tenant: String,
    policy: Policy,
    digest: Digest,
    roster: Roster,
    roles: Vec<String>,
    admin_ca: CaFile,
    operator_ca: CaFile,
    /// Each brought certificate's fingerprint, and its issuer where the policy holds that.
    brought: HashMap<Digest, Option<Certificate>>,
}

impl Authority {
    pub fn new(tenant: &str, policy: Policy) -> Result<Self, FileError> {
        policy.validate().map_err(|message| FileError::new(AUTHORIZATION, message))?;
        let mut by_name: HashMap<&[u8], Vec<&Certificate>> = HashMap::new();
        issuers(&policy).for_each(|ca| by_name.entry(&ca.subject.der).or_default().push(ca));
        let issuer_of = |leaf: &Certificate| {
            by_name.get(leaf.issuer.der.as_slice())?.iter().copied().find(|ca| leaf.is_issued_by(ca)).cloned()
        };
        let brought = policy.trusted_certs.iter().map(|leaf| (leaf.fingerprint, issuer_of(leaf))).collect();
        let held: BTreeSet<&String> = policy.roster.iter().map(|entry| &entry.role).collect();
        let mut roles: Vec<String> = held.into_iter().cloned().collect();
        roles.sort_by_key(|role| policy.ranks.iter().position(|rank| rank == role).unwrap_or(usize::MAX));
        let fixed = Fixed {
            roles,
            tenant: tenant.into(),
            digest: policy.digest(),
            roster: Roster::new(&policy)?,
            admin_ca: CaFile::new(names::ADMIN_CA, &policy.admin_ca),
            operator_ca: CaFile::new(names::OPERATOR_CA, &policy.operator_ca),
            brought,
            policy,
        };
        Ok(Self { fixed: Arc::new(fixed), revocations: Arc::default(), former: Arc::new([]) })
    }

    pub fn with_revocations(&self, revocations: Arc<Revocations>) -> Self {
        Self { revocations, ..self.clone() }
    }

    pub fn with_former_cas(self, former: &[Vec<Certificate>]) -> Self {
        Self { former: former.iter().map(|cas| CaFile::new(names::ADMIN_CA, cas)).collect(), ..self }
    }

    pub fn former_cas(&self) -> Vec<Vec<Certificate>> {
        self.former.iter().map(|cas| cas.certificates().cloned().collect()).collect()
    }

    /// `next`, with what outlasts a policy: the known revocations, and the CAs that it leaves behind.
    pub fn followed_by(&self, next: &Self) -> Self {
        let (mut former, cas) = (self.former_cas(), &self.policy().admin_ca);
        former.extend(cas.iter().any(|ca| !next.policy().admin_ca.contains(ca)).then(|| cas.clone()));
        next.with_revocations(self.revocations.clone()).with_former_cas(&former)
    }

    pub fn revocations(&self) -> &Arc<Revocations> {
        &self.revocations
    }

    pub fn tenant(&self) -> &str {
        &self.fixed.tenant
    }

    pub fn policy(&self) -> &Policy {
        &self.fixed.policy
    }

    pub fn digest(&self) -> Digest {
        self.fixed.digest
    }

    pub fn ranks(&self) -> &[String] {
        &self.policy().ranks
    }

    /// The roles that somebody on the roster holds, highest first.
    pub fn roles(&self) -> &[String] {
        &self.fixed.roles
    }

    pub fn organization(&self) -> &str {
        self.policy().organization.as_deref().unwrap_or(self.tenant())
    }

    pub fn members(&self) -> Vec<&Member> {
        self.fixed.roster.members()
    }

    pub fn unused_attestations(&self) -> &[Attestation] {
        &self.fixed.roster.unused_attestations
    }

    /// What it takes to replace this policy with `to`, as `operation`.
    pub fn change_terms(&self, to: &Policy, operation: &str) -> Result<Terms, Refusal> {
        Change::new(self.policy(), to).terms(operation, self.members().iter().all(|member| member.pin.is_some()))
    }

    /// Every certificate that a CRL can be checked against.
    pub fn crl_issuers(&self) -> Vec<Certificate> {
        issuers(self.policy()).chain(self.former.iter().flat_map(CaFile::certificates)).cloned().collect()
    }

    pub fn admin(&self, certificate: &Certificate, occasion: Occasion) -> Result<Identity, Refusal> {
        let Occasion { signed_at, now, leniency } = occasion;
        let identity = self.match_admin(certificate);
        let is_pinned = identity.as_ref().is_ok_and(|identity| identity.pinned);
        let lapsed = leniency.lapsed_pin && is_pinned;
        if let Some(issuer) = self.fixed.brought.get(&certificate.fingerprint) {
            if !certificate.is_in_date(if lapsed { signed_at.min(certificate.not_after) } else { signed_at }) {
                return Err(out_of_date(certificate, signed_at));
            }
            match issuer {
                Some(issuer) => self.revocations.check(certificate, issuer)?,
                // Anyone could have written such a CRL, so it stops an approval but not a cancel.
                None if leniency.stale_crl => {}
                None => self.revocations.check_unverified(certificate)?,
            }
            return identity;
        }
        let paths = self.fixed.admin_ca.signer_paths(certificate, signed_at, lapsed).or_else(|refusal| {
            let former = self.former.iter().filter(|_| leniency.former_ca && is_pinned);
            former.filter_map(|cas| cas.signer_paths(certificate, signed_at, false).ok()).next().ok_or(refusal)
        })?;
        let path = self.revocations.unrevoked(certificate, paths)?;
        let identity = identity?;
        // Last, so that this refusal always means that the signer would count otherwise.
        if !leniency.stale_crl && !lapsed {
            self.revocations.check_fresh(certificate, &path, now)?;
        }
        Ok(identity)
    }

    pub fn operator(&self, certificate: &Certificate, occasion: Occasion) -> Result<Identity, Refusal> {
        let identity = self.match_operator(certificate);
        let lapsed = occasion.leniency.lapsed_pin && identity.as_ref().is_ok_and(|identity| identity.pinned);
        let paths = self.fixed.operator_ca.signer_paths(certificate, occasion.signed_at, lapsed)?;
        self.revocations.unrevoked(certificate, paths)?;
        identity
    }

    pub fn admin_or_operator(&self, certificate: &Certificate, occasion: Occasion) -> Result<Identity, Refusal> {
        self.admin(certificate, occasion).or_else(|as_admin| {
            let explain = |as_operator| if has_operator_unit(certificate) { as_operator } else { as_admin };
            self.operator(certificate, occasion).map_err(explain)
        })
    }

    /// Whose certificate this is, whatever its dates or revocation. For the log, never for a decision.
    pub fn recognise(&self, certificate: &Certificate) -> Option<Identity> {
        let chains = |cas: &CaFile| cas.signer_paths(certificate, Timestamp::MAX, true).is_ok();
        let is_admins = self.fixed.brought.contains_key(&certificate.fingerprint) || chains(&self.fixed.admin_ca);
        let admin = self
            .match_admin(certificate)
            .ok()
            .filter(|who| is_admins || (who.pinned && self.former.iter().any(chains)));
        admin.or_else(|| self.match_operator(certificate).ok().filter(|_| chains(&self.fixed.operator_ca)))
    }

    fn match_admin(&self, certificate: &Certificate) -> Result<Identity, Refusal> {
        if self.fixed.brought.contains_key(&certificate.fingerprint) {
            return self.fixed.roster.match_brought(certificate);
        }
        let (subject, wanted) = (&certificate.subject, self.organization());
        if subject.organizations.is_empty() || subject.organizations.iter().any(|o| text::fold(o) != text::fold(wanted))
        {
            return Err(Code::WrongOrganization.because(format!(
                "the certificate ({subject}) is not for this organization; it must have O={wanted}"
            )));
        }
        self.fixed.roster.match_issued(certificate)
    }

    fn match_operator(&self, certificate: &Certificate) -> Result<Identity, Refusal> {
        let (subject, pin) = (&certificate.subject, certificate.key.pin);
        let name = subject.common_name().filter(|_| has_operator_unit(certificate)).ok_or_else(|| {
            Code::RoleNotAllowed
                .because(format!("an operator's certificate has one CN and OU=operator, unlike this one ({subject})"))
        })?;
        let is_brought_key = |brought: &Certificate| brought.is_ca != Some(true) && brought.key.pin == pin;
        if self.fixed.roster.has_name_or_key(name, pin) || self.policy().trusted_certs.iter().any(is_brought_key) {
            return Err(Code::RoleNotAllowed.because(format!(
                "the certificate ({subject}) has an admin's name or key; an operator must be somebody else"
            )));
        }
        let (person, listed) = (text::fold(name), &self.policy().operators);
        let named: Vec<_> = listed.iter().filter(|operator| text::fold(&operator.name) == person).collect();
        let pinned = named.iter().any(|operator| operator.key.is_some());
        if !listed.is_empty() && named.is_empty() {
            return Err(
                Code::NotOnRoster.because(format!("{} is not among the policy's `operators`", text::quote(name)))
            );
        } else if pinned && !named.iter().any(|operator| operator.key == Some(pin)) {
            return Err(
                Code::WrongKey.because(format!("`operators` pins another key than {pin} for {}", text::quote(name)))
            );
        }
        Ok(Identity { name: name.into(), person, roles: vec![OPERATOR_ROLE.into()], serial: None, pinned })
    }
}

fn issuers(policy: &Policy) -> impl Iterator<Item = &Certificate> {
    policy.admin_ca.iter().chain(&policy.operator_ca).chain(&policy.trusted_certs)
}

fn has_operator_unit(certificate: &Certificate) -> bool {
    certificate.subject.units.iter().any(|unit| text::fold(unit) == OPERATOR_ROLE)
}
