//! The form that makes a wiki from an uploaded archive.

use std::sync::Arc;

use askama::Template;
use axum::body::Body;
use axum::response::Response;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use super::View;
use super::forms::once;
use crate::access::plans;
use crate::dashboard::operations::archives::{self, Imported, MOST_GROWTH};
use crate::dashboard::operations::{Context, Services};
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::transfer::upload::MAX_FILES;
use crate::web::spool::{self, next_data};
use crate::web::{Refusal, schema};

const FIELDS: [&str; 6] = ["csrf_token", "form_id", "do", "slug", "name", "visibility"];

#[derive(Template)]
#[template(path = "import.html")]
struct ImportPage<'a> {
    view: &'a View,
    imported: Option<Arrival>,
}

/// What the page says of a wiki that has been imported.
#[derive(Serialize, Deserialize)]
struct Arrival {
    slug: String,
    name: String,
    url: String,
    report: Vec<String>,
}

impl Arrival {
    fn of(Imported { wiki, report }: Imported) -> Self {
        let slug = wiki.slug.to_string();
        Self { slug, name: wiki.name.to_string(), url: wiki.url.to_string(), report }
    }
}

pub async fn form(view: &View) -> Result<Response, Refusal> {
    view.show(&ImportPage { view, imported: None })
}

/// The archive is the form's last field, so the others are judged before it is read.
pub async fn submit(
    services: &Arc<Services>,
    visit: Visit,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    let most = context.config().limits.upload_bytes;
    if hyper::body::Body::size_hint(&body).lower() > most + (64 << 10) {
        return Err(
            Refusal::from(spool::Error::TooLarge(most)).offering("Back", "/app/import".into())
        );
    }
    let boundary = headers
        .get(CONTENT_TYPE)
        .and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok());
    // A chunk at a time, and little before the archive, since multer keeps whatever is ready.
    let before_archive = Arc::new(std::sync::atomic::AtomicI64::new(4 << 20));
    let chunks = futures_util::stream::try_unfold(
        (body, before_archive.clone()),
        async |(mut body, room)| {
            tokio::task::yield_now().await;
            let Some(data) = next_data(&mut body).await? else { return Ok(None) };
            let left = room.fetch_sub(data.len() as i64, std::sync::atomic::Ordering::Relaxed);
            if left > 0 { Ok(Some((data, (body, room)))) } else { Err(spool::Error::BrokeOff) }
        },
    );
    let limits =
        FIELDS.iter().fold(multer::SizeLimit::new(), |limits, name| limits.for_field(*name, 1024));
    let rules = multer::Constraints::new()
        .allowed_fields([&FIELDS[..], &["archive"]].concat())
        .size_limit(limits);
    let mut form = multer::Multipart::with_constraints(
        chunks,
        boundary.ok_or(Refusal::BAD_CSRF_TOKEN)?,
        rules,
    );
    let mut texts = Vec::new();
    let archive = loop {
        let field = form.next_field().await.ok().flatten().ok_or(Refusal::BODY_BROKE_OFF)?;
        match field.name().unwrap_or_default().to_owned() {
            name if name == "archive" => break field,
            name => texts.push((name, field.text().await.map_err(|_| Refusal::BODY_BROKE_OFF)?)),
        }
    };
    before_archive.store(i64::MAX, std::sync::atomic::Ordering::Relaxed);

    let arguments = texts.iter().map(|(name, text)| (name.clone(), text.as_str().into())).collect();
    let view = View::new(context, visit.target.clone(), None, Fields::posted_as(texts));
    view.context.check_csrf_token(&headers, view.fields.get("csrf_token"))?;
    let wanted = schema::read(arguments).map_err(|_| Refusal::BODY_BROKE_OFF)?;
    // The browser may drop this request, and what came of it must still be noted.
    let work = tokio::spawn(async move {
        let import = async {
            let archive = Body::from_stream(archive);
            archives::import(&view.context, wanted, archive).await.map(Arrival::of)
        };
        let outcome = once::carry_out(&view, import).await;
        (view, outcome)
    });
    let (mut view, outcome) = work.await.map_err(anyhow::Error::from)?;
    let imported = match outcome {
        Err(refusal) if refusal.status.is_client_error() => view.refusal.replace(refusal).and(None),
        outcome => Some(outcome?),
    };
    view.show(&ImportPage { view: &view, imported })
}
