//! Machine keys and their JWTs.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::*;

pub fn new_key() -> Ed25519KeyPair {
    Ed25519KeyPair::generate().unwrap()
}

/// Makes the credential `machine`, and gives its challenge.
pub fn invite(api: &Api) -> String {
    mint(
        api,
        json!({"name": "machine", "kind": "machine_key", "grants": [{"role": "viewer"}]}),
    )
    .token
}

fn enrolment(challenge: &str, key: &Ed25519KeyPair) -> Value {
    let mut body = json!({"challenge": challenge, "public_key": base64(key.public_key())});
    body["signature"] = base64(key.sign(&pae(
        "application/vnd.countersign.machine-key+json",
        &canonical(&body),
    )))
    .into();
    body
}

pub fn enrol(api: &Api, challenge: &str, key: &Ed25519KeyPair) -> Reply {
    api.anonymous()
        .post("/v1/auth/keys", &enrolment(challenge, key))
}

pub fn claims(machine: &Value) -> Value {
    let now = now().unix_timestamp();
    json!({"sub": machine["id"], "aud": TENANT, "jti": fastrand::u128(..).to_string(), "iat": now, "exp": now + 60})
}

fn token(algorithm: &str, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let parts = [&json!({"alg": algorithm, "typ": "JWT"}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = parts.join(".");
    format!(
        "{signed}.{}",
        URL_SAFE_NO_PAD.encode(sign(signed.as_bytes()))
    )
}

pub fn jwt(key: &Ed25519KeyPair, claims: &Value) -> String {
    token("EdDSA", claims, |bytes| key.sign(bytes).as_ref().into())
}

#[test]
fn a_challenge_enrols_one_key_whose_holder_signed_it() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let challenge = invite(&daemon);
    daemon
        .with_token(&challenge)
        .get(ME)
        .refused(401, "unauthenticated");
    enrol(&daemon, &daemon.token, &new_key()).refused(401, "unauthenticated");
    let mut body = enrolment(&challenge, &new_key());
    body["public_key"] = base64(new_key().public_key()).into();
    daemon
        .post("/v1/auth/keys", &body)
        .refused(403, "bad_signature");
    let mut statuses = race(4, |_| enrol(&daemon, &challenge, &new_key()).status);
    statuses.sort();
    assert_eq!(statuses, [201, 401, 401, 401]);
}

#[test]
fn a_jwt_is_taken_once_also_across_a_restart() {
    let tenant = Tenant::new();
    let mut daemon = tenant.start();
    let key = new_key();
    let machine = enrol(&daemon, &invite(&daemon), &key).expect(201);
    let once = jwt(&key, &claims(&machine));
    let mut statuses = race(4, |_| daemon.with_token(&once).get(ME).status);
    statuses.sort();
    assert_eq!(statuses, [200, 401, 401, 401]);
    daemon.restart();
    assert!(
        daemon
            .with_token(&once)
            .get(ME)
            .refused(401, "unauthenticated")
            .contains("`jti` has been used")
    );
    daemon
        .with_token(&jwt(&key, &claims(&machine)))
        .get("/v1/requests")
        .expect(200);
    daemon
        .with_token(&jwt(&key, &claims(&machine)))
        .get("/v1/audit")
        .refused(403, "forbidden");
}

#[test]
fn a_jwt_that_is_off_in_any_way_is_refused_with_its_reason() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let key = new_key();
    let machine = enrol(&daemon, &invite(&daemon), &key).expect(201);
    let refusal = |token: String| {
        daemon
            .with_token(&token)
            .get(ME)
            .refused(401, "unauthenticated")
    };
    let now = now().unix_timestamp();
    for (changes, reason) in [
        (json!({"iat": now - 61, "exp": now - 1}), "expired"),
        (json!({"iat": now, "exp": now + 61}), "longer than 60"),
        (json!({"iat": i64::MIN, "exp": i64::MAX}), "longer than 60"),
        (json!({"iat": now + 600, "exp": now + 660}), "future"),
        (json!({"iat": i64::MAX, "exp": i64::MAX}), "future"),
        (json!({"nbf": now + 600}), "future"),
        (json!({"aud": "other-corp"}), "another tenant"),
        (json!({"aud": []}), "`aud`"),
        (json!({"aud": null}), "`aud`"),
        (json!({"aud": 1}), "`aud`"),
        (json!({"exp": null}), "`exp`"),
        (json!({"jti": ""}), "`jti`"),
        (json!({"sub": daemon.get(ME).expect(200)["id"]}), "`sub`"),
    ] {
        let mut claims = claims(&machine);
        claims
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        let detail = refusal(jwt(&key, &claims));
        assert!(detail.contains(reason), "{changes}: {detail}");
    }
    let claims = claims(&machine);
    let public = hmac::Key::new(hmac::HMAC_SHA256, key.public_key().as_ref());
    refusal(token("none", &claims, |_| Vec::new()));
    refusal(token("HS256", &claims, |bytes| {
        hmac::sign(&public, bytes).as_ref().into()
    }));
    refusal(jwt(&new_key(), &claims));
    // None of those has used up the `jti`.
    daemon.with_token(&jwt(&key, &claims)).get(ME).expect(200);
}

#[test]
fn replacing_a_key_needs_the_admin_role_and_ends_the_old_key() {
    let tenant = Tenant::new();
    let daemon = tenant.start();
    let old = new_key();
    let new = new_key();
    let machine = enrol(&daemon, &invite(&daemon), &old).expect(201);
    let statuses = || {
        [&old, &new].map(|key| {
            daemon
                .with_token(&jwt(key, &claims(&machine)))
                .get(ME)
                .status
        })
    };
    put_role(
        &daemon,
        "manager",
        json!(["auth.manage", "request.read", "policy.read"]),
    )
    .expect(200);
    rotate(&with_role(&daemon, "manager"), "machine", "0s").refused(403, "forbidden");
    let [dropped, challenge] =
        [(); 2].map(|()| holder(&daemon, rotate(&daemon, "machine", "1h")).token);
    enrol(&daemon, &dropped, &new).refused(401, "unauthenticated");
    assert_eq!(statuses(), [200, 401]);
    enrol(&daemon, &challenge, &new).expect(201);
    assert_eq!(statuses(), [401, 200]);
    revoke(&daemon, "machine").expect(200);
    assert_eq!(statuses(), [401, 401]);
}
