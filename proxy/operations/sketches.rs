//! Chooses which of many wikis a search opens.
//!
//! Each index has a *sketch* beside it, which has one bit set for the start of each of the wiki's
//! words. The bits are followed by a stamp of the commit that they were drawn from. A sketch can
//! tell that a wiki lacks a word without the wiki being opened.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs;
use std::sync::Arc;

use rust_stemmers::{Algorithm, Stemmer};

use super::OperationServices;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::guard::permit::Permit;
use crate::repository::Folder;
use crate::search::query::Query;
use crate::store::Wiki;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Result, ServedRepository, WikiServices};

/// How many wikis one search opens.
pub const MAX_WIKIS_OPENED: usize = 32;
const SKETCH_FILE: &str = "words.sketch";
const SKETCH_BYTES: usize = 8192;
/// A word's bit depends on this many of its first characters.
const PREFIX_CHARS: usize = 4;
const FNV_PRIME: u32 = 0x0100_0193;

pub struct Selection {
    /// The permits of the wikis to open, the most promising first.
    pub permits: Vec<Permit>,
    /// How many other wikis might have had every part of the query.
    pub left_out: usize,
}

/// Picks the wikis that are most likely to match `query`. Any sketches that are missing or stale
/// are then made in the background.
pub async fn select_wikis(
    services: &Arc<OperationServices>,
    permits: Vec<Permit>,
    query: &str,
) -> Result<Selection> {
    let ids = permits.iter().map(|permit| permit.wiki().id).collect();
    let ranker = Ranker {
        query: Query::parse(query),
        languages: languages_of(services, &permits).await,
        data_dir: services.config().data_dir.clone(),
        recorded_commits: services.wikis.heads.recorded_commits(ids).await?,
    };
    let top_rank = ranker.top_rank();
    let mut ranked = spawn_blocking(move || ranker.rank_all(permits)).await?;

    let unsketched = ranked.iter().filter(|wiki| wiki.needs_a_sketch);
    sketch_in_background(services, unsketched.map(|wiki| wiki.permit.wiki().clone()).collect());

    // A wiki with no sketch is one below the top rank.
    let might_have_every_part = |wiki: &&RankedWiki| wiki.rank + 1 >= top_rank;
    let left_out = ranked.iter().skip(MAX_WIKIS_OPENED).filter(might_have_every_part).count();
    ranked.truncate(MAX_WIKIS_OPENED);
    Ok(Selection { permits: ranked.into_iter().map(|wiki| wiki.permit).collect(), left_out })
}

/// Returns the language of each wiki whose preferences can be read.
async fn languages_of(
    services: &OperationServices,
    permits: &[Permit],
) -> HashMap<WikiId, Algorithm> {
    let config = services.config();
    let mut languages = HashMap::new();
    for permit in permits {
        let wiki = permit.wiki();
        let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
        if let Ok(preferences) = services.wikis.preferences.read(&folder).await {
            languages.insert(wiki.id, preferences.language);
        }
    }
    languages
}

/// One part of a query, which a page has if it has any of the part's terms.
struct QueryPart {
    /// The bits of each term's first word, and of what that word's other forms start with. `None`
    /// stands for a text that is too short to have a bit.
    bits: Vec<Option<usize>>,
}

impl QueryPart {
    fn all_in(query: &Query, language: Algorithm) -> Vec<Self> {
        let stemmer = Stemmer::create(language);
        // A search finds a word's other forms too, so only what they all begin with counts. That
        // leaves out the stem's last letter, which may differ among them.
        let bit_of_any_form = |word: &str| {
            let mut start = stemmer.stem(word).into_owned();
            start.pop();
            bit_of(&start)
        };
        let mut parts = Vec::new();
        for words in query.first_words() {
            let mut bits = Vec::new();
            for word in words {
                bits.push(bit_of(word));
                bits.push(bit_of_any_form(word));
            }
            parts.push(Self { bits });
        }
        parts
    }

    fn may_be_in(&self, sketch: &[u8]) -> bool {
        let is_set = |bit: usize| sketch[bit / 8] & (1 << (bit % 8)) != 0;
        self.bits.iter().any(|bit| bit.is_none_or(is_set))
    }
}

struct RankedWiki {
    permit: Permit,
    /// This is two for each part of the query that the wiki may have, which leaves room between the
    /// ranks for a wiki with no sketch.
    rank: usize,
    needs_a_sketch: bool,
}

struct Ranker {
    query: Query,
    languages: HashMap<WikiId, Algorithm>,
    data_dir: DataDir,
    /// Among several gateways, each wiki's latest commit. A replica may be behind, and its sketch
    /// with it.
    recorded_commits: Option<HashMap<WikiId, String>>,
}

impl Ranker {
    /// Returns the rank of a wiki that may have every part of the query.
    fn top_rank(&self) -> usize {
        self.query.first_words().count() * 2
    }

    /// Returns the wikis that may have some part of the query, the highest rank first. It blocks.
    fn rank_all(&self, permits: Vec<Permit>) -> Vec<RankedWiki> {
        let mut ranked: Vec<RankedWiki> =
            permits.into_iter().map(|permit| self.rank(permit)).collect();
        ranked.retain(|wiki| wiki.rank > 0);
        ranked.sort_by_key(|wiki| Reverse(wiki.rank));
        ranked
    }

    fn rank(&self, permit: Permit) -> RankedWiki {
        // A sketch has the hidden words too, so it must not speak for an excerpt.
        if permit.read_limits().is_some() {
            return RankedWiki { permit, rank: self.top_rank(), needs_a_sketch: false };
        }
        let language = self.languages.get(&permit.wiki().id);
        let (Some(language), Some(sketch)) = (language, self.current_sketch(permit.wiki())) else {
            let rank = self.top_rank().saturating_sub(1);
            return RankedWiki { permit, rank, needs_a_sketch: true };
        };
        let parts = QueryPart::all_in(&self.query, *language);
        let possible_parts = parts.iter().filter(|part| part.may_be_in(&sketch)).count();
        RankedWiki { permit, rank: possible_parts * 2, needs_a_sketch: false }
    }

    /// Returns the bits of the wiki's sketch, or `None` if that is missing or stale.
    fn current_sketch(&self, wiki: &Wiki) -> Option<Vec<u8>> {
        let mut sketch = fs::read(self.data_dir.index(wiki.id).join(SKETCH_FILE)).ok()?;
        let current_stamp = match &self.recorded_commits {
            Some(commits) => Folder::stamp_of(commits.get(&wiki.id)?),
            None => Folder::of(&self.data_dir, &wiki.slug, wiki.id).branch_stamp()?,
        };
        let stamp = sketch.get(SKETCH_BYTES..)?;
        if stamp != current_stamp.as_bytes() {
            return None;
        }
        sketch.truncate(SKETCH_BYTES);
        Some(sketch)
    }
}

/// Does nothing if sketches are being made already. A later search then asks for these again.
fn sketch_in_background(services: &OperationServices, unsketched: Vec<Arc<Wiki>>) {
    let Ok(sketching) = services.sketching.clone().try_lock_owned() else { return };
    let wikis = services.wikis.clone();
    tokio::spawn(async move {
        for wiki in unsketched {
            let _ = write_sketch(&wikis, wiki).await;
        }
        drop(sketching);
    });
}

/// Writes the sketch of a whole wiki. Nothing of it is shown to anyone.
async fn write_sketch(wikis: &WikiServices, wiki: Arc<Wiki>) -> Result<()> {
    let _replica = wikis.heads.fetch(&wiki, None).await?;
    let served = ServedRepository::whole(wiki, &wikis.config.get().data_dir);
    // The stamp is taken first, so that a sketch is never said to be newer than it is.
    let stamp = served.folder().branch_stamp().unwrap_or_default();
    let write = move |wiki: &Snapshot<'_>| {
        let mut sketch = vec![0_u8; SKETCH_BYTES];
        for bit in wiki.index.words_starting("")?.iter().filter_map(|word| bit_of(word)) {
            sketch[bit / 8] |= 1 << (bit % 8);
        }
        sketch.extend(stamp.as_bytes());
        Ok(fs::write(wiki.indexes.join(SKETCH_FILE), sketch).map_err(anyhow::Error::from)?)
    };
    wikis.readers.inspect(&served, write).await
}

/// Returns the position of a word's bit in a sketch, or `None` if the word is too short to tell by.
fn bit_of(word: &str) -> Option<usize> {
    if word.chars().count() < PREFIX_CHARS {
        return None;
    }
    let mut hash = 0_u32;
    for character in word.chars().take(PREFIX_CHARS) {
        hash = (hash ^ character as u32).wrapping_mul(FNV_PRIME);
    }
    Some((hash ^ (hash >> 16)) as usize % (SKETCH_BYTES * 8))
}
