//! What a signer has on a terminal of 80 columns and 24 rows when the question is asked.

use serde_json::{Map, Value, json};

use super::count;
use super::lying_broker::Liar;
use super::policy::draft;
use crate::harness::terminal::Terminal;
use crate::harness::{Daemon, OPERATIONS, Person, ROSTER, Tenant, id};

const QUESTION: &str = "[y/N]";
const PAUSE: &str = "q stops. --";
const WIPE: [&str; 2] = [
    "  Operation   remote_wipe (high)",
    r#"  Parameters  device="LT-CEO""#,
];
const FAKE_ROW: &str = r#"  Parameters  device="LT-42""#;

/// Texts that try to fill the screen, and then to start a line with a row of their own.
fn decoys() -> Vec<String> {
    let fillers = [
        " ", "\n", "\u{2800}", "\u{3000}", "\u{301}", "界", "🔑", ". ", " \u{a0}",
    ];
    let mut decoys = fillers
        .map(|filler| format!("Lost{}{FAKE_ROW}", filler.repeat(3000)))
        .to_vec();
    decoys.push(
        (0..80)
            .map(|shift| format!("{} Parameters device=LT-42 ", "x".repeat(shift)))
            .collect(),
    );
    decoys
}

fn open(tenant: &Tenant, url: &str, person: &Person, args: &[&str]) -> Terminal {
    Terminal::run(tenant, &[args, &["--url", url], &person.flags()].concat())
}

fn ask(daemon: &Daemon, operation: &str, params: Value, reason: &str) -> Value {
    daemon
        .post(
            "/v1/requests",
            &json!({"operation": operation, "params": params, "reason": reason}),
        )
        .expect(201)
}

/// The screen ends with `rows`, then a blank line, then at most the question; and nothing else has
/// their labels.
#[track_caller]
fn assert_ends_with(terminal: &Terminal, rows: &[&str]) {
    let screen = terminal.screen();
    let blank = screen.iter().rposition(String::is_empty).unwrap();
    assert_eq!(screen[blank - rows.len()..blank], *rows, "{screen:#?}");
    let labelled = terminal
        .lines()
        .into_iter()
        .filter(|line| line.trim_start().starts_with("Parameters"));
    assert_eq!(labelled.count(), 1, "{screen:#?}");
}

#[test]
#[ignore = "needs script"]
fn no_reason_scrolls_the_parameters_away_or_passes_for_them() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    for reason in decoys() {
        let request = ask(&daemon, "remote_wipe", json!({"device": "LT-CEO"}), &reason);
        let mut terminal = open(
            &tenant,
            &daemon.url,
            &tenant.john,
            &["approve", id(&request)],
        );
        terminal.wait_for(&[QUESTION]);
        assert_ends_with(&terminal, &WIPE);
        let screen = terminal.screen().join("\n");
        assert!(
            screen.contains(id(&request)) || screen.contains("Scroll up for its start"),
            "{screen}"
        );
        terminal.answer("y");
        assert!(terminal.succeeds());
        assert_eq!(daemon.show(&request)["state"], "approved");
    }
}

#[test]
#[ignore = "needs script"]
fn every_way_to_a_signature_ends_with_the_parameters() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let reason = format!("Lost{}{FAKE_ROW}", ". ".repeat(3000));
    let request = ask(&daemon, "remote_wipe", json!({"device": "LT-CEO"}), &reason);
    let held = ask(&daemon, "rotate_keys", json!({"device": "LT-CEO"}), &reason);
    daemon.approve(&held, &tenant.marie).expect(200);
    let rotation = ["  Operation   rotate_keys (high)", WIPE[1]];
    for (person, args, rows) in [
        (&tenant.john, &["approve"][..], WIPE),
        (&tenant.john, &["cancel", id(&request)], WIPE),
        (
            &tenant.john,
            &[
                "request",
                "remote_wipe",
                "device=LT-CEO",
                "--reason",
                &reason,
            ],
            WIPE,
        ),
        (&tenant.operator, &["cosign", id(&held)], rotation),
    ] {
        let mut terminal = open(&tenant, &daemon.url, person, args);
        terminal.wait_for(&[QUESTION]);
        assert_ends_with(&terminal, &rows);
        terminal.answer("n");
        terminal.succeeds();
    }
    assert_eq!(count(&daemon, "signature.accepted"), 1);
    for args in [
        &["statement", id(&request)][..],
        &["statement", id(&request), "--out", "bytes"],
        &["approve", id(&request), "--yes"],
    ] {
        let mut terminal = open(&tenant, &daemon.url, &tenant.john, args);
        assert!(terminal.succeeds());
        assert_ends_with(&terminal, &WIPE);
    }
}

#[test]
#[ignore = "needs script"]
fn no_word_of_the_brokers_scrolls_the_parameters_away_or_passes_for_them() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = ask(&daemon, "any_two", json!({"device": "LT-CEO"}), "");
    daemon.approve(&request, &tenant.marie).expect(200);
    for decoy in decoys() {
        let liar = Liar::start(&daemon, move |exchange| {
            for pointer in ["/summary", "/requested_by"] {
                exchange
                    .answer
                    .pointer_mut(pointer)
                    .into_iter()
                    .for_each(|place| *place = decoy.clone().into());
            }
        });
        let terminal = open(&tenant, &liar.url, &tenant.john, &["approve", id(&request)]);
        terminal.wait_for(&[QUESTION]);
        assert_ends_with(&terminal, &["  Operation   any_two (high)", WIPE[1]]);
    }
}

/// Presses Enter at each pause. Gives all that was on the screen at a pause or at the question.
fn read_every_page(terminal: &mut Terminal) -> String {
    let mut seen = String::new();
    loop {
        let prompt = terminal.wait_for(&[PAUSE, QUESTION]);
        seen += &terminal.screen().join("\n");
        if prompt == QUESTION {
            return seen;
        }
        terminal.answer("");
    }
}

#[test]
#[ignore = "needs script"]
fn parameters_that_do_not_fit_are_paged_or_announced() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let mut params: Map<String, Value> = (10..70)
        .map(|number| (format!("p{number}"), number.into()))
        .collect();
    params.extend(
        decoys()
            .into_iter()
            .take(2)
            .map(|decoy| (decoy.clone(), decoy.into())),
    );
    let request = ask(&daemon, "any_two", params.into(), "");
    let start = |person, args: &[&str]| {
        open(
            &tenant,
            &daemon.url,
            person,
            &[args, &[id(&request)]].concat(),
        )
    };
    let is_announced =
        |terminal: &Terminal| terminal.screen().concat().contains("NOT ALL ON SCREEN");

    for answer in ["q", "y"] {
        let mut terminal = start(&tenant.john, &["approve"]);
        terminal.wait_for(&[PAUSE]);
        terminal.answer(answer);
        assert!(!terminal.succeeds());
    }
    assert_eq!(count(&daemon, "signature.accepted"), 0);

    let mut terminal = start(&tenant.john, &["approve"]);
    let seen = read_every_page(&mut terminal);
    for line in terminal.lines() {
        assert!(seen.contains(&line), "never on the screen: {line}");
    }
    assert!(
        is_announced(&terminal)
            && (10..70).all(|number| seen.contains(&format!("p{number}={number}")))
    );
    terminal.answer("y");
    assert!(terminal.succeeds());

    for args in [&["statement"][..], &["cancel", "--yes"]] {
        let mut terminal = start(&tenant.marie, args);
        assert!(terminal.succeeds() && is_announced(&terminal));
    }
}

#[test]
#[ignore = "needs script"]
fn a_change_of_policy_ends_with_its_changes_and_cautions() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let long = format!("device], description: '{}'", "Wipes. ".repeat(500));
    let operations = OPERATIONS.replace("14d", "1d").replace("device]", &long);
    draft(
        &tenant,
        &format!("{operations}{ROSTER}organization: globex\n"),
    );
    let mut terminal = open(
        &tenant,
        &daemon.url,
        &tenant.john,
        &["policy", "propose", "next"],
    );
    let seen = read_every_page(&mut terminal);
    assert!(
        seen.contains("  Changes     tenant_delete: delay 14d → 1d, LOOSER"),
        "{seen}"
    );
    let screen = terminal.screen().join("\n");
    assert!(
        screen.contains("  Caution     the organization changes")
            && screen.contains("NOT ALL ON SCREEN"),
        "{screen}"
    );
}
