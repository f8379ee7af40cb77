//! Git's smart HTTP protocol, at `/.git` and at any other address of a wiki.

mod fetch;
mod packets;
mod push;
mod slots;

use std::io::Read;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
pub use fetch::MAX_REQUEST_BYTES as MAX_FETCH_BYTES;
use flate2::read::GzDecoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http::{Method, StatusCode};
use slots::{ProcessSlot, ProcessSlots};

use crate::config::Config;
use crate::guard::route::RequestPath;
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::{PreparedPermit, WikiServices};

const NOT_SMART: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This is not a request of git's smart protocol",
    "Give this wiki's address, ending in /.git, to git clone.",
);

pub struct GitServer {
    config: Arc<Config>,
    wikis: Arc<WikiServices>,
    slots: ProcessSlots,
}

impl GitServer {
    pub fn new(config: Arc<Config>, wikis: Arc<WikiServices>) -> Self {
        Self { config, wikis, slots: ProcessSlots::default() }
    }

    /// Answers one request of a fetch or a push. Either begins with a GET, for an advertisement of
    /// what the server has, and goes on with POSTs.
    pub async fn answer(
        &self,
        permit: &PreparedPermit,
        head: &Parts,
        path: &RequestPath,
        body: Spool,
    ) -> Result<Response, Refusal> {
        let is_advertisement = head.method == Method::GET && path.decoded().ends_with("/info/refs");
        let service = if is_advertisement {
            path.query_value("service").unwrap_or_default()
        } else if head.method == Method::POST {
            path.decoded().rsplit('/').next().unwrap_or_default().to_owned()
        } else {
            return Err(Refusal::METHOD_NOT_ALLOWED);
        };
        let request = inflate(head, body, self.config.limits.upload_bytes)?;
        let body = match service.as_str() {
            "git-upload-pack" => {
                let request = if is_advertisement { None } else { Some(request) };
                let slot = self.wait_for_slot(permit).await?;
                fetch::answer(&self.wikis, permit, head, request, slot).await?
            }
            "git-receive-pack" if is_advertisement => push::advertise(&self.wikis, permit).await?,
            "git-receive-pack" => {
                let slot = self.wait_for_slot(permit).await?;
                push::receive(&self.wikis, permit, request, slot).await?
            }
            _ => return Err(NOT_SMART),
        };
        let kind = if is_advertisement { "advertisement" } else { "result" };
        let content_type = format!("application/x-{service}-{kind}");
        Ok(([(CONTENT_TYPE, content_type)], Body::new(body)).into_response())
    }

    async fn wait_for_slot(&self, permit: &PreparedPermit) -> Result<ProcessSlot, Refusal> {
        self.slots.acquire(permit.wiki().id, self.config.workers.timeout).await
    }
}

/// Returns a reader of the request as git wrote it, before any compression. A compressed request
/// yields no more than `max_bytes`. Reading from it blocks.
fn inflate(head: &Parts, body: Spool, max_bytes: u64) -> Result<Box<dyn Read + Send>, Refusal> {
    let encoding = head.headers.get(CONTENT_ENCODING).map(|value| value.as_bytes());
    match encoding {
        None | Some(b"identity") => Ok(body.into_reader()),
        Some(b"gzip" | b"x-gzip") => {
            Ok(Box::new(GzDecoder::new(body.into_reader()).take(max_bytes)))
        }
        Some(_) => Err(NOT_SMART),
    }
}
