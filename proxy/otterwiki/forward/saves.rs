//! A save that names the revision that its editor began from. If the page has moved on, the edit
//! is merged before Otterwiki sees it, or handed back for its author to settle.

use std::sync::Arc;

use git2::Oid;
use http::HeaderValue;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::last_saves::{LastSave, LastSaves};
use crate::base::names::WikiId;
use crate::base::secret::Digest;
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

/// This comes before an editor's id in the form that settles its clash.
const SETTLING: &str = "settling ";
/// The notice of a merge cuts each author's name to this length.
const MAX_NAME_CHARS: usize = 40;

/// An open editor's keys in `LastSaves`.
#[derive(Clone, Copy)]
struct EditorKeys {
    last_save: Digest,
    /// A save that clashed waits under this key, and becomes the last save once it is settled.
    last_clash: Digest,
}

pub struct Save {
    page: String,
    /// This is `None` unless the request is a form that names a revision.
    form: Option<SaveForm>,
    /// This is `None` unless that form also has an editor's id.
    editor_keys: Option<EditorKeys>,
    /// The text that the edit began from, if no commit has it because it was merged when saved.
    base_text: Option<Arc<str>>,
    last_saves: LastSaves,
    /// The digest of the author's address, by which their last saves are counted.
    author: Digest,
}

impl Save {
    /// Returns `None` if the request is not a save.
    pub async fn of(
        last_saves: &LastSaves,
        permit: &Permit,
        path: &RequestPath,
        job: &Job,
    ) -> Result<Option<Self>, Refusal> {
        let Some(page) = path.decoded()[1..].strip_suffix("/save") else { return Ok(None) };
        if permit.action() != Action::Save {
            return Ok(None);
        }
        let author = permit.author().email;
        let form = form_with_revision(job).await?;
        let mut save = Self {
            page: page.into(),
            form,
            editor_keys: None,
            base_text: None,
            last_saves: last_saves.clone(),
            author: Digest::of(&author),
        };
        save.editor_keys = save.keys_of_editor(permit.wiki().id, &author);
        save.continue_from_last_save().await?;
        Ok(Some(save))
    }

    fn keys_of_editor(&self, wiki: WikiId, author: &str) -> Option<EditorKeys> {
        let form = self.form.as_ref()?;
        if form.editor.is_empty() {
            return None;
        }
        let page = self.opened_at();
        let id = editor_id(form);
        Some(EditorKeys {
            last_save: Digest::of(format!("{wiki} {author} {page} {id}")),
            last_clash: Digest::of(format!("{wiki} {author} {page} {SETTLING}{id}")),
        })
    }

    /// An editor that has saved before builds on that save, and not on what it was opened with.
    async fn continue_from_last_save(&mut self) -> anyhow::Result<()> {
        if let Some(keys) = self.editor_keys
            && let Some(form) = &mut self.form
            && !settles_a_clash(form)
            && let Some(last) = self.last_saves.get(keys.last_save).await?
        {
            form.revision = last.revision;
            self.base_text = last.text.map(Arc::from);
        }
        Ok(())
    }

    /// Returns the page's path when the editor was opened.
    pub fn opened_at(&self) -> &str {
        match &self.form {
            Some(form) if !form.opened_at.is_empty() => &form.opened_at,
            _ => &self.page,
        }
    }

    /// Remembers a save that has been accepted, and discards its draft. `commit_as_sent` is the
    /// commit, if that has the editor's text unmerged.
    pub async fn finish(&self, write: &WorkerWrite, commit_as_sent: Option<Oid>) {
        if let Some(keys) = self.editor_keys
            && let Some(form) = &self.form
        {
            let last = if settles_a_clash(form) {
                self.last_saves.get(keys.last_clash).await.ok().flatten()
            } else if let Some(commit) = commit_as_sent {
                Some(LastSave { revision: commit.to_string(), text: None })
            } else {
                Some(LastSave::in_no_commit(form))
            };
            if let Some(last) = last {
                self.last_saves.put(self.author, keys.last_save, last).await;
            }
        }
        self.discard_draft(write).await;
    }

    pub async fn discard_draft(&self, write: &WorkerWrite) {
        if let Err(error) = write.discard_draft(self.opened_at()).await {
            tracing::warn!(%error, "a saved page's draft was not discarded");
        }
    }

    /// If the page has changed, this returns the merged save to send in place of `job`. If the
    /// edits clash, it refuses with the page on which the author settles that.
    pub async fn rebased(
        &self,
        rebaser: &Rebaser,
        write: &WorkerWrite,
        job: &Job,
    ) -> Result<Option<Job>, Refusal> {
        let Self { page, form: Some(form), .. } = self else { return Ok(None) };
        let base_text = self.base_text.as_deref();
        let rebased = rebaser.rebase(write, page, &form.revision, base_text, &form.content).await?;
        let Some(rebased) = rebased else { return Ok(None) };
        let current_page = rebased.moved_to.as_ref().unwrap_or(page);
        let address = RequestPath::of_decoded(&format!("/{current_page}/save"));
        let merged_form = self.merged_form(form, &rebased);
        if !rebased.is_clean() {
            if let Some(keys) = self.editor_keys
                && !settles_a_clash(form)
            {
                self.last_saves
                    .put(self.author, keys.last_clash, LastSave::in_no_commit(form))
                    .await;
            }
            return Err(Conflict::refusal(address.encoded().into(), merged_form, rebased));
        }
        let mut head = job.head.clone();
        head.uri = address.to_uri()?;
        let notice = utf8_percent_encode(&merge_notice(&rebased), NON_ALPHANUMERIC).to_string();
        let notice = HeaderValue::try_from(notice).map_err(anyhow::Error::from)?;
        head.headers.insert("x-ottergate-notice", notice);
        let body = Spool::Memory(merged_form.encode().into());
        Ok(Some(Job { wiki: job.wiki.clone(), head, body }))
    }

    fn merged_form(&self, sent: &SaveForm, rebased: &Rebased) -> SaveForm {
        let editor = match self.editor_keys {
            Some(_) => format!("{SETTLING}{}", editor_id(sent)),
            None => String::new(),
        };
        SaveForm {
            content: rebased.merged.text.clone(),
            commit: sent.commit.clone(),
            revision: rebased.revision.clone(),
            opened_at: self.opened_at().into(),
            editor,
        }
    }
}

async fn form_with_revision(job: &Job) -> Result<Option<SaveForm>, Refusal> {
    if !is_form(&job.head.headers) {
        return Ok(None);
    }
    let body = spool::collect(job.body.clone().into_body(), MAX_PAGE_BYTES as usize).await?;
    Ok(SaveForm::parse(&body).filter(|form| !form.revision.is_empty()))
}

fn settles_a_clash(form: &SaveForm) -> bool {
    form.editor.starts_with(SETTLING)
}

fn editor_id(form: &SaveForm) -> &str {
    form.editor.trim_start_matches(SETTLING)
}

/// The notice is short, since Otterwiki keeps it in a cookie.
fn merge_notice(rebased: &Rebased) -> String {
    let mut names: Vec<String> = Vec::new();
    for commit in &rebased.commits {
        let name = commit.author.chars().take(MAX_NAME_CHARS).collect();
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let who = if names.is_empty() { "Someone".into() } else { names.join(" and ") };
    let did = if rebased.moved_to.is_some() { "renamed" } else { "changed" };
    format!("{who} {did} this page while you were editing it. Your edit was merged with theirs.")
}
