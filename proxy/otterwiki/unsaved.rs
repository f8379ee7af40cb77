//! A save that did not go into the wiki: its text to hand back, its clash, or its proposal.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;
use tokio::sync::{Semaphore, SemaphorePermit};
use url::form_urlencoded;

use crate::web::spool::{self, Spool};
use crate::web::{ErrorPage, Refusal, render_holding};
use crate::wiki::changes::rebase::{Meanwhile, Rebased};

/// The largest form that the editor can send.
const MAX_BYTES: usize = crate::markdown::MAX_PAGE_BYTES as usize;
const SMALL_BYTES: usize = 256 << 10;
/// More would make a page that nobody could work through.
const MOST_CLASHES_SHOWN: usize = 100;

/// Anyone can send a save to be refused, and then not read the page. So the large forms that are
/// in memory at one time share this many bytes, and large conflicts a few times as many.
static LARGE_FORMS: Semaphore = Semaphore::const_new(MAX_BYTES);
static LARGE_CONFLICTS: Semaphore = Semaphore::const_new(4 * MAX_BYTES);

type Share = Option<SemaphorePermit<'static>>;

fn share_of(room: &'static Semaphore, bytes: usize) -> Option<Share> {
    match bytes {
        ..SMALL_BYTES => Some(None),
        _ => room.try_acquire_many(bytes.try_into().ok()?).ok().map(Some),
    }
}

/// What the editor sends. A field that it left out is empty.
#[derive(Debug)]
pub struct SaveForm {
    pub content: String,
    pub commit: String,
    /// The revision that the edit began from.
    pub revision: String,
    /// The page's path when the editor was opened, which its draft is kept under.
    pub opened_at: String,
    /// Tells one opening of the editor from another.
    pub editor: String,
}

impl SaveForm {
    pub fn parse(form: &[u8]) -> Option<Self> {
        let field = |name| {
            let mut fields = form_urlencoded::parse(form);
            fields.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        let [commit, revision, opened_at, editor] = ["commit", "revision", "opened_at", "editor"]
            .map(|name| field(name).unwrap_or_default());
        Some(Self { content: field("content")?, commit, revision, opened_at, editor })
    }

    /// All but the text.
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

#[derive(Debug)]
pub struct UnsavedEdit {
    pub form: SaveForm,
    _share: Share,
}

impl UnsavedEdit {
    pub async fn read(form: Spool) -> Option<Self> {
        let _share = share_of(&LARGE_FORMS, form.length().try_into().ok()?)?;
        let form = spool::collect(form.into_body(), MAX_BYTES).await.ok()?;
        Some(Self { form: SaveForm::parse(&form)?, _share })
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
    _share: Share,
}

impl Conflict {
    const REFUSAL: Refusal = Refusal::fixed(
        StatusCode::CONFLICT,
        "The page has changed since that revision",
        "Your edit clashes with another, so nothing was stored. Look at the page as it is now, \
         and redo your change.",
    );

    pub fn refusal(action: String, form: SaveForm, rebased: Rebased) -> Refusal {
        let share = share_of(&LARGE_CONFLICTS, 2 * (form.content.len() + rebased.theirs.len()));
        let page = share.map(|_share| Arc::new(Self { action, form, rebased, _share }) as _);
        Refusal { page, ..Self::REFUSAL }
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
