//! Follows a path through a wiki's past moves, to tell whether its pages went to fewer readers.
//!
//! The moves are judged by the rules as they are now. So it does not matter whether a rule came
//! before a move or after it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::area::without_md;
use super::{Area, Audience, Key, Policy};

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
    /// What this move made of `name`, which is at or below its old name.
    fn apply_to(&self, name: &Area) -> Option<Area> {
        match name.key().within(self.from.key())? {
            "" => Some(self.to.clone()),
            rest => Area::at(&format!("{}/{rest}", self.to)),
        }
    }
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

    /// The names at or above `path` whose pages went to where not all who read `path` do. For each
    /// move it gives the highest such name.
    pub fn departures(&self, policy: &Policy, path: &str) -> Vec<Departure<'_>> {
        let mut untraced = self.moves_over(&Key::of(path));
        if untraced.is_empty() {
            return Vec::new();
        }
        let readers = policy.audience_of(path);
        let stem = without_md(path);
        let ends = stem.match_indices('/').map(|(end, _)| end).chain([stem.len()]);
        let mut departures = Vec::new();
        for old_name in ends.filter_map(|end| Area::at(&stem[..end])) {
            untraced.retain(|&(position, first_move)| {
                let start = first_move.apply_to(&old_name);
                let end =
                    start.and_then(|name| self.narrower_end(policy, &readers, position, name));
                let Some(new_name) = end else { return true };
                departures.push(Departure { old_name: old_name.clone(), new_name, first_move });
                false
            });
        }
        departures
    }

    /// The first name that not all of `readers` read, among `name` and those that the moves after
    /// `position` made of it.
    fn narrower_end(
        &self,
        policy: &Policy,
        readers: &Audience<'_>,
        position: usize,
        name: Area,
    ) -> Option<Area> {
        let mut followed = HashSet::new();
        let mut waiting = vec![(position, name)];
        while let Some((position, name)) = waiting.pop() {
            if !readers.is_within(&policy.audience_of(name.as_str())) {
                return Some(name);
            }
            for (later, next_move) in self.moves_over(name.key()) {
                if later > position && followed.insert(later) {
                    waiting.extend(next_move.apply_to(&name).map(|next| (later, next)));
                }
            }
        }
        None
    }

    /// The moves from `key` or from above it that still count, with their positions. The newest
    /// comes first.
    fn moves_over(&self, key: &Key) -> Vec<(usize, &PastMove)> {
        let lists = key.levels().filter_map(|level| self.by_old_name.get(&level));
        let mut positions: Vec<usize> = lists.flatten().copied().collect();
        positions.sort_unstable();
        let unless_forgotten = |position: usize| match &self.records[position] {
            MoveRecord::Moved(past_move) => Some((position, past_move)),
            MoveRecord::Forgotten(_) => None,
        };
        positions.into_iter().rev().map_while(unless_forgotten).collect()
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
    fn a_forgotten_name_starts_anew_and_is_no_longer_a_step_on_the_way() {
        let (hidden, forgotten) = (["team/plan", "hr/plan"], ["team", ""]);
        assert!(departures(&[hidden, forgotten], "team/plan.md").is_empty());
        assert_eq!(departures(&[forgotten, hidden], "team/plan.md"), ["team/plan > hr/plan"]);
        assert!(departures(&[["club", "team"], hidden, forgotten], "club/plan.md").is_empty());
    }
}
