use std::sync::Arc;

use aws_lc_rs::signature as lc;
use rcgen::{BasicConstraints, CertificateParams, DnType, DnValue, IsCa, KeyPair, KeyUsagePurpose};

use super::*;
use crate::policy::names;
use crate::protocol::{Code, Span};
use crate::testing::{
    self, Ca, Person, ROSTER, TENANT, Tenant, ca_params, date, key, person_params, start,
};
use crate::x509::{Certificate, KeyKind};

const OPERATIONS: &str = "operations: {wipe: {sensitivity: high, sigs_required: 1, role: any}}";
const MESSAGE: &[u8] = b"a statement";

/// A policy with `more` after its roster: further entries, or top-level keys.
fn yaml(more: &str) -> String {
    format!("{OPERATIONS}{ROSTER}{more}")
}

fn trusting(cas: &[&Ca]) -> Authority {
    let certificates: Vec<&Certificate> = cas.iter().map(|ca| &ca.certificate).collect();
    Authority::new(
        TENANT,
        testing::policy(&yaml(""), &[(names::ADMIN_CA, &certificates)]).unwrap(),
    )
    .unwrap()
}

fn verify(person: &Person, signature: &[u8]) -> Result<VerifiedSignature, Code> {
    VerifiedSignature::new(person.certificate.clone(), MESSAGE.into(), signature)
        .map_err(|refusal| refusal.code)
}

const REPAIRING: Leniency = Leniency {
    lapsed: true,
    earlier_policy: true,
};

fn identity(authority: &Authority, person: &Person) -> Result<Identity, Code> {
    let certified = authority.admin(&person.certificate, start(), Leniency::default());
    certified
        .map(|certified| certified.identity)
        .map_err(|refusal| refusal.code)
}

fn admin(authority: &Authority, person: &Person) -> Result<String, Code> {
    identity(authority, person).map(|identity| identity.name)
}

fn operator(authority: &Authority, person: &Person) -> Result<String, Code> {
    let certified = authority.operator(&person.certificate, start(), Leniency::default());
    certified
        .map(|certified| certified.identity.name)
        .map_err(|refusal| refusal.code)
}

fn john_params() -> CertificateParams {
    person_params("John Doe", "sysadmin", TENANT)
}

fn john(ca: &Ca, edit: impl FnOnce(&mut CertificateParams)) -> Person {
    let mut params = john_params();
    edit(&mut params);
    ca.issue(&params, key())
}

fn john_with(ca: &Ca, algorithm: &'static rcgen::SignatureAlgorithm) -> Person {
    ca.issue(
        &john_params(),
        Arc::new(KeyPair::generate_for(algorithm).unwrap()),
    )
}

/// Adds a second CN (3), O (10) or OU (11).
fn repeat(params: &mut CertificateParams, attribute: u64, value: &str) {
    params
        .distinguished_name
        .push(DnType::CustomDnType(vec![2, 5, 4, attribute]), value);
}

fn is_john() -> Result<String, Code> {
    Ok("John Doe".into())
}

#[test]
fn each_key_type_signs_and_nothing_else_passes_for_it() {
    let ca = Ca::root("CA");
    let kinds = [
        (&rcgen::PKCS_ECDSA_P256_SHA256, KeyKind::P256),
        (&rcgen::PKCS_ECDSA_P384_SHA384, KeyKind::P384),
        (&rcgen::PKCS_RSA_SHA256, KeyKind::Rsa),
        (&rcgen::PKCS_ED25519, KeyKind::Ed25519),
    ];
    for (algorithm, kind) in kinds {
        let person = john_with(&ca, algorithm);
        assert_eq!(person.certificate.key.kind, Some(kind));
        assert_eq!(admin(&trusting(&[&ca]), &person), is_john());
        let good = person.sign_bytes(MESSAGE);
        let mut flipped = good.clone();
        flipped[20] ^= 1;
        let others = [
            person.sign_bytes(b"another"),
            john(&ca, |_| ()).sign_bytes(MESSAGE),
            [&good[..], &[0]].concat(),
        ];
        for bad in
            others
                .into_iter()
                .chain([flipped, good[1..].into(), vec![], vec![0; 64], vec![0; 96]])
        {
            assert_eq!(
                verify(&person, &bad).err(),
                Some(Code::BadSignature),
                "{kind}"
            );
        }
    }
    let p521 = john_with(&ca, &rcgen::PKCS_ECDSA_P521_SHA512);
    assert_eq!(
        verify(&p521, &p521.sign_bytes(MESSAGE)).err(),
        Some(Code::UntrustedCertificate)
    );
}

#[test]
fn a_raw_ecdsa_signature_counts_and_is_kept_as_der() {
    let ca = Ca::root("CA");
    let curves = [
        (
            &rcgen::PKCS_ECDSA_P256_SHA256,
            &lc::ECDSA_P256_SHA256_FIXED_SIGNING,
            &lc::ECDSA_P256_SHA256_ASN1,
        ),
        (
            &rcgen::PKCS_ECDSA_P384_SHA384,
            &lc::ECDSA_P384_SHA384_FIXED_SIGNING,
            &lc::ECDSA_P384_SHA384_ASN1,
        ),
    ];
    for (algorithm, fixed, der) in curves {
        let person = john_with(&ca, algorithm);
        let key = lc::EcdsaKeyPair::from_pkcs8(fixed, person.key.serialized_der()).unwrap();
        // Enough that some r or s starts with a zero byte, which DER drops.
        for _ in 0..300 {
            let raw = key
                .sign(&aws_lc_rs::rand::SystemRandom::new(), MESSAGE)
                .unwrap();
            let kept = verify(&person, raw.as_ref()).unwrap();
            lc::UnparsedPublicKey::new(der, person.key.public_key_raw())
                .verify(MESSAGE, kept.signature())
                .unwrap();
        }
    }
}

#[test]
fn rsa_takes_either_padding_but_only_sha_256() {
    let person = john_with(&Ca::root("CA"), &rcgen::PKCS_RSA_SHA256);
    let key = lc::RsaKeyPair::from_pkcs8(person.key.serialized_der()).unwrap();
    let counts = |padding: &'static dyn lc::RsaEncoding| {
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(
            padding,
            &aws_lc_rs::rand::SystemRandom::new(),
            MESSAGE,
            &mut signature,
        )
        .unwrap();
        verify(&person, &signature).is_ok()
    };
    assert!(counts(&lc::RSA_PKCS1_SHA256) && counts(&lc::RSA_PSS_SHA256));
    assert!(!counts(&lc::RSA_PKCS1_SHA512) && !counts(&lc::RSA_PSS_SHA384));
}

/// Made by OpenSSL, for what the test kit cannot sign: each line is a name, a certificate and a
/// signature.
#[test]
fn signatures_from_openssl_are_judged_by_key_and_hash() {
    let verdicts = include_str!("openssl-signatures.txt").lines().map(|line| {
        let [name, certificate, signature] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let signature = crate::protocol::base64::decode(signature).unwrap();
        let verified =
            VerifiedSignature::new(certificate.parse().unwrap(), MESSAGE.into(), &signature);
        (name, verified.err().map(|refusal| refusal.code))
    });
    let expected = [
        ("p384-sha256", None),
        ("p256-sha384", Some(Code::BadSignature)),
        ("secp256k1", Some(Code::UntrustedCertificate)),
        ("rsa1024", Some(Code::UntrustedCertificate)),
        ("rsa2048-sha1", Some(Code::BadSignature)),
        ("rsa4096-pss-longest-salt", None),
    ];
    assert_eq!(verdicts.collect::<Vec<_>>(), expected);
}

#[test]
fn a_chain_comes_from_the_file_alone() {
    let Tenant { root, ca, john, .. } = Tenant::new();
    assert_eq!(
        admin(&trusting(&[&root]), &john),
        Err(Code::UntrustedCertificate)
    );
    let strangers = [
        root.intermediate("sibling CA")
            .admin("John Doe", "sysadmin"),
        root.intermediate("acme-corp CA")
            .admin("John Doe", "sysadmin"),
        Ca::root("acme-corp CA").admin("John Doe", "sysadmin"),
        Person::self_signed(&john_params(), john.key.clone()),
    ];
    for authority in [trusting(&[&root, &ca]), trusting(&[&ca])] {
        assert_eq!(admin(&authority, &john), is_john());
        for stranger in &strangers {
            assert_eq!(admin(&authority, stranger), Err(Code::UntrustedCertificate));
            assert_eq!(authority.recognise(&stranger.certificate), None);
        }
    }
}

#[test]
fn only_a_ca_that_may_issue_vouches() {
    let edited = |edit: fn(&mut CertificateParams), parent| {
        let mut params = ca_params("edited");
        edit(&mut params);
        Ca::new(params, parent)
    };
    let root = Ca::root("root");
    let flaws: [fn(&mut CertificateParams); 2] = [
        |ca| ca.is_ca = IsCa::ExplicitNoCa,
        |ca| ca.key_usages = vec![KeyUsagePurpose::CrlSign],
    ];
    for ca in flaws.map(|flaw| edited(flaw, Some(&root))) {
        for authority in [trusting(&[&root, &ca]), trusting(&[&ca])] {
            assert_eq!(
                admin(&authority, &john(&ca, |_| ())),
                Err(Code::UntrustedCertificate)
            );
        }
    }
    let last = edited(
        |ca| ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)),
        None,
    );
    let below = last.intermediate("one too many");
    assert_eq!(
        admin(&trusting(&[&last, &below]), &john(&last, |_| ())),
        is_john()
    );
    assert_eq!(
        admin(&trusting(&[&last, &below]), &john(&below, |_| ())),
        Err(Code::UntrustedCertificate)
    );
    let lapsed = edited(
        |ca| ca.not_after = date(start() - Span::days(1)),
        Some(&root),
    );
    for authority in [trusting(&[&root, &lapsed]), trusting(&[&lapsed])] {
        assert_eq!(
            admin(&authority, &john(&lapsed, |_| ())),
            Err(Code::CertificateExpired)
        );
    }
}

#[test]
fn a_certificate_must_be_a_persons_and_fit_for_signing() {
    let ca = Ca::root("CA");
    let authority = trusting(&[&ca]);
    let judge = |edit: fn(&mut CertificateParams)| admin(&authority, &john(&ca, edit));
    assert_eq!(
        judge(|p| p.is_ca = IsCa::Ca(BasicConstraints::Unconstrained)),
        Err(Code::UntrustedCertificate)
    );
    assert_eq!(
        judge(|p| p.key_usages = vec![KeyUsagePurpose::KeyAgreement]),
        Err(Code::UntrustedCertificate)
    );
    assert_eq!(
        judge(|p| p.not_after = date(start() - Span::seconds(1))),
        Err(Code::CertificateExpired)
    );
    assert_eq!(
        judge(|p| p.not_before = date(start() + Span::seconds(1))),
        Err(Code::CertificateExpired)
    );
    assert_eq!(judge(|p| p.not_after = date(start())), is_john());
    assert_eq!(judge(|p| p.key_usages.clear()), is_john());
    assert_eq!(
        judge(|p| p.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::CodeSigning]),
        is_john()
    );
    let mut unknown = rcgen::CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
    unknown.set_criticality(true);
    assert_eq!(
        admin(
            &authority,
            &john(&ca, |p| p.custom_extensions.push(unknown))
        ),
        Err(Code::UntrustedCertificate)
    );
}

#[test]
fn expiry_is_judged_at_signing_and_a_remembered_path_still_lapses() {
    let tenant = Tenant::new();
    let authority = tenant.authority(&yaml(""));
    let later = start() + Span::days(400);
    let judge = |at, leniency| {
        authority
            .admin(&tenant.john.certificate, at, leniency)
            .err()
            .map(|refusal| refusal.code)
    };
    assert_eq!(judge(start(), Leniency::default()), None);
    assert_eq!(
        judge(later, Leniency::default()),
        Some(Code::CertificateExpired)
    );
    assert_eq!(
        judge(later, REPAIRING),
        Some(Code::CertificateExpired),
        "only a pin outlives its certificate"
    );
    assert_eq!(judge(start(), Leniency::default()), None);
}

#[test]
fn organization_name_and_unit_must_match_the_roster() {
    let tenant = Tenant::new();
    let ca = &tenant.ca;
    let authority = tenant.authority(&yaml(""));
    let judge = |name, unit, o| admin(&authority, &ca.issue(&person_params(name, unit, o), key()));
    assert_eq!(
        judge("John Doe", "sysadmin", "other-corp"),
        Err(Code::WrongOrganization)
    );
    assert_eq!(judge("Mallory", "sysadmin", TENANT), Err(Code::NotOnRoster));
    assert_eq!(judge("John Doe", "founder", TENANT), Err(Code::NotOnRoster));
    assert_eq!(
        judge("John Doe\0.evil", "sysadmin", TENANT),
        Err(Code::NotOnRoster)
    );

    let edited = |edit: fn(&mut CertificateParams)| admin(&authority, &john(ca, edit));
    assert_eq!(
        edited(|p| assert!(p.distinguished_name.remove(DnType::OrganizationName))),
        Err(Code::WrongOrganization)
    );
    assert_eq!(
        edited(|p| repeat(p, 10, "other-corp")),
        Err(Code::WrongOrganization)
    );
    assert_eq!(
        edited(|p| repeat(p, 3, "Marie Schmidt")),
        Err(Code::NotOnRoster)
    );
    let boastful = john(ca, |p| repeat(p, 11, "founder"));
    assert_eq!(identity(&authority, &boastful).unwrap().roles, ["sysadmin"]);

    let renamed = tenant.authority(&yaml("organization: ACME GmbH"));
    assert_eq!(admin(&renamed, &tenant.john), Err(Code::WrongOrganization));
    assert_eq!(
        admin(
            &renamed,
            &ca.issue(&person_params("John Doe", "sysadmin", "Acme GmbH"), key())
        ),
        is_john()
    );
}

#[test]
fn case_normal_form_and_string_type_lock_nobody_out() {
    let ca = Ca::root("CA");
    let spellings = [
        DnValue::from("ANNE LEFÈVRE"),
        DnValue::from("anne lefe\u{300}vre"),
        DnValue::BmpString("Anne Lefèvre".try_into().unwrap()),
        DnValue::UniversalString("Anne Lefèvre".try_into().unwrap()),
    ];
    for name in spellings {
        let mut params = person_params("", "Office-Mgr", "ACME-Corp");
        params.distinguished_name.push(DnType::CommonName, name);
        assert_eq!(
            admin(&trusting(&[&ca]), &ca.issue(&params, key())),
            Ok("Anne Lefèvre".into())
        );
    }
    assert_eq!(
        admin(&trusting(&[&ca]), &ca.admin("Anne Lefevre", "office-mgr")),
        Err(Code::NotOnRoster)
    );
}

#[test]
fn a_pinned_entry_takes_its_key_alone() {
    let tenant = Tenant::new();
    let pat = tenant.ca.admin("Pat", "founder");
    let entry = format!("  - {{admin: Pat, role: founder, key: '{}'}}\n", pat.pin());
    let authority = tenant.authority(&yaml(&entry));
    assert_eq!(admin(&authority, &pat), Ok("Pat".into()));
    assert_eq!(
        admin(&authority, &tenant.ca.admin("Pat", "founder")),
        Err(Code::WrongKey)
    );
    assert_eq!(
        admin(
            &authority,
            &tenant.ca.issue(&john_params(), pat.key.clone())
        ),
        Err(Code::WrongKey)
    );

    let unchained = Person::self_signed(&person_params("Pat", "founder", TENANT), pat.key.clone());
    assert_eq!(
        admin(&authority, &unchained),
        Err(Code::UntrustedCertificate)
    );
    let later = start() + Span::days(400);
    assert!(
        authority
            .admin(&pat.certificate, later, Leniency::default())
            .is_err()
    );
    assert!(authority.admin(&pat.certificate, later, REPAIRING).is_ok());
    assert!(
        authority
            .admin(&unchained.certificate, later, REPAIRING)
            .is_err()
    );

    let flaw = |more: &str| {
        Authority::new(TENANT, tenant.policy(&yaml(more)))
            .err()
            .unwrap()
            .message
    };
    assert!(flaw(&format!("{entry}  - {{admin: PAT, role: sysadmin}}")).contains("pin them all"));
    assert!(flaw("keys: {pinned: true}").contains("asks for pinned keys"));
}

#[test]
fn a_brought_certificate_stands_for_itself_alone() {
    let own = Ca::root("John Doe");
    let pinned = Person::self_signed(&person_params("P. Example", "staff", "elsewhere"), key());
    let unknown = Person::self_signed(&person_params("Mallory", "founder", TENANT), key());
    let usurper = Person::self_signed(&person_params("Pat", "founder", TENANT), key());
    let brought = [
        &own.certificate,
        &pinned.certificate,
        &unknown.certificate,
        &usurper.certificate,
    ];
    let yaml = yaml(&format!(
        "  - {{admin: Pat, role: founder, key: '{}'}}",
        pinned.pin()
    ));
    let authority = Authority::new(
        TENANT,
        testing::policy(&yaml, &[(names::TRUSTED_CERTS, &brought)]).unwrap(),
    )
    .unwrap();
    assert_eq!(
        authority
            .admin(&own.certificate, start(), Leniency::default())
            .unwrap()
            .identity
            .roles,
        ["sysadmin"]
    );
    assert_eq!(admin(&authority, &pinned), Ok("Pat".into()));
    assert_eq!(admin(&authority, &unknown), Err(Code::NotOnRoster));
    assert_eq!(admin(&authority, &usurper), Err(Code::WrongKey));
    assert_eq!(
        admin(&authority, &own.admin("Marie Schmidt", "founder")),
        Err(Code::UntrustedCertificate)
    );
    let late = authority.admin(
        &pinned.certificate,
        start() + Span::days(400),
        Leniency::default(),
    );
    assert_eq!(late.unwrap_err().code, Code::CertificateExpired);
}

#[test]
fn a_pinned_key_needs_no_subject_but_must_not_have_a_wrong_one() {
    let tenant = Tenant::new();
    let pat = tenant.ca.admin("Pat", "founder");
    let entries = ["founder", "sysadmin"]
        .map(|role| format!("  - {{admin: Pat, role: {role}, key: '{}'}}\n", pat.pin()));
    let authority = tenant.authority(&yaml(&entries.concat()));
    let roles = |ca: &Ca, attributes: &[(u64, &str)]| {
        let mut params = person_params("", "", "");
        params.distinguished_name = rcgen::DistinguishedName::new();
        for (attribute, value) in attributes {
            // A name holds each type once, so a second CN goes under the same OID as a custom type.
            match attribute {
                0 => params.distinguished_name.push(DnType::CommonName, *value),
                _ => repeat(&mut params, *attribute, value),
            }
        }
        identity(&authority, &ca.issue(&params, pat.key.clone()))
            .map(|identity| identity.roles.join(" "))
    };
    for sparse in [
        &[(3, "Pat")][..],
        &[(0, "Users"), (3, "Pat")],
        &[(3, "Pat"), (11, "Staff")],
        &[(3, "Pat"), (10, TENANT)],
    ] {
        assert_eq!(
            roles(&tenant.ca, sparse),
            Ok("founder sysadmin".into()),
            "{sparse:?}"
        );
        assert_eq!(
            roles(&Ca::root("Stranger"), sparse),
            Err(Code::UntrustedCertificate)
        );
    }
    assert_eq!(
        roles(&tenant.ca, &[(3, "Pat"), (11, "sysadmin")]),
        Ok("sysadmin".into())
    );
    assert_eq!(
        roles(&tenant.ca, &[(3, "Pat"), (10, "globex")]),
        Err(Code::WrongOrganization)
    );
    assert_eq!(
        roles(&tenant.ca, &[(3, "Pat"), (10, TENANT), (11, "office-mgr")]),
        Err(Code::NotOnRoster)
    );
    assert_eq!(
        roles(&tenant.ca, &[(3, "Mallory"), (10, TENANT)]),
        Err(Code::NotOnRoster)
    );
}

#[test]
fn an_operator_is_under_their_own_ca_and_nobody_on_the_roster() {
    let tenant = Tenant::new();
    let ca = &tenant.operator_ca;
    let pat = tenant.ca.admin("Pat", "founder");
    let authority = tenant.authority(&yaml(&format!(
        "  - {{admin: Pat, role: founder, key: '{}'}}",
        pat.pin()
    )));
    assert_eq!(
        operator(&authority, &tenant.operator),
        Ok("Olga Berg".into())
    );
    assert_eq!(
        operator(&authority, &tenant.ca.operator("Olga Berg")),
        Err(Code::UntrustedCertificate)
    );
    assert_eq!(
        operator(&authority, &ca.admin("Olga Berg", "support")),
        Err(Code::RoleNotAllowed)
    );
    assert_eq!(
        operator(&authority, &ca.operator("john doe")),
        Err(Code::RoleNotAllowed)
    );
    let with_pats_key = ca.issue(
        &person_params("Olga Berg", "operator", "Hosting Ltd"),
        pat.key,
    );
    assert_eq!(
        operator(&authority, &with_pats_key),
        Err(Code::RoleNotAllowed)
    );
    assert_eq!(
        admin(&authority, &tenant.operator),
        Err(Code::UntrustedCertificate)
    );
    assert_eq!(
        admin(&authority, &ca.admin("John Doe", "sysadmin")),
        Err(Code::UntrustedCertificate)
    );

    let listed = format!(
        "operators: [{{name: olga berg, key: '{}'}}, {{name: Omar}}]",
        tenant.operator.pin()
    );
    let authority = tenant.authority(&yaml(&listed));
    assert_eq!(
        operator(&authority, &tenant.operator),
        Ok("Olga Berg".into())
    );
    assert_eq!(
        operator(&authority, &ca.operator("Omar")),
        Ok("Omar".into())
    );
    assert_eq!(
        operator(&authority, &ca.operator("Olga Berg")),
        Err(Code::WrongKey)
    );
    assert_eq!(
        operator(&authority, &ca.operator("Otto")),
        Err(Code::NotOnRoster)
    );
}
