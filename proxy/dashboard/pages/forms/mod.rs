//! How every form of the dashboard works.
//!
//! A form posts to the page that it is on, and names a management operation in `do`.
//!
//! - What cannot be put back is asked about first: `questions.rs`.
//! - It changes only what was changed in it: `edits.rs`.
//! - It is carried out once, however often it is sent: `once.rs`.
//! - Success redirects, unless there is something to show once: `outcome.rs`.
//! - A refusal shows the page again, with its cause and with all that was typed.

mod edits;
pub mod once;
mod outcome;
mod questions;

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};
pub use outcome::{Report, words_for};

use self::outcome::Outcome;
use super::{Page, View, wiki};
use crate::dashboard::operations::{self, Entry};
use crate::guard::own_routes::Fields;
use crate::web::{ErrorPage, Refusal, redirect, render};

const OUT_OF_DATE: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "This form is out of date",
    "Nothing was changed yet. Check it, and send it again.",
);

pub async fn submit(mut view: View, headers: &HeaderMap, page: Page) -> Result<Response, Refusal> {
    if view.context.check_csrf_token(headers, view.fields.get("csrf_token")).is_err() {
        view.refusal = Some(OUT_OF_DATE);
        return page(&view).await;
    }
    let entry = view.fields.get("do").and_then(operations::named);
    let entry = entry.filter(|entry| entry.method != Method::GET).ok_or(Refusal::NOT_FOUND)?;
    if let Some(asking) = questions::ask_first(&view, entry.id) {
        return asking;
    }
    // A second click makes the browser drop the first request, which must still run to its end.
    let work = tokio::spawn(async move {
        let outcome = once::carry_out(&view, carry_out(&view, entry)).await;
        (view, outcome)
    });
    let (mut view, outcome) = work.await.map_err(anyhow::Error::from)?;
    match outcome {
        Ok(Outcome::Redirect(address)) => Ok(redirect(&address)),
        Ok(Outcome::Token { slug, token, is_new_wiki }) => {
            wiki::secret(&view, &slug, &token, is_new_wiki).await
        }
        Ok(Outcome::Report(report)) => {
            view.report = report;
            page(&view).await
        }
        Err(refusal) if refusal.status.is_client_error() => {
            view.refusal = Some(refusal);
            page(&view).await
        }
        Err(failure) => Err(failure),
    }
}

async fn carry_out(view: &View, entry: &Entry) -> Result<Outcome, Refusal> {
    let fields = edits::as_meant(view, entry.id).await?;
    let typed = fields.iter().map(|(name, text)| (name.as_str(), text.as_str()));
    let arguments = entry.arguments(typed.chain(view.slug.as_deref().map(|slug| ("slug", slug))));
    let output = (entry.callable.call)(&view.context, arguments).await?;
    Ok(Outcome::of(view, entry.id, &output).await)
}

#[derive(Debug, Template)]
#[template(path = "signed-out.html")]
struct SignedOutPage {
    fields: Vec<(String, String)>,
}

impl ErrorPage for SignedOutPage {
    fn render(self: Arc<Self>, status: StatusCode) -> Response {
        render(status, &*self)
    }
}

/// The answer to a form that was sent after its session had ended. It keeps what was typed.
pub fn signed_out(fields: &Fields) -> Refusal {
    // A mirror's token is never shown again.
    let kept = fields.posted().iter().filter(|(name, _)| name != "token");
    let page = SignedOutPage { fields: kept.cloned().collect() };
    Refusal { page: Some(Arc::new(page)), ..Refusal::NOT_AUTHENTICATED }
}
