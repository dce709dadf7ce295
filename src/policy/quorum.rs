//! Whether a set of people makes a quorum. A person may hold several roles, so seating them is a
//! matching.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::protocol::text;

pub const ANY_ROLE: &str = "any";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Quorum {
    pub sigs_required: usize,
    #[serde(flatten)]
    pub who: Who,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Who {
    /// Each signer holds this role or a higher one.
    Role(String),
    /// Seats, matched exactly and in any order.
    Roles(Vec<String>),
}

impl Who {
    pub fn roles(&self) -> &[String] {
        match self {
            Self::Role(role) => std::slice::from_ref(role),
            Self::Roles(roles) => roles,
        }
    }
}

/// The roles that can take a seat.
type Seat<'a> = &'a [String];

fn fits(seat: Seat<'_>, roles: &[String]) -> bool {
    seat.iter()
        .any(|wanted| wanted == ANY_ROLE || roles.contains(wanted))
}

impl Quorum {
    /// Every role that can fill some seat; it may hold `any`.
    pub fn eligible<'a>(&'a self, ranks: &'a [String]) -> &'a [String] {
        let at_least = |role| ranks.get(..=ranks.iter().position(|rank| rank == role)?);
        match &self.who {
            Who::Role(role) => at_least(role).unwrap_or(self.who.roles()),
            Who::Roles(roles) => roles,
        }
    }

    pub fn admits(&self, ranks: &[String], roles: &[String]) -> bool {
        fits(self.eligible(ranks), roles)
    }

    /// Whether people who meet this quorum surely meet `other` too. It may say no where that is
    /// true but not plain.
    pub fn implies(&self, ranks: &[String], other: &Self, other_ranks: &[String]) -> bool {
        let count = |seats: &[String], role| seats.iter().filter(|seat| *seat == role).count();
        let fills_seats = match (&self.who, &other.who) {
            (_, Who::Role(_)) => self
                .eligible(ranks)
                .iter()
                .all(|role| other.admits(other_ranks, std::slice::from_ref(role))),
            (Who::Roles(ours), Who::Roles(theirs)) if ours == theirs => true,
            (Who::Roles(ours), Who::Roles(theirs)) => {
                let shared = theirs
                    .chunk_by(|a, b| a == b)
                    .filter_map(|same| Some(same.len().min(count(ours, same.first()?))));
                self.sigs_required >= ours.len() && shared.sum::<usize>() >= other.sigs_required
            }
            (Who::Role(_), Who::Roles(_)) => false,
        };
        fills_seats && self.sigs_required >= other.sigs_required
    }

    fn seats<'a>(&'a self, ranks: &'a [String]) -> Vec<Seat<'a>> {
        let mut seats: Vec<Seat<'a>> = match &self.who {
            Who::Role(_) => Vec::new(),
            Who::Roles(roles) => roles.chunks(1).collect(),
        };
        seats.resize(seats.len().max(self.sigs_required), self.eligible(ranks));
        seats
    }

    /// The seats left empty when as many of `people` as possible are seated, and how many of them
    /// must be filled.
    fn vacancies<'a>(
        &'a self,
        ranks: &'a [String],
        people: &[&[String]],
    ) -> (Vec<Seat<'a>>, usize) {
        let seats = self.seats(ranks);
        let mut holders = vec![None; seats.len()];
        let seated = people
            .iter()
            .filter(|roles| seat(roles, &seats, &mut holders, &mut vec![false; seats.len()]));
        let missing = self.sigs_required - seated.take(self.sigs_required).count();
        (
            seats
                .into_iter()
                .zip(holders)
                .filter(|(_, holder)| holder.is_none())
                .map(|(seat, _)| seat)
                .collect(),
            missing,
        )
    }

    pub fn missing(&self, ranks: &[String], people: &[&[String]]) -> usize {
        self.vacancies(ranks, people).1
    }

    /// A threshold of 0 is never met, wherever it came from.
    pub fn is_met(&self, ranks: &[String], people: &[&[String]]) -> bool {
        self.sigs_required > 0 && self.missing(ranks, people) == 0
    }

    /// "a founder and a sysadmin", "2 × sysadmin or higher"; `None` once it is met.
    pub fn describe_missing(&self, ranks: &[String], people: &[&[String]]) -> Option<String> {
        let (empty, missing) = self.vacancies(ranks, people);
        let some = |count: usize, name: &str| match (count, name) {
            (1, ANY_ROLE) => "any admin".to_owned(),
            (_, ANY_ROLE) => format!("any {count} admins"),
            (1, _) if name.starts_with(['a', 'e', 'i', 'o', 'u']) => format!("an {name}"),
            (1, _) => format!("a {name}"),
            _ => format!("{count} × {name}"),
        };
        let either = |roles: &[String]| {
            let mut roles = roles.to_vec();
            roles.dedup();
            if fits(&roles, &[]) {
                ANY_ROLE.into()
            } else {
                text::list(&roles, "or")
            }
        };
        Some(match &self.who {
            _ if missing == 0 => return None,
            Who::Role(role) if role == ANY_ROLE || self.eligible(ranks).len() == 1 => {
                some(missing, role)
            }
            Who::Role(role) => format!("{} or higher", some(missing, role)),
            Who::Roles(_) if missing == 1 && empty.len() > 1 => some(1, &either(&empty.concat())),
            Who::Roles(_) if missing < empty.len() => {
                format!("{missing} of {}", text::list(&empty.concat(), "and"))
            }
            Who::Roles(_) => {
                let groups = empty
                    .chunk_by(|a, b| a == b)
                    .filter_map(|same| Some(some(same.len(), &either(same.first()?))));
                text::list(&groups.collect::<Vec<_>>(), "and")
            }
        })
    }
}

/// Finds a seat for one person, moving others where that makes room (Kuhn's augmenting path).
fn seat<'p>(
    roles: &'p [String],
    seats: &[Seat<'_>],
    holders: &mut [Option<&'p [String]>],
    tried: &mut [bool],
) -> bool {
    let free = seats
        .iter()
        .zip(holders.iter_mut())
        .find(|(seat, holder)| holder.is_none() && fits(seat, roles));
    if let Some((_, holder)) = free {
        *holder = Some(roles);
        return true;
    }
    for index in seats
        .iter()
        .enumerate()
        .filter(|(_, seat)| fits(seat, roles))
        .map(|(index, _)| index)
    {
        let untried = tried
            .get_mut(index)
            .is_some_and(|tried| !std::mem::replace(tried, true));
        if untried
            && let Some(&Some(sitting)) = holders.get(index)
            && seat(sitting, seats, holders, tried)
            && let Some(holder) = holders.get_mut(index)
        {
            *holder = Some(roles);
            return true;
        }
    }
    false
}
