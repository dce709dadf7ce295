//! Which steps people are told of. A delay protects nobody who has not heard of it.

use serde::{Deserialize, Serialize};

use super::Desk;
use crate::evidence::LogEvent;
use crate::policy::Sensitivity;
use crate::protocol::{Span, Timestamp, word_enum};
use crate::request::{Request, RequestView, State};
use crate::trust::Authority;

/// The reminder comes this long before the release, or a quarter of the delay if that is less.
const LONGEST_WARNING: Span = Span::hours(24);

word_enum! {
    NoticeKind {
        NeedsSignatures = "needs_signatures",
        DelayStarted = "delay_started",
        NeedsCosign = "needs_cosign",
        ReleaseSoon = "release_soon",
        Released = "released",
        NeedsAttention = "needs_attention",
        Ended = "ended",
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Notice {
    pub kind: NoticeKind,
    pub request: RequestView,
}

/// What one channel wants to hear.
pub struct Subscription {
    pub kinds: Vec<NoticeKind>,
    pub min_sensitivity: Sensitivity,
}

impl Notice {
    /// A reminder was queued long ago, and a release may have been claimed in the same commit.
    pub(super) fn refresh(&mut self, request: &Request, authority: &Authority, now: Timestamp) {
        if matches!(self.kind, NoticeKind::ReleaseSoon | NoticeKind::Released) {
            self.request = request.view(authority, now);
        }
    }

    pub(super) fn is_worth_sending(&self, request: &Request) -> bool {
        self.kind != NoticeKind::ReleaseSoon || request.state() == State::Scheduled
    }
}

fn called_for(event: LogEvent, request: &Request) -> Vec<NoticeKind> {
    use NoticeKind::*;
    let in_delay = request.state() == State::Scheduled && !request.is_held_up();
    match event {
        LogEvent::RequestCreated => vec![NeedsSignatures],
        LogEvent::RequestScheduled if in_delay && request.lacks_cosign() => {
            vec![DelayStarted, NeedsCosign, ReleaseSoon]
        }
        LogEvent::RequestScheduled if in_delay => vec![DelayStarted, ReleaseSoon],
        LogEvent::RequestWaiting if request.lacks_cosign() => vec![NeedsCosign],
        LogEvent::RequestWaiting | LogEvent::RequestStalled => vec![NeedsAttention],
        LogEvent::RequestApproved => vec![Released],
        LogEvent::RequestApplied
        | LogEvent::RequestFailed
        | LogEvent::RequestCancelled
        | LogEvent::RequestExpired
        | LogEvent::RequestVoided => vec![Ended],
        _ => Vec::new(),
    }
}

impl Desk {
    pub(super) fn notify(&mut self, event: LogEvent, request: &Request) {
        let surroundings = self.surroundings.clone();
        for (name, lane) in &surroundings.lanes {
            let Some(wanted) =
                lane.subscription.as_ref().filter(|wanted| request.terms().sensitivity >= wanted.min_sensitivity)
            else {
                continue;
            };
            for kind in called_for(event, request).into_iter().filter(|kind| wanted.kinds.contains(kind)) {
                let warning = Span::seconds(request.terms().delay.as_seconds().div_ceil(4)).min(LONGEST_WARNING);
                let reminder = request.release_at().filter(|_| kind == NoticeKind::ReleaseSoon).map(|at| at - warning);
                let notice = Notice { kind, request: request.view(&self.authority, self.now) };
                self.queue(name, request, Some(notice), reminder.unwrap_or(self.now));
            }
        }
    }
}
