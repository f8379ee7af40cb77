//! Several reads in one call, and several changes in one commit.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::editing::{AppendToPage, DeletePage, EditPage, PageChange, WritePage, given, replaced};
use super::reading::{BYTES_FOR_A_MODEL, chars_that_fit};
use super::renaming::RenamePage;
use super::restoring::RestorePage;
use super::{More, ProposalNotice, WikiCall};
use crate::access::{Area, Flags, Key};
use crate::markdown::{MAX_PAGE_BYTES, normalize};
use crate::web::operation::Operation;
use crate::web::schema;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::{Outcome, WikiWriter};
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, Result};

const MOST_READS: usize = 50;
const MOST_CHANGES: usize = 200;
/// What a batch may read, under the write lock, to find what it replaces. A file counts 1 KiB more.
const MOST_BYTES_READ: usize = 256 << 20;

#[derive(Deserialize, JsonSchema)]
pub struct ReadPages {
    /// Up to 50.
    paths: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Pages {
    pages: Vec<Read>,
}

#[derive(Serialize, JsonSchema, Default)]
struct Read {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<String>,
    /// Why it could not be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for ReadPages {
    type Output = Pages;

    async fn run(self, call: &WikiCall) -> Result<Pages> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadPages {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Pages> {
        if !(1..=MOST_READS).contains(&self.paths.len()) {
            return Err(Error::Invalid(format!("paths must list 1 to {MOST_READS} pages.")));
        }
        let mut room = if wiki.consumer == Consumer::Model {
            BYTES_FOR_A_MODEL - 150 * self.paths.len()
        } else {
            4 * MAX_PAGE_BYTES as usize
        };
        let mut pages = Vec::new();
        for (position, path) in self.paths.iter().enumerate() {
            // What a short page leaves is for those after it.
            let share = if wiki.consumer == Consumer::Model {
                room / (self.paths.len() - position)
            } else {
                room
            };
            let read = wiki.require(path).and_then(|page| {
                let whole = wiki.text_of(&page)?.content;
                let count = chars_that_fit(&whole, share);
                let content: String = whole.chars().take(count).collect();
                room -= content.len();
                let more = More { next_offset: (content.len() < whole.len()).then_some(count) };
                Ok(Read {
                    path: wiki.path_of(&page)?,
                    content: Some(content),
                    revision: Some(wiki.revision_of(&page)?),
                    error: None,
                    more,
                })
            });
            pages.push(match read {
                Err(error @ (Error::NotFound(_) | Error::Invalid(_))) => Read {
                    path: path.chars().take(200).collect(),
                    error: Some(error.to_string()),
                    ..Read::default()
                },
                read => read?,
            });
        }
        Ok(Pages { pages })
    }
}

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

#[derive(Serialize, JsonSchema)]
pub(super) struct Touched {
    pub path: String,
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
        if !(1..=MOST_CHANGES).contains(&self.changes.len()) {
            return Err(Error::Invalid(format!("changes must list 1 to {MOST_CHANGES}.")));
        }
        let (mut changes, mut warnings, mut read) = (ChangeSet::new(wiki), Vec::new(), 0);
        for (number, change) in (1..).zip(&self.changes) {
            let told = |why| {
                format!(
                    "Change {number}, of {:?}: {why} Nothing was changed.",
                    change.path.chars().take(200).collect::<String>()
                )
            };
            warnings.extend(change.stage(&mut changes, &mut read).map_err(
                |error| match error {
                    Error::NotFound(why) => Error::NotFound(told(why)),
                    Error::Invalid(why) => Error::Invalid(told(why)),
                    Error::Conflict { message, current_revision } => {
                        Error::Conflict { message: told(message), current_revision }
                    }
                    other => other,
                },
            )?);
        }
        let paths: BTreeSet<String> =
            changes.changes()?.iter().filter_map(|one| wiki.page_of(&one.path)).collect();
        let otherwise = match paths.first() {
            Some(only) if paths.len() == 1 => format!("Update {only}"),
            _ => format!("Update {} pages", paths.len()),
        };
        let mut diff = None;
        let mut outcome = Outcome::Unchanged;
        if self.dry_run == Some(true) {
            diff = Some(wiki.rehearse(changes)?.diff);
        } else {
            outcome = wiki.commit(changes, self.commit_message.as_deref(), &otherwise)?;
        }
        let revision = outcome.commit().map(|id| id.to_string());
        if revision.is_some() {
            warnings.extend(wiki.warnings_of_names_gained()?);
        }
        Ok(Changed {
            revision,
            pages: paths.into_iter().map(|path| Touched { path }).collect(),
            diff,
            proposed: ProposalNotice::of(wiki, outcome),
            warnings,
        })
    }
}

impl Change {
    /// Returns its warnings.
    fn stage(&self, changes: &mut ChangeSet<'_>, read: &mut usize) -> Result<Vec<String>> {
        match self.action {
            Action::Write => self.taken_as::<WritePage>()?.stage(changes).map(|done| done.warnings),
            Action::Append => {
                self.taken_as::<AppendToPage>()?.stage(changes).map(|done| done.warnings)
            }
            Action::Edit => self
                .taken_as::<EditPage>()?
                .stage_at(changes, given(&self.revision))
                .map(|done| done.warnings),
            Action::Restore => {
                self.taken_as::<RestorePage>()?.stage(changes).map(|done| done.warnings)
            }
            Action::Rename => {
                self.taken_as::<RenamePage>()?.stage(changes).map(|done| done.warnings)
            }
            Action::Delete => self.taken_as::<DeletePage>()?.stage(changes).map(|_| Vec::new()),
            Action::Replace => self.replace(changes, read),
        }
    }

    /// An argument that the action does not take is refused, as it would be alone.
    fn taken_as<O: Operation<WikiCall>>(&self) -> Result<O> {
        let Ok(Value::Object(mut arguments)) = serde_json::to_value(self) else {
            return Err(anyhow::anyhow!("a change is no object").into());
        };
        arguments.retain(|name, value| name != "action" && !value.is_null());
        if let Some(unknown) =
            schema::Parameters::of(&schema::of_input::<O>()).describe_unknown(&arguments)
        {
            return Err(Error::Invalid(unknown));
        }
        if matches!(self.action, Action::Edit) {
            arguments.entry("revision").or_insert("".into());
        }
        schema::read(arguments).map_err(Error::Invalid)
    }

    /// Every occurrence, in every page at or below `path`.
    fn replace(&self, changes: &mut ChangeSet<'_>, read: &mut usize) -> Result<Vec<String>> {
        let Some((old, new)) = self
            .old_string
            .as_deref()
            .map(normalize)
            .zip(self.new_string.as_deref().map(normalize))
            .filter(|(old, _)| !old.is_empty())
        else {
            return Err(Error::Invalid("It needs old_string and new_string.".into()));
        };
        let (wiki, mut warnings, mut count) = (changes.wiki, Vec::new(), 0);
        let folder = Some(&self.path)
            .filter(|path| !path.trim_matches(['/', ' ']).is_empty())
            .map(|path| path.parse::<Area>());
        let folder = folder.transpose().map_err(|why| Error::Invalid(format!("{why}.")))?;
        for (file, entry) in changes.files_below("")? {
            *read += 1024;
            if *read > MOST_BYTES_READ {
                return Err(Error::Invalid(
                    "That is too much to search in one call. Replace less at a time.".into(),
                ));
            }
            if !file.ends_with(".md")
                || !entry.is_file()
                || !folder.as_ref().is_none_or(|folder| folder.covers(&Key::of(&file)))
            {
                continue;
            }
            let text = match changes.text(&file) {
                Err(Error::Invalid(_)) => continue,
                text => text?,
            };
            *read += text.content.len();
            if !text.content.contains(&old) {
                continue;
            }
            count += 1;
            if text.is_a_guess() || !wiki.permit.may_change(&file) {
                warnings
                    .push(format!("{file} is protected or is not UTF-8, so it was left as it is."));
            } else {
                changes.write(&file, replaced(&text.content, &old, &new, true)?.into())?;
            }
        }
        if count == 0 {
            Err(Error::Invalid("old_string is in no page there.".into()))
        } else {
            Ok(warnings)
        }
    }
}
