//! Making several changes in one commit. If any of them fails, none is made.

use anyhow::anyhow;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::quoted_part_of;
use super::replacing::Replacement;
use crate::access::Flags;
use crate::operations::arguments::given;
use crate::operations::editing::{AppendToPage, DeletePage, EditPage, PageChange, WritePage};
use crate::operations::renaming::RenamePage;
use crate::operations::restoring::RestorePage;
use crate::operations::touched::Touched;
use crate::operations::{ProposalNotice, WikiCall};
use crate::web::operation::Operation;
use crate::web::schema::{self, Parameters};
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

const MAX_CHANGES: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct ChangePages {
    /// Up to 200, made in order.
    changes: Vec<Change>,
    /// Change nothing, and return the diff.
    dry_run: Option<bool>,
    commit_message: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    action: Action,
    path: String,
    content: Option<String>,
    old_string: Option<String>,
    new_string: Option<String>,
    replace_all: Option<bool>,
    section: Option<String>,
    new_path: Option<String>,
    revision: Option<String>,
    merge: Option<bool>,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Action {
    Write,
    Append,
    Edit,
    Replace,
    Rename,
    Delete,
    Restore,
}

#[derive(Serialize, JsonSchema)]
pub struct Changed {
    /// Of the commit, and so of every page that it changed. Null if none was made.
    revision: Option<String>,
    pages: Vec<Touched>,
    #[serde(skip_serializing_if = "Option::is_none")]
    diff: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

impl Operation<WikiCall> for ChangePages {
    type Output = Changed;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Changed> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl ChangePages {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Changed> {
        if !(1..=MAX_CHANGES).contains(&self.changes.len()) {
            return Err(Error::Invalid(format!("changes must list 1 to {MAX_CHANGES}.")));
        }
        let mut changes = ChangeSet::new(wiki);
        let mut warnings = self.stage(&mut changes)?;
        let pages = Touched::all(wiki.pages_of(changes.changes()?.iter().map(|file| &file.path)));
        if self.dry_run == Some(true) {
            let diff = Some(wiki.rehearse(changes)?.diff);
            return Ok(Changed { revision: None, pages, diff, warnings, proposed: None });
        }

        let usual_message = match &pages[..] {
            [only] => format!("Update {}", only.path),
            _ => format!("Update {} pages", pages.len()),
        };
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &usual_message)?;
        let revision = outcome.commit().map(|id| id.to_string());
        if revision.is_some() {
            warnings.extend(wiki.warnings_of_names_gained()?);
        }
        let proposed = ProposalNotice::of(wiki, outcome);
        Ok(Changed { revision, pages, diff: None, warnings, proposed })
    }

    /// Stages the changes in order, and returns their warnings.
    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let mut bytes_read = 0;
        for (number, change) in (1..).zip(&self.changes) {
            match change.stage(changes, &mut bytes_read) {
                Ok(its_warnings) => warnings.extend(its_warnings),
                Err(error) => return Err(change.name_in(error, number)),
            }
        }
        Ok(warnings)
    }
}

impl Change {
    /// Stages the change, and returns its warnings. `bytes_read` is how much the batch has searched
    /// so far.
    fn stage(&self, changes: &mut ChangeSet<'_>, bytes_read: &mut usize) -> Result<Vec<String>> {
        let warnings = match self.action {
            Action::Write => self.as_operation::<WritePage>()?.stage(changes)?.warnings,
            Action::Append => self.as_operation::<AppendToPage>()?.stage(changes)?.warnings,
            Action::Restore => self.as_operation::<RestorePage>()?.stage(changes)?.warnings,
            Action::Rename => self.as_operation::<RenamePage>()?.stage(changes)?.warnings,
            Action::Edit => {
                let edit = self.as_operation::<EditPage>()?;
                edit.stage_at(changes, given(&self.revision))?.warnings
            }
            Action::Delete => {
                self.as_operation::<DeletePage>()?.stage(changes)?;
                Vec::new()
            }
            Action::Replace => {
                let old = self.old_string.as_deref();
                let new = self.new_string.as_deref();
                Replacement::new(&self.path, old, new)?.stage(changes, bytes_read)?
            }
        };
        Ok(warnings)
    }

    /// Reads the change as the arguments of the operation `O`. An argument that `O` does not take
    /// is refused, as it would be if `O` were called alone.
    fn as_operation<O: Operation<WikiCall>>(&self) -> Result<O> {
        let Ok(Value::Object(mut arguments)) = serde_json::to_value(self) else {
            return Err(anyhow!("a change is no object").into());
        };
        arguments.retain(|name, value| name != "action" && !value.is_null());
        let parameters = Parameters::of(&schema::of_input::<O>());
        if let Some(unknown) = parameters.describe_unknown(&arguments) {
            return Err(Error::Invalid(unknown));
        }
        // An edit needs a revision when it is called alone, but not in a batch.
        if matches!(self.action, Action::Edit) {
            arguments.entry("revision").or_insert("".into());
        }
        schema::read(arguments).map_err(Error::Invalid)
    }

    /// Makes an error's message say that it is of this change, which is the batch's `number`th.
    fn name_in(&self, error: Error, number: usize) -> Error {
        let path = quoted_part_of(&self.path);
        let named = |why| format!("Change {number}, of {path:?}: {why} Nothing was changed.");
        match error {
            Error::NotFound(why) => Error::NotFound(named(why)),
            Error::Invalid(why) => Error::Invalid(named(why)),
            Error::Conflict { message, current_revision } => {
                Error::Conflict { message: named(message), current_revision }
            }
            other => other,
        }
    }
}
