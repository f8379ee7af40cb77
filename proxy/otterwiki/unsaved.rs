//! A save that did not go into the wiki: its text to hand back, or its clash for the author to
//! settle.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;
use tokio::sync::{Semaphore, SemaphorePermit};
use url::form_urlencoded;

use crate::markdown::MAX_PAGE_BYTES;
use crate::web::spool::{self, Spool};
use crate::web::{ErrorPage, Refusal, render_holding};
use crate::wiki::changes::rebase::{ConcurrentChange, Rebased};

/// The largest form that the editor can send.
const MAX_FORM_BYTES: usize = MAX_PAGE_BYTES as usize;
/// Anything smaller than this needs no share of a memory budget.
const LARGE_BYTES: usize = 256 << 10;
/// More clashes would make a page that nobody could work through.
const MAX_CLASHES_SHOWN: usize = 100;

/// Anyone can send a save to be refused, and then not read the page. So the large forms that are
/// in memory at one time share this many bytes, and large conflicts a few times as many.
static LARGE_FORMS: Semaphore = Semaphore::const_new(MAX_FORM_BYTES);
static LARGE_CONFLICTS: Semaphore = Semaphore::const_new(4 * MAX_FORM_BYTES);

/// A share of a memory budget, which is given back when it is dropped.
#[derive(Debug)]
struct Reservation {
    _permit: Option<SemaphorePermit<'static>>,
}

/// Returns `None` if the budget has no room for `bytes`.
fn reserve(budget: &'static Semaphore, bytes: usize) -> Option<Reservation> {
    if bytes < LARGE_BYTES {
        return Some(Reservation { _permit: None });
    }
    let permit = budget.try_acquire_many(bytes.try_into().ok()?).ok()?;
    Some(Reservation { _permit: Some(permit) })
}

/// What the editor sends. A field that it left out is empty.
#[derive(Debug)]
pub struct SaveForm {
    pub content: String,
    /// The commit message.
    pub commit: String,
    /// The revision that the edit began from.
    pub revision: String,
    /// The page's path when the editor was opened, which its draft is kept under.
    pub opened_at: String,
    /// An id that tells one opening of the editor from another.
    pub editor: String,
}

impl SaveForm {
    /// Returns `None` if the form has no `content`.
    pub fn parse(form: &[u8]) -> Option<Self> {
        let field = |name| {
            let mut fields = form_urlencoded::parse(form);
            fields.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        Some(Self {
            content: field("content")?,
            commit: field("commit").unwrap_or_default(),
            revision: field("revision").unwrap_or_default(),
            opened_at: field("opened_at").unwrap_or_default(),
            editor: field("editor").unwrap_or_default(),
        })
    }

    /// Returns the name and the value of each field but `content`.
    pub fn hidden_fields(&self) -> [(&'static str, &str); 4] {
        [
            ("commit", &self.commit),
            ("revision", &self.revision),
            ("opened_at", &self.opened_at),
            ("editor", &self.editor),
        ]
    }

    pub fn encode(&self) -> String {
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("content", &self.content).extend_pairs(self.hidden_fields()).finish()
    }
}

/// The form of a save that was refused or has failed, kept for the error page to hand back.
#[derive(Debug)]
pub struct UnsavedEdit {
    pub form: SaveForm,
    _memory: Reservation,
}

impl UnsavedEdit {
    /// Returns `None` if the form cannot be read, or if there is no memory to spare for it.
    pub async fn read(form: Spool) -> Option<Self> {
        let _memory = reserve(&LARGE_FORMS, form.length().try_into().ok()?)?;
        let form = spool::collect(form.into_body(), MAX_FORM_BYTES).await.ok()?;
        Some(Self { form: SaveForm::parse(&form)?, _memory })
    }
}

/// An edit that clashes with another, for its author to settle.
#[derive(Template)]
#[template(path = "conflict.html")]
pub struct Conflict {
    /// Where the settled text is to be sent.
    action: String,
    form: SaveForm,
    rebased: Rebased,
    _memory: Reservation,
}

impl Conflict {
    const REFUSAL: Refusal = Refusal::fixed(
        StatusCode::CONFLICT,
        "The page has changed since that revision",
        "Your edit clashes with another, so nothing was stored. Look at the page as it is now, \
         and redo your change.",
    );

    /// The refusal has the page for settling the clash only if there is memory to spare for that.
    pub fn refusal(action: String, form: SaveForm, rebased: Rebased) -> Refusal {
        let bytes = 2 * (form.content.len() + rebased.theirs.len());
        let Some(_memory) = reserve(&LARGE_CONFLICTS, bytes) else { return Self::REFUSAL };
        let page = Arc::new(Self { action, form, rebased, _memory });
        Refusal { page: Some(page), ..Self::REFUSAL }
    }
}

impl ErrorPage for Conflict {
    fn render(self: Arc<Self>, status: StatusCode) -> Response {
        render_holding(self.clone(), status, &*self)
    }
}

impl std::fmt::Debug for Conflict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Conflict").finish_non_exhaustive()
    }
}
