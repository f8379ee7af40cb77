//! Tells a request whether access, or its wiki, has changed.
//!
//! A request's answer comes from a query that began after it asked. The requests that ask while one
//! query is under way share the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::postgres::{CONNECT_TIMEOUT, Connection, timed_out};
use super::{Shared, schema};
use crate::base::erased::spawn_blocking;
use crate::base::metrics::METRICS;
use crate::base::names::WikiId;
use crate::store::{Error, Result};

const MAX_QUESTIONS_PER_QUERY: usize = 4096;
const QUERY: &str = "SELECT generation.value, platform.version, keys_version,
        ARRAY (SELECT (SELECT version FROM heads WHERE wiki_id = asked)
               FROM unnest(?::bigint[]) AS asked),
        now_ms() / 1000, current_setting('transaction_read_only')::boolean
    FROM generation, platform";

pub struct Freshness(mpsc::UnboundedSender<Question>);

/// What one request is told.
pub struct Versions {
    pub generation: i64,
    /// The version of the head of the wiki that was asked about, if there is such a wiki.
    pub head: Option<i64>,
}

struct Question {
    wiki: Option<WikiId>,
    reply_to: oneshot::Sender<Result<Versions>>,
}

impl Freshness {
    /// Starts the task that answers. It runs on the caller's runtime, with a connection outside the
    /// pool, so that no request waits for a thread.
    pub fn start(shared: Arc<Shared>) -> Self {
        let (sender, queue) = mpsc::unbounded_channel();
        tokio::spawn(Poller { shared, connection: None }.answer_all(queue));
        Self(sender)
    }

    pub async fn ask(&self, wiki: Option<WikiId>) -> Result<Versions> {
        let (reply_to, reply) = oneshot::channel();
        let _ = self.0.send(Question { wiki, reply_to });
        reply.await.map_err(|_| Error::Interrupted)?
    }
}

struct Poller {
    shared: Arc<Shared>,
    /// The connection that the last query used. There is none after a failure.
    connection: Option<Connection>,
}

impl Poller {
    async fn answer_all(mut self, mut queue: mpsc::UnboundedReceiver<Question>) {
        let mut questions = Vec::new();
        while queue.recv_many(&mut questions, MAX_QUESTIONS_PER_QUERY).await > 0 {
            let mut wikis: Vec<i64> =
                questions.iter().filter_map(|question| Some(question.wiki?.0)).collect();
            wikis.sort_unstable();
            wikis.dedup();
            let outcome = self.poll_or_reconnect(&wikis).await;
            for question in questions.drain(..) {
                let reply = match &outcome {
                    Ok(state) => Ok(state.versions_for(question.wiki, &wikis)),
                    Err(Error::Unreachable(cause)) => Err(Error::Unreachable(cause.clone())),
                    Err(other) => Err(Error::Unreachable(other.to_string())),
                };
                let _ = question.reply_to.send(reply);
            }
        }
    }

    /// Polls, and tries once more if a connection that had worked fails. That may be a failover, so
    /// the pool's connections are retired too.
    async fn poll_or_reconnect(&mut self, wikis: &[i64]) -> Result<State> {
        let was_connected = self.connection.is_some();
        let outcome = self.poll(wikis).await;
        if outcome.is_ok() || !was_connected {
            return outcome;
        }
        self.shared.opened()?.pool.connector().retire_all();
        self.poll(wikis).await
    }

    /// Runs the query, and brings this gateway's keys and its idea of the time up to date.
    async fn poll(&mut self, wikis: &[i64]) -> Result<State> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.shared.opened()?.pool.connector().connect().await?,
        };
        METRICS.database_queries.inc();
        let query = State::read(&mut connection, wikis);
        let state = timeout(CONNECT_TIMEOUT, query).await.map_err(timed_out)??;
        // Another server may have taken its place, and have revocations that this one never sees.
        if state.is_read_only {
            return Err(Error::Unreachable("it no longer takes writes".into()));
        }
        let as_unreachable = |error: anyhow::Error| Error::Unreachable(format!("{error:#}"));
        schema::refuse_newer(state.schema_version).map_err(as_unreachable)?;
        if !self.shared.has_keys_of(state.keys_version) {
            let shared = self.shared.clone();
            let loaded = spawn_blocking(move || shared.load_keys()).await;
            loaded.map_err(|_| Error::Interrupted)?.map_err(as_unreachable)?;
        }
        self.shared.time.store(state.time, Ordering::Relaxed);
        self.connection = Some(connection);
        Ok(state)
    }
}

/// The row that `QUERY` returns.
struct State {
    generation: i64,
    schema_version: i64,
    keys_version: i64,
    /// The version of the head of each wiki that was asked about, in the order of asking.
    heads: Vec<Option<i64>>,
    /// The database's clock, in seconds.
    time: i64,
    is_read_only: bool,
}

impl State {
    async fn read(connection: &mut Connection, wikis: &[i64]) -> Result<Self> {
        let statement = connection.prepared(QUERY).await?;
        let row = connection.client.query_one(&statement, &[&wikis]).await?;
        Ok(Self {
            generation: row.try_get(0)?,
            schema_version: row.try_get(1)?,
            keys_version: row.try_get(2)?,
            heads: row.try_get(3)?,
            time: row.try_get(4)?,
            is_read_only: row.try_get(5)?,
        })
    }

    /// `asked` is the sorted list of wikis that the query was given.
    fn versions_for(&self, wiki: Option<WikiId>, asked: &[i64]) -> Versions {
        let position = wiki.and_then(|wiki| asked.binary_search(&wiki.0).ok());
        let head = position.and_then(|position| self.heads.get(position).copied().flatten());
        Versions { generation: self.generation, head }
    }
}
