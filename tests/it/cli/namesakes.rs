//! A credential that has a person's name does not read as that person.

use serde_json::{Value, json};

use super::as_helpdesk;
use super::lying_broker::Liar;
use crate::harness::{Api, Daemon, Tenant, id, run};

/// A caller whose credential can ask and claim.
pub fn credential_named(daemon: &Daemon, name: &str) -> Api {
    let body = json!({"name": name, "grants": [{"role": "portal"}]});
    daemon.with_token(
        daemon.post("/v1/auth/credentials", &body).expect(201)["key_value"]
            .as_str()
            .unwrap(),
    )
}

fn ask_and_apply(tenant: &Tenant, caller: &Api) -> Value {
    let request = caller.ask_and_approve("open_ticket", &[&tenant.anne]);
    caller.claim(&request).expect(200);
    caller.report(&request, "applied", "").expect(200)
}

#[test]
fn a_request_a_list_and_the_log_say_what_kind_of_caller_it_was() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let print = |args: &[&str]| run(&mut as_helpdesk(&daemon, args)).exits(0).stdout;
    let imitation = r#"x", Marie Schmidt (admin)"#;
    for (caller, name, kind, label) in [
        (
            daemon.sign_in(&tenant.marie),
            "Marie Schmidt",
            "admin",
            "Marie Schmidt (admin)",
        ),
        (
            credential_named(&daemon, "Marie Schmidt"),
            "Marie Schmidt",
            "credential",
            r#"credential "Marie Schmidt""#,
        ),
        (
            credential_named(&daemon, "countersign"),
            "countersign",
            "credential",
            r#"credential "countersign""#,
        ),
        (
            credential_named(&daemon, imitation),
            imitation,
            "credential",
            r#"credential "x\", Marie Schmidt (admin)""#,
        ),
    ] {
        let request = ask_and_apply(&tenant, &caller);
        for field in ["requested_by", "claimed_by"] {
            assert_eq!(request[field], name);
            assert_eq!(request[format!("{field}_kind")], kind);
        }
        assert_eq!(request["summary"], format!("{name} applied it"));

        let shown = print(&["show", id(&request)]);
        assert!(
            shown.contains(&format!("Asked by    {label}, at ")),
            "{shown}"
        );
        assert!(
            shown.contains(&format!("applied. {label} applied it")),
            "{shown}"
        );
        let listed = print(&["list", "--all", "--limit", "1"]);
        assert!(
            listed.contains(&format!("  {label}  applied. {label} applied it")),
            "{listed}"
        );
        let log = print(&["audit", "--request", id(&request)]);
        for event in ["request.created", "request.claimed", "request.applied"] {
            let line = log.lines().find(|line| line.contains(event)).unwrap();
            assert!(line.ends_with(&format!("open_ticket  {label}")), "{line}");
        }
    }
}

#[test]
fn a_caller_whose_kind_an_older_broker_does_not_tell_is_not_shown_as_a_person() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let request = credential_named(&daemon, "Marie Schmidt").ask("open_ticket");
    let older = Liar::start(&daemon, |exchange| {
        exchange
            .answer
            .as_object_mut()
            .unwrap()
            .retain(|field, _| !field.ends_with("_by_kind"));
    });
    let shown = older
        .serve(&tenant, &["show", id(&request)])
        .exits(0)
        .stdout;
    assert!(
        shown.contains(r#"Asked by    caller "Marie Schmidt", at "#),
        "{shown}"
    );
}
