//! `receipt verify`, and the example executor.

mod claiming;

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use time::format_description::well_known::Rfc3339;
use time::{Duration, OffsetDateTime};

use crate::harness::*;

const PURGE: &str = "purge: {sensitivity: high, sigs_required: 2, roles: [founder, sysadmin], \
                     delay: 1s, operator_cosign: true, valid_for: 1h}";

/// A receipt with two approvals and a co-sign.
struct Case {
    tenant: Tenant,
    request: Value,
    receipt: Value,
    log_key: String,
}

/// A text file as other systems save it.
pub fn encodings(text: &str) -> [Vec<u8>; 3] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    [
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
        marked.clone().into_bytes(),
    ]
}

#[track_caller]
fn refused(ran: Ran, why: &str) {
    let ran = ran.exits(1);
    assert!(
        ran.stderr.contains(why) && ran.stdout.is_empty(),
        "{why}: {ran:?}"
    );
}

fn envelope(request: &Value, decision: &str, people: &[&Person]) -> Value {
    let mut statement = request["challenge"].clone();
    statement["decision"] = decision.into();
    let sign =
        |person: &&Person| json!({"sig": base64(person.sign(&signed_bytes(request, decision)))});
    let signatures: Vec<Value> = people.iter().map(sign).collect();
    json!({"payloadType": STATEMENT_TYPE, "payload": base64(canonical(&statement)), "signatures": signatures})
}

impl Case {
    fn new() -> Self {
        let tenant = Tenant::with_operations(&[PURGE]);
        let daemon = tenant.start();
        let request = daemon
            .post(
                "/v1/requests",
                &json!({"operation": "purge", "params": {"disk": "a"}}),
            )
            .expect(201);
        daemon.approve(&request, &tenant.marie).expect(200);
        daemon.approve(&request, &tenant.john).expect(200);
        daemon.cosign(&request, &tenant.operator).expect(200);
        daemon.wait_for_state(&request, "approved");
        let receipt = daemon.claim(&request).expect(200);
        let log_key = daemon.text("/v1/audit/key");
        tenant.write(
            "other.json",
            daemon
                .claim(&daemon.ask_and_approve("open_ticket", &[&tenant.anne]))
                .text,
        );
        drop(daemon);
        Self {
            tenant,
            request,
            receipt,
            log_key,
        }
    }

    fn command(&self, file: &str) -> std::process::Command {
        self.tenant.cli(&[
            "receipt", "verify", file, "--policy", "policies", "--tenant", TENANT,
        ])
    }

    fn verify(&self, receipt: &Value, flags: &[&str]) -> Ran {
        self.tenant.write("receipt.json", receipt.to_string());
        run(self.command("receipt.json").args(flags))
    }

    fn with(&self, pointer: &str, value: Value) -> Value {
        let mut receipt = self.receipt.clone();
        *receipt.pointer_mut(pointer).unwrap() = value;
        receipt
    }

    /// The receipt with the sysadmin's seat signed by `person`.
    fn signed_by(&self, person: &Person) -> Value {
        let mut receipt = self.with(
            "/approval",
            envelope(&self.request, "approve", &[&self.tenant.marie, person]),
        );
        receipt["certificates"][1] = person.certificate.clone().into();
        receipt
    }

    fn time(&self, field: &str) -> OffsetDateTime {
        moment(&self.request["challenge"][field])
    }
}

#[test]
fn a_good_receipt_holds_however_it_arrives() {
    let case = Case::new();
    let said = case
        .verify(&case.receipt, &["--json", "--operation", "purge"])
        .exits(0)
        .json();
    assert_eq!(
        (&said["request"], &said["action"]),
        (&case.request["id"], &case.request["action"])
    );
    let names: Vec<&Value> = said["signers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|signer| &signer["admin"])
        .collect();
    assert_eq!(names, ["Marie Schmidt", "John Doe", "Olga Berg"]);

    let mut body = json!({"type": "request.released", "timestamp": "2027-01-31T09:00:00Z", "data": case.receipt});
    case.verify(&body, &["--log-key", &case.log_key]).exits(0);
    body["action"] = json!({"operation": "purge", "params": {"disk": "b"}});
    refused(case.verify(&body, &[]), "both");
    for bytes in encodings(&format!("{:#}\n", case.receipt)) {
        case.tenant.write("saved.json", bytes);
        run(case
            .command("saved.json")
            .args(["--log-key", &case.log_key]))
        .exits(0);
    }
    // Some runtimes give a child a socket where others give a pipe.
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.write_all(case.receipt.to_string().as_bytes()).unwrap();
    ours.shutdown(std::net::Shutdown::Write).unwrap();
    run(case.command("-").stdin(OwnedFd::from(theirs))).exits(0);
    refused(run(&mut case.command("-")), "not a receipt");
    refused(run(&mut case.command("/dev/zero")), "larger than");
}

#[test]
fn it_holds_from_the_end_of_its_delay_until_it_expires() {
    let case = Case::new();
    let second = Duration::SECOND;
    let at = |time: OffsetDateTime| {
        case.verify(&case.receipt, &["--at", &time.format(&Rfc3339).unwrap()])
    };
    let start = case.time("issued_at") + second;
    let end = case.time("expires_at") + second + Duration::HOUR;
    refused(at(start - second), "not good before");
    at(start).exits(0);
    at(end).exits(0);
    refused(at(end + second), "was good until");
    case.verify(&case.receipt, &["--at", "2027-01-31", "--once", "used"])
        .exits(2);
}

#[test]
fn an_altered_receipt_is_refused() {
    let case = Case::new();
    let Tenant {
        marie,
        john,
        operator,
        ..
    } = &case.tenant;
    let signed = |decision, people: &[&Person]| envelope(&case.request, decision, people);
    let resigned = |field: &str, value: &str| {
        let mut request = case.request.clone();
        request["challenge"][field] = value.into();
        envelope(&request, "approve", &[marie, john])
    };
    for (pointer, value, why) in [
        (
            "/action/operation",
            json!("open_ticket"),
            "not the one that was signed",
        ),
        (
            "/action/params/disk",
            json!("b"),
            "not the one that was signed",
        ),
        (
            "/action/reason",
            json!("harmless"),
            "not the one that was signed",
        ),
        (
            "/approval",
            resigned("tenant", "globex"),
            "for the tenant `globex`",
        ),
        (
            "/approval",
            resigned("expires_at", "2999-01-01T00:00:00Z"),
            "another window",
        ),
        (
            "/approval",
            resigned("nonce", "another"),
            "lacks an operator's co-sign",
        ),
        (
            "/approval",
            signed("approve", &[marie]),
            "lacks the signature of a sysadmin",
        ),
        (
            "/approval",
            signed("approve", &[marie, marie]),
            "counts only once",
        ),
        (
            "/approval",
            signed("approve", &[marie, operator]),
            "lacks the signature",
        ),
        (
            "/approval",
            signed("cancel", &[marie, john]),
            "`approve` statement",
        ),
        (
            "/approval",
            signed("cosign", &[marie, john]),
            "`approve` statement",
        ),
        (
            "/approval/signatures",
            signed("cancel", &[marie, john])["signatures"].clone(),
            "verifies under none",
        ),
        (
            "/approval/payloadType",
            json!(SIGN_IN_TYPE),
            "`approve` statement",
        ),
        ("/certificates", json!([]), "verifies under none"),
        ("/cosign", Value::Null, "lacks an operator's co-sign"),
        (
            "/cosign",
            signed("cosign", &[john]),
            "lacks an operator's co-sign",
        ),
        (
            "/cosign",
            signed("cancel", &[operator]),
            "`cosign` statement",
        ),
    ] {
        refused(case.verify(&case.with(pointer, value), &[]), why);
    }
    refused(
        case.verify(&case.receipt, &["--operation", "remote_wipe"]),
        "is for `purge`",
    );
}

#[test]
fn a_certificate_must_have_been_in_date_within_the_window() {
    let case = Case::new();
    let minute = Duration::MINUTE;
    let start = case.time("issued_at");
    let end = case.time("expires_at");
    for (dates, holds) in [
        ((start - minute * 9, start - minute), false),
        ((start - minute, start + minute), true),
        ((start + minute, start + minute * 2), true),
        ((end + minute, end + minute * 60), false),
    ] {
        let mut params = leaf("John Doe", "sysadmin", TENANT);
        (params.not_before, params.not_after) = dates;
        let receipt = case.signed_by(&case.tenant.issue(&case.tenant.admin_ca, params));
        let ran = case.verify(
            &receipt,
            &[
                "--at",
                &(end + Duration::minutes(30)).format(&Rfc3339).unwrap(),
            ],
        );
        if holds {
            drop(ran.exits(0))
        } else {
            refused(ran, "the certificate")
        }
    }
}

#[test]
fn the_given_folder_judges_it() {
    let case = Case::new();
    let tenant = &case.tenant;
    let yaml = case.tenant.read("policies/authorization.yaml");
    tenant.set_policy(&yaml.replace("Anne Lefèvre", "Eve Adams"));
    case.verify(&case.receipt, &[]).exits(0);
    for (old, new, why) in [
        ("John Doe", "Eve Adams", "not on the roster"),
        ("delay: 1s", "delay: 1d", "not good before"),
        ("delay: 1s", "delay: 1s, window: 1m", "another window"),
        (
            "delay: 1s",
            "delay: 1s, params: [device]",
            "takes no parameter",
        ),
        ("purge:", "erase:", "no operation"),
    ] {
        tenant.set_policy(&yaml.replace(old, new));
        refused(case.verify(&case.receipt, &[]), why);
    }
    tenant.set_policy(&yaml);
    tenant.write("policies/admin-ca.pem", Ca::root("Another").pem());
    refused(case.verify(&case.receipt, &[]), "not trusted");
}

#[test]
fn the_log_key_asks_for_proof_of_this_claim() {
    let case = Case::new();
    case.tenant.write("log.vkey", &case.log_key);
    let flags = ["--log-key", "log.vkey"];
    case.verify(&case.receipt, &flags).exits(0);
    let other: Value = serde_json::from_str(&case.tenant.read("other.json")).unwrap();
    for (pointer, value, why) in [
        ("/log", Value::Null, "missing"),
        (
            "/log",
            other["log"].clone(),
            "not the claim of this request",
        ),
        ("/log/proof/0", base64([0; 32]).into(), "not in the tree"),
    ] {
        let receipt = case.with(pointer, value);
        case.verify(&receipt, &[]).exits(0);
        refused(case.verify(&receipt, &flags), why);
    }
    refused(
        case.verify(
            &case.receipt,
            &["--log-key", &Tenant::new().start().text("/v1/audit/key")],
        ),
        "has not signed",
    );
}

#[test]
fn once_lets_one_use_through_whatever_the_signatures_look_like() {
    let case = Case::new();
    refused(
        case.verify(&case.receipt, &["--once", "used", "--operation", "other"]),
        "is for `purge`",
    );
    let codes = race(8, |index| {
        // ECDSA gives other bytes each time.
        let name = format!("{index}.json");
        let people = [&case.tenant.john, &case.tenant.marie];
        case.tenant.write(
            &name,
            case.with("/approval", envelope(&case.request, "approve", &people))
                .to_string(),
        );
        run(case.command(&name).args(["--once", "used"])).code
    });
    assert_eq!(
        [0, 1].map(|wanted| codes.iter().filter(|code| **code == Some(wanted)).count()),
        [1, 7]
    );
    refused(
        case.verify(&case.receipt, &["--once", "used"]),
        "used here before",
    );
    run(case.command("other.json").args(["--once", "used"])).exits(0);
}

#[test]
fn the_example_executor_applies_only_what_its_own_policy_allows() {
    let executor =
        std::path::Path::new(env!("CARGO_BIN_EXE_countersign")).with_file_name("examples/executor");
    // `cargo test` builds the examples unless it is told which tests to run.
    if !executor.exists() {
        run(std::process::Command::new(env!("CARGO")).args([
            "build",
            "--offline",
            "--example",
            "executor",
        ]))
        .exits(0);
    }
    let tenant = Tenant::new();
    tenant.write("own/admin-ca.pem", tenant.read("policies/admin-ca.pem"));
    tenant.write(
        "own/operator-ca.pem",
        tenant.read("policies/operator-ca.pem"),
    );
    tenant.write(
        "own/authorization.yaml",
        format!("{OPERATIONS}{ROSTER}").replace("John Doe", "Eve Adams"),
    );
    tenant.configure(&format!(
        "actions: {{remote_wipe: {{command: [{executor:?}, {TENANT}, own, used, log.vkey]}}}}\n"
    ));
    let daemon = tenant.start();
    tenant.write("log.vkey", daemon.text("/v1/audit/key"));
    for (person, outcome) in [(&tenant.marie, "applied"), (&tenant.john, "failed")] {
        let action = json!({"operation": "remote_wipe", "params": {"device": "LT-42"}});
        let request = daemon
            .approve(&daemon.post("/v1/requests", &action).expect(201), person)
            .expect(200);
        let detail = daemon.wait_for_state(&request, outcome)["detail"].to_string();
        assert_eq!(
            detail.contains("not on the roster"),
            outcome == "failed",
            "{detail}"
        );
        assert_eq!(tenant.path("used").read_dir().unwrap().count(), 1);
    }
}
