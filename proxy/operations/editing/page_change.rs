//! What all the changes that leave one page with new text have in common.

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Flags;
use crate::operations::{ProposalNotice, WikiCall};
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::{Outcome, WikiWriter};

#[derive(Serialize, JsonSchema)]
pub struct Written {
    pub(super) name: String,
    pub(super) path: String,
    /// Name this in the next write to the page.
    pub(super) revision: String,
    pub(super) created: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(in crate::operations) warnings: Vec<String>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub(super) proposed: Option<ProposalNotice>,
}

/// A change that leaves one page with new text. It is an operation, and can be part of a batch too.
pub(in crate::operations) trait PageChange:
    DeserializeOwned + JsonSchema + Send + 'static
{
    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written>;

    fn commit_message(&self) -> Option<&str>;

    /// Returns the first word of the commit's message, if the caller gives none.
    fn verb(written: &Written) -> &'static str {
        if written.created { "Create" } else { "Update" }
    }
}

impl<Change: PageChange> Operation<WikiCall> for Change {
    type Output = Written;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Written> {
        call.write(Self::NEEDS, move |wiki| commit_alone(wiki, &self)).await
    }
}

fn commit_alone<Change: PageChange>(wiki: &WikiWriter<'_>, change: &Change) -> Result<Written> {
    let mut changes = ChangeSet::new(wiki);
    let mut written = change.stage(&mut changes)?;
    let usual_message = format!("{} {}", Change::verb(&written), written.path);
    let outcome = wiki.commit(changes, change.commit_message(), &usual_message)?;
    match outcome {
        Outcome::Unchanged => {}
        Outcome::Committed(commit) => written.revision = commit.to_string(),
        Outcome::Proposed(_) => written.created = false,
    }
    written.proposed = ProposalNotice::of(wiki, outcome);
    Ok(written)
}
