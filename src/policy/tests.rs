use super::*;
use crate::protocol::yaml::FileError;
use crate::protocol::{Span, limits};
use crate::testing::{self, Ca, ROSTER};

fn parse(yaml: &str) -> Result<Policy, FileError> {
    testing::policy(yaml, &[])
}

fn with_rule(keys: &str) -> String {
    format!("operations:\n  wipe: {{sensitivity: high, {keys}}}{ROSTER}")
}

fn rule(keys: &str) -> Rule {
    parse(&with_rule(&format!("sigs_required: 1, role: any, {keys}")))
        .unwrap()
        .operations["wipe"]
        .clone()
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}

#[test]
fn defaults_are_filled_in() {
    let timing = |rule: Rule| (rule.window, rule.delay, rule.cancellable, rule.valid_for);
    assert_eq!(
        timing(rule("")),
        (Span::minutes(5), Span::ZERO, false, Span::hours(24))
    );
    assert_eq!(
        timing(rule("delay: 2h")),
        (Span::minutes(5), Span::hours(2), true, Span::days(7))
    );
    assert!(!rule("delay: 2h, cancellable: false").cancellable);
    assert_eq!((rule("").operator_cosign, rule("").params), (false, None));
    let policy = parse(&with_rule("sigs_required: 1, role: any")).unwrap();
    assert_eq!(policy.ranks, words("founder sysadmin office-mgr"));
    assert_eq!(
        (policy.organization, policy.keys),
        (None, KeyRules::default())
    );
}

#[test]
fn a_cancellable_window_is_a_delay() {
    assert_eq!(
        rule("window: 14d, cancellable: true"),
        rule("window: 5m, delay: 14 days")
    );
    for (keys, delay) in [
        ("", Span::ZERO),
        ("cancellable: false", Span::ZERO),
        ("cancellable: true, delay: 1h", Span::hours(1)),
    ] {
        let rule = rule(&format!("window: 14d, {keys}"));
        assert_eq!((rule.window, rule.delay), (Span::days(14), delay), "{keys}");
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs the sample policy in ../shared")]
fn shared_data_the_customers_file_loads_as_it_is() {
    let policy =
        parse(&String::from_utf8(testing::shared_data("../inputs/authorization.yaml")).unwrap())
            .unwrap();
    let terms = |operation| {
        policy
            .rule(operation)
            .unwrap()
            .terms()
            .describe(&policy.ranks)
    };
    assert_eq!((policy.operations.len(), policy.roster.len()), (5, 3));
    assert_eq!(terms("open_ticket"), "any admin within 5m");
    assert_eq!(terms("remote_wipe"), "a sysadmin or higher within 5m");
    assert_eq!(terms("add_admin"), "a founder and a sysadmin within 5m");
    assert_eq!(
        terms("tenant_delete"),
        "a founder and a sysadmin within 5m, then a cancellable delay of 14d, then an operator's \
         co-sign"
    );
}

const SMALL: &str = "\
operations:
  wipe:
    sensitivity: high
    sigs_required: 2
    roles: [founder, sysadmin]
    delay: 90m
    params: [device, why]
roster:
  - admin: Zoé
    role: founder
    serial: 12345678
  - admin: John
    role: sysadmin
";

/// Signed statements name this digest, so no release may change it.
#[test]
fn the_normal_form_and_its_digest_are_frozen() {
    let frozen = concat!(
        r#"{"admin_ca":[],"attestation_ca":[],"attestations":[],"#,
        r#""keys":{"attested":false,"fips":false,"pin":false,"pinned":false,"touch":false},"#,
        r#""operations":{"wipe":{"cancellable":true,"delay":"1h30m","description":"","operator_cosign":false,"#,
        r#""params":["device","why"],"roles":["founder","sysadmin"],"sensitivity":"high","sigs_required":2,"#,
        r#""valid_for":"7d","window":"5m"}},"operator_ca":[],"operators":[],"organization":null,"#,
        r#""ranks":["founder","sysadmin","office-mgr"],"#,
        r#""roster":[{"admin":"John","alias":null,"key":null,"role":"sysadmin","serial":null},"#,
        r#"{"admin":"Zoé","alias":null,"key":null,"role":"founder","serial":12345678}],"trusted_certs":[],"v":1}"#,
    );
    let policy = parse(SMALL).unwrap();
    assert_eq!(String::from_utf8(json::canonical(&policy)).unwrap(), frozen);
    assert_eq!(
        policy.digest().to_string(),
        "sha256:308084078c8939320d5ddacdd9bcd38c5a98d9d1bba6aeb1b22998cf967aceba"
    );
    assert_eq!(json::parse::<Policy>(frozen.as_bytes()).unwrap(), policy);
}

#[test]
fn spelling_does_not_move_the_digest() {
    let respelt = "# reviewed\nroster: [{role: SysAdmin, admin: 'John'}, {serial: 12345678, role: \
                   founder, admin: Zoe\u{301}}]
ranks: [founder, sysadmin, office-mgr]
keys: {pinned: false}
operations:
  wipe: {params: [why, device], roles: [sysadmin, founder], window: 300s, delay: 1 hour 30 min, # \
                   on purpose
         valid_for: 1w, cancellable: true, sigs_required: 2, sensitivity: High}\n";
    let windows = format!("\u{feff}{}", SMALL.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [respelt.into(), windows.into_bytes(), utf16] {
        assert_eq!(
            source::parse(&bytes).unwrap().digest(),
            parse(SMALL).unwrap().digest()
        );
    }

    let a = Ca::root("A").certificate;
    let b = Ca::root("B").certificate;
    let digest = |content: Vec<u8>| {
        let mut files = PolicyFiles::default();
        files.insert(AUTHORIZATION, SMALL.into()).unwrap();
        files.insert(names::ADMIN_CA, content).unwrap();
        files.parse().unwrap().digest()
    };
    let pem = format!(
        "subject=B\r\n{}{}{}the end",
        b.to_pem().replace('\n', "\r\n"),
        a.to_pem(),
        b.to_pem()
    );
    assert_eq!(digest(pem.into()), digest([&a.der[..], &b.der].concat()));
    assert_eq!(
        digest(b"# none yet\n".into()),
        parse(SMALL).unwrap().digest()
    );
}

#[test]
fn meaning_moves_the_digest() {
    let edits = [
        ("high", "low"),
        ("required: 2", "required: 1"),
        ("90m", "91m"),
        ("delay: 90m", "delay: 90m\n    window: 6m"),
        ("delay: 90m", "delay: 90m\n    valid_for: 6m"),
        ("delay: 90m", "delay: 90m\n    cancellable: false"),
        ("delay: 90m", "delay: 90m\n    operator_cosign: true"),
        (", why", ""),
        ("John", "Jon"),
        ("678", "679"),
        ("roster:", "organization: other\nroster:"),
        ("roster:", "ranks: [sysadmin, founder, office-mgr]\nroster:"),
        ("roster:", "operators: [{name: Olga}]\nroster:"),
        ("roster:", "keys: {pinned: true}\nroster:"),
    ];
    let ca = Ca::root("A").certificate;
    let edited = edits
        .iter()
        .map(|(from, to)| parse(&SMALL.replace(from, to)));
    let trusting = names::ALL[1..]
        .iter()
        .map(|name| testing::policy(SMALL, &[(name, &[&ca])]));
    let mut seen = std::collections::HashSet::new();
    for policy in edited
        .chain(trusting)
        .chain([parse(SMALL)])
        .map(Result::unwrap)
    {
        assert!(seen.insert(policy.digest()), "{policy:?}");
    }
}

#[test]
fn errors_say_where_and_what() {
    let cases = [
        (
            "delay: 90m",
            "operator_cosing: true",
            (6, 5),
            "did you mean `operator_cosign`?",
        ),
        ("roster:", "rooster:", (8, 1), "did you mean `roster`?"),
        ("serial:", "serail:", (11, 5), "did you mean `serial`?"),
        (
            "roster:",
            "keys: {pined: true}\nroster:",
            (8, 8),
            "did you mean `pinned`?",
        ),
        (
            "delay: 90m",
            "sigs_required: 1",
            (6, 5),
            "`sigs_required` is repeated",
        ),
        (
            "roster:",
            "  wipe: {sensitivity: low, sigs_required: 1, role: any}\nroster:",
            (8, 3),
            "`wipe` is repeated",
        ),
        (
            "roster:",
            "  WIPE: {sensitivity: low, sigs_required: 1, role: any}\nroster:",
            (2, 3),
            "only in letter case",
        ),
        ("required: 2", "required: -1", (4, 20), "a whole number"),
        ("required: 2", "required: 1.5", (4, 20), "a whole number"),
        (
            "required: 2",
            "required: 3",
            (2, 3),
            "cannot meet its quorum",
        ),
        (
            "required: 2",
            "required: 4000000000",
            (2, 3),
            "more than 64",
        ),
        (
            "high",
            "hihg",
            (3, 18),
            "not one of low, medium, high, critical",
        ),
        ("90m", "90", (6, 12), "has no unit"),
        ("delay: 90m", "delay:", (6, 10), "has no value"),
        (
            "delay: 90m",
            "operator_cosign: null",
            (6, 22),
            "has no value",
        ),
        (
            "delay: 90m",
            "operator_cosign: maybe",
            (6, 22),
            "true or false",
        ),
        ("delay: 90m", "window: 0s", (2, 3), "longer than 0s"),
        ("delay: 90m", "role: any", (2, 3), "both `role` and `roles`"),
        ("    roles: [founder, sysadmin]\n", "", (2, 3), "who signs"),
        ("[founder, sysadmin]", "[]", (2, 3), "`roles` is empty"),
        (
            "[founder, sysadmin]",
            "[founder, sysadmn]",
            (2, 3),
            "did you mean `sysadmin`?",
        ),
        (
            "[founder, sysadmin]",
            "[founder, operator]",
            (2, 3),
            "fills no seat",
        ),
        ("why]", "device]", (2, 3), "repeats a name"),
        (
            "wipe:",
            "Change-Policy:",
            (2, 3),
            "write it as `change_policy`",
        ),
        ("wipe:", "recover_policy:", (2, 3), "recovery needs"),
        (
            "role: sysadmin",
            "role: Operator",
            (12, 5),
            "no roster role",
        ),
        (
            "admin: John",
            "admin: ZOÉ",
            (2, 3),
            "cannot meet its quorum",
        ),
        (
            "admin: John",
            "admin: Jo\u{202e}hn",
            (12, 12),
            "invisible character",
        ),
        (
            "role: sysadmin",
            "role: sysadmin\n    serial: 12345678",
            (9, 5),
            "the same serial",
        ),
        (
            "serial: 12345678",
            "key: sha256:12",
            (11, 10),
            "64 hex digits",
        ),
        ("serial: 12345678", "key:", (11, 8), "has no value"),
        (
            "roster:",
            "ranks: [founder, Founder]\nroster:",
            (8, 18),
            "twice",
        ),
        (
            "roster:",
            "operators: []\nroster:",
            (8, 12),
            "`operators` is empty",
        ),
        (
            "roster:",
            "operators: [{name: JOHN}]\nroster:",
            (8, 13),
            "nobody can be both",
        ),
    ];
    let wrong = cases.iter().filter_map(|(from, to, place, message)| {
        match parse(&SMALL.replace(from, to)) {
            Err(error) if error.place == Some(*place) && error.message.contains(message) => None,
            other => Some(format!("{to:?}: {:?}", other.err())),
        }
    });
    assert_eq!(wrong.collect::<Vec<_>>(), [""; 0]);
    assert_eq!(
        parse(&SMALL.replace("delay", "dealy"))
            .unwrap_err()
            .to_string(),
        "authorization.yaml: line 6, column 5: unknown key `dealy`; did you mean `delay`?"
    );
}

#[test]
fn a_file_that_is_no_one_policy_is_refused() {
    let no_operations = format!("operations: {{}}{ROSTER}");
    let blank_pin_rule = format!("{SMALL}keys:\n  pinned:\n");
    for yaml in [
        "",
        "# nothing",
        "[]",
        "a: [",
        &no_operations,
        &blank_pin_rule,
        &format!("{SMALL}---\n{SMALL}"),
    ] {
        assert!(parse(yaml).is_err(), "{yaml}");
    }
}

#[test]
fn a_number_with_a_leading_zero_is_never_octal() {
    let error = parse(&SMALL.replace("12345678", "01234567")).unwrap_err();
    assert!(error.message.contains("whole number"), "{error}");
}

#[test]
fn a_threshold_of_zero_or_none_lets_nothing_through() {
    for keys in ["sigs_required: 0, role: any", "role: any"] {
        assert!(
            parse(&with_rule(keys))
                .unwrap_err()
                .message
                .contains("`sigs_required`"),
            "{keys}"
        );
    }
    assert!(parse(&with_rule("sigs_required: , role: any")).is_err());

    let mut stored = parse(SMALL).unwrap();
    stored
        .operations
        .get_mut("wipe")
        .unwrap()
        .quorum
        .sigs_required = 0;
    assert!(stored.validate().is_err());
    let terms = stored.operations["wipe"].terms();
    assert!(!terms.is_met(&stored.ranks, &[]));
    assert!(
        !Terms {
            quorums: Vec::new(),
            ..terms
        }
        .is_met(&stored.ranks, &[])
    );
}

#[test]
fn one_key_under_two_names_is_refused() {
    let pinned = format!("\n    key: {}\n    role:", Digest([7; 32]));
    assert!(
        parse(&SMALL.replace("\n    role:", &pinned))
            .unwrap_err()
            .message
            .contains("the same key")
    );
}

#[test]
fn aliases_work_but_cannot_explode() {
    let repeated = |copies: usize| {
        let params: Vec<String> = (0..2000).map(|n| format!("p{n}")).collect();
        let first = format!(
            "  a: &a {{sensitivity: low, sigs_required: 1, role: any, params: [{}]}}",
            params.join(",")
        );
        let copies: String = (0..copies).map(|n| format!("\n  b{n}: *a")).collect();
        parse(&format!("operations:\n{first}{copies}{ROSTER}"))
    };
    assert_eq!(repeated(2).unwrap().operations.len(), 3);
    let error = repeated(5000).unwrap_err();
    assert!(error.message.contains("aliases"), "{error}");

    let merges = (1..40)
        .map(|n| format!("\n  a{n}: &a{n} {{<<: [*a{0}, *a{0}, *a{0}]}}", n - 1))
        .collect::<String>();
    let nested = format!(
        "operations:\n  a0: &a0 {{sensitivity: low, sigs_required: 1, role: any}}{merges}{ROSTER}"
    );
    let error = parse(&nested).unwrap_err();
    assert!(error.message.contains("aliases"), "{error}");
}

#[test]
fn a_folder_holds_only_known_and_whole_files() {
    let mut files = PolicyFiles::default();
    assert!(files.parse().unwrap_err().message.contains("missing"));
    assert!(
        files
            .insert("admin_ca.pem", Vec::new())
            .unwrap_err()
            .message
            .contains("did you mean `admin-ca.pem`")
    );
    assert!(
        files
            .insert(AUTHORIZATION, vec![b' '; limits::POLICY_FILE_BYTES + 1])
            .is_err()
    );
    files.insert(AUTHORIZATION, SMALL.into()).unwrap();
    files
        .insert(
            names::ADMIN_CA,
            Ca::root("A").certificate.to_pem()[..200].into(),
        )
        .unwrap();
    assert_eq!(files.parse().unwrap_err().file, names::ADMIN_CA);
}

/// Tries every way to give `left` people a seat each. `seats` says which roles each seat takes.
fn can_seat(left: usize, seats: &[Vec<String>], people: &[Vec<String>]) -> bool {
    let Some((seat, others)) = seats.split_first().filter(|_| left > 0) else {
        return left == 0;
    };
    can_seat(left, others, people)
        || (0..people.len()).any(|index| {
            let mut rest = people.to_vec();
            let roles = rest.remove(index);
            seat.iter()
                .any(|role| role == "any" || roles.contains(role))
                && can_seat(left - 1, others, &rest)
        })
}

#[test]
fn quorums_agree_with_brute_force() {
    let ranks = words("a b c");
    let pool = words("a b c unranked any");
    let mut random = fastrand::Rng::with_seed(1);
    let mut met = 0;
    for _ in 0..3000 {
        let sigs_required = random.usize(1..=4);
        let listed: Vec<String> = (0..random.usize(1..=4))
            .map(|_| pool[random.usize(..5)].clone())
            .collect();
        let (who, seats) = if random.u8(..4) == 0 {
            let or_higher = words(match listed[0].as_str() {
                "b" => "a b",
                "c" => "a b c",
                alone => alone,
            });
            (Who::Role(listed[0].clone()), vec![or_higher; sigs_required])
        } else {
            let mut seats: Vec<Vec<String>> = listed.iter().map(|role| words(role)).collect();
            seats.extend((listed.len()..sigs_required).map(|_| listed.clone()));
            (Who::Roles(listed), seats)
        };
        let people: Vec<Vec<String>> = (0..random.usize(..=5))
            .map(|_| {
                (0..random.usize(1..=2))
                    .map(|_| pool[random.usize(..4)].clone())
                    .collect()
            })
            .collect();
        let quorum = Quorum { sigs_required, who };
        let held = people.iter().map(Vec::as_slice).collect::<Vec<_>>();
        let seated = (0..=sigs_required)
            .rev()
            .find(|count| can_seat(*count, &seats, &people))
            .unwrap();
        assert_eq!(
            quorum.missing(&ranks, &held),
            sigs_required - seated,
            "{quorum:?} {people:?}"
        );
        assert_eq!(quorum.is_met(&ranks, &held), seated == sigs_required);
        assert_eq!(
            quorum.describe_missing(&ranks, &held).is_none(),
            seated == sigs_required
        );
        met += usize::from(seated == sigs_required);
    }
    assert!((600..2400).contains(&met), "{met} were met");
}
