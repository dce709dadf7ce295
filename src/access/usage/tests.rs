use fastrand::Rng;

use super::*;
use crate::access::{Caller, CredentialKind, Limits};

const OPERATIONS: [&str; 3] = ["wipe", "unlock", "delete"];

fn holding(grants: Vec<Grant>) -> Credential {
    Credential {
        id: "id".into(),
        name: "name".into(),
        kind: CredentialKind::Bearer,
        grants,
        limits: Limits::default(),
        public_key: None,
        created_at: Timestamp::default(),
        expires_at: None,
        revoked_at: None,
        last_used_at: None,
    }
}

fn some<T: Copy>(rng: &mut Rng, all: &[T]) -> Vec<T> {
    let count = rng.usize(1..=all.len());
    rng.choose_multiple(all.iter().copied(), count)
}

#[test]
fn scope_down_never_widens_and_keeps_what_was_used() {
    let mut rng = Rng::with_seed(6);
    let now = Timestamp::default() + Span::days(100);
    for _ in 0..2000 {
        let roles = Roles::new(
            (0..3).map(|_| made_for(some(&mut rng, Permission::ALL).into_iter().collect())),
        );
        let grant = |_| Grant {
            role: rng.choice(roles.0.keys()).unwrap().clone(),
            operations: rng.bool().then(|| {
                some(&mut rng, &OPERATIONS)
                    .into_iter()
                    .map(String::from)
                    .collect()
            }),
        };
        let credential = holding((0..2).map(grant).collect());
        // Some of these uses were made under grants that it has since lost.
        let mut usage = Usage::default();
        let mut uses = Vec::new();
        for permission in some(&mut rng, Permission::ALL) {
            let operation = rng
                .choice(OPERATIONS)
                .filter(|_| permission.is_by_operation() && rng.bool());
            uses.push((permission, operation.map(String::from)));
        }
        usage.note(&uses, now);
        let least = usage.scope_down(&credential, &roles, now);
        let before = roles.rights(&credential.grants);
        let after = Roles::new(least.roles).rights(&least.grants);
        assert_eq!(
            before.lack_of(&after),
            None,
            "{credential:?} became {:?}",
            least.grants
        );
        assert!(
            after
                .0
                .keys()
                .all(|kept| uses.iter().any(|(used, _)| used == kept))
        );
        for (permission, operation) in uses {
            match operation {
                Some(name) => assert_eq!(
                    after.allows(permission, &name),
                    before.allows(permission, &name)
                ),
                None => assert_eq!(
                    after.0.contains_key(&permission),
                    before.0.contains_key(&permission)
                ),
            }
        }
    }
}

#[test]
fn using_every_permission_earns_no_admin_role_and_old_uses_are_forgotten() {
    let everything = made_for(Permission::ALL.iter().copied().collect());
    let now = Timestamp::default() + Span::days(1);
    let credential = holding(vec![Grant {
        role: everything.name.clone(),
        operations: None,
    }]);
    let roles = Roles::new([everything]);
    let mut usage = Usage::default();
    usage.note(
        &Permission::ALL
            .iter()
            .map(|permission| (*permission, None))
            .collect::<Vec<_>>(),
        now,
    );
    let least = usage.scope_down(&credential, &roles, now + Span::days(29));
    assert_eq!(least.drops, []);
    assert!(!Caller::holding(&holding(least.grants), &roles).has_admin_role);
    assert_eq!(
        usage
            .scope_down(&credential, &roles, now + Span::days(31))
            .drops
            .len(),
        Permission::ALL.len()
    );
}
