//! A save that names the revision that its editor began from. If the page has moved on, the edit
//! is merged before Otterwiki sees it, or handed back for its author to settle.

use std::sync::Arc;

use git2::Oid;
use http::HeaderValue;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::last_saves::{LastSave, LastSaves};
use crate::base::secret::Digest;
use crate::config::Config;
use crate::guard::own_routes::is_form;
use crate::guard::permit::Permit;
use crate::guard::route::{Action, RequestPath};
use crate::markdown::MAX_PAGE_BYTES;
use crate::otterwiki::supervisor::Job;
use crate::otterwiki::unsaved::{Conflict, SaveForm};
use crate::web::Refusal;
use crate::web::spool::{self, Spool};
use crate::wiki::changes::rebase::{Rebased, Rebaser};
use crate::wiki::changes::worker_write::WorkerWrite;

/// Comes before an editor's id in the form that settles its clash.
const SETTLING: &str = "settling ";

/// An open editor's keys in `LastSaves`. A save that clashed counts once it has been settled.
#[derive(Clone, Copy)]
struct Editor {
    saved: Digest,
    clashed: Digest,
}

pub struct Save {
    page: String,
    /// `None` unless it names a revision.
    form: Option<SaveForm>,
    editor: Option<Editor>,
    began_from: Option<Arc<str>>,
    last_saves: LastSaves,
}

impl Save {
    /// `None` for any other request.
    pub async fn of(
        config: &Config,
        permit: &Permit,
        path: &RequestPath,
        job: &Job,
    ) -> Result<Option<Self>, Refusal> {
        let page = path.decoded()[1..].strip_suffix("/save");
        let Some(page) = page.filter(|_| permit.action() == Action::Save) else { return Ok(None) };
        let (wiki, author) = (permit.wiki().id, permit.author().email);
        let last_saves =
            LastSaves { shared: config.data_dir.shared().cloned(), author: Digest::of(&author) };
        let mut save =
            Self { page: page.into(), form: None, editor: None, began_from: None, last_saves };
        if !is_form(&job.head.headers) {
            return Ok(Some(save));
        }
        let body = spool::collect(job.body.clone().into_body(), MAX_PAGE_BYTES as usize).await?;
        save.form = SaveForm::parse(&body).filter(|form| !form.revision.is_empty());
        if let Some(form) = save.form.as_mut().filter(|form| !form.editor.is_empty()) {
            let page = if form.opened_at.is_empty() { page } else { &form.opened_at };
            let id = form.editor.trim_start_matches(SETTLING);
            let key = |stage| Digest::of(format!("{wiki} {author} {page} {stage}{id}"));
            let editor = Editor { saved: key(""), clashed: key(SETTLING) };
            if !form.editor.starts_with(SETTLING)
                && let Some(last) = save.last_saves.get(editor.saved).await?
            {
                (form.revision, save.began_from) = (last.revision, last.text.map(Arc::from));
            }
            save.editor = Some(editor);
        }
        Ok(Some(save))
    }

    /// The page's path when the editor was opened.
    pub fn opened_at(&self) -> &str {
        let named = self.form.as_ref().map(|form| &form.opened_at);
        named.filter(|path| !path.is_empty()).unwrap_or(&self.page)
    }

    /// Once it has been accepted. `as_sent` is the commit, if that has the editor's text unmerged.
    pub async fn finish(&self, write: &WorkerWrite, as_sent: Option<Oid>) {
        if let Some((editor, form)) = self.editor.zip(self.form.as_ref()) {
            let last = match as_sent {
                _ if form.editor.starts_with(SETTLING) => {
                    self.last_saves.get(editor.clashed).await.ok().flatten()
                }
                Some(commit) => Some(LastSave { revision: commit.to_string(), text: None }),
                None => Some(LastSave::in_no_commit(form)),
            };
            if let Some(last) = last {
                self.last_saves.put(editor.saved, last).await;
            }
        }
        self.discard_draft(write).await;
    }

    pub async fn discard_draft(&self, write: &WorkerWrite) {
        if let Err(error) = write.discard_draft(self.opened_at()).await {
            tracing::warn!(%error, "a saved page's draft was not discarded");
        }
    }

    /// What to send in place of `job`, if the page has changed.
    pub async fn rebased(
        &self,
        rebaser: &Rebaser,
        write: &WorkerWrite,
        job: &Job,
    ) -> Result<Option<Job>, Refusal> {
        let Self { page, form: Some(form), .. } = self else { return Ok(None) };
        let rebased = rebaser
            .rebase(write, page, &form.revision, self.began_from.as_deref(), &form.content)
            .await?;
        let Some(rebased) = rebased else { return Ok(None) };
        let address = rebased.moved_to.as_ref().unwrap_or(page);
        let address = RequestPath::of_decoded(&format!("/{address}/save"));
        if let Some(editor) = self.editor.filter(|_| !rebased.is_clean())
            && !form.editor.starts_with(SETTLING)
        {
            self.last_saves.put(editor.clashed, LastSave::in_no_commit(form)).await;
        }
        let settling = format!("{SETTLING}{}", form.editor.trim_start_matches(SETTLING));
        let form = SaveForm {
            content: rebased.merged.text.clone(),
            commit: form.commit.clone(),
            revision: rebased.revision.clone(),
            opened_at: self.opened_at().into(),
            editor: self.editor.map(|_| settling).unwrap_or_default(),
        };
        if !rebased.is_clean() {
            return Err(Conflict::refusal(address.encoded().into(), form, rebased));
        }
        let mut head = job.head.clone();
        head.uri = address.to_uri()?;
        let notice = utf8_percent_encode(&notice(&rebased), NON_ALPHANUMERIC).to_string();
        let notice = HeaderValue::try_from(notice).map_err(anyhow::Error::from)?;
        head.headers.insert("x-ottergate-notice", notice);
        Ok(Some(Job { wiki: job.wiki.clone(), head, body: Spool::Memory(form.encode().into()) }))
    }
}

/// Short, since Otterwiki keeps it in a cookie.
fn notice(rebased: &Rebased) -> String {
    let mut names: Vec<String> = Vec::new();
    for name in rebased.commits.iter().map(|commit| commit.author.chars().take(40).collect()) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let who = if names.is_empty() { "Someone".into() } else { names.join(" and ") };
    let did = if rebased.moved_to.is_some() { "renamed" } else { "changed" };
    format!("{who} {did} this page while you were editing it. Your edit was merged with theirs.")
}
