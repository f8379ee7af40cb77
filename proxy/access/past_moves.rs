//! Follows a path through a wiki's past moves, to tell whether its pages went to fewer readers.
//!
//! The moves are judged by the rules as they are now. So it does not matter whether a rule came
//! before a move or after it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::area::without_md;
use super::{Area, Key, Policy};

pub struct PastMove {
    pub from: Area,
    pub to: Area,
    /// The commit that made it, as the whole wiki has it. After a crash it may never have landed.
    pub commit: Oid,
    /// The id of the latest proposal that had been made by then.
    pub last_proposal: i64,
}

pub enum MoveRecord {
    Moved(PastMove),
    /// The earlier moves from this name, and from below it, count no longer.
    Forgotten(Area),
}

#[derive(Default)]
pub struct PastMoves {
    /// The oldest comes first.
    records: Vec<MoveRecord>,
    /// The positions in `records` of those for each old name.
    by_old_name: HashMap<Key, Vec<usize>>,
}

/// A name whose pages went, by one move or several, to where fewer people read.
pub struct Departure<'a> {
    pub old_name: Area,
    /// The first name on their way that has fewer readers.
    pub new_name: Area,
    /// The move that took them from the old name.
    pub first_move: &'a PastMove,
}

impl PastMove {
    /// What this move made of `name`, if that is at or below its old name.
    fn apply_to(&self, name: &Area) -> Option<Area> {
        match name.key().within(self.from.key())? {
            "" => Some(self.to.clone()),
            rest => Area::at(&format!("{}/{rest}", self.to)),
        }
    }
}

struct FoundMove<'a> {
    past_move: &'a PastMove,
    /// Its place among the records.
    position: usize,
    /// Whether a later record says to forget it, at the name that it was found for.
    is_forgotten: bool,
}

/// A name that the pages of an old name came to.
struct Stop {
    name: Area,
    /// The folder or page that was moved, which is `name` or is above it.
    moved_part: Area,
    /// The position of the move that brought them there.
    position: usize,
}

impl PastMoves {
    pub fn new(records: Vec<MoveRecord>) -> Self {
        let mut by_old_name: HashMap<Key, Vec<usize>> = HashMap::new();
        for (position, record) in records.iter().enumerate() {
            let (MoveRecord::Moved(PastMove { from, .. }) | MoveRecord::Forgotten(from)) = record;
            by_old_name.entry(from.key().clone()).or_default().push(position);
        }
        Self { records, by_old_name }
    }

    /// The names at or above `path` whose pages went to where not all who read `path` do, and have
    /// not come back. For each move it gives the highest such name.
    pub fn departures(&self, policy: &Policy, path: &str) -> Vec<Departure<'_>> {
        let mut untraced = self.moves_over(&Key::of(path));
        untraced.retain(|found| !found.is_forgotten);
        if untraced.is_empty() {
            return Vec::new();
        }
        let readers = policy.audience_of(path);
        let has_fewer_readers =
            |name: &Area| !readers.is_within(&policy.audience_of(name.as_str()));
        let stem = without_md(path);
        let ends = stem.match_indices('/').map(|(end, _)| end).chain([stem.len()]);
        let mut departures = Vec::new();
        for old_name in ends.filter_map(|end| Area::at(&stem[..end])) {
            untraced.retain(|first| {
                let way = self.way_of(&old_name, first);
                let new_name = way.iter().find(|name| has_fewer_readers(name));
                let Some(new_name) = new_name.filter(|_| !way.contains(&old_name)) else {
                    return true;
                };
                departures.push(Departure {
                    old_name: old_name.clone(),
                    new_name: new_name.clone(),
                    first_move: first.past_move,
                });
                false
            });
        }
        departures
    }

    /// Every name that the move `first`, and the moves after it, made of `old_name`.
    fn way_of(&self, old_name: &Area, first: &FoundMove<'_>) -> Vec<Area> {
        let Some(name) = first.past_move.apply_to(old_name) else { return Vec::new() };
        let moved_part = first.past_move.to.clone();
        let mut waiting = vec![Stop { name, moved_part, position: first.position }];
        let mut followed = HashSet::new();
        let mut way = Vec::new();
        while let Some(stop) = waiting.pop() {
            for FoundMove { past_move, position, is_forgotten } in self.moves_over(stop.name.key())
            {
                // A writer chooses the name below the moved part. Were a forgotten move from there
                // followed, they could try sealed names until a write was refused.
                let whole_part = past_move.apply_to(&stop.moved_part);
                if position > stop.position
                    && (whole_part.is_some() || !is_forgotten)
                    && followed.insert(position)
                    && let Some(name) = past_move.apply_to(&stop.name)
                {
                    let moved_part = whole_part.unwrap_or_else(|| past_move.to.clone());
                    waiting.push(Stop { name, moved_part, position });
                }
            }
            way.push(stop.name);
        }
        way
    }

    /// The moves from `key` or from above it. The newest comes first.
    fn moves_over(&self, key: &Key) -> Vec<FoundMove<'_>> {
        let lists = key.levels().filter_map(|level| self.by_old_name.get(&level));
        let mut positions: Vec<usize> = lists.flatten().copied().collect();
        positions.sort_unstable();
        let mut found = Vec::new();
        let mut is_forgotten = false;
        for position in positions.into_iter().rev() {
            match &self.records[position] {
                MoveRecord::Moved(past_move) => {
                    found.push(FoundMove { past_move, position, is_forgotten });
                }
                MoveRecord::Forgotten(_) => is_forgotten = true,
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::rule::tests::rule;

    /// Each record is a move, or a name to forget if its new name is empty. Only `HR` and
    /// `Crew/Pay` are hidden. Returns the old and the new name of each departure.
    fn departures(records: &[[&str; 2]], path: &str) -> Vec<String> {
        let record = |[from, to]: &[&str; 2]| {
            let from = Area::at(from).unwrap();
            match Area::at(to) {
                Some(to) => MoveRecord::Moved(PastMove {
                    from,
                    to,
                    commit: Oid::ZERO_SHA1,
                    last_proposal: 0,
                }),
                None => MoveRecord::Forgotten(from),
            }
        };
        let policy = Policy { rules: vec![rule(1, &["HR", "Crew/Pay"], &[])], ..Policy::default() };
        let moves = PastMoves::new(records.iter().map(record).collect());
        let found = moves.departures(&policy, path);
        found.iter().map(|one| format!("{} > {}", one.old_name, one.new_name)).collect()
    }

    #[test]
    fn a_path_is_followed_through_later_moves_and_not_through_earlier_ones() {
        let [first, second] = [["plan", "draft"], ["draft", "hr/draft"]];
        assert_eq!(departures(&[first, second], "plan/a.png"), ["plan > hr/draft"]);
        assert!(departures(&[second, first], "plan/a.png").is_empty());
        assert!(departures(&[first, second], "planet.md").is_empty());
    }

    #[test]
    fn only_the_part_of_a_folder_that_has_fewer_readers_has_departed() {
        let moves = [["team", "crew"]];
        assert_eq!(departures(&moves, "team/pay/a.png"), ["team/pay > crew/pay"]);
        assert!(departures(&moves, "team/lunch.md").is_empty());
        assert!(departures(&[["hr/old", "hr/new"]], "hr/old.md").is_empty());
    }

    #[test]
    fn pages_that_have_come_back_have_not_departed() {
        assert!(departures(&[["plan", "hr/plan"], ["hr/plan", "plan"]], "plan.md").is_empty());
    }

    #[test]
    fn a_forgotten_name_starts_anew() {
        let hidden = ["team/plan", "hr/plan"];
        let forgotten = ["team", ""];
        assert!(departures(&[hidden, forgotten], "team/plan.md").is_empty());
        assert_eq!(departures(&[forgotten, hidden], "team/plan.md"), ["team/plan > hr/plan"]);
    }

    #[test]
    fn a_forgotten_move_is_a_step_on_the_way_only_if_it_took_all_that_had_come() {
        let hidden = ["team/plan", "hr/plan"];
        let forgotten = ["team", ""];
        let through = departures(&[["plan", "team/plan"], hidden, forgotten], "plan.md");
        assert_eq!(through, ["plan > hr/plan"]);
        assert!(departures(&[["club", "team"], hidden, forgotten], "club/plan.md").is_empty());
    }
}
