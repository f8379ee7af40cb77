//! The form that makes a wiki from an uploaded archive.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use askama::Template;
use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use futures_util::{Stream, stream};
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use multer::{Constraints, Multipart, SizeLimit};
use serde::{Deserialize, Serialize};

use super::View;
use super::forms::once;
use crate::access::plans;
use crate::dashboard::operations::archives::{self, Imported, MAX_GROWTH};
use crate::dashboard::operations::{Context, Services};
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::transfer::upload::MAX_FILES;
use crate::web::spool::{self, next_data};
use crate::web::{Refusal, schema};

const TEXT_FIELDS: [&str; 6] = ["csrf_token", "form_id", "do", "slug", "name", "visibility"];
const MAX_TEXT_FIELD_BYTES: u64 = 1024;
/// By how much the length that a request announces may exceed the limit for its archive.
const MAX_OVERHEAD_BYTES: u64 = 64 << 10;
/// How much of the body may be read before the archive is found. multer keeps that in memory.
const MAX_BYTES_BEFORE_ARCHIVE: i64 = 4 << 20;

#[derive(Template)]
#[template(path = "import.html")]
struct ImportPage<'a> {
    view: &'a View,
    imported: Option<ImportedWiki>,
}

/// What the page says of a wiki that has been imported.
#[derive(Serialize, Deserialize)]
struct ImportedWiki {
    slug: String,
    name: String,
    url: String,
    report: Vec<String>,
}

impl ImportedWiki {
    fn of(imported: Imported) -> Self {
        Self {
            slug: imported.wiki.slug.to_string(),
            name: imported.wiki.name.to_string(),
            url: imported.wiki.url,
            report: imported.report,
        }
    }
}

pub fn form(view: &View) -> Result<Response, Refusal> {
    view.show(&ImportPage { view, imported: None })
}

/// Carries out the form. The archive is its last field, so the others are judged before the archive
/// is read.
pub async fn submit(
    services: &Arc<Services>,
    visit: Visit,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    let max_bytes = context.config().limits.upload_bytes;
    if body.size_hint().lower() > max_bytes + MAX_OVERHEAD_BYTES {
        let refusal = Refusal::from(spool::Error::TooLarge(max_bytes));
        return Err(refusal.with_link("Back", "/app/import".into()));
    }
    let UploadForm { texts, archive } = UploadForm::read(&headers, body).await?;
    let arguments = texts.iter().map(|(name, text)| (name.clone(), text.as_str().into())).collect();
    let view = View::new(context, visit.target.clone(), None, Fields::from_posted(texts));
    view.context.check_csrf_token(&headers, view.fields.get("csrf_token"))?;
    let wanted = schema::read(arguments).map_err(|_| Refusal::BODY_BROKE_OFF)?;

    let (view, imported) = once::carry_out(view, move |view| {
        Box::pin(async move {
            archives::import(&view.context, wanted, archive).await.map(ImportedWiki::of)
        })
    })
    .await?;
    view.show(&ImportPage { view: &view, imported })
}

/// The form, read as far as the start of its archive.
struct UploadForm {
    /// The name and the value of each of the other fields.
    texts: Vec<(String, String)>,
    archive: Body,
}

impl UploadForm {
    async fn read(headers: &HeaderMap, body: Body) -> Result<Self, Refusal> {
        let boundary = boundary_of(headers).ok_or(Refusal::BAD_CSRF_TOKEN)?;
        let bytes_left = Arc::new(AtomicI64::new(MAX_BYTES_BEFORE_ARCHIVE));
        let chunks = limited_chunks(body, bytes_left.clone());
        let mut form = Multipart::with_constraints(chunks, boundary, constraints());
        let mut texts = Vec::new();
        while let Ok(Some(field)) = form.next_field().await {
            let name = field.name().unwrap_or_default().to_owned();
            if name == "archive" {
                // The import has its own limit for the archive.
                bytes_left.store(i64::MAX, Ordering::Relaxed);
                return Ok(Self { texts, archive: Body::from_stream(field) });
            }
            let text = field.text().await.map_err(|_| Refusal::BODY_BROKE_OFF)?;
            texts.push((name, text));
        }
        Err(Refusal::BODY_BROKE_OFF)
    }
}

fn boundary_of(headers: &HeaderMap) -> Option<String> {
    let content_type = headers.get(CONTENT_TYPE)?.to_str().ok()?;
    multer::parse_boundary(content_type).ok()
}

fn constraints() -> Constraints {
    let mut limits = SizeLimit::new();
    for name in TEXT_FIELDS {
        limits = limits.for_field(name, MAX_TEXT_FIELD_BYTES);
    }
    let mut allowed = TEXT_FIELDS.to_vec();
    allowed.push("archive");
    Constraints::new().allowed_fields(allowed).size_limit(limits)
}

/// Returns the chunks of `body`, and breaks off once `bytes_left` are used up.
fn limited_chunks(
    body: Body,
    bytes_left: Arc<AtomicI64>,
) -> impl Stream<Item = Result<Bytes, spool::Error>> + Send + 'static {
    stream::try_unfold(body, move |mut body| {
        let bytes_left = bytes_left.clone();
        async move {
            // multer takes and keeps every chunk that is ready, so only one is ready at a time.
            tokio::task::yield_now().await;
            let Some(data) = next_data(&mut body).await? else { return Ok(None) };
            let left_before = bytes_left.fetch_sub(data.len() as i64, Ordering::Relaxed);
            if left_before <= 0 {
                return Err(spool::Error::BrokeOff);
            }
            Ok(Some((data, body)))
        }
    })
}
