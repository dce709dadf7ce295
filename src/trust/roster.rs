//! The roster with its pins worked out, and which entry a certificate is.

use std::collections::{BTreeSet, HashMap};

use super::{Attestation, CaFile, UsePolicy};
use crate::policy::{AUTHORIZATION, KeyRules, OPERATOR_ROLE, Policy, RosterEntry, names};
use crate::protocol::yaml::FileError;
use crate::protocol::{Code, Digest, Refusal, text};
use crate::x509::{Certificate, Subject};

/// A roster entry, and the key that it takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub entry: RosterEntry,
    /// From `key`, or from an attestation of `serial`.
    pub pin: Option<Digest>,
    pub attestation: Option<Attestation>,
}

/// Who a certificate stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The name as the roster spells it.
    pub name: String,
    /// The name as it is compared.
    pub person: String,
    /// Highest first, and never empty.
    pub roles: Vec<String>,
    pub serial: Option<u32>,
    pub pinned: bool,
}

impl Identity {
    pub fn role(&self) -> &str {
        self.roles.first().map_or("", String::as_str)
    }

    pub fn is_operator(&self) -> bool {
        self.role() == OPERATOR_ROLE
    }
}

pub struct Roster {
    people: HashMap<String, Vec<Member>>,
    owners: HashMap<Digest, String>,
    ranks: Vec<String>,
    /// The roles that somebody holds, highest first.
    pub held_roles: Vec<String>,
    pub unused_attestations: Vec<Attestation>,
}

impl Roster {
    pub fn new(policy: &Policy) -> Result<Self, FileError> {
        let makers = CaFile::new(names::ATTESTATION_CA, &policy.attestation_ca);
        let mut attestations = Attestation::verify_all(&policy.attestations, &makers)
            .map_err(|message| FileError::new(names::ATTESTATIONS, message))?;
        let mut people = HashMap::<String, Vec<Member>>::new();
        let mut owners = HashMap::new();
        let index = Attested::new(&attestations);
        for entry in &policy.roster {
            let wrong =
                |why: &str| FileError::new(AUTHORIZATION, format!("{}: {why}", entry.admin));
            let member = Member::new(entry, &index).map_err(|why| wrong(&why))?;
            member.check(policy.keys).map_err(wrong)?;
            let person = text::fold(&entry.admin);
            if member
                .pin
                .is_some_and(|pin| *owners.entry(pin).or_insert_with(|| person.clone()) != person)
            {
                return Err(wrong(
                    "another admin has the same key; one key is one person, so give each their own",
                ));
            }
            let entries = people.entry(person).or_default();
            if entries
                .first()
                .is_some_and(|other| other.pin.is_some() != member.pin.is_some())
            {
                return Err(wrong(
                    "some of this person's entries are pinned and some are not; pin them all",
                ));
            }
            entries.push(member);
        }
        attestations.retain(|attestation| !owners.contains_key(&attestation.key));
        let held: BTreeSet<&String> = policy.roster.iter().map(|entry| &entry.role).collect();
        let mut held_roles: Vec<String> = held.into_iter().cloned().collect();
        held_roles.sort_by_key(|role| {
            policy
                .ranks
                .iter()
                .position(|rank| rank == role)
                .unwrap_or(usize::MAX)
        });
        Ok(Self {
            people,
            owners,
            ranks: policy.ranks.clone(),
            held_roles,
            unused_attestations: attestations,
        })
    }

    pub fn members(&self) -> Vec<&Member> {
        let mut members: Vec<&Member> = self.people.values().flatten().collect();
        members.sort_by_key(|member| &member.entry);
        members
    }

    pub fn has_name_or_key(&self, name: &str, pin: Digest) -> bool {
        self.people.contains_key(&text::fold(name)) || self.owners.contains_key(&pin)
    }

    /// The entry of a certificate that a CA vouches for: by CN, OU and pin.
    pub fn match_issued(&self, certificate: &Certificate) -> Result<Identity, Refusal> {
        let (person, members) = self.by_common_name(certificate)?;
        let units = folded_units(&certificate.subject);
        let in_role: Vec<&Member> = members
            .iter()
            .filter(|member| units.contains(&member.entry.role))
            .collect();
        if let (Some(Member { entry, .. }), []) = (members.first(), in_role.as_slice()) {
            return Err(Code::NotOnRoster.because(format!(
                "{} is on the roster as {}, but the certificate ({}) has no such OU; have it \
                 issued with OU={}",
                entry.admin, entry.role, certificate.subject, entry.role
            )));
        }
        self.with_key(person, in_role, certificate)
    }

    /// Whoever the roster pins this key for, in every role that they have with it.
    pub fn match_key(&self, certificate: &Certificate) -> Option<Identity> {
        let (person, members) = self.owner_of(certificate)?;
        self.with_key(person, members.iter().collect(), certificate)
            .ok()
    }

    /// The entry of a pinned key whose subject says too little to match by, as Active Directory's
    /// do. The pin tells who it is, but what the subject does say must not name another person
    /// or another role.
    pub fn match_sparse(&self, certificate: &Certificate) -> Option<Identity> {
        let mut identity = self.match_key(certificate)?;
        let subject = &certificate.subject;
        if subject
            .common_name()
            .is_some_and(|name| text::fold(name) != identity.person)
        {
            return None;
        }
        let units = folded_units(subject);
        if units.iter().any(|unit| self.is_role(unit)) {
            identity.roles.retain(|role| units.contains(role));
        }
        Some(identity).filter(|identity| !identity.roles.is_empty())
    }

    fn is_role(&self, name: &String) -> bool {
        name == OPERATOR_ROLE || self.ranks.contains(name) || self.held_roles.contains(name)
    }

    fn owner_of(&self, certificate: &Certificate) -> Option<(&str, &[Member])> {
        let (person, members) = self
            .people
            .get_key_value(self.owners.get(&certificate.key.pin)?)?;
        Some((person, members))
    }

    /// The entry of a brought certificate: by pin, or by CN to an unpinned entry.
    pub fn match_brought(&self, certificate: &Certificate) -> Result<Identity, Refusal> {
        let (person, members) = match self.owner_of(certificate) {
            Some(owner) => owner,
            None => self.by_common_name(certificate)?,
        };
        self.with_key(person, members.iter().collect(), certificate)
    }

    fn by_common_name(&self, certificate: &Certificate) -> Result<(&str, &[Member]), Refusal> {
        let subject = &certificate.subject;
        let name = subject.common_name().ok_or_else(|| {
            Code::NotOnRoster.because(format!(
                "the certificate ({subject}) must have exactly one CN, the admin's name"
            ))
        })?;
        let (person, members) = self
            .people
            .get_key_value(&text::fold(name))
            .ok_or_else(|| {
                let name = text::quote(name);
                Code::NotOnRoster.because(format!(
                    "{name} is not on the roster; a policy change can add them"
                ))
            })?;
        Ok((person, members))
    }

    fn with_key(
        &self,
        person: &str,
        mut members: Vec<&Member>,
        certificate: &Certificate,
    ) -> Result<Identity, Refusal> {
        let pin = certificate.key.pin;
        let anothers = self.owners.get(&pin).is_some_and(|owner| owner != person);
        members.retain(|member| member.pin.map_or(!anothers, |pinned| pinned == pin));
        let rank = |role: &String| {
            self.ranks
                .iter()
                .position(|rank| rank == role)
                .unwrap_or(usize::MAX)
        };
        members.sort_by_key(|member| (rank(&member.entry.role), &member.entry.role));
        let Some(first) = members.first() else {
            return Err(Code::WrongKey.because(format!(
                "the roster does not pin the key {pin} for this certificate ({}); use the pinned \
                 key, or propose a policy that pins this one",
                certificate.subject
            )));
        };
        let mut roles: Vec<String> = members
            .iter()
            .map(|member| member.entry.role.clone())
            .collect();
        roles.dedup();
        // Without pins, a person's devices cannot be told apart, and no serial is better than a
        // wrong one.
        let serial = first.serial().filter(|_| {
            members
                .iter()
                .all(|member| member.serial() == first.serial())
        });
        Ok(Identity {
            name: first.entry.admin.clone(),
            person: person.into(),
            roles,
            serial,
            pinned: first.pin.is_some(),
        })
    }
}

pub fn folded_units(subject: &Subject) -> Vec<String> {
    subject.units.iter().map(|unit| text::fold(unit)).collect()
}

/// Attestations, found by key or by device.
#[derive(Default)]
struct Attested<'a> {
    by_key: HashMap<Digest, &'a Attestation>,
    by_serial: HashMap<u32, Vec<&'a Attestation>>,
}

impl<'a> Attested<'a> {
    fn new(attestations: &'a [Attestation]) -> Self {
        let mut index = Self::default();
        for attestation in attestations {
            index.by_key.entry(attestation.key).or_insert(attestation);
            if let Some(serial) = attestation.serial {
                index.by_serial.entry(serial).or_default().push(attestation);
            }
        }
        index
    }
}

impl Member {
    fn new(entry: &RosterEntry, attested: &Attested<'_>) -> Result<Self, String> {
        let of_device = entry
            .serial
            .and_then(|serial| attested.by_serial.get(&serial))
            .map_or(&[][..], Vec::as_slice);
        let attestation = match entry.key {
            Some(key) => attested.by_key.get(&key).copied(),
            None if of_device
                .iter()
                .any(|a| Some(a.key) != of_device.first().map(|first| first.key)) =>
            {
                return Err(
                    "its device has attestations of several keys; keep one, or choose with `key`"
                        .into(),
                );
            }
            None => of_device.first().copied(),
        };
        match (
            entry.serial,
            attestation.map(|attestation| attestation.serial),
        ) {
            (Some(serial), None) if !of_device.is_empty() => Err(format!(
                "the attestation of device {serial} is for another key than `key`; correct one of \
                 them"
            )),
            (Some(serial), Some(Some(attested))) if serial != attested => Err(format!(
                "its key is attested on device {attested}, not {serial}; correct `serial`"
            )),
            _ => {
                let pin = entry.key.or(attestation.map(|attestation| attestation.key));
                Ok(Self {
                    entry: entry.clone(),
                    pin,
                    attestation: attestation.cloned(),
                })
            }
        }
    }

    pub fn serial(&self) -> Option<u32> {
        self.entry.serial.or(self
            .attestation
            .as_ref()
            .and_then(|attestation| attestation.serial))
    }

    fn check(&self, rules: KeyRules) -> Result<(), &'static str> {
        Err(match &self.attestation {
            None if rules.attested || rules.touch || rules.pin || rules.fips => {
                "`keys` asks for what only an attestation shows, and attestations.pem has none for \
                 this entry; add it"
            }
            None if rules.pinned && self.pin.is_none() => {
                "`keys` asks for pinned keys, and this entry has neither a `key` nor an \
                 attestation; add one"
            }
            Some(key) if rules.touch && key.touch_policy == UsePolicy::Never => {
                "`keys` asks for touch, and this key signs without one; enrol it again"
            }
            Some(key) if rules.pin && key.pin_policy == UsePolicy::Never => {
                "`keys` asks for a PIN, and this key signs without one; enrol it again"
            }
            Some(key) if rules.fips && !key.fips => {
                "`keys` asks for FIPS devices, and this is none; enrol one that is"
            }
            _ => return Ok(()),
        })
    }
}
