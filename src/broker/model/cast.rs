//! The people, the CAs and the policies that random histories are made of.

use std::collections::BTreeMap;

use fastrand::Rng;
use rcgen::CertificateParams;

use crate::policy::{CHANGE_POLICY, RECOVER_POLICY, ROTATE_INTERMEDIATE};
use crate::protocol::Span;
use crate::testing::{Ca, Person, TENANT, ca_params, key, person_params};
use crate::x509::Certificate;

pub const PEOPLE: [(&str, &str); 5] = [
    ("A", "founder"),
    ("B", "sysadmin"),
    ("C", "sysadmin"),
    ("D", "founder"),
    ("E", "office-mgr"),
];
/// So many of [`PEOPLE`] keep their keys and their entries, and use no certificate of a stranger's
/// CA.
pub const CAREFUL: usize = 2;

pub const ISSUER: usize = 0;
/// The issuer's next key, under the same root.
pub const NEW_KEY: usize = 1;
/// A stranger's CA with the issuer's name.
pub const NAMESAKE: usize = 2;
/// A stranger's CA, which has cross-certified the issuer.
pub const STRANGER: usize = 3;

pub struct Cast {
    pub cas: [Ca; 4],
    /// What `admin-ca.pem` can hold: the CAs, then the root, then the cross-certificate.
    pub ca_certificates: Vec<Certificate>,
    /// For each person, a certificate by each CA, and then an expired one by the issuer.
    pub admins: Vec<Vec<Person>>,
    operator_ca: Ca,
    pub operator: Person,
}

fn until(year: i32, mut params: CertificateParams) -> CertificateParams {
    params.not_before = rcgen::date_time_ymd(2000, 1, 1);
    params.not_after = rcgen::date_time_ymd(year, 1, 1);
    params
}

impl Cast {
    pub fn new() -> Self {
        let ca = |name, parent| Ca::new(until(4000, ca_params(name)), parent);
        let root = ca("Root", None);
        let cas = [
            ca("Issuer", Some(&root)),
            ca("Issuer", Some(&root)),
            ca("Issuer", None),
            ca("Stranger", None),
        ];
        let cross = cas[STRANGER].cross_certify(&until(4000, ca_params("Issuer")), &cas[ISSUER]);
        let own = cas.iter().chain([&root]).map(|ca| ca.certificate.clone());
        let certify = |(name, role)| {
            let key = key();
            let issue = |(ca, year): (&Ca, i32)| {
                ca.issue(&until(year, person_params(name, role, TENANT)), key.clone())
            };
            cas.iter()
                .map(|ca| (ca, 4000))
                .chain([(&cas[ISSUER], 2001)])
                .map(issue)
                .collect()
        };
        let operator_ca = ca("Operators", None);
        Self {
            ca_certificates: own.chain([cross]).collect(),
            admins: PEOPLE.map(certify).into(),
            operator: operator_ca.issue(
                &until(4000, person_params("O", "operator", "Hosting")),
                key(),
            ),
            operator_ca,
            cas,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    pub signatures: usize,
    pub delay: Span,
    pub cosign: bool,
}

impl Rule {
    fn random(random: &mut Rng) -> Self {
        let delays = [Span::ZERO, Span::ZERO, Span::hours(1), Span::days(2)];
        Self {
            signatures: random.usize(1..=2),
            delay: random.choice(delays).unwrap(),
            cosign: random.u8(..4) == 0,
        }
    }

    fn yaml(self, more: &str) -> String {
        let Self {
            signatures,
            delay,
            cosign,
        } = self;
        let keys =
            format!("sigs_required: {signatures}, delay: {delay}, operator_cosign: {cosign}");
        format!("{{sensitivity: high, role: any, cancellable: true, valid_for: 3d, {keys}{more}}}")
    }
}

/// A policy, as the model sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub wipe: Rule,
    pub remove_admin: Rule,
    pub change_policy: Rule,
    pub has_short_window: bool,
    pub roster: [bool; 5],
    pub cas: [bool; 6],
    pub is_misspelt: bool,
    pub description: u32,
}

impl Plan {
    pub fn first(random: &mut Rng) -> Self {
        Self {
            wipe: Rule::random(random),
            remove_admin: Rule::random(random),
            change_policy: Rule {
                delay: Span::ZERO,
                ..Rule::random(random)
            },
            has_short_window: false,
            roster: [true; 5],
            cas: [true, false, false, false, random.bool(), false],
            is_misspelt: false,
            description: 0,
        }
    }

    /// Another policy, and the operation by which it is proposed.
    pub fn edited(&self, random: &mut Rng) -> (Self, &'static str) {
        let mut next = self.clone();
        let mut operation = CHANGE_POLICY;
        let somebody = random.usize(CAREFUL..PEOPLE.len());
        match random.u8(..14) {
            0..3 => next.wipe = Rule::random(random),
            3 => next.remove_admin = Rule::random(random),
            4 => next.change_policy = Rule::random(random),
            5..8 => next.roster[somebody] ^= true,
            8 => {
                next.roster[somebody] ^= true;
                operation = RECOVER_POLICY;
            }
            9 => next.has_short_window = true,
            10 if self.is_misspelt || random.bool() => next.is_misspelt ^= true,
            _ => {
                next.cas = std::array::from_fn(|_| random.bool());
                next.cas[ISSUER] |= random.bool();
                operation = ROTATE_INTERMEDIATE;
            }
        }
        (next, operation)
    }

    pub fn files(&self, cast: &Cast) -> BTreeMap<String, String> {
        let entry = |person: usize| {
            let (name, role) = PEOPLE[person];
            format!(
                "{{admin: {name}, role: {role}, key: '{}'}}",
                cast.admins[person][0].pin()
            )
        };
        let roster: Vec<String> = (0..PEOPLE.len())
            .filter(|person| self.roster[*person])
            .map(entry)
            .collect();
        let yaml = [
            format!(
                "organization: {}",
                if self.is_misspelt {
                    "acme-crop"
                } else {
                    TENANT
                }
            ),
            format!("roster: [{}]", roster.join(", ")),
            format!("operators: [{{name: O, key: '{}'}}]", cast.operator.pin()),
            "operations:".into(),
            format!(
                "  wipe: {}",
                self.wipe
                    .yaml(&format!(", description: number {}", self.description))
            ),
            format!("  remove_admin: {}", self.remove_admin.yaml("")),
            format!(
                "  change_policy: {}",
                self.change_policy.yaml(if self.has_short_window {
                    ", window: 1s"
                } else {
                    ""
                })
            ),
            "  rotate_intermediate: {sensitivity: high, sigs_required: 1, role: sysadmin}".into(),
            "  recover_policy: {sensitivity: high, sigs_required: 1, role: any, delay: 2d, \
             operator_cosign: true}"
                .into(),
        ];
        let cas = cast
            .ca_certificates
            .iter()
            .zip(self.cas)
            .filter(|(_, is_listed)| *is_listed);
        BTreeMap::from([
            ("authorization.yaml".into(), yaml.join("\n")),
            (
                "admin-ca.pem".into(),
                cas.map(|(ca, _)| ca.to_pem()).collect(),
            ),
            (
                "operator-ca.pem".into(),
                cast.operator_ca.certificate.to_pem(),
            ),
        ])
    }
}
