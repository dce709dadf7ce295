//! The broker's state in Prometheus's text format.

use std::fmt::{Display, Write};

use super::outbox::Delivery;
use super::{Broker, Committed};
use crate::protocol::Refusal;
use crate::request::State;

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let _ = writeln!(self.0, "# HELP countersign_{name} {help}\n# TYPE countersign_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "countersign_{name}{labels} {value}");
        }
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help, [(String::new(), value)]);
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let quoted = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!(
        "{{{}}}",
        pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", quoted(value))).collect::<Vec<_>>().join(",")
    )
}

impl Broker {
    pub async fn metrics(&self) -> Result<String, Refusal> {
        let Committed { authority, frontier, folder, .. } = self.committed.borrow().clone();
        let (mut page, policy) = (Page::default(), authority.digest());
        let about = labels(&[
            ("tenant", authority.tenant()),
            ("version", env!("CARGO_PKG_VERSION")),
            ("policy", &policy.to_string()),
        ]);
        page.family("info", "gauge", "The tenant, the release and the policy in force.", [(about, 1)]);
        let pending = folder.digest().is_some_and(|digest| digest != policy);
        page.gauge(
            "policy_pending",
            "1 while the folder holds a valid policy that is not in force.",
            u8::from(pending),
        );
        page.gauge("policy_invalid", "1 while the folder holds no valid policy.", u8::from(folder.policy.is_err()));
        page.family("log_entries_total", "counter", "Entries in the audit log.", [(String::new(), frontier.size())]);
        let (mut db, mut open) = (self.store.read().await?, Vec::new());
        for state in State::LIVE.into_iter().chain([State::Claimed]) {
            open.push((labels(&[("state", state.as_str())]), db.count_requests(state).await?));
        }
        page.family("requests", "gauge", "Requests that have not ended.", open);
        let (mut queued, mut late) = (Vec::new(), Vec::new());
        for lane in self.lanes.keys().map(ToString::to_string) {
            let next = db.first_due::<Delivery>(&lane, 1).await?;
            late.push((labels(&[("lane", &lane)]), u8::from(next.iter().any(|(_, delivery)| delivery.has_failed()))));
            queued.push((labels(&[("lane", &lane)]), db.count_records::<Delivery>(&lane).await?));
        }
        page.family("deliveries_queued", "gauge", "Actions and notices that are not delivered yet.", queued);
        page.family("delivery_failing", "gauge", "1 while a lane's next delivery has failed before.", late);
        Ok(page.0)
    }
}
