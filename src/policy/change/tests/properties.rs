//! Small random policies, judged by a model that tries every seating and shares no code with
//! `Quorum`.

use fastrand::Rng;

use super::*;
use crate::policy::RosterEntry;

const ROLES: [&str; 4] = ["founder", "sysadmin", "office-mgr", "any"];

/// A person, as the roles they hold.
type Person = Vec<&'static str>;

fn holds(person: &Person, role: &str) -> bool {
    role == "any" || person.contains(&role)
}

/// The most people who can each have a seat of their own.
fn seated(seats: &[String], people: &[Person]) -> usize {
    let Some((seat, rest)) = seats.split_first() else {
        return 0;
    };
    let taken_by = |index| 1 + seated(rest, &[&people[..index], &people[index + 1..]].concat());
    let fitting = (0..people.len()).filter(|index| holds(&people[*index], seat));
    fitting.map(taken_by).fold(seated(rest, people), usize::max)
}

fn meets(quorum: &Quorum, ranks: &[String], people: &[Person]) -> bool {
    let count =
        |fits: &dyn Fn(&Person) -> bool| people.iter().filter(|person| fits(person)).count();
    let needed = quorum.sigs_required;
    let place = |role: &str| ranks.iter().position(|rank| rank == role);
    match &quorum.who {
        Who::Role(role) => {
            let outranks = |held: &&str| {
                place(held)
                    .zip(place(role))
                    .is_some_and(|(held, asked)| held < asked)
            };
            count(&|person| holds(person, role) || person.iter().any(outranks)) >= needed
        }
        Who::Roles(seats) => {
            seated(seats, people) >= needed.min(seats.len())
                && count(&|person| seats.iter().any(|seat| holds(person, seat))) >= needed
        }
    }
}

/// Every group of up to three people.
fn groups() -> Vec<Vec<Person>> {
    let mut kinds: Vec<Person> = vec![
        vec![],
        vec!["guest"],
        vec!["founder", "sysadmin"],
        vec!["sysadmin", "office-mgr"],
    ];
    kinds.extend(ROLES[..3].iter().map(|role| vec![*role]));
    let mut groups = Vec::new();
    for (a, first) in kinds.iter().enumerate() {
        for (b, second) in kinds.iter().enumerate().skip(a) {
            let group = |third| {
                [first, second, third]
                    .into_iter()
                    .filter(|kind| !kind.is_empty())
                    .cloned()
                    .collect()
            };
            groups.extend(kinds[b..].iter().map(group));
        }
    }
    groups
}

fn random_quorum(rng: &mut Rng) -> Quorum {
    let mut roles: Vec<String> = (0..rng.usize(1..=3))
        .map(|_| rng.choice(ROLES).unwrap().into())
        .collect();
    let who = if rng.bool() {
        Who::Role(roles.remove(0))
    } else {
        roles.sort();
        Who::Roles(roles)
    };
    Quorum {
        sigs_required: rng.usize(1..=3),
        who,
    }
}

fn random_ranks(rng: &mut Rng) -> Vec<String> {
    let mut ranks: Vec<String> = ROLES[..3].iter().map(|role| (*role).into()).collect();
    rng.shuffle(&mut ranks);
    ranks.truncate(rng.usize(1..=3));
    ranks
}

fn mutate(policy: &mut Policy, rng: &mut Rng) {
    let name = rng
        .choice(["wipe", "tenant_delete", ADD_ADMIN, CHANGE_POLICY])
        .unwrap();
    let default = policy.change_rule();
    let rule = policy.operations.entry(name.into()).or_insert(default);
    match rng.u8(..14) {
        0..=2 => rule.quorum = random_quorum(rng),
        3 => rule.quorum.sigs_required = rng.usize(1..=3),
        4 | 5 => rule.delay = Span::hours(rng.choice([0, 1, 2]).unwrap()),
        6 => rule.operator_cosign ^= true,
        7 => rule.cancellable ^= true,
        8 => rule.window = Span::minutes(rng.choice([1, 5, 9]).unwrap()),
        9 => policy.ranks = random_ranks(rng),
        10 => drop(policy.operations.remove(name)),
        11 => rule.description.push('x'),
        12 => policy.operators.push(OperatorEntry {
            name: "Olga".into(),
            key: None,
        }),
        _ => policy.roster[0].alias = Some(rng.u8(..3).to_string()),
    }
}

/// Pairs of valid policies, a few edits apart.
fn steps(seed: u64) -> impl Iterator<Item = (Policy, Policy)> {
    let mut rng = Rng::with_seed(seed);
    let mut base = Tenant::new().policy(POLICY);
    let entry = |n: usize| RosterEntry {
        admin: format!("p{n}"),
        role: ROLES[n % 3].into(),
        serial: None,
        alias: None,
        key: None,
    };
    base.roster = (0..9).map(entry).collect();
    (0..1500).map(move |_| {
        let mut from = base.clone();
        (0..12).for_each(|_| mutate(&mut from, &mut rng));
        altered(&from, |to| {
            (0..rng.u8(1..=2)).for_each(|_| mutate(to, &mut rng))
        })
    })
}

#[test]
fn implies_is_sound() {
    let mut rng = Rng::with_seed(1);
    let groups = groups();
    let mut claims = 0;
    for _ in 0..10_000 {
        let ours = random_quorum(&mut rng);
        let theirs = random_quorum(&mut rng);
        let our_ranks = random_ranks(&mut rng);
        let their_ranks = if rng.bool() {
            our_ranks.clone()
        } else {
            random_ranks(&mut rng)
        };
        if ours.implies(&our_ranks, &theirs, &their_ranks) {
            claims += usize::from(ours != theirs);
            let escapes = |group: &&Vec<Person>| {
                meets(&ours, &our_ranks, group) && !meets(&theirs, &their_ranks, group)
            };
            assert_eq!(
                groups.iter().find(escapes),
                None,
                "{ours:?} {our_ranks:?} {theirs:?} {their_ranks:?}"
            );
        }
    }
    assert!(claims > 500, "{claims}");
}

#[test]
fn making_an_operation_quicker_or_easier_takes_its_own_rule() {
    let groups = groups();
    let is_easier = |(old, old_ranks): (&Rule, &[String]), (new, new_ranks): (&Rule, &[String])| {
        new.delay < old.delay
            || new.window > old.window
            || (old.operator_cosign && !new.operator_cosign)
            || (old.cancellable && !new.cancellable)
            || groups.iter().any(|group| {
                meets(&new.quorum, new_ranks, group) && !meets(&old.quorum, old_ranks, group)
            })
    };
    let mut loosenings = 0;
    let mut free_tightenings = 0;
    for step in steps(2).filter(|(from, to)| from != to) {
        let (from, to) = &step;
        let needed = terms(&step);
        for (name, old) in &from.operations {
            let before = (old, &*from.ranks);
            let after = to.operations.get(name).map(|new| (new, &*to.ranks));
            if after.is_some_and(|after| !is_easier(before, after)) {
                let is_free = name != CHANGE_POLICY && !guards(&step).contains(&name.as_str());
                free_tightenings +=
                    usize::from(is_free && after.is_some_and(|after| is_easier(after, before)));
                continue;
            }
            loosenings += 1;
            let passes = |group: &&Vec<Person>| {
                needed
                    .quorums
                    .iter()
                    .all(|quorum| meets(quorum, &from.ranks, group))
            };
            let holds = groups
                .iter()
                .filter(passes)
                .all(|group| meets(&old.quorum, &from.ranks, group))
                && needed.delay >= old.delay
                && needed.window <= old.window
                && needed.operator_cosign >= old.operator_cosign
                && needed.cancellable >= old.cancellable;
            assert!(holds, "{name}: {:?} takes only {needed:?}", words(&step));
        }
    }
    println!(
        "{loosenings} loosenings, {free_tightenings} tightenings that took no more than \
         `change_policy`"
    );
    assert!(
        loosenings > 300 && free_tightenings > 100,
        "{loosenings} {free_tightenings}"
    );
}

#[test]
fn policies_differ_in_words_exactly_when_their_digests_do() {
    let mut seen = [0, 0];
    for step in steps(3) {
        let same = step.0.digest() == step.1.digest();
        assert_eq!(words(&step).is_empty(), same, "{step:?}");
        seen[usize::from(same)] += 1;
    }
    assert!(seen[0] > 1000 && seen[1] > 20, "{seen:?}");
}
