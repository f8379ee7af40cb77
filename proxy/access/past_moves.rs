//! Follows a path through a wiki's past moves, to tell whether its pages went to fewer readers.
//!
//! The moves are judged by the rules as they are now. So it does not matter whether a rule came
//! before a move or after it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::subtree::{path_prefixes, without_md};
use super::{PathKey, Policy, Subtree};

/// The move of a page or a folder, with everything below it.
pub struct PastMove {
    pub from: Subtree,
    pub to: Subtree,
    /// The commit that made the move, by its id in the whole wiki and not in an excerpt. After a
    /// crash, that commit may never have landed.
    pub commit: Oid,
    /// The id of the latest proposal that had been made before the move.
    pub last_proposal: i64,
}

/// One entry in a wiki's log of moves.
pub enum MoveRecord {
    Moved(PastMove),
    /// The earlier moves from this name, and from below it, no longer count.
    Forgotten(Subtree),
}

/// A wiki's log of moves, indexed by the names that pages left.
#[derive(Default)]
pub struct PastMoves {
    /// The records, oldest first.
    records: Vec<MoveRecord>,
    /// Maps each old name to the positions of its records in `records`.
    by_old_name: HashMap<PathKey, Vec<usize>>,
}

/// The finding that the pages at some name were moved, in one move or several, to where fewer
/// people may read them. Someone who has not heard of the move could write at the old name what
/// belongs with those pages, so such a write is stopped.
pub struct HidingMove<'a> {
    pub old_name: Subtree,
    /// The first name on the pages' way that has fewer readers.
    pub new_name: Subtree,
    /// The move that took the pages from the old name.
    pub first_move: &'a PastMove,
}

impl PastMove {
    /// Returns the new name that this move gave to `name`, or `None` if the move left it alone.
    fn apply_to(&self, name: &Subtree) -> Option<Subtree> {
        match name.key().relative_to(self.from.key())? {
            "" => Some(self.to.clone()),
            rest => Subtree::at(&format!("{}/{rest}", self.to)),
        }
    }
}

impl MoveRecord {
    fn old_name(&self) -> &Subtree {
        match self {
            Self::Moved(past_move) => &past_move.from,
            Self::Forgotten(name) => name,
        }
    }
}

/// A move that was found in the log for some name.
struct FoundMove<'a> {
    past_move: &'a PastMove,
    /// The move's position among the records.
    position: usize,
    /// Whether a later record says to forget the move, at the name that it was found for.
    is_forgotten: bool,
}

/// A name that the pages of an old name came to.
struct Destination {
    name: Subtree,
    /// The folder or page that was moved, which is `name` or is above it.
    moved_part: Subtree,
    /// The position of the move that brought the pages here.
    position: usize,
}

impl PastMoves {
    pub fn new(records: Vec<MoveRecord>) -> Self {
        let mut by_old_name: HashMap<PathKey, Vec<usize>> = HashMap::new();
        for (position, record) in records.iter().enumerate() {
            by_old_name.entry(record.old_name().key().clone()).or_default().push(position);
        }
        Self { records, by_old_name }
    }

    /// Finds the names at or above `path` whose pages went to where some readers of `path` may not
    /// read, and have not come back. For each move it gives only the highest such name.
    pub fn hiding_moves(&self, policy: &Policy, path: &str) -> Vec<HidingMove<'_>> {
        let mut unreported = self.moves_over(&PathKey::of(path));
        unreported.retain(|found| !found.is_forgotten);
        if unreported.is_empty() {
            return Vec::new();
        }
        let readers = policy.readers_of(path);
        let has_fewer_readers =
            |name: &Subtree| !readers.is_subset_of(&policy.readers_of(name.as_str()));

        let mut hiding_moves = Vec::new();
        for old_name in path_prefixes(without_md(path)).filter_map(Subtree::at) {
            let mut still_unreported = Vec::new();
            for first in unreported {
                let later_names = self.later_names_of(&old_name, &first);
                let has_come_back = later_names.contains(&old_name);
                if !has_come_back
                    && let Some(new_name) = later_names.into_iter().find(has_fewer_readers)
                {
                    let old_name = old_name.clone();
                    hiding_moves.push(HidingMove {
                        old_name,
                        new_name,
                        first_move: first.past_move,
                    });
                } else {
                    still_unreported.push(first);
                }
            }
            unreported = still_unreported;
        }
        hiding_moves
    }

    /// Returns every name that the move `first`, and the moves after it, gave to `old_name`.
    fn later_names_of(&self, old_name: &Subtree, first: &FoundMove<'_>) -> Vec<Subtree> {
        let Some(name) = first.past_move.apply_to(old_name) else { return Vec::new() };
        let moved_part = first.past_move.to.clone();
        let mut to_visit = vec![Destination { name, moved_part, position: first.position }];
        let mut followed = HashSet::new();
        let mut names = Vec::new();
        while let Some(current) = to_visit.pop() {
            for found in self.moves_over(current.name.key()) {
                let FoundMove { past_move, position, is_forgotten } = found;
                if position <= current.position {
                    continue;
                }
                // A forgotten move is followed only if it took the whole part that had come. A
                // writer chooses the name below that part, and could otherwise try sealed names
                // until a write was refused.
                let whole_part = past_move.apply_to(&current.moved_part);
                if is_forgotten && whole_part.is_none() {
                    continue;
                }
                let is_new = followed.insert(position);
                if is_new && let Some(name) = past_move.apply_to(&current.name) {
                    let moved_part = whole_part.unwrap_or_else(|| past_move.to.clone());
                    to_visit.push(Destination { name, moved_part, position });
                }
            }
            names.push(current.name);
        }
        names
    }

    /// Returns the moves from `key` or from a folder above it, newest first.
    fn moves_over(&self, key: &PathKey) -> Vec<FoundMove<'_>> {
        let lists = key.prefixes().filter_map(|level| self.by_old_name.get(&level));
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
    /// `Crew/Pay` are hidden. Returns the old and the new name of each hiding move.
    fn hiding_moves(records: &[[&str; 2]], path: &str) -> Vec<String> {
        let record = |[from, to]: &[&str; 2]| {
            let from = Subtree::at(from).unwrap();
            match Subtree::at(to) {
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
        let found = moves.hiding_moves(&policy, path);
        found
            .iter()
            .map(|hiding_move| format!("{} > {}", hiding_move.old_name, hiding_move.new_name))
            .collect()
    }

    #[test]
    fn a_path_is_followed_through_later_moves_and_not_through_earlier_ones() {
        let first = ["plan", "draft"];
        let second = ["draft", "hr/draft"];
        assert_eq!(hiding_moves(&[first, second], "plan/a.png"), ["plan > hr/draft"]);
        assert!(hiding_moves(&[second, first], "plan/a.png").is_empty());
        assert!(hiding_moves(&[first, second], "planet.md").is_empty());
    }

    #[test]
    fn only_the_part_of_a_folder_that_has_fewer_readers_has_departed() {
        let moves = [["team", "crew"]];
        assert_eq!(hiding_moves(&moves, "team/pay/a.png"), ["team/pay > crew/pay"]);
        assert!(hiding_moves(&moves, "team/lunch.md").is_empty());
        assert!(hiding_moves(&[["hr/old", "hr/new"]], "hr/old.md").is_empty());
    }

    #[test]
    fn pages_that_have_come_back_have_not_departed() {
        assert!(hiding_moves(&[["plan", "hr/plan"], ["hr/plan", "plan"]], "plan.md").is_empty());
    }

    #[test]
    fn a_forgotten_name_starts_anew() {
        let hidden = ["team/plan", "hr/plan"];
        let forgotten = ["team", ""];
        assert!(hiding_moves(&[hidden, forgotten], "team/plan.md").is_empty());
        assert_eq!(hiding_moves(&[forgotten, hidden], "team/plan.md"), ["team/plan > hr/plan"]);
    }

    #[test]
    fn a_forgotten_move_is_a_step_on_the_way_only_if_it_took_all_that_had_come() {
        let hidden = ["team/plan", "hr/plan"];
        let forgotten = ["team", ""];
        let through = hiding_moves(&[["plan", "team/plan"], hidden, forgotten], "plan.md");
        assert_eq!(through, ["plan > hr/plan"]);
        assert!(hiding_moves(&[["club", "team"], hidden, forgotten], "club/plan.md").is_empty());
    }
}
