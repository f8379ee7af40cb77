//! One search across many wikis.
//!
//! Each index has a sketch beside it: a bit for the start of each of its words. Among many wikis,
//! only those whose sketch has the query's words are opened.

use std::collections::HashMap;
use std::fs;
use std::sync::Arc;

use futures_util::StreamExt;
use rust_stemmers::{Algorithm, Stemmer};
use serde_json::{Value, json};

use super::searching::Search;
use super::{Endpoint, OperationServices, WikiCall};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::guard::permit::Permit;
use crate::repository::Folder;
use crate::search::query::{Query, check_query};
use crate::store::Wiki;
use crate::web::schema::Object;
use crate::wiki::reading::{Consumer, Snapshot};
use crate::wiki::{Result, Served, WikiServices};

const MOST_OPENED: usize = 32;
const AT_ONCE: usize = 4;
const SKETCH: &str = "words.sketch";
const SKETCH_BYTES: usize = 8192;
const START_CHARS: usize = 4;

/// `None` for a word that is too short to tell by.
fn bit_of(word: &str) -> Option<usize> {
    word.chars().nth(START_CHARS - 1)?;
    let hash = word
        .chars()
        .take(START_CHARS)
        .fold(0_u32, |hash, c| (hash ^ c as u32).wrapping_mul(0x0100_0193));
    Some((hash ^ (hash >> 16)) as usize % (SKETCH_BYTES * 8))
}

/// How many of the query's parts the wiki may have. `None` if its sketch is missing or stale.
fn promise(
    (data_dir, commits): (&DataDir, Option<&HashMap<WikiId, String>>),
    permit: &Permit,
    parts: &[Vec<Option<usize>>],
) -> Option<usize> {
    let wiki = permit.wiki();
    let (sketch, stamp) = (
        fs::read(data_dir.index(wiki.id).join(SKETCH)).ok()?,
        match commits {
            Some(commits) => Folder::stamp_of(commits.get(&wiki.id)?),
            None => Folder::of(data_dir, &wiki.slug, wiki.id).branch_stamp()?,
        },
    );
    let (bits, _) =
        sketch.split_at_checked(SKETCH_BYTES).filter(|(_, of)| *of == stamp.as_bytes())?;
    let may_have = |bit: &Option<usize>| bit.is_none_or(|bit| bits[bit / 8] >> (bit % 8) & 1 == 1);
    Some(parts.iter().filter(|part| part.iter().any(may_have)).count())
}

/// Writes the sketch of a whole wiki. Nothing of it is shown to anyone.
async fn sketch(wikis: &WikiServices, wiki: Arc<Wiki>) -> Result<()> {
    let _replica = wikis.heads.fetch(&wiki, None).await?;
    let served = Served::whole(wiki, &wikis.config.get().data_dir);
    // The stamp is taken first, so that a sketch is never said to be newer than it is.
    let stamp = served.folder().branch_stamp().unwrap_or_default();
    let draw = move |wiki: &Snapshot<'_>| {
        let mut bits = vec![0_u8; SKETCH_BYTES];
        for bit in wiki.index.words_starting("")?.iter().filter_map(|word| bit_of(word)) {
            bits[bit / 8] |= 1 << (bit % 8);
        }
        bits.extend(stamp.as_bytes());
        Ok(fs::write(wiki.indexes.join(SKETCH), bits).map_err(anyhow::Error::from)?)
    };
    wikis.readers.inspect(&served, draw).await
}

/// The wikis to open, and how many others might have had a match.
async fn narrow(
    services: &Arc<OperationServices>,
    permits: Vec<Permit>,
    query: &str,
) -> Result<(Vec<Permit>, usize)> {
    let stemmer = Stemmer::create(Algorithm::English);
    let bit = |word: &str| {
        bit_of(
            &stemmer
                .stem(word)
                .chars()
                .take(stemmer.stem(word).chars().count() - 1)
                .collect::<String>(),
        )
    };
    let parts: Vec<Vec<_>> = Query::parse(query)
        .first_words()
        .map(|words| words.into_iter().map(bit).collect())
        .collect();
    let data_dir = services.config().data_dir.clone();
    // A replica may be behind, and its sketch with it.
    let ids: Vec<WikiId> = permits.iter().map(|permit| permit.wiki().id).collect();
    let commits = services.wikis.heads.recorded_commits(ids).await?;
    let rank = move || {
        // A sketch has the hidden words too, so it must not speak for an excerpt.
        let rank = |permit: Permit| match permit.cut() {
            Some(_) => (parts.len() * 2, false, permit),
            None => promise((&data_dir, commits.as_ref()), &permit, &parts)
                .map_or((parts.len() * 2 - parts.len().min(1), true, permit.clone()), |count| {
                    (count * 2, false, permit)
                }),
        };
        let mut ranked: Vec<_> =
            permits.into_iter().map(rank).filter(|(rank, ..)| *rank > 0).collect();
        ranked.sort_by_key(|(rank, ..)| std::cmp::Reverse(*rank));
        let left = ranked
            .iter()
            .skip(MOST_OPENED)
            .filter(|(rank, ..)| rank + 1 >= parts.len() * 2)
            .count();
        (ranked, left)
    };
    let (ranked, left) = spawn_blocking(rank).await.map_err(anyhow::Error::from)?;
    let unknown: Vec<Permit> = ranked.iter().filter(|one| one.1).map(|one| one.2.clone()).collect();
    if let Ok(turn) = services.sketching.clone().try_lock_owned() {
        let wikis = services.wikis.clone();
        tokio::spawn(async move {
            for permit in unknown {
                let _ = sketch(&wikis, permit.wiki().clone()).await;
            }
            drop(turn);
        });
    }
    Ok((ranked.into_iter().take(MOST_OPENED).map(|one| one.2).collect(), left))
}

/// Answers as a search of one wiki does, with each result's `wiki`. The permits are not prepared.
pub async fn search_across(
    services: &Arc<OperationServices>,
    mut permits: Vec<Permit>,
    consumer: Consumer,
    mut arguments: Object,
) -> Result<Value> {
    let endpoint = Endpoint::of::<Search>();
    endpoint.parameters.convert(&mut arguments).map_err(crate::wiki::Error::Invalid)?;
    let query = arguments.get("query").and_then(Value::as_str).unwrap_or_default().to_owned();
    check_query(&query)?;
    let mut take = |name| {
        arguments
            .remove(name)
            .and_then(|value| value.as_u64())
            .map(|number| number.min(200) as usize)
    };
    let (offset, limit) = (take("offset").unwrap_or(0), take("limit").unwrap_or(20).clamp(1, 50));
    arguments.insert("limit".into(), (offset + limit).into());
    let mut warnings = Vec::new();
    permits.retain(|permit| permit.wiki().upstream.is_none());
    if permits.len() > MOST_OPENED {
        let left;
        (permits, left) = narrow(services, permits, &query).await?;
        warnings.extend((left > 0).then(|| format!("{left} more wikis were not searched. Ask again soon, add a word, or search one wiki.")));
    }
    let (endpoint, arguments) = (&endpoint, &arguments);
    let ask = move |permit: Permit| async move {
        let slug = permit.wiki().slug.clone();
        let found = async {
            let permit = services.wikis.preparer.prepare(permit, None).await?;
            endpoint.call(&WikiCall::new(services, permit, consumer), arguments.clone()).await
        };
        (found.await, slug)
    };
    let asked: Vec<_> = permits.into_iter().map(ask).collect();
    let mut answers = Vec::new();
    for (outcome, slug) in
        futures_util::stream::iter(asked).buffered(AT_ONCE).collect::<Vec<_>>().await
    {
        match outcome {
            Ok(found) => {
                answers.extend(Some((slug, found)).filter(|(_, found)| found["total"] != 0))
            }
            Err(error @ crate::wiki::Error::Invalid(_)) => return Err(error),
            Err(_) => warnings.push(format!("The wiki {slug} could not be searched just now.")),
        }
    }
    let is_partial =
        !answers.is_empty() && answers.iter().all(|(_, found)| found["partial"] == true);
    answers.retain(|(_, found)| is_partial || found["partial"] != true);
    let total: u64 = answers.iter().filter_map(|(_, found)| found["total"].as_u64()).sum();
    let mut results = Vec::new();
    for (slug, found) in &mut answers {
        for (place, mut hit) in
            found["results"].as_array_mut().map(std::mem::take).into_iter().flatten().enumerate()
        {
            hit["wiki"] = json!(slug);
            results.push((hit["missing"].as_array().map_or(0, Vec::len), place, hit));
        }
    }
    // Scores are against each wiki's own best, so the wikis take turns.
    results.sort_by_key(|(missing, place, _)| (*missing, *place));
    let results: Vec<Value> =
        results.into_iter().skip(offset).take(limit).map(|(.., hit)| hit).collect();
    let next = offset + results.len();
    let mut answer = json!({ "query": query, "total": total, "results": results });
    for (name, value, is_there) in [
        ("partial", json!(true), is_partial),
        ("next_offset", json!(next), (next as u64) < total && next < 200 && next > offset),
        ("warnings", json!(warnings), !warnings.is_empty()),
    ] {
        if is_there {
            answer[name] = value;
        }
    }
    Ok(answer)
}
