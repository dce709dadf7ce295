//! Seeded chains, judged three ways: by today's rules, by those of release 0.1, and by OpenSSL.

use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DistinguishedName, DnType, DnValue,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, SanType,
};

use super::CaFile;
use crate::protocol::Span;
use crate::testing::{Ca, ca_params, date, key, person_params, start};
use crate::trust::Edition;
use crate::x509::Certificate;
use crate::x509::element::sequence_of;

const CHAINS: u64 = 500;
const POLICIES: [&[u8]; 3] = [
    b"\x06\x03\x2a\x03\x01",
    b"\x06\x03\x2a\x03\x02",
    b"\x06\x04\x55\x1d\x20\x00",
];
const HOSTS: [&str; 3] = ["acme.example", "a.acme.example", "other.example"];

struct Generator(Rng);

impl Generator {
    fn one_in(&mut self, chances: u8) -> bool {
        self.0.u8(..chances) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn name(&mut self, name: &str) -> DistinguishedName {
        let is_respelt = self.one_in(12);
        let spell = |text: &str| match is_respelt {
            true => DnValue::PrintableString(text.to_uppercase().try_into().unwrap()),
            false => DnValue::from(text),
        };
        let mut whole = DistinguishedName::new();
        whole.push(DnType::OrganizationName, spell("acme-corp"));
        whole.push(DnType::CommonName, spell(name));
        whole
    }

    fn add(&mut self, params: &mut CertificateParams, oid: &[u64], value: Vec<u8>) {
        let mut extension = CustomExtension::from_oid_content(oid, value);
        extension.set_criticality(self.one_in(4));
        params.custom_extensions.push(extension);
    }

    fn vary(&mut self, params: &mut CertificateParams) {
        if self.one_in(40) {
            params.not_after = date(start() - Span::days(1));
        } else if self.one_in(40) {
            params.not_before = date(start() + Span::days(1));
        }
        if self.one_in(2) {
            let policy = sequence_of([self.pick(&POLICIES)]);
            self.add(params, &[2, 5, 29, 32], sequence_of([&*policy]));
        }
        if self.one_in(15) {
            self.add(params, &[2, 25, u64::MAX], vec![5, 0]);
        }
        params.use_authority_key_identifier_extension = true;
    }

    fn subtree(&mut self) -> GeneralSubtree {
        let dot = self.pick(&["", "."]);
        let host = format!("{dot}{}", self.pick(&HOSTS));
        match self.0.u8(..4) {
            0 => GeneralSubtree::Rfc822Name(host),
            1 => GeneralSubtree::IpAddress("10.0.0.0/8".parse().unwrap()),
            _ => GeneralSubtree::DnsName(host),
        }
    }

    fn ca(&mut self, is_anchor: bool) -> CertificateParams {
        let mut params = ca_params("");
        self.vary(&mut params);
        match self.0.u8(..30) {
            0 => params.is_ca = IsCa::ExplicitNoCa,
            1 => params.key_usages = vec![KeyUsagePurpose::CrlSign],
            2..5 => params.key_usages.clear(),
            5..10 => params.is_ca = IsCa::Ca(BasicConstraints::Constrained(self.0.u8(..3))),
            _ => {}
        }
        if self.one_in(4) {
            let mut lists = [vec![self.subtree()], Vec::new()];
            self.0.shuffle(&mut lists);
            let [permitted_subtrees, excluded_subtrees] = lists;
            params.name_constraints = Some(NameConstraints {
                permitted_subtrees,
                excluded_subtrees,
            });
        }
        // OpenSSL passes over an anchor's policy constraints, which bind here.
        if is_anchor {
            return params;
        }
        if self.one_in(5) {
            let constraint = [self.pick(&[0x80, 0x80, 0x81]), 1, self.0.u8(..3)];
            self.add(&mut params, &[2, 5, 29, 36], sequence_of([&constraint[..]]));
        }
        if self.one_in(8) {
            let mapping = sequence_of([POLICIES[0], POLICIES[1]]);
            self.add(&mut params, &[2, 5, 29, 33], sequence_of([&*mapping]));
        }
        if self.one_in(10) {
            let skipped = self.0.u8(..2);
            self.add(&mut params, &[2, 5, 29, 54], vec![2, 1, skipped]);
        }
        params
    }

    fn leaf(&mut self) -> CertificateParams {
        let mut params = person_params("John Doe", "sysadmin", "acme-corp");
        self.vary(&mut params);
        let host = self.pick(&HOSTS);
        params.subject_alt_names = match self.0.u8(..4) {
            0 => vec![SanType::DnsName(host.try_into().unwrap())],
            1 => vec![SanType::Rfc822Name(format!("j@{host}").try_into().unwrap())],
            2 => vec![SanType::IpAddress([self.0.u8(10..12), 0, 0, 1].into())],
            _ => Vec::new(),
        };
        params
    }

    /// From the root to the leaf.
    fn chain(&mut self) -> Vec<Certificate> {
        let mut chain = Vec::new();
        let mut issuer: Option<Issuer<'static, KeyPair>> = None;
        let mut name = "CA".to_owned();
        for depth in 0..self.0.usize(1..5) {
            // Else it is the same CA with a new key.
            if !self.one_in(6) {
                name = format!("CA {depth}");
            }
            let mut params = self.ca(depth == 0);
            params.distinguished_name = self.name(&name);
            let key = KeyPair::generate().unwrap();
            chain.push(match &issuer {
                Some(issuer) => params.signed_by(&key, issuer),
                None => params.self_signed(&key),
            });
            let as_issuer = self.name(&name);
            // A CA whose issuer has neither that spelling nor that key is an anchor, not a forgery.
            let forges = self.one_in(40) && as_issuer == params.distinguished_name;
            params.distinguished_name = as_issuer;
            let signing_key = match forges {
                true => KeyPair::generate().unwrap(),
                false => key,
            };
            issuer = Some(Issuer::new(params, signing_key));
        }
        chain.push(self.leaf().signed_by(&*key(), &issuer.unwrap()));
        let made = chain.into_iter().map(Result::unwrap);
        made.map(|it| Certificate::from_der(it.der()).unwrap())
            .collect()
    }
}

/// What OpenSSL says against the chain, if anything.
fn openssl_objects(chain: &[Certificate], folder: &Path) -> Option<String> {
    let write = |name: &str, certificates: &[Certificate]| {
        let pem: String = certificates.iter().map(Certificate::to_pem).collect();
        std::fs::write(folder.join(name), pem).unwrap();
    };
    write("root.pem", &chain[..1]);
    write("all.pem", chain);
    write("leaf.pem", &chain[chain.len() - 1..]);
    let line = "verify -no-CApath -no-CAstore -policy_check -policy 2.5.29.32.0 -CAfile root.pem \
                -untrusted all.pem -attime";
    let mut command = Command::new("openssl");
    command.args(line.split(' ')).current_dir(folder);
    command.args([&start().seconds().to_string(), "leaf.pem"]);
    let output = command.output().unwrap();
    (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into())
}

#[test]
#[ignore = "needs openssl"]
fn generated_chains_get_openssls_verdict_and_no_valid_one_of_release_0_1_is_lost() {
    let folder = tempfile::tempdir().unwrap();
    // By whether release 0.1 takes the chain, and whether it is taken now.
    let mut counts = [[0; 2]; 2];
    let mut disputed = Vec::new();
    for seed in 0..CHAINS {
        let chain = Generator(Rng::with_seed(seed)).chain();
        let (leaf, cas) = chain.split_last().unwrap();
        let file = CaFile::new("the file", cas);
        let under = |edition| file.signer_paths(leaf, start(), false, edition);
        let now = under(Edition::Second).map(drop);
        let objection = openssl_objects(&chain, folder.path());
        counts[usize::from(under(Edition::First).is_ok())][usize::from(now.is_ok())] += 1;
        // An anchor is trusted because it is listed, whatever else it holds.
        let is_about_the_anchor = |objection: &String| {
            let at_anchor = format!("error 34 at {} depth", cas.len());
            objection.contains(&at_anchor)
        };
        if now.is_ok() != objection.is_none() && !objection.iter().any(is_about_the_anchor) {
            disputed.push(format!("seed {seed}: {now:?}, {objection:?}"));
        }
    }
    assert_eq!(disputed, [""; 0]);
    println!("{counts:?}");
    assert!(
        counts.iter().flatten().all(|count| *count > 3),
        "{counts:?}"
    );
}

#[test]
fn the_paths_that_are_found_depend_on_no_earlier_search() {
    let root = Ca::root("Root");
    let ca = root.intermediate("CA");
    let renewal = |days: u32| {
        let mut params = ca_params("CA");
        params.not_before = date(start() + Span::days((days * 40).into()));
        params.not_after = date(start() + Span::days((days * 40 + 50).into()));
        root.cross_certify(&params, &ca)
    };
    let cas: Vec<_> = [0, 1, 3, 8].map(renewal).into();
    let cas = [cas, vec![root.certificate.clone()]].concat();
    let john = ca.admin("John Doe", "sysadmin").certificate;
    let seasoned = CaFile::new("the file", &cas);
    let mut random = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..300 {
        let at = start() + Span::days(random.u32(..400).into());
        let lapsed = random.bool();
        let edition = [Edition::First, Edition::Second][random.usize(..2)];
        let ask = |file: &CaFile| file.paths(&john, at, lapsed, edition);
        assert_eq!(ask(&seasoned), ask(&CaFile::new("the file", &cas)));
        accepted += usize::from(ask(&seasoned).is_ok());
    }
    assert!((50..280).contains(&accepted), "{accepted}");
}

#[test]
fn cas_that_all_certify_each_other_end_the_search() {
    let cas: Vec<Ca> = (0..12).map(|_| Ca::root("CA")).collect();
    let mut file = Vec::new();
    for (index, ca) in cas.iter().enumerate() {
        let certify = |other| ca.cross_certify(&ca_params("CA"), other);
        file.extend(cas[..index].iter().chain(&cas[index + 1..]).map(certify));
    }
    let john = cas[0].admin("John Doe", "sysadmin").certificate;
    let paths = CaFile::new("the file", &file).paths(&john, start(), false, Edition::Second);
    assert!(paths.unwrap_err().detail.contains("too many ways"));
}
