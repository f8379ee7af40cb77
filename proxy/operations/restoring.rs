//! Bringing back an earlier version of a page, or a page that was deleted.

use git2::Oid;
use schemars::JsonSchema;
use serde::Deserialize;

use super::editing::{PageChange, Target, Written, given};
use super::{attachments, history};
use crate::access::Flags;
use crate::markdown::page_path::PagePath;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

#[derive(Deserialize, JsonSchema)]
pub struct RestorePage {
    path: String,
    /// The version to bring back. For a deleted page, its last if left out.
    revision: Option<String>,
    commit_message: Option<String>,
}

impl PageChange for RestorePage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn verb(_: &Written) -> &'static str {
        "Restore"
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        let (wiki, path) = (changes.wiki, PagePath::parse(&self.path)?);
        let (page, stem) = (wiki.find(&path)?, wiki.style.stem(&path));
        let file = page.as_ref().map_or(format!("{stem}.md"), |page| page.facts.file.clone());
        let revision = match given(&self.revision) {
            Some(revision) => revision.to_owned(),
            None if page.is_some() => {
                return Err(Error::Invalid(
                    "The page exists. Give the revision to bring back, from its history.".into(),
                ));
            }
            None => before_its_deletion(wiki, &file)?.to_string(),
        };
        let version = history::version_at(wiki, file, &revision)?;
        let would_expose = match wiki.objects.resolve(version.asked, &version.file)? {
            Some((real, entry)) => wiki.would_expose(&real, entry.id, &format!("{stem}.md"))?,
            None => true,
        };
        if version.text.is_a_guess() || would_expose {
            return Err(Error::Invalid("That version is not UTF-8, or was protected where it was then. Read it, and write its text instead.".into()));
        }
        let mut written =
            Target::find(changes, &self.path)?.save(changes, &version.text.content)?;
        let folder = version.file.strip_suffix(".md").unwrap_or(&version.file);
        let may_upload = wiki.permit.flags().contains(Flags::UPLOAD);
        for (name, entry) in wiki.objects.files_in(version.asked, folder)? {
            let file = format!("{stem}/{name}");
            if !attachments::is_of(&stem, &file) || changes.get(&file)? == Some(entry) {
                continue;
            }
            if !may_upload {
                written
                    .warnings
                    .push(format!("{name} was not restored, since you may not upload."));
            } else if wiki.would_expose(&format!("{folder}/{name}"), entry.id, &file)? {
                written.warnings.push(format!("{name} was not restored, since it was protected."));
            } else {
                changes.set(&file, Some(entry));
            }
        }
        Ok(written)
    }
}

fn before_its_deletion(wiki: &WikiReader<'_>, file: &str) -> Result<Oid> {
    let now = wiki.name_now(file)?;
    if let Some(page) = wiki.index.page_in(&now)? {
        return Err(Error::Invalid(format!(
            "The page was not deleted. It is now {:?}.",
            wiki.path_of(&page)?
        )));
    }
    let last = wiki
        .index
        .touch_before(file, i64::MAX)?
        .map(|touch| wiki.objects.commit(touch.commit.id))
        .transpose()?;
    let parent = last.and_then(|commit| commit.parent_ids().next());
    parent.ok_or_else(|| {
        Error::NotFound(
            "There has never been such a page. The recent changes name those that were deleted."
                .into(),
        )
    })
}
