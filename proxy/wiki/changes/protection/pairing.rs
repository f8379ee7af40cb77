//! Guesses which files have moved between two commits, since git does not say.
//!
//! A *source* is a change that takes a version of a file away, and a *destination* is one that
//! brings a version. An edit is both: a file that is overwritten can be where another went, and a
//! file whose name is refilled can have left. The two are paired in rounds, the surest evidence
//! first.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::moves::{Evidence, FileMove, file_name};
use super::similarity::TextTracer;
use crate::repository::{Change, Entry, Objects};
use crate::wiki::Result;
use crate::wiki::changes::intent::{Intent, RelativePath};

/// How far the search for moves goes.
pub(super) struct MoveSearch<'a> {
    /// The files whose new content a merge has from another parent, and so from no move of its own.
    pub from_other_parents: &'a HashSet<String>,
    /// Picks the sources that are worth following by their text, which has to be read.
    pub is_traced: &'a dyn Fn(&Change) -> bool,
    /// Whether a file that goes and one that comes are paired for their name alone.
    pub pairs_by_name: bool,
}

pub(super) fn find_moves(
    objects: &Objects,
    changes: &[Change],
    intent: &Intent,
    search: &MoveSearch<'_>,
) -> Result<Vec<FileMove>> {
    let mut pairing = Pairing::new(changes, search.from_other_parents);
    pairing.pair_as_asked(intent);
    pairing.pair_by_content(intent);
    if !pairing.sources.iter().any(|source| (search.is_traced)(source)) {
        return Ok(pairing.moves);
    }
    // Every removed file stays a source, since any of them may be where a new one really comes
    // from.
    pairing.sources.retain(|source| source.new.is_none() || (search.is_traced)(source));
    pairing.pair_by_similar_text(objects)?;
    if search.pairs_by_name {
        pairing.pair_by_name();
    }
    Ok(pairing.moves)
}

struct Pairing<'a> {
    /// The sources, with the removals first.
    sources: Vec<&'a Change>,
    /// The destinations, with the additions first.
    destinations: Vec<&'a Change>,
    /// Maps the path of each destination that has been paired to its first source.
    source_of: HashMap<&'a str, &'a Change>,
    moves: Vec<FileMove>,
}

impl<'a> Pairing<'a> {
    fn new(changes: &'a [Change], from_other_parents: &HashSet<String>) -> Self {
        let mut sources = Vec::new();
        let mut destinations = Vec::new();
        for change in changes {
            if change.old.is_some() {
                sources.push(change);
            }
            if change.new.is_some() && !from_other_parents.contains(&change.path) {
                destinations.push(change);
            }
        }
        sources.sort_by_key(|source| source.new.is_some());
        destinations.sort_by_key(|destination| destination.old.is_some());
        Self { sources, destinations, source_of: HashMap::new(), moves: Vec::new() }
    }

    fn pair_as_asked(&mut self, intent: &Intent) {
        let new_paths: HashMap<&str, &str> =
            intent.moved_files.iter().map(|file| (file.from.as_str(), file.to.as_str())).collect();
        self.pair(
            Evidence::Known,
            |source| new_paths.get(source.path.as_str()).copied(),
            |destination| Some(destination.path.as_str()),
        );
        for rename in &intent.renames {
            let old_root = rename.old_key();
            let new_root = rename.new_key();
            let old_place = |source: &Change| RelativePath::of(&source.path, &old_root);
            let new_place = |destination: &Change| RelativePath::of(&destination.path, &new_root);
            // Two names can have one key, so files whose content matches too are paired first.
            self.pair(
                Evidence::Known,
                |source| Some((old_place(source)?, source.old?.id)),
                |destination| Some((new_place(destination)?, destination.new?.id)),
            );
            self.pair(Evidence::Known, old_place, new_place);
        }
    }

    fn pair_by_content(&mut self, intent: &Intent) {
        let asked_count = self.moves.len();
        self.pair(
            Evidence::SameContent,
            |source| Some((source.old?.id, file_name(&source.path))),
            |destination| Some((destination.new?.id, file_name(&destination.path))),
        );
        self.pair(
            Evidence::SameContent,
            |source| Some(source.old?.id),
            |destination| Some(destination.new?.id),
        );
        if intent.lists_its_moves {
            return;
        }
        // If the change does not say what it moves, git's idea of a rename is the best there is.
        for file in &mut self.moves[asked_count..] {
            if file.is_removed {
                file.evidence = Evidence::Known;
            }
        }
    }

    /// Adds a move wherever much of the text that leaves one file arrives in another.
    fn pair_by_similar_text(&mut self, objects: &Objects) -> Result<()> {
        let mut destinations = self.destinations.clone();
        destinations.retain(|destination| !self.has_arrived_unchanged(destination));
        if destinations.is_empty() {
            return Ok(());
        }
        let tracer = TextTracer::new(objects, &self.sources)?;
        for destination in destinations {
            for source in tracer.sources_of(destination, self.paired_version(destination))? {
                self.add_move(source, destination, Evidence::Similar);
            }
        }
        Ok(())
    }

    /// Pairs a removed file with an added file that has the same name in another folder.
    fn pair_by_name(&mut self) {
        self.pair(
            Evidence::Similar,
            |source| source.new.is_none().then(|| file_name(&source.path)),
            |destination| destination.old.is_none().then(|| file_name(&destination.path)),
        );
    }

    /// Pairs each unpaired destination with an unpaired source that has the same key. A change
    /// whose key is `None` takes no part.
    fn pair<K: Eq + Hash>(
        &mut self,
        evidence: Evidence,
        key_of_source: impl Fn(&'a Change) -> Option<K>,
        key_of_destination: impl Fn(&'a Change) -> Option<K>,
    ) {
        let paired: HashSet<&str> = self.source_of.values().map(|source| &*source.path).collect();
        let mut unpaired: HashMap<K, Vec<&'a Change>> = HashMap::new();
        // Each list is filled backwards, so that `pop` yields the first source that has the key.
        for &source in self.sources.iter().rev() {
            if !paired.contains(&*source.path)
                && let Some(key) = key_of_source(source)
            {
                unpaired.entry(key).or_default().push(source);
            }
        }
        if unpaired.is_empty() {
            return;
        }
        for destination in self.destinations.clone() {
            if self.source_of.contains_key(&*destination.path) {
                continue;
            }
            let Some(key) = key_of_destination(destination) else { continue };
            let Some(source) = unpaired.get_mut(&key).and_then(Vec::pop) else { continue };
            if source.path != destination.path {
                self.add_move(source, destination, evidence);
            }
        }
    }

    fn add_move(&mut self, source: &'a Change, destination: &'a Change, evidence: Evidence) {
        self.source_of.entry(&destination.path).or_insert(source);
        self.moves.push(FileMove {
            from: source.path.clone(),
            to: destination.path.clone(),
            evidence,
            is_removed: source.new.is_none(),
        });
    }

    /// Returns the version that was taken from the source which `destination` is paired with.
    fn paired_version(&self, destination: &Change) -> Option<Entry> {
        self.source_of.get(&*destination.path)?.old
    }

    /// Whether `destination` has just the content of its source, and so has text from no other.
    fn has_arrived_unchanged(&self, destination: &Change) -> bool {
        match (self.paired_version(destination), destination.new) {
            (Some(old), Some(new)) => old.id == new.id,
            _ => false,
        }
    }
}
