//! RFC 6962 by its plain recursive definitions, to hold the daemon's log against.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};

use super::{Api, sha256, unbase64};

pub fn root(leaves: &[&str]) -> Vec<u8> {
    match leaves {
        [] => sha256(b""),
        [leaf] => sha256(&[&[0], leaf.as_bytes()].concat()),
        _ => {
            let (left, right) = halves(leaves);
            sha256(&[vec![1], root(left), root(right)].concat())
        }
    }
}

/// The inclusion proof, from the leaf upward.
pub fn path(index: usize, leaves: &[&str]) -> Vec<Vec<u8>> {
    if leaves.len() < 2 {
        return Vec::new();
    }
    match halves(leaves) {
        (left, right) if index < left.len() => [path(index, left), vec![root(right)]].concat(),
        (left, right) => [path(index - left.len(), right), vec![root(left)]].concat(),
    }
}

fn halves<'a>(leaves: &'a [&'a str]) -> (&'a [&'a str], &'a [&'a str]) {
    leaves.split_at(leaves.len().next_power_of_two() / 2)
}

/// Verifies a signed note, and gives its size and root.
pub fn open_checkpoint(note: &str, verifier_key: &str) -> (usize, Vec<u8>) {
    let [name, key_id, key] = verifier_key
        .trim()
        .splitn(3, '+')
        .collect::<Vec<_>>()
        .try_into()
        .unwrap();
    let (body, signature) = note.split_once("\n\n").unwrap();
    let signature = unbase64(
        signature
            .trim_end()
            .strip_prefix(&format!("\u{2014} {name} "))
            .unwrap(),
    );
    assert_eq!(hex::encode(&signature[..4]), key_id);
    let key = UnparsedPublicKey::new(&ED25519, unbase64(key).split_off(1));
    key.verify(format!("{body}\n").as_bytes(), &signature[4..])
        .unwrap();
    let lines: Vec<&str> = body.lines().collect();
    (lines[1].parse().unwrap(), unbase64(lines[2]))
}

/// Checks that an idle daemon's export has no gap and is the tree of its checkpoint, and gives the
/// export.
pub fn checked_export(api: &Api) -> String {
    let export = api.text("/v1/audit/export");
    let leaves: Vec<&str> = export.split_terminator('\n').collect();
    for (seq, leaf) in leaves.iter().enumerate() {
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(leaf).unwrap()["seq"],
            seq
        );
    }
    let head = open_checkpoint(
        &api.text("/v1/audit/checkpoint"),
        &api.text("/v1/audit/key"),
    );
    assert_eq!(head, (leaves.len(), root(&leaves)));
    export
}
