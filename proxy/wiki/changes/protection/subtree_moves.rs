//! Tells from the moves of single files whether a whole page or folder has moved.

use super::moves::FileMove;
use crate::access::{PathKey, Subtree};
use crate::wiki::changes::intent::Intent;

/// Where all of a subtree has gone from one commit to the next.
pub(super) struct SubtreeMove {
    pub to: Subtree,
    /// Whether the move is more than a guess from the names of the subtree's files: it was asked
    /// for, or the subtree's own page went there.
    pub is_explicit: bool,
    /// Whether nothing was left behind.
    pub is_complete: bool,
}

impl SubtreeMove {
    /// Returns where the whole of `subtree` has gone, or `None` if it has not moved as a whole.
    /// `moves` are the moves of the subtree's files, and `is_emptied` says whether no file is left
    /// there.
    pub fn find(
        subtree: &Subtree,
        moves: &[&FileMove],
        is_emptied: bool,
        intent: &Intent,
    ) -> Option<Self> {
        let renamed: Vec<PathKey> = intent.renames.iter().map(|rename| rename.old_key()).collect();
        let is_asked_for = renamed.iter().any(|old| subtree.key().is_within(old));
        let a_part_is_renamed =
            renamed.iter().any(|old| old != subtree.key() && subtree.covers(old));

        let is_the_subtrees_page = |file: &FileMove| {
            file.from.ends_with(".md") && PathKey::of(&file.from) == *subtree.key()
        };
        let own_page = moves.iter().find(|file| file.has_left() && is_the_subtrees_page(file));
        let leading_file = own_page.or(moves.first())?;
        let to = leading_file.new_name_of(subtree)?;
        if to == *subtree {
            return None;
        }

        let is_explicit = is_asked_for || own_page.is_some();
        let is_a_fair_guess = is_emptied
            && !a_part_is_renamed
            && moves.iter().all(|file| file.new_name_of(subtree).as_ref() == Some(&to));
        if !is_explicit && !is_a_fair_guess {
            return None;
        }
        Some(Self { to, is_explicit, is_complete: is_asked_for || is_emptied })
    }
}
