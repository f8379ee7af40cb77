//! Tells a request whether access, or its wiki, has changed.
//!
//! Its answer comes from a query that began after it asked. Those who ask while one query is under
//! way share the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::postgres::{CONNECT_TIMEOUT, Connection, silence};
use super::{Shared, schema};
use crate::base::erased::spawn_blocking;
use crate::base::metrics::METRICS;
use crate::base::names::WikiId;
use crate::store::{Error, Result};

const MOST_AT_ONCE: usize = 4096;
const QUERY: &str = "SELECT generation.value, platform.version, keys_version,
        ARRAY (SELECT (SELECT version FROM heads WHERE wiki_id = asked) FROM unnest(?::bigint[]) AS asked),
        now_ms() / 1000, current_setting('transaction_read_only')::boolean
    FROM generation, platform";

pub struct Freshness(mpsc::UnboundedSender<Question>);

struct Question {
    wiki: Option<WikiId>,
    answer: oneshot::Sender<Result<(i64, Option<i64>)>>,
}

impl Freshness {
    /// It has a connection of its own, on the caller's runtime, so no request waits for a thread.
    pub fn start(shared: Arc<Shared>) -> Self {
        let (sender, mut queue) = mpsc::unbounded_channel::<Question>();
        tokio::spawn(async move {
            let (mut connection, mut questions) = (None, Vec::new());
            while queue.recv_many(&mut questions, MOST_AT_ONCE).await > 0 {
                let mut wikis: Vec<i64> =
                    questions.iter().filter_map(|one| Some(one.wiki?.0)).collect();
                wikis.sort_unstable();
                wikis.dedup();
                let was_connected = connection.is_some();
                let mut found = look(&shared, &mut connection, &wikis).await;
                if found.is_err() && was_connected {
                    shared.opened().map(|opened| opened.pool.start_afresh()).unwrap_or_default();
                    found = look(&shared, &mut connection, &wikis).await;
                }
                for Question { wiki, answer } in questions.drain(..) {
                    let place = wiki.and_then(|wiki| wikis.binary_search(&wiki.0).ok());
                    let _ = answer.send(match &found {
                        Ok((generation, versions)) => {
                            Ok((*generation, place.and_then(|place| *versions.get(place)?)))
                        }
                        Err(Error::Unreachable(why)) => Err(Error::Unreachable(why.clone())),
                        Err(other) => Err(Error::Unreachable(other.to_string())),
                    });
                }
            }
        });
        Self(sender)
    }

    /// The generation, and the version of the wiki's head.
    pub async fn ask(&self, wiki: Option<WikiId>) -> Result<(i64, Option<i64>)> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Question { wiki, answer });
        answered.await.map_err(|_| Error::Interrupted)?
    }
}

/// After a failure there is no connection.
async fn look(
    shared: &Arc<Shared>,
    slot: &mut Option<Connection>,
    wikis: &[i64],
) -> Result<(i64, Vec<Option<i64>>)> {
    let mut connection = match slot.take() {
        Some(connection) => connection,
        None => shared.opened()?.pool.connect().await?,
    };
    let ask = async {
        let statement = connection.prepared(QUERY).await?;
        connection.client.query_one(&statement, &[&wikis]).await
    };
    METRICS.database_queries.inc();
    let row = timeout(CONNECT_TIMEOUT, ask).await.map_err(|_| silence())??;
    // Another server may have taken its place, and have revocations that this one never sees.
    if row.try_get(5)? {
        return Err(Error::Unreachable("it no longer takes writes".into()));
    }
    let unfit = |error: anyhow::Error| Error::Unreachable(format!("{error:#}"));
    schema::refuse_newer(row.try_get(1)?).map_err(unfit)?;
    if !shared.has_keys_of(row.try_get(2)?) {
        let shared = shared.clone();
        let loaded = spawn_blocking(move || shared.load_keys()).await;
        loaded.map_err(|_| Error::Interrupted)?.map_err(unfit)?;
    }
    shared.time.store(row.try_get(4)?, Ordering::Relaxed);
    *slot = Some(connection);
    Ok((row.try_get(0)?, row.try_get(3)?))
}
