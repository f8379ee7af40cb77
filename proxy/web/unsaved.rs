//! The text of a save that was refused or failed, so that the error page can hand it back.

use axum::body::Body;

use crate::spool;

#[derive(Debug)]
pub struct UnsavedEdit {
    pub content: String,
    pub commit_message: String,
}

impl UnsavedEdit {
    /// The largest form that the editor can send.
    pub const MAX_BYTES: usize = 16 << 20;

    pub async fn receive(body: Body) -> Option<Self> {
        let form = spool::collect(body, Self::MAX_BYTES).await.ok()?;
        let field = |name| {
            let mut fields = url::form_urlencoded::parse(&form);
            fields.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        Some(Self {
            content: field("content")?,
            commit_message: field("commit").unwrap_or_default(),
        })
    }
}
