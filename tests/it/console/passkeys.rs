//! WebAuthn's guards, with an authenticator that answers whatever it is asked.

use serde_json::{Value, json};

use super::{ME, browser, page, set_cookie};
use crate::harness::*;

const PASSKEYS: &str = "/v1/console/passkeys";
const BEGIN: &str = "/v1/console/passkey-challenge";
const SIGN_IN: &str = "/v1/console/sign-in";
const PRESENT: u8 = 0x01;
const VERIFIED: u8 = 0x05;

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64(bytes)
        .replace('+', "-")
        .replace('/', "_")
        .replace('=', "")
}

/// Its counter stays at zero, as a synced passkey's does, so the counter stops no replay.
pub struct Authenticator {
    id: [u8; 16],
    key: rcgen::KeyPair,
    origin: String,
    flags: u8,
    page: Api,
}

impl Authenticator {
    fn new(api: &Api) -> Self {
        let id = fastrand::u128(..).to_be_bytes();
        let origin = api.url.replace("127.0.0.1", "localhost");
        Self {
            id,
            key: new_key(),
            origin,
            flags: VERIFIED,
            page: page(api),
        }
    }

    pub fn added_by(session: &Api) -> Self {
        let new = Self::new(session);
        session
            .post(
                PASSKEYS,
                &new.create(&session.send("POST", BEGIN, "").expect(200)),
            )
            .expect(201);
        new
    }

    fn client_data(&self, kind: &str, ceremony: &Value) -> String {
        json!({"type": kind, "challenge": ceremony["options"]["challenge"], "origin": self.origin})
            .to_string()
    }

    fn answer(&self, ceremony: &Value, response: &Value) -> Value {
        let id = base64url(self.id);
        let credential = json!({"id": id, "rawId": id, "type": "public-key", "response": response});
        json!({"state": ceremony["state"], "credential": credential})
    }

    fn create(&self, ceremony: &Value) -> Value {
        let (x, y) = self.key.public_key_raw()[1..].split_at(32);
        let cose_key = [
            b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20",
            x,
            b"\x22\x58\x20",
            y,
        ]
        .concat();
        let data = [
            &sha256(b"localhost")[..],
            &[self.flags | 0x40],
            &[0; 20],
            &[0, 16],
            &self.id,
            &cose_key,
        ]
        .concat();
        let length = [u8::try_from(data.len()).unwrap()];
        let object = [
            &b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58"[..],
            &length,
            &data,
        ]
        .concat();
        let client = base64url(self.client_data("webauthn.create", ceremony));
        self.answer(
            ceremony,
            &json!({"attestationObject": base64url(object), "clientDataJSON": client}),
        )
    }

    fn get(&self) -> Value {
        let ceremony = self
            .page
            .send("POST", "/v1/console/sign-in/challenge", "")
            .expect(200);
        let data = [&sha256(b"localhost")[..], &[self.flags], &[0; 4]].concat();
        let client = self.client_data("webauthn.get", &ceremony);
        let signature =
            rcgen::SigningKey::sign(&self.key, &[&data[..], &sha256(client.as_bytes())].concat())
                .unwrap();
        let [data, client, signature] = [data, client.into_bytes(), signature].map(base64url);
        self.answer(
            &ceremony,
            &json!({"authenticatorData": data, "clientDataJSON": client, "signature": signature}),
        )
    }

    pub fn sign_in(&self) -> Reply {
        self.page.post(SIGN_IN, &self.get())
    }
}

/// The same answer, with a state that claims to last longer.
fn prolonged(answer: &Value) -> Value {
    use base64::Engine;
    let (mark, content) = answer["state"].as_str().unwrap().split_once('.').unwrap();
    let content = base64::engine::general_purpose::URL_SAFE_NO_PAD
        .decode(content)
        .unwrap();
    let mut content: Value = serde_json::from_slice(&content).unwrap();
    content[1] = "2999-01-01T00:00:00Z".into();
    json!({"state": format!("{mark}.{}", base64url(content.to_string())), "credential": answer["credential"]})
}

#[test]
fn only_a_link_from_a_persons_key_adds_a_passkey() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let by_key = daemon.sign_in(&tenant.marie);
    let marie = browser(&by_key);
    let by_passkey = page(&daemon).with_header(
        "cookie",
        set_cookie(&Authenticator::added_by(&marie).sign_in()).0,
    );
    let ceremony = marie.send("POST", BEGIN, "").expect(200);
    let answer = Authenticator::new(&daemon).create(&ceremony);
    for other in [&browser(&daemon), &by_key, &by_passkey] {
        assert_eq!(other.get(PASSKEYS).expect(200)["can_register"], false);
        other.send("POST", BEGIN, "").refused(403, "forbidden");
        other.post(PASSKEYS, &answer).refused(403, "forbidden");
    }
    browser(&daemon.sign_in(&tenant.john))
        .post(PASSKEYS, &answer)
        .refused(422, "invalid_params");
    marie
        .post(PASSKEYS, &prolonged(&answer))
        .refused(422, "invalid_params");
    marie.post(PASSKEYS, &answer).expect(201);
    marie
        .post(PASSKEYS, &Authenticator::new(&daemon).create(&ceremony))
        .refused(422, "invalid_params");

    (2..16).for_each(|_| drop(Authenticator::added_by(&marie)));
    let one_more = Authenticator::new(&daemon).create(&marie.send("POST", BEGIN, "").expect(200));
    marie.post(PASSKEYS, &one_more).refused(409, "wrong_state");
}

#[test]
fn a_forged_or_replayed_sign_in_is_refused() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let passkey = Authenticator::added_by(&browser(&daemon.sign_in(&tenant.marie)));
    let page = page(&daemon);
    let answer = passkey.get();
    page.post(SIGN_IN, &prolonged(&answer))
        .refused(401, "unauthenticated");
    let mut statuses = race(4, |_| page.post(SIGN_IN, &answer).status);
    statuses.sort();
    assert_eq!(statuses, [200, 401, 401, 401]);
    let under_a_new_state =
        json!({"state": passkey.get()["state"], "credential": answer["credential"]});
    page.post(SIGN_IN, &under_a_new_state)
        .refused(401, "unauthenticated");

    let copy = || {
        let key = rcgen::KeyPair::from_pem(&passkey.key.serialize_pem()).unwrap();
        Authenticator {
            id: passkey.id,
            key,
            ..Authenticator::new(&daemon)
        }
    };
    for wrong in [
        Authenticator {
            key: new_key(),
            ..copy()
        },
        Authenticator {
            id: [0; 16],
            ..copy()
        },
        Authenticator {
            origin: "http://localhost:1".into(),
            ..copy()
        },
        Authenticator {
            flags: PRESENT,
            ..copy()
        },
    ] {
        wrong.sign_in().refused(401, "unauthenticated");
    }
    assert_eq!(copy().sign_in().expect(200)["name"], "Marie Schmidt");
}

#[test]
fn its_owner_alone_removes_a_passkey_and_its_sessions_end_with_it() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let marie = browser(&daemon.sign_in(&tenant.marie));
    let passkey = Authenticator::added_by(&marie);
    let session = page(&daemon).with_header("cookie", set_cookie(&passkey.sign_in()).0);
    let path = format!(
        "{PASSKEYS}/{}",
        id(&session.get(PASSKEYS).expect(200)["passkeys"][0])
    );
    daemon
        .sign_in(&tenant.john)
        .send("DELETE", &path, "")
        .refused(404, "not_found");
    marie.send("DELETE", &path, "").expect(200);
    assert_eq!(
        [session.get(ME), passkey.sign_in(), marie.get(ME)].map(|reply| reply.status),
        [401, 401, 200]
    );
    let log = daemon.log();
    for event in ["auth.passkey_added", "auth.passkey_removed"] {
        assert!(
            log.iter()
                .any(|entry| entry["event"] == event && entry["admin"] == "Marie Schmidt"),
            "{event}"
        );
    }
    crate::credentials::assert_log_verifies(&tenant, &daemon);
}
