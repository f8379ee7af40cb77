//! The text of a save that was refused or failed, so that the error page can hand it back.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::spool::{self, Spool};

/// Anyone can send a save to be refused, and then not read the page. So the large forms that are
/// in memory at one time share this many bytes.
static LARGE_FORMS: Semaphore = Semaphore::const_new(UnsavedEdit::MAX_BYTES);

#[derive(Debug)]
pub struct UnsavedEdit {
    pub content: String,
    pub commit_message: String,
    _share: Option<SemaphorePermit<'static>>,
}

impl UnsavedEdit {
    /// The largest form that the editor can send.
    const MAX_BYTES: usize = crate::pages::MAX_PAGE_BYTES as usize;

    pub async fn read(form: Spool) -> Option<Self> {
        let share = match form {
            Spool::Memory(_) => None,
            Spool::File { length, .. } => {
                Some(LARGE_FORMS.try_acquire_many(length.try_into().ok()?).ok()?)
            }
        };
        let form = spool::collect(form.into_body(), Self::MAX_BYTES).await.ok()?;
        let field = |name| {
            let mut fields = url::form_urlencoded::parse(&form);
            fields.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        Some(Self {
            content: field("content")?,
            commit_message: field("commit").unwrap_or_default(),
            _share: share,
        })
    }
}
