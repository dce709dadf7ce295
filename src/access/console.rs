//! Sessions of the web console. They can do what the session or credential behind them can, and so
//! never sign.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::caller::ConsoleSession;
use super::passkeys::StoredPasskey;
use super::sessions::SESSION_LIFE;
use super::{AccessControl, Caller, Holder};
use crate::broker::Transaction;
use crate::evidence::{Entry, LogEvent};
use crate::judge;
use crate::protocol::wire::ConsoleLink;
use crate::protocol::{Code, Digest, Refusal, Span, Timestamp};
use crate::store::{self, Record};
use crate::trust::Identity;
use crate::x509::Certificate;

const LINK_LIFE: Span = Span::minutes(5);
/// A passkey outlasts any session, so registering one takes a sign-in by key that is this fresh.
const FRESH_SIGN_IN: Span = Span::minutes(2);
const TIME_TO_REGISTER: Span = Span::minutes(15);
const LINK: &str = "console link";
const COOKIE: &str = "console session";

/// What a link or a cookie stands for. It is kept under the hash of its value.
#[derive(Serialize, Deserialize)]
struct Pass {
    holder: Holder,
    expires_at: Timestamp,
    /// The end of the session that a link leads to.
    session_ends: Timestamp,
    may_register_until: Timestamp,
    /// The passkey that opened it, and whose removal ends it.
    passkey: Option<String>,
}

impl Record for Pass {
    const KIND: &'static str = "console";

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ticket {
    pub ticket: String,
}

/// The value of a cookie.
pub struct Cookie(pub String);

fn id_of(value: &str) -> String {
    Digest::of(value.as_bytes()).to_string()
}

fn open_console(tx: &mut Transaction, cookie: &str, pass: Pass, caller: &Caller, how: &str) {
    let admin = matches!(pass.holder, Holder::Person(_)).then(|| caller.actor.name.clone());
    tx.log(
        Entry {
            admin,
            detail: Some(how.into()),
            ..Entry::new(LogEvent::ConsoleOpened)
        },
        Some(&caller.actor),
    );
    tx.ledger.put(
        &id_of(cookie),
        &Pass {
            expires_at: pass.session_ends,
            ..pass
        },
    );
}

pub(super) async fn open_console_by_passkey(
    tx: &mut Transaction,
    cookie: &str,
    passkey: String,
    certificate: Certificate,
    identity: Identity,
) -> store::Result<Caller> {
    tx.ledger.forget_due::<Pass>(tx.now).await?;
    let end = certificate
        .not_after
        .min(tx.now.whole_seconds() + SESSION_LIFE);
    let caller = Caller::person(identity, &certificate, end);
    let pass = Pass {
        holder: Holder::Person(certificate),
        expires_at: end,
        session_ends: end,
        may_register_until: Timestamp::default(),
        passkey: Some(passkey),
    };
    open_console(tx, cookie, pass, &caller, "with a passkey");
    Ok(caller)
}

impl AccessControl {
    pub fn console_origin(&self) -> Option<&str> {
        self.urls.console()
    }

    pub(super) fn new_cookie(&self) -> Cookie {
        Cookie(self.marker.draw(COOKIE))
    }

    fn pass_holder(&self, pass: &Pass, now: Timestamp) -> Result<Caller, Refusal> {
        let ended =
            |why: &str| Code::Unauthenticated.because(format!("the session has ended, as {why}"));
        let caller = match &pass.holder {
            _ if now >= pass.expires_at => return Err(ended("its time is up; sign in again")),
            Holder::Person(certificate) => {
                let identity = judge::session_holder(&self.broker.authority(), certificate, now);
                Caller::person(
                    identity.map_err(|why| ended(&why.detail))?,
                    certificate,
                    pass.session_ends,
                )
            }
            Holder::Credential { id, proof } => self
                .directory()
                .holder(id, *proof, now)
                .ok_or_else(|| ended("its credential was revoked or replaced"))?,
        };
        let token_ends = match &pass.holder {
            Holder::Person(_) => None,
            Holder::Credential { proof, .. } => self.directory().end_of_secret(*proof),
        };
        let ends_at = pass.session_ends.min(token_ends.unwrap_or(Timestamp::MAX));
        Ok(caller.through(Some(ConsoleSession {
            ends_at,
            may_register_until: pass.may_register_until,
        })))
    }

    async fn pass(&self, value: &str, purpose: &str) -> Result<Option<Pass>, Refusal> {
        self.broker.sync_trust().await?;
        if !self.marker.has_drawn(value, purpose) {
            return Ok(None);
        }
        Ok(self
            .broker
            .store()
            .read()
            .await?
            .record(&id_of(value))
            .await?)
    }

    pub async fn authenticate_cookie(&self, cookie: &str) -> Result<Caller, Refusal> {
        let ended = || Code::Unauthenticated.because("the session has ended; sign in again");
        let pass = self.pass(cookie, COOKIE).await?.ok_or_else(ended)?;
        let now = self.broker.now();
        if let Some(passkey) = &pass.passkey {
            self.broker
                .store()
                .read()
                .await?
                .record::<StoredPasskey>(passkey)
                .await?
                .ok_or_else(ended)?;
        }
        let caller = self.pass_holder(&pass, now)?;
        self.meters.check_rate(&caller, now).map(|()| caller)
    }

    pub async fn console_link(&self, caller: &Caller) -> Result<ConsoleLink, Refusal> {
        let holder = caller.holder.clone().filter(|_| caller.console().is_none());
        let holder = holder.ok_or_else(|| {
            Code::Forbidden.because("a console session makes no link; run `countersign console`")
        })?;
        // A JWT is good for one call, and must not be traded for hours of them.
        if self
            .directory()
            .active(&caller.actor.id, self.broker.now())
            .is_some_and(|its| its.public_key.is_some())
        {
            return Err(Code::Forbidden
                .because("a machine key opens no console; use a person's key or a token"));
        }
        let now = self.broker.now().whole_seconds();
        let ticket = self.marker.draw(LINK);
        let session_ends = caller
            .expires_at
            .unwrap_or(Timestamp::MAX)
            .min(now + SESSION_LIFE);
        let is_fresh = matches!(holder, Holder::Person(_))
            && session_ends + FRESH_SIGN_IN >= now + SESSION_LIFE;
        // An unbound sign-in may have been relayed, and a passkey would let the relay stay.
        let can_register = is_fresh && caller.is_bound;
        let may_register_until = if can_register {
            now + TIME_TO_REGISTER
        } else {
            Timestamp::default()
        };
        let id = id_of(&ticket);
        let expires_at = session_ends.min(now + LINK_LIFE);
        let keep = async move |tx: &mut Transaction| {
            tx.ledger.forget_due::<Pass>(tx.now).await?;
            tx.ledger.put(
                &id,
                &Pass {
                    holder,
                    expires_at,
                    session_ends,
                    may_register_until,
                    passkey: None,
                },
            );
            Ok(())
        };
        self.broker.write(keep).await?;
        let console = self.urls.console().map(String::from);
        Ok(ConsoleLink {
            console,
            ticket,
            expires_at,
            can_register: Some(can_register),
        })
    }

    pub async fn enter_console(
        &self,
        Ticket { ticket }: Ticket,
        from: IpAddr,
    ) -> Result<(Cookie, Caller), Refusal> {
        let stale = || {
            Code::Unauthenticated
                .because("this link has been used, or is too old; run `countersign console` again")
        };
        let Some(pass) = self
            .pass(&ticket, LINK)
            .await?
            .filter(|pass| self.broker.now() < pass.expires_at)
        else {
            return Err(self
                .fail(from, Entry::new(LogEvent::AuthRefused), stale())
                .await);
        };
        let caller = self.pass_holder(&pass, self.broker.now())?;
        let cookie = self.new_cookie();
        let enter = async move |tx: &mut Transaction| {
            tx.ledger
                .record::<Pass>(&id_of(&ticket))
                .await?
                .ok_or_else(stale)?;
            tx.ledger.delete::<Pass>(&id_of(&ticket));
            open_console(tx, &cookie.0, pass, &caller, "with a link");
            Ok((cookie, caller))
        };
        self.broker.write(enter).await
    }

    pub async fn leave_console(&self, cookie: &str) -> Result<(), Refusal> {
        let id = id_of(cookie);
        let leave = async move |tx: &mut Transaction| {
            tx.ledger.delete::<Pass>(&id);
            Ok(())
        };
        self.broker.write(leave).await
    }
}
