//! Guesses which files a step moves, since git does not say.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};

use super::Intent;
use crate::access::{Area, Key};
use crate::markdown::MAX_PAGE_BYTES;
use crate::repository::{Change, Entry, Objects};
use crate::wiki::Result;

/// A phrase that more files have than this is a template's, and tells nothing.
const MOST_FILES_WITH_A_PHRASE: usize = 64;

pub(super) struct Move {
    pub from: String,
    pub to: String,
    pub evidence: Evidence,
    /// Whether no file is left at `from`.
    pub is_removed: bool,
}

/// A rule follows any of these, since that only hides. A link follows only the first.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    /// It was asked for, or git would call it a rename with no edit.
    Known,
    /// The content is the same, though it may be a copy, or a template that both had.
    SameContent,
    Alike,
}

/// Which of a step's changes are looked at closely.
pub(super) struct Search<'a> {
    /// The files whose new content a merge has from another parent, and so from no move of its own.
    pub taken_over: &'a HashSet<String>,
    /// Picks the sources that are worth following by their text, which has to be read.
    pub is_traced: &'a dyn Fn(&Change) -> bool,
    /// Whether a file that goes and one that comes are paired for their name alone.
    pub pairs_by_name: bool,
}

impl Move {
    /// The name that `area` would have, had all of it moved as this file in it did.
    pub fn new_root(&self, area: &Area) -> Option<Area> {
        root_after(&self.from, &self.to, area)
    }

    /// The name that `area` would have had, had all of it arrived as this file in it did.
    pub fn old_root(&self, area: &Area) -> Option<Area> {
        root_after(&self.to, &self.from, area)
    }
}

fn root_after(from: &str, to: &str, area: &Area) -> Option<Area> {
    let depth = Key::of(from).depth().checked_sub(area.key().depth())?;
    let stem = to.strip_suffix(".md").filter(|_| depth == 0).unwrap_or(to);
    let root = Area::at(stem.rsplitn(depth + 1, '/').nth(depth)?)?;
    (Key::of(from).within(area.key()) == Key::of(to).within(root.key())).then_some(root)
}

/// A file that is overwritten can be where another went, and one that is refilled can have left.
pub(super) struct Pairing<'a> {
    objects: &'a Objects,
    /// The changes that take a version away, removals first.
    sources: Vec<&'a Change>,
    /// The changes that bring one, additions first.
    destinations: Vec<&'a Change>,
    /// The source of each destination that has been paired, by the destination's path.
    pairs: HashMap<&'a str, &'a Change>,
    moves: Vec<Move>,
}

fn file_name(change: &Change) -> &str {
    change.path.rsplit('/').next().unwrap_or_default()
}

impl<'a> Pairing<'a> {
    pub fn find(
        objects: &'a Objects,
        changes: &'a [Change],
        intent: &Intent,
        search: &Search<'_>,
    ) -> Result<Vec<Move>> {
        let is_brought =
            |one: &&Change| one.new.is_some() && !search.taken_over.contains(&one.path);
        let mut sources: Vec<_> = changes.iter().filter(|one| one.old.is_some()).collect();
        let mut destinations: Vec<_> = changes.iter().filter(is_brought).collect();
        sources.sort_by_key(|one| one.new.is_some());
        destinations.sort_by_key(|one| one.old.is_some());
        let mut pairing =
            Self { objects, sources, destinations, pairs: HashMap::new(), moves: Vec::new() };
        pairing.pair_as_asked(intent);
        pairing.pair_by_content(intent);
        if !pairing.sources.iter().any(|source| (search.is_traced)(source)) {
            return Ok(pairing.moves);
        }
        // Any removed file may be where a new one really comes from.
        pairing.sources.retain(|source| source.new.is_none() || (search.is_traced)(source));
        pairing.trace_text()?;
        if search.pairs_by_name {
            pairing.pair(
                Evidence::Alike,
                |one| one.new.is_none().then(|| file_name(one)),
                |one| one.old.is_none().then(|| file_name(one)),
            );
        }
        Ok(pairing.moves)
    }

    fn pair_as_asked(&mut self, intent: &Intent) {
        let known: HashMap<&str, &str> =
            intent.moved_files.iter().map(|(from, to)| (from.as_str(), to.as_str())).collect();
        self.pair(Evidence::Known, |old| known.get(&*old.path).copied(), |new| Some(&*new.path));
        for (old, new) in &intent.renames {
            let [old, new] = [old, new].map(|stem| Key::of_folder(stem));
            let place_in = |root: &Key, change: &Change| {
                let rest = Key::of(&change.path).within(root)?.to_owned();
                Some((rest, change.path.ends_with(".md")))
            };
            // Two names can have one key, so the content is asked first.
            self.pair(
                Evidence::Known,
                |one| Some((place_in(&old, one)?, one.old?.id)),
                |one| Some((place_in(&new, one)?, one.new?.id)),
            );
            self.pair(Evidence::Known, |one| place_in(&old, one), |one| place_in(&new, one));
        }
    }

    fn pair_by_content(&mut self, intent: &Intent) {
        let asked = self.moves.len();
        self.pair(
            Evidence::SameContent,
            |one| Some((one.old?.id, file_name(one))),
            |one| Some((one.new?.id, file_name(one))),
        );
        self.pair(Evidence::SameContent, |one| Some(one.old?.id), |one| Some(one.new?.id));
        for one in
            self.moves[asked..].iter_mut().filter(|one| one.is_removed && !intent.lists_its_moves)
        {
            one.evidence = Evidence::Known;
        }
    }

    fn add(&mut self, source: &'a Change, destination: &'a Change, evidence: Evidence) {
        self.pairs.entry(&destination.path).or_insert(source);
        let (from, to) = (source.path.clone(), destination.path.clone());
        self.moves.push(Move { from, to, evidence, is_removed: source.new.is_none() });
    }

    /// Pairs each source that is left with a destination that is left and has the same mark.
    fn pair<M: Eq + Hash>(
        &mut self,
        evidence: Evidence,
        of_source: impl Fn(&'a Change) -> Option<M>,
        of_destination: impl Fn(&'a Change) -> Option<M>,
    ) {
        let moved: HashSet<&str> = self.pairs.values().map(|source| &*source.path).collect();
        let mut free: HashMap<M, Vec<&'a Change>> = HashMap::new();
        for &source in self.sources.iter().rev().filter(|one| !moved.contains(&*one.path)) {
            if let Some(mark) = of_source(source) {
                free.entry(mark).or_default().push(source);
            }
        }
        for destination in self.destinations.clone() {
            if free.is_empty() || self.pairs.contains_key(&*destination.path) {
                continue;
            }
            let source = of_destination(destination).and_then(|mark| free.get_mut(&mark)?.pop());
            if let Some(source) = source.filter(|source| source.path != destination.path) {
                self.add(source, destination, evidence);
            }
        }
    }

    /// Adds a move wherever much of the text that leaves one file arrives in another.
    fn trace_text(&mut self) -> Result<()> {
        let is_unchanged = |new: &Change| {
            let source = self.pairs.get(&*new.path).and_then(|source| source.old);
            source.zip(new.new).is_some_and(|(old, new)| old.id == new.id)
        };
        let arriving: Vec<&'a Change> =
            self.destinations.iter().copied().filter(|one| !is_unchanged(one)).collect();
        if arriving.is_empty() {
            return Ok(());
        }
        let reader = PhraseReader { objects: self.objects, hasher: RandomState::new() };
        let mut sizes = Vec::new();
        let mut left_from: HashMap<u64, Vec<usize>> = HashMap::new();
        for (position, source) in self.sources.iter().enumerate() {
            let (old, kept) = (reader.phrases(source.old)?, reader.phrases(source.new)?);
            sizes.push(old.values().sum::<usize>());
            for phrase in old.keys().filter(|phrase| !kept.contains_key(phrase)) {
                left_from.entry(*phrase).or_default().push(position);
            }
        }
        for destination in arriving {
            let mut phrases = reader.phrases(destination.new)?;
            let size = phrases.values().sum::<usize>();
            let own_source = self.pairs.get(&*destination.path).and_then(|source| source.old);
            let had = [reader.phrases(destination.old)?, reader.phrases(own_source)?];
            phrases.retain(|phrase, _| !had.iter().any(|had| had.contains_key(phrase)));
            // What the likeliest source explains is no sign of another.
            loop {
                let mut shared = BTreeMap::<usize, usize>::new();
                for (phrase, bytes) in &phrases {
                    for position in
                        left_from.get(phrase).into_iter().flatten().take(MOST_FILES_WITH_A_PHRASE)
                    {
                        *shared.entry(*position).or_default() += bytes;
                    }
                }
                shared.retain(|position, bytes| are_alike(*bytes, [sizes[*position], size]));
                let is_named_alike =
                    |position: usize| file_name(self.sources[position]) == file_name(destination);
                let likeliest = shared
                    .into_iter()
                    .max_by_key(|(position, bytes)| (*bytes, is_named_alike(*position)));
                let Some((position, _)) = likeliest else { break };
                phrases.retain(|phrase, _| {
                    !left_from.get(phrase).is_some_and(|all| all.contains(&position))
                });
                self.add(self.sources[position], destination, Evidence::Alike);
            }
        }
        Ok(())
    }
}

/// Two texts are alike if they share half of the longer, or nearly all of the shorter. The second
/// keeps padding from hiding a move.
fn are_alike(shared: usize, [one, other]: [usize; 2]) -> bool {
    shared * 2 >= one.max(other) || shared * 4 >= one.min(other) * 3
}

struct PhraseReader<'a> {
    objects: &'a Objects,
    hasher: RandomState,
}

impl PhraseReader<'_> {
    /// The hash and the length of each line of a file, and of each part of a line between stops. So
    /// a paragraph that is one long line stays alike when a word of it changes.
    fn phrases(&self, file: Option<Entry>) -> Result<HashMap<u64, usize>> {
        let Some(file) = file.filter(|file| file.is_file()) else { return Ok(HashMap::new()) };
        if self.objects.size(file.id)? > MAX_PAGE_BYTES {
            return Ok([(self.hasher.hash_one(file.id), 1)].into());
        }
        let blob = self.objects.blob(file.id)?;
        let phrases =
            blob.content().split(|byte| b"\n.,;:!?".contains(byte)).map(<[u8]>::trim_ascii);
        let has_a_word = |phrase: &&[u8]| !phrase.iter().all(u8::is_ascii_punctuation);
        Ok(phrases.filter(has_a_word).map(|one| (self.hasher.hash_one(one), one.len())).collect())
    }
}
