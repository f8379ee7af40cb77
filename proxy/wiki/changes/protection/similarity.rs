//! Finds which files the new text of a file has come from, by the phrases that they share.
//!
//! A *phrase* is a line, or a part of a line between punctuation marks. So a paragraph that is one
//! long line stays similar when a word of it changes.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};

use super::moves::file_name;
use crate::markdown::MAX_PAGE_BYTES;
use crate::repository::{Change, Entry, Objects};
use crate::wiki::Result;

/// A phrase is credited to this many files at most. One that more files have is a template's, and
/// tells nothing.
const MAX_FILES_WITH_A_PHRASE: usize = 64;
const PHRASE_ENDS: &[u8] = b"\n.,;:!?";

/// Maps the hash of each phrase in a file to the phrase's length in bytes.
type Phrases = HashMap<u64, usize>;

/// An index of the phrases that some changes take out of their files.
pub(super) struct TextTracer<'objects, 'changes> {
    objects: &'objects Objects,
    hasher: RandomState,
    sources: Vec<Source<'changes>>,
    /// Maps the hash of a phrase to the positions in `sources` of the files that have lost it.
    lost_by: HashMap<u64, Vec<usize>>,
}

struct Source<'changes> {
    change: &'changes Change,
    /// The bytes in all the phrases of the file's old version.
    size: usize,
}

impl<'objects, 'changes> TextTracer<'objects, 'changes> {
    pub fn new(objects: &'objects Objects, sources: &[&'changes Change]) -> Result<Self> {
        let mut tracer = Self {
            objects,
            hasher: RandomState::new(),
            sources: Vec::new(),
            lost_by: HashMap::new(),
        };
        for (position, &change) in sources.iter().enumerate() {
            let old_phrases = tracer.phrases(change.old)?;
            let kept_phrases = tracer.phrases(change.new)?;
            tracer.sources.push(Source { change, size: old_phrases.values().sum() });
            for phrase in old_phrases.into_keys() {
                if !kept_phrases.contains_key(&phrase) {
                    tracer.lost_by.entry(phrase).or_default().push(position);
                }
            }
        }
        Ok(tracer)
    }

    /// Returns the sources that much of `destination`'s new text comes from, the likeliest first.
    /// `paired_version` is a version that it is already known to come from.
    pub fn sources_of(
        &self,
        destination: &Change,
        paired_version: Option<Entry>,
    ) -> Result<Vec<&'changes Change>> {
        let mut unexplained = self.phrases(destination.new)?;
        let size = unexplained.values().sum();
        for earlier_version in [destination.old, paired_version] {
            let known = self.phrases(earlier_version)?;
            unexplained.retain(|phrase, _| !known.contains_key(phrase));
        }
        let mut found = Vec::new();
        while let Some(position) = self.likeliest_source(destination, size, &unexplained) {
            // What the likeliest source explains is no sign of another.
            unexplained.retain(|phrase, _| !self.sources_that_lost(*phrase).contains(&position));
            found.push(self.sources[position].change);
        }
        Ok(found)
    }

    /// Returns the position of the source that shares the most of `phrases`, among those that are
    /// similar to `destination`, whose size is `size`. In a tie, one with the same file name wins.
    fn likeliest_source(
        &self,
        destination: &Change,
        size: usize,
        phrases: &Phrases,
    ) -> Option<usize> {
        let mut shared_bytes = BTreeMap::<usize, usize>::new();
        for (phrase, bytes) in phrases {
            for position in self.sources_that_lost(*phrase).iter().take(MAX_FILES_WITH_A_PHRASE) {
                *shared_bytes.entry(*position).or_default() += bytes;
            }
        }
        shared_bytes
            .retain(|position, bytes| are_similar(*bytes, self.sources[*position].size, size));
        let has_the_same_name = |position: usize| {
            file_name(&self.sources[position].change.path) == file_name(&destination.path)
        };
        let (position, _) = shared_bytes
            .into_iter()
            .max_by_key(|(position, bytes)| (*bytes, has_the_same_name(*position)))?;
        Some(position)
    }

    fn sources_that_lost(&self, phrase: u64) -> &[usize] {
        self.lost_by.get(&phrase).map(Vec::as_slice).unwrap_or_default()
    }

    /// Returns no phrases for a file that is absent or is not a plain file. A file that is too
    /// large to read counts as a single phrase.
    fn phrases(&self, file: Option<Entry>) -> Result<Phrases> {
        let mut phrases = Phrases::new();
        let Some(file) = file.filter(|file| file.is_file()) else { return Ok(phrases) };
        if self.objects.size(file.id)? > MAX_PAGE_BYTES {
            phrases.insert(self.hasher.hash_one(file.id), 1);
            return Ok(phrases);
        }
        let blob = self.objects.blob(file.id)?;
        for phrase in blob.content().split(|byte| PHRASE_ENDS.contains(byte)) {
            let phrase = phrase.trim_ascii();
            let has_a_word = !phrase.iter().all(u8::is_ascii_punctuation);
            if has_a_word {
                phrases.insert(self.hasher.hash_one(phrase), phrase.len());
            }
        }
        Ok(phrases)
    }
}

/// Two texts are similar if they share half of the longer one, or three quarters of the shorter
/// one. The second test keeps padding from hiding a move.
fn are_similar(shared_bytes: usize, size: usize, other_size: usize) -> bool {
    let longer = size.max(other_size);
    let shorter = size.min(other_size);
    shared_bytes * 2 >= longer || shared_bytes * 4 >= shorter * 3
}
