//! Git's smart HTTP protocol, at `/.git` and at any other address of a wiki.

mod fetch;
mod packets;
mod push;

use std::collections::HashMap;
use std::io::Read;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
pub use fetch::MAX_REQUEST_BYTES as MAX_FETCH_BYTES;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::names::WikiId;
use crate::config::Config;
use crate::guard::route::RequestPath;
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::{PreparedPermit, WikiServices};

/// git processes at one time.
const FOR_ALL_WIKIS: usize = 64;
const FOR_ONE_WIKI: usize = 8;

const NOT_SMART: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This is not a request of git's smart protocol",
    "Give this wiki's address, ending in /.git, to git clone.",
);

pub struct GitServer {
    config: Arc<Config>,
    wikis: Arc<WikiServices>,
    all_turns: Arc<Semaphore>,
    wiki_turns: Mutex<HashMap<WikiId, Weak<Semaphore>>>,
}

type Turn = [OwnedSemaphorePermit; 2];

impl GitServer {
    pub fn new(config: Arc<Config>, wikis: Arc<WikiServices>) -> Self {
        let all_turns = Arc::new(Semaphore::new(FOR_ALL_WIKIS));
        Self { config, wikis, all_turns, wiki_turns: Mutex::default() }
    }

    pub async fn answer(
        &self,
        permit: &PreparedPermit,
        head: &Parts,
        path: &RequestPath,
        body: Spool,
    ) -> Result<Response, Refusal> {
        let (service, is_greeting) = match (&head.method, path.decoded()) {
            (&Method::GET, whole) if whole.ends_with("/info/refs") => {
                (path.query_value("service"), true)
            }
            (&Method::POST, path) => (path.rsplit('/').next().map(str::to_owned), false),
            _ => return Err(Refusal::METHOD_NOT_ALLOWED),
        };
        let service = service.unwrap_or_default();
        let request = inflate(head, body, self.config.limits.upload_bytes)?;
        let body = match (service.as_str(), is_greeting) {
            ("git-upload-pack", _) => {
                let request = (!is_greeting).then_some(request);
                fetch::answer(&self.wikis, permit, head, request, self.turn(permit).await?).await?
            }
            ("git-receive-pack", true) => push::greet(&self.wikis, permit).await?,
            ("git-receive-pack", false) => {
                let turn = self.turn(permit).await?;
                push::receive(&self.wikis, permit, request, turn).await?
            }
            _ => return Err(NOT_SMART),
        };
        let kind = if is_greeting { "advertisement" } else { "result" };
        let content_type = format!("application/x-{service}-{kind}");
        Ok(([(CONTENT_TYPE, content_type)], Body::new(body)).into_response())
    }

    async fn turn(&self, permit: &PreparedPermit) -> Result<Turn, Refusal> {
        let of_wiki = {
            let mut turns = self.wiki_turns.lock();
            turns.retain(|_, turns| turns.strong_count() > 0);
            let held = turns.get(&permit.wiki().id).and_then(Weak::upgrade);
            let held = held.unwrap_or_else(|| Arc::new(Semaphore::new(FOR_ONE_WIKI)));
            turns.insert(permit.wiki().id, Arc::downgrade(&held));
            held
        };
        let both = async {
            let first = of_wiki.acquire_owned().await.ok()?;
            Some([first, self.all_turns.clone().acquire_owned().await.ok()?])
        };
        let turn = tokio::time::timeout(self.config.workers.timeout, both).await;
        turn.ok().flatten().ok_or_else(|| Refusal::BUSY.retry_after(Duration::from_secs(5)))
    }
}

/// Reads the request as git wrote it, and no more than `limit` bytes of that. Reading blocks.
fn inflate(head: &Parts, body: Spool, limit: u64) -> Result<Box<dyn Read + Send>, Refusal> {
    let encoding = head.headers.get(CONTENT_ENCODING).map(|value| value.as_bytes());
    match encoding {
        None | Some(b"identity") => Ok(body.into_reader()),
        Some(b"gzip" | b"x-gzip") => {
            Ok(Box::new(flate2::read::GzDecoder::new(body.into_reader()).take(limit)))
        }
        Some(_) => Err(NOT_SMART),
    }
}

/// What a protocol 0 greeting starts with.
fn announce(service: &str) -> Vec<u8> {
    [&packets::line(format!("# service={service}\n")), packets::FLUSH].concat()
}
