//! Deleting a page together with its attachments. Its subpages stay.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::target::TargetPage;
use crate::access::Flags;
use crate::operations::arguments::given;
use crate::operations::attachments::is_attachment_in;
use crate::operations::revisions::check_revision;
use crate::operations::{ProposalNotice, WikiCall};
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::ChangeSet;

#[derive(Deserialize, JsonSchema)]
pub struct DeletePage {
    path: String,
    /// If given, it must still be the page's.
    revision: Option<String>,
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    deleted: bool,
    path: String,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

impl Operation<WikiCall> for DeletePage {
    type Output = Deleted;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Deleted> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl DeletePage {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Deleted> {
        let mut changes = ChangeSet::new(wiki);
        let path = self.stage(&mut changes)?;
        let usual_message = format!("Delete {path}");
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &usual_message)?;
        Ok(Deleted {
            deleted: !outcome.is_proposed(),
            path,
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }

    /// Stages the deletion, and returns the page's path.
    pub(in crate::operations) fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<String> {
        let wiki = changes.wiki;
        let target = TargetPage::find(changes, &self.path)?;
        let file = target.require_file()?;
        if let Some(page) = &target.revised
            && let Some(revision) = given(&self.revision)
        {
            check_revision(wiki, page, revision)?;
        }
        let folder = file.strip_suffix(".md").unwrap_or(file);
        for path in changes.files_below(folder)?.keys() {
            if is_attachment_in(folder, path) {
                changes.set(path, None);
            }
        }
        changes.set(file, None);
        wiki.path_of_page_or_stem(target.committed.as_ref(), &target.stem)
    }
}
