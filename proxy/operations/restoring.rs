//! Bringing back an earlier version of a page, or a page that was deleted.

use git2::Oid;
use schemars::JsonSchema;
use serde::Deserialize;

use super::arguments::given;
use super::attachments::is_attachment_in;
use super::editing::{PageChange, TargetPage, Written};
use super::revisions::{Version, version_at};
use crate::access::Flags;
use crate::markdown::page_path::PagePath;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::WikiReader;
use crate::wiki::reading::open_wiki::file_of_page_or_stem;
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
        let wiki = changes.wiki;
        let path = PagePath::parse(&self.path)?;
        let page = wiki.find(&path)?;
        let stem = wiki.style.stem(&path);
        let file = file_of_page_or_stem(page.as_ref(), &stem);
        let revision = match given(&self.revision) {
            Some(revision) => revision.to_owned(),
            None if page.is_some() => {
                let why = "The page exists. Give the revision to bring back, from its history.";
                return Err(Error::Invalid(why.into()));
            }
            None => commit_before_deletion(wiki, &file)?.to_string(),
        };
        let version = version_at(wiki, file, &revision)?;
        if would_expose_text(wiki, &version, &stem)? || version.text.is_a_guess() {
            let why = "That version is not UTF-8, or was protected where it was then. Read it, and \
                       write its text instead.";
            return Err(Error::Invalid(why.into()));
        }
        let target = TargetPage::find(changes, &self.path)?;
        let mut written = target.save(changes, &version.text.content)?;
        written.warnings.extend(restore_attachments(changes, &version, &stem)?);
        Ok(written)
    }
}

/// Whether more people read the page at `stem` than may read `version`. The version is judged where
/// it really was, after any symlinks.
fn would_expose_text(wiki: &WikiReader<'_>, version: &Version, stem: &str) -> Result<bool> {
    let Some(real_file) = wiki.objects.resolve(version.at_commit, &version.file)? else {
        return Ok(true);
    };
    wiki.would_expose(&real_file.path, real_file.entry.id, &format!("{stem}.md"))
}

/// Stages the attachments that the page had at `version`, as those of the page at `stem`. Returns a
/// warning for each that is left out.
fn restore_attachments(
    changes: &mut ChangeSet<'_>,
    version: &Version,
    stem: &str,
) -> Result<Vec<String>> {
    let wiki = changes.wiki;
    let old_folder = version.file.strip_suffix(".md").unwrap_or(&version.file);
    let may_upload = wiki.permit.flags().contains(Flags::UPLOAD);
    let mut warnings = Vec::new();
    for (name, entry) in wiki.objects.files_in(version.at_commit, old_folder)? {
        let file = format!("{stem}/{name}");
        if !is_attachment_in(stem, &file) || changes.get(&file)? == Some(entry) {
            continue;
        }
        if !may_upload {
            warnings.push(format!("{name} was not restored, since you may not upload."));
        } else if wiki.would_expose(&format!("{old_folder}/{name}"), entry.id, &file)? {
            warnings.push(format!("{name} was not restored, since it was protected."));
        } else {
            changes.set(&file, Some(entry));
        }
    }
    Ok(warnings)
}

/// Returns the parent of the commit that deleted `file`. It is an error if the page was only
/// renamed, or never existed.
fn commit_before_deletion(wiki: &WikiReader<'_>, file: &str) -> Result<Oid> {
    if let Some(page) = wiki.index.page_by_file(&wiki.last_known_path(file)?)? {
        let path = wiki.path_of(&page)?;
        return Err(Error::Invalid(format!("The page was not deleted. It is now {path:?}.")));
    }
    if let Some(deletion) = wiki.index.last_change_before(file, i64::MAX)?
        && let Some(parent) = wiki.objects.commit(deletion.commit.id)?.parent_ids().next()
    {
        return Ok(parent);
    }
    let why = "There has never been such a page. The recent changes name those that were deleted.";
    Err(Error::NotFound(why.into()))
}
