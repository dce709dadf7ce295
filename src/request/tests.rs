use serde_json::{Value, json};

use super::*;
use crate::judge::Removals;
use crate::protocol::Decision::{self, Approve, Cancel, Cosign};
use crate::protocol::wire::Outcome;
use crate::protocol::{Code, Span};
use crate::testing::{
    self, Person, ROSTER, TENANT, Tenant, action, actor, opening, person_params, start,
};

mod model;

const OPERATIONS: &str = "operations:
  wipe: {sensitivity: high, sigs_required: 1, role: sysadmin, params: [device]}
  pair: {sensitivity: high, sigs_required: 2, role: any}
  add_admin: {sensitivity: critical, sigs_required: 2, roles: [founder, sysadmin]}
  move: {sensitivity: high, sigs_required: 1, role: sysadmin, delay: 1h}
  rotate: {sensitivity: high, sigs_required: 1, role: founder, operator_cosign: true}
  tenant_delete:
    {sensitivity: critical, sigs_required: 2, roles: [founder, sysadmin], window: 14d, \
                          cancellable: true,
     operator_cosign: true}";

/// One request, with the policy and the clock around it.
#[derive(Clone)]
struct Run {
    request: Request,
    authority: Authority,
    now: Timestamp,
}

impl Run {
    fn new(tenant: &Tenant, operation: &str) -> Self {
        Self::under(
            tenant.authority(&format!("{OPERATIONS}{ROSTER}")),
            operation,
        )
    }

    fn under(authority: Authority, operation: &str) -> Self {
        Self {
            request: testing::open(operation, &authority),
            authority,
            now: start(),
        }
    }

    /// A `tenant_delete` at the start of its delay.
    fn scheduled(tenant: &Tenant) -> Self {
        let mut run = Self::new(tenant, "tenant_delete");
        assert_eq!(run.sign(&tenant.john, Approve), Ok(State::Collecting));
        assert_eq!(run.sign(&tenant.marie, Approve), Ok(State::Scheduled));
        run
    }

    fn apply(&mut self, event: Event) -> Result<State, Code> {
        let step = self
            .request
            .apply(event, &self.authority, &Removals::default(), self.now);
        let changed = json!(step.next) != json!(self.request);
        assert!(
            !changed || !step.to_log.is_empty(),
            "a change went unlogged"
        );
        self.request = step.next;
        step.refusal
            .map_or(Ok(self.request.state()), |refusal| Err(refusal.code))
    }

    fn sign(&mut self, person: &Person, decision: Decision) -> Result<State, Code> {
        self.apply(person.vote(&self.request, decision))
    }

    fn claim_as(&mut self, name: &str, key: Option<&str>) -> Result<State, Code> {
        self.apply(Event::Claim {
            by: actor(name),
            idempotency_key: key.map(String::from),
        })
    }

    fn claim(&mut self) -> Result<State, Code> {
        self.claim_as("portal", None)
    }

    fn report(&mut self, name: &str, outcome: Outcome) -> Result<State, Code> {
        self.apply(Event::Report {
            by: actor(name),
            certificate: None,
            outcome,
            detail: "done".into(),
        })
    }

    fn wait(&mut self, span: Span) -> State {
        self.now = self.now + span;
        self.apply(Event::Recheck).unwrap()
    }

    fn edit_policy(&mut self, tenant: &Tenant, from: &str, to: &str) -> State {
        self.authority = tenant.authority(&format!("{OPERATIONS}{ROSTER}").replace(from, to));
        self.wait(Span::ZERO)
    }

    /// The same request after a trip through the store, where `edit` may alter it.
    fn stored(&self, edit: impl FnOnce(&mut Value)) -> Self {
        let mut row = json!(self.request);
        edit(&mut row);
        Self {
            request: serde_json::from_str(&row.to_string()).unwrap(),
            ..self.clone()
        }
    }
}

#[test]
fn only_a_known_operation_with_its_params_opens() {
    let Run {
        authority, request, ..
    } = Run::new(&Tenant::new(), "add_admin");
    let challenge = request.challenge();
    assert_eq!(
        (challenge.policy, challenge.digest),
        (authority.digest(), request.action().digest())
    );
    assert_eq!(
        (challenge.issued_at, challenge.expires_at),
        (start(), start() + Span::minutes(5))
    );
    assert_eq!(challenge.roles, ["founder", "sysadmin"]);
    let refusal = |name, params| {
        Request::open(action(name, params), opening(), &authority, start())
            .unwrap_err()
            .code
    };
    assert_eq!(refusal("wype", json!({})), Code::UnknownOperation);
    assert_eq!(refusal("change_policy", json!({})), Code::InvalidParams);
    for params in [
        json!({}),
        json!({"device": null}),
        json!({"device": 1, "all": true}),
    ] {
        assert_eq!(refusal("wipe", params), Code::InvalidParams);
    }
}

#[test]
fn an_approval_is_claimed_once_and_reported_by_its_claimant() {
    let tenant = Tenant::new();
    for (outcome, end) in [
        (Outcome::Applied, State::Applied),
        (Outcome::Failed, State::Failed),
    ] {
        let mut run = Run::new(&tenant, "wipe");
        assert_eq!(run.claim(), Err(Code::WrongState));
        assert_eq!(run.sign(&tenant.anne, Approve), Err(Code::RoleNotAllowed));
        assert_eq!(
            run.sign(&tenant.operator, Approve),
            Err(Code::RoleNotAllowed)
        );
        assert_eq!(run.sign(&tenant.marie, Approve), Ok(State::Approved));
        assert_eq!(run.sign(&tenant.john, Approve), Err(Code::WrongState));
        assert_eq!(run.sign(&tenant.operator, Cosign), Err(Code::WrongState));
        assert_eq!(run.report("portal", outcome), Err(Code::WrongState));
        assert_eq!(run.claim_as("portal", Some("k")), Ok(State::Claimed));
        let mut run = run.stored(|_| ());
        assert_eq!(run.claim_as("portal", Some("k")), Ok(State::Claimed));
        for (name, key) in [
            ("portal", None),
            ("portal", Some("other")),
            ("hook", Some("k")),
        ] {
            assert_eq!(run.claim_as(name, key), Err(Code::AlreadyClaimed));
        }
        assert_eq!(run.wait(Span::days(30)), State::Claimed);
        assert_eq!(run.report("hook", outcome), Err(Code::Forbidden));
        assert_eq!(run.report("portal", outcome), Ok(end));
        assert_eq!(run.report("portal", Outcome::Failed), Err(Code::WrongState));
        assert_eq!(run.claim(), Err(Code::AlreadyClaimed));
    }
}

#[test]
fn nobody_counts_twice() {
    let tenant = Tenant::new();
    let mut run = Run::new(&tenant, "pair");
    assert_eq!(run.sign(&tenant.marie, Approve), Ok(State::Collecting));
    let second_key = tenant.ca.admin("marie schmidt", "founder");
    let second_name = tenant.ca.issue(
        &person_params("John Doe", "sysadmin", TENANT),
        tenant.marie.key.clone(),
    );
    for again in [&tenant.marie, &second_key, &second_name] {
        assert_eq!(run.sign(again, Approve), Err(Code::AlreadySigned));
    }
    assert_eq!(run.sign(&tenant.anne, Approve), Ok(State::Approved));
}

#[test]
fn a_signature_is_good_for_one_request_and_one_decision() {
    let tenant = Tenant::new();
    let mut run = Run::new(&tenant, "wipe");
    let twin = Run::new(&tenant, "wipe");
    assert_eq!(
        run.apply(tenant.john.vote(&twin.request, Approve)),
        Err(Code::BadSignature)
    );
    for (signed, sent) in [(Cancel, Approve), (Approve, Cancel), (Cosign, Approve)] {
        let signature = tenant.john.sign(run.request.challenge(), signed);
        assert_eq!(
            run.apply(Event::Sign(sent, signature)),
            Err(Code::BadSignature)
        );
    }
}

#[test]
fn a_refusal_is_logged_and_changes_nothing() {
    let tenant = Tenant::new();
    let Run {
        request,
        authority,
        now,
    } = Run::new(&tenant, "wipe");
    let forged = Event::BadSignature(
        Approve,
        Some(tenant.john.certificate.clone()),
        Code::BadSignature.because("no"),
    );
    for (event, serial) in [
        (tenant.anne.vote(&request, Approve), Some(12_345_680)),
        (forged, None),
    ] {
        let step = request.apply(event, &authority, &Removals::default(), now);
        let [Loggable::Refused { identity, .. }] = &step.to_log[..] else {
            panic!("{:?}", step.to_log)
        };
        assert_eq!(
            identity.as_ref().and_then(|identity| identity.serial),
            serial
        );
        assert_eq!(json!(step.next), json!(request));
    }
}

#[test]
fn the_window_closes_and_the_history_stays() {
    let tenant = Tenant::new();
    let mut run = Run::new(&tenant, "add_admin");
    run.sign(&tenant.john, Approve).unwrap();
    assert_eq!(run.wait(Span::seconds(108)), State::Collecting);
    let view = run.request.view(&run.authority, run.now);
    assert_eq!(view.summary, "Still needed: a founder, within 3m 12s");
    assert_eq!(view.needed.unwrap().roles, ["founder"]);
    run.now = run.request.due_at().unwrap();
    assert_eq!(run.now, start() + Span::minutes(5));
    assert_eq!(run.sign(&tenant.marie, Approve), Err(Code::WrongState));
    assert_eq!(
        (
            run.request.state(),
            run.request.approvals().len(),
            run.request.due_at()
        ),
        (State::Expired, 1, None)
    );
}

#[test]
fn fourteen_days_outlast_the_window_and_no_cosign_shortens_them() {
    let tenant = Tenant::new();
    let mut run = Run::scheduled(&tenant);
    assert_eq!(run.request.due_at(), Some(start() + Span::days(14)));
    assert_eq!(run.wait(Span::days(1)), State::Scheduled);
    assert_eq!(run.sign(&tenant.operator, Cosign), Ok(State::Scheduled));
    run.now = start() + Span::days(14) - Span::seconds(1);
    assert_eq!(run.claim(), Err(Code::WrongState));
    assert_eq!(run.wait(Span::seconds(1)), State::Approved);
    assert_eq!(run.clone().wait(Span::days(7)), State::Expired);
    assert_eq!(run.claim(), Ok(State::Claimed));
    assert_eq!(run.sign(&tenant.marie, Cancel), Err(Code::WrongState));
}

#[test]
fn release_waits_for_an_operator() {
    let tenant = Tenant::new();
    assert_eq!(
        Run::new(&tenant, "rotate").sign(&tenant.operator, Cosign),
        Err(Code::WrongState)
    );
    let mut run = Run::scheduled(&tenant);
    assert_eq!(run.wait(Span::days(14)), State::Scheduled);
    assert_eq!(run.request.due_at(), Some(start() + Span::days(21)));
    assert_eq!(run.claim(), Err(Code::WrongState));
    assert_eq!(run.clone().wait(Span::days(7)), State::Expired);
    assert_eq!(run.sign(&tenant.anne, Cosign), Err(Code::RoleNotAllowed));
    let disguised = tenant.operator_ca.issue(
        &person_params("Otto", "operator", "Hosting"),
        tenant.john.key.clone(),
    );
    assert_eq!(run.sign(&disguised, Cosign), Err(Code::AlreadySigned));
    assert_eq!(run.sign(&tenant.operator, Cosign), Ok(State::Approved));
    assert_eq!(run.sign(&tenant.operator, Cosign), Err(Code::AlreadySigned));
    assert_eq!(
        run.edit_policy(&tenant, "roster:", "operators: [{name: Omar}]\nroster:"),
        State::Scheduled
    );
}

#[test]
fn a_cancel_comes_from_those_who_could_sign() {
    let tenant = Tenant::new();
    let mut run = Run::new(&tenant, "wipe");
    assert_eq!(run.sign(&tenant.anne, Cancel), Err(Code::RoleNotAllowed));
    assert_eq!(
        run.sign(&tenant.operator, Cancel),
        Err(Code::RoleNotAllowed)
    );
    assert_eq!(
        run.clone().sign(&tenant.marie, Cancel),
        Ok(State::Cancelled)
    );
    run.sign(&tenant.john, Approve).unwrap();
    assert_eq!(run.sign(&tenant.marie, Cancel), Err(Code::WrongState));

    for person in [&tenant.john, &tenant.operator] {
        let mut run = Run::scheduled(&tenant);
        assert_eq!(run.clone().sign(person, Cancel), Ok(State::Cancelled));
        run.sign(&tenant.operator, Cosign).unwrap();
        assert_eq!(run.wait(Span::days(14)), State::Approved);
        assert_eq!(run.sign(person, Cancel), Ok(State::Cancelled));
        assert_eq!(run.claim(), Err(Code::WrongState));
    }
}

#[test]
fn a_policy_change_voids_what_it_touches() {
    let tenant = Tenant::new();
    assert_eq!(
        Run::new(&tenant, "wipe").edit_policy(&tenant, "Anne", "Ann"),
        State::Void
    );
    assert_eq!(
        Run::scheduled(&tenant).edit_policy(&tenant, "Anne", "Ann"),
        State::Scheduled
    );
    for (from, to) in [
        ("14d", "1d"),
        ("tenant_delete", "other"),
        ("John Doe", "Jane Roe"),
    ] {
        assert_eq!(
            Run::scheduled(&tenant).edit_policy(&tenant, from, to),
            State::Void,
            "{to}"
        );
    }
    let mut run = Run::new(&tenant, "wipe");
    run.sign(&tenant.john, Approve).unwrap();
    run.authority = tenant.authority(&format!("{OPERATIONS}{}", ROSTER.replace("John", "Jane")));
    assert_eq!(
        (run.claim(), run.request.state()),
        (Err(Code::WrongState), State::Void)
    );
}

#[test]
fn a_certificate_that_expires_in_the_delay_still_counts() {
    let tenant = Tenant::new();
    let mut params = person_params("John Doe", "sysadmin", TENANT);
    params.not_after = testing::date(start() + Span::minutes(1));
    let mut run = Run::new(&tenant, "move");
    run.sign(&tenant.ca.issue(&params, testing::key()), Approve)
        .unwrap();
    assert_eq!(run.stored(|_| ()).wait(Span::hours(1)), State::Approved);
}

#[test]
fn a_clock_that_steps_back_harms_no_request() {
    let tenant = Tenant::new();
    let mut run = Run::new(&tenant, "wipe");
    run.now = start() - Span::seconds(2);
    assert_eq!(run.sign(&tenant.john, Approve), Ok(State::Approved));
    assert_eq!(run.claim(), Ok(State::Claimed));
}

#[test]
fn an_edited_row_does_not_release() {
    let tenant = Tenant::new();
    let mut run = Run::scheduled(&tenant);
    let twin = Run::scheduled(&tenant);
    run.sign(&tenant.operator, Cosign).unwrap();
    let during_the_delay: [(&str, Value); 5] = [
        ("/state", json!("approved")),
        ("/quorum_at", json!(start() - Span::days(14))),
        ("/quorum_at", Value::Null),
        ("/terms/delay", json!("0s")),
        ("/challenge/issued_at", json!(start() - Span::days(14))),
    ];
    for (place, value) in during_the_delay {
        assert!(
            run.stored(|row| *row.pointer_mut(place).unwrap() = value)
                .claim()
                .is_err(),
            "{place}"
        );
    }

    run.wait(Span::days(14));
    assert_eq!(run.stored(|_| ()).claim(), Ok(State::Claimed));
    let row = json!(run.request);
    let other = action("tenant_delete", json!({"device": "all"}));
    let as_vote = |signature: &crate::trust::VerifiedSignature| {
        json!(crate::protocol::base64::encode(signature.signature()))
    };
    let once_approved = [
        ("/action/params/device", json!("all")),
        ("/action/reason", json!("another")),
        ("/challenge/request", json!("a-second-use")),
        ("/approvals", json!([])),
        ("/approvals", json!(twin.request.approvals())),
        ("/approvals/1", row["approvals"][0].clone()),
        ("/approvals/1", row["cosign"].clone()),
        (
            "/approvals/1/signature",
            as_vote(&tenant.marie.sign(run.request.challenge(), Cancel)),
        ),
        ("/cosign", Value::Null),
        ("/cosign", row["approvals"][0].clone()),
    ];
    for (place, value) in once_approved {
        assert!(
            run.stored(|row| *row.pointer_mut(place).unwrap() = value)
                .claim()
                .is_err(),
            "{place}"
        );
    }
    let mut swapped = run.stored(|row| {
        (row["action"], row["challenge"]["digest"]) = (json!(other), json!(other.digest()))
    });
    assert_eq!(swapped.wait(Span::ZERO), State::Void);

    run.sign(&tenant.john, Cancel).unwrap();
    assert_eq!(
        run.stored(|row| row["state"] = json!("approved"))
            .wait(Span::ZERO),
        State::Void
    );
}

#[test]
fn a_row_cannot_vouch_for_a_vote_or_a_claim() {
    let tenant = Tenant::new();
    let mut params = person_params("John Doe", "sysadmin", TENANT);
    params.not_after = testing::date(start() - Span::days(1));
    let run = Run::new(&tenant, "wipe");
    let planted = |person: &Person| {
        let signature = crate::protocol::base64::encode(
            person.sign(run.request.challenge(), Approve).signature(),
        );
        let vote = json!({
            "decision": "approve", "admin": "John Doe", "roles": ["sysadmin"], "time": start() - Span::days(2),
            "certificate": person.certificate, "signature": signature,
        });
        run.stored(|row| row["approvals"] = json!([vote])).claim()
    };
    assert_eq!(planted(&tenant.john), Ok(State::Claimed));
    assert_eq!(planted(&tenant.anne), Err(Code::WrongState));
    assert_eq!(
        planted(&tenant.ca.issue(&params, testing::key())),
        Err(Code::WrongState)
    );

    let claim = json!({"by": actor("portal"), "at": start(), "idempotency_key": "k"});
    assert!(
        run.stored(|row| row["claim"] = claim)
            .claim_as("portal", Some("k"))
            .is_err()
    );
}
