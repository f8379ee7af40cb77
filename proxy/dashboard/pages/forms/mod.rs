//! How every form of the dashboard works.
//!
//! A form posts to the page that it is on, and names a management operation in `do`.
//!
//! - What cannot be put back is asked about first: `questions.rs`.
//! - It changes only what was changed in it: `edits.rs`.
//! - It is carried out once, however often it is sent: `once.rs`.
//! - Success redirects, unless there is something to show once: `outcome.rs`.
//! - A refusal shows the page again, with its cause and with all that was typed.

pub mod edits;
pub mod once;
mod outcome;
mod questions;

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};

use self::outcome::Outcome;
use super::{Page, View, connecting};
use crate::dashboard::operations::{self, Entry};
use crate::guard::own_routes::Fields;
use crate::web::{ErrorPage, Refusal, redirect, render};

const OUT_OF_DATE: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "This form is out of date",
    "Nothing was changed yet. Check it, and send it again.",
);

/// Carries out a form that was posted to `page`.
pub async fn submit(mut view: View, headers: &HeaderMap, page: Page) -> Result<Response, Refusal> {
    if view.context.check_csrf_token(headers, view.fields.get("csrf_token")).is_err() {
        view.refusal = Some(OUT_OF_DATE);
        return page(&view).await;
    }
    let entry = match operations::named(view.field("do")) {
        Some(entry) if entry.method != Method::GET => entry,
        _ => return Err(Refusal::NOT_FOUND),
    };
    if let Some(question) = questions::page_for(&view, entry.id) {
        return view.show(&question);
    }
    let (mut view, outcome) =
        once::carry_out(view, move |view| Box::pin(run_operation(view, entry))).await?;
    match outcome {
        Some(Outcome::Redirect(address)) => Ok(redirect(&address)),
        Some(Outcome::Token { slug, token, is_new_wiki }) => {
            connecting::show_new_token(&view, &slug, &token, is_new_wiki).await
        }
        Some(Outcome::Report(report)) => {
            view.report = report;
            page(&view).await
        }
        None => page(&view).await,
    }
}

async fn run_operation(view: &View, entry: &Entry) -> Result<Outcome, Refusal> {
    let mut fields = edits::as_meant(view, entry.id).await?;
    // The slug in the page's address comes last, so that it overrides any in the form.
    if let Some(slug) = &view.slug {
        fields.push(("slug".into(), slug.clone()));
    }
    let texts = fields.iter().map(|(name, text)| (name.as_str(), text.as_str()));
    let arguments = entry.arguments(texts);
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

/// Refuses a form that was sent after its session had ended, with a page that keeps what was typed.
pub fn signed_out(fields: &Fields) -> Refusal {
    // A mirror's token is never shown again.
    let kept = fields.posted().iter().filter(|(name, _)| name != "token");
    let page = SignedOutPage { fields: kept.cloned().collect() };
    Refusal { page: Some(Arc::new(page)), ..Refusal::NOT_AUTHENTICATED }
}
