//! Writing, editing, renaming and deleting pages.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::history::parse_revision;
use super::{Operation, Pagination, attachments};
use crate::access::Flags;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::index::Page;
use crate::wiki::name::PagePath;
use crate::wiki::open_wiki::folder_of;
use crate::wiki::text::front_matter::FrontMatter;
use crate::wiki::text::{self, links};
use crate::wiki::{Consumer, Error, JobContext, Result, indexer};

/// All that a rename rewrites is in memory until it is committed.
const MAX_REWRITTEN_BYTES: usize = 128 << 20;

#[derive(Deserialize, JsonSchema)]
pub struct WritePage {
    /// The page's path, like `Projects/Roadmap`. The characters `? | $ . ! # \` are dropped.
    path: String,
    /// The whole text, in Markdown, with any YAML front matter. `[[Other Page]]` is a link.
    content: String,
    /// Needed if the page exists: the `revision` that reading it gave. Leave it out for a new page.
    revision: Option<String>,
    /// What changed and why, for the history.
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Written {
    name: String,
    path: String,
    /// Name this in the next write to the page.
    revision: String,
    created: bool,
}

impl Operation for WritePage {
    type Output = Written;
    const NEEDS: Flags = Flags::WRITE;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Written> {
        let path = PagePath::parse(&self.path)?;
        let page = wiki.find(&path)?;
        let conflict = |message: &str, current_revision| {
            Err(Error::Conflict { message: message.into(), current_revision })
        };
        match (&page, given(&self.revision)) {
            (None, None) => {}
            (Some(page), Some(revision)) => check_revision(wiki, page, revision)?,
            (Some(page), None) => {
                return conflict(
                    "The page exists. Read it, and send its revision with the new text.",
                    Some(wiki.revision_of(page)?),
                );
            }
            (None, Some(revision)) => {
                parse_revision(revision)?;
                return conflict(
                    "The page does not exist, or no longer does. To create it, send no revision.",
                    None,
                );
            }
        }
        save(wiki, &path, page.as_ref(), &text::normalize(&self.content), &self.commit_message)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EditPage {
    /// The page's path.
    path: String,
    /// The `revision` that reading the page, or the last write to it, gave.
    revision: String,
    /// The text to replace. It must be in the page exactly once, letter for letter.
    old_string: String,
    /// The text to put in its place.
    new_string: String,
    /// What changed and why, for the history.
    commit_message: Option<String>,
}

impl Operation for EditPage {
    type Output = Written;
    const NEEDS: Flags = Flags::WRITE;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Written> {
        let page = wiki.require(&self.path)?;
        check_revision(wiki, &page, &self.revision)?;
        let (old, new) = (text::normalize(&self.old_string), text::normalize(&self.new_string));
        let text = wiki.text_of(&page)?;
        let fault = match (text.content.find(&old), text.content.rfind(&old)) {
            _ if text.is_a_guess() => {
                "The page is not UTF-8, so an edit could garble it. Check its text, and write the \
                 whole page instead."
            }
            _ if old.is_empty() => "old_string is empty. Give the text to replace.",
            _ if old == new => "old_string and new_string are the same.",
            (None, _) => {
                "old_string was not found. Read the page, and copy the text exactly, spaces included."
            }
            (first, last) if first != last => {
                "old_string is in the page more than once. Add the text around it to make it unique."
            }
            _ => {
                let (path, content) =
                    (PagePath::parse(&self.path)?, text.content.replacen(&old, &new, 1));
                return save(wiki, &path, Some(&page), &content, &self.commit_message);
            }
        };
        Err(Error::Invalid(fault.into()))
    }
}

fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

fn check_revision(wiki: &JobContext<'_>, page: &Page, revision: &str) -> Result<()> {
    let current = wiki.revision_of(page)?;
    if current.starts_with(&parse_revision(revision)?) {
        return Ok(());
    }
    Err(Error::Conflict {
        message: "The page has changed since that revision. Read it again, and redo your change."
            .into(),
        current_revision: Some(current),
    })
}

fn save(
    wiki: &JobContext<'_>,
    path: &PagePath,
    page: Option<&Page>,
    content: &str,
    message: &Option<String>,
) -> Result<Written> {
    let (stem, mut changes) = (wiki.style.stem(path), ChangeSet::new(wiki));
    let (mut file, mut shown) = (format!("{stem}.md"), wiki.style.display(&stem));
    match page.filter(|page| page.facts.file != file) {
        Some(page) if wiki.is_shadowed(page)? => {
            (file, shown) = (page.facts.file.clone(), page.facts.file.clone());
        }
        // It was pushed under a name that Otterwiki does not look for.
        Some(page) => move_files(wiki, &mut changes, page, &stem)?,
        None => {}
    }
    changes.write(&file, content.into())?;
    let unchanged = page.map(|page| wiki.revision_of(page)).transpose()?.unwrap_or_default();
    let verb = if page.is_some() { "Update" } else { "Create" };
    let commit = changes.commit(message.as_deref(), &format!("{verb} {shown}"))?;
    Ok(Written {
        name: indexer::name_of(&wiki.style, &stem, content, &FrontMatter::of(content)),
        path: shown,
        revision: commit.map_or(unchanged, |id| id.to_string()),
        created: page.is_none(),
    })
}

/// Where a file goes when `page` moves to `stem`, if it is the page's or is below it.
fn moved(file: &str, page: &Page, stem: &str) -> Option<String> {
    let rest = file.strip_prefix(folder_of(page))?;
    (rest == ".md" || rest.starts_with('/')).then(|| format!("{stem}{rest}"))
}

/// As in Otterwiki, attachments and subpages go along.
fn move_files(
    wiki: &JobContext<'_>,
    changes: &mut ChangeSet<'_>,
    page: &Page,
    stem: &str,
) -> Result<()> {
    let mut files = wiki.index.files_below(folder_of(page))?;
    files.extend(wiki.index.file(&page.facts.file)?);
    files.iter().for_each(|file| changes.set(&file.path, None));
    for file in files {
        if !file.entry.is_file() {
            let link = file.path;
            return Err(Error::Invalid(format!("{link:?} is a symlink, so only git can move it.")));
        }
        let destination = moved(&file.path, page, stem).unwrap_or(file.path);
        if changes.get(&destination)?.is_some() {
            let message = format!("{destination:?} already exists. Choose another path.");
            return Err(Error::Conflict { message, current_revision: None });
        }
        changes.set(&destination, Some(file.entry));
    }
    Ok(())
}

#[derive(Deserialize, JsonSchema)]
pub struct RenamePage {
    /// The page's path now.
    path: String,
    /// Its new path, where no page is yet.
    new_path: String,
    /// If given, the page is renamed only if this is still its revision.
    revision: Option<String>,
    /// Why, for the history.
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Renamed {
    old_path: String,
    new_path: String,
    revision: String,
    /// The pages whose links were rewritten.
    updated_pages: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl Operation for RenamePage {
    type Output = Renamed;
    const NEEDS: Flags = Flags::WRITE;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Renamed> {
        let (page, typed) = (wiki.require(&self.path)?, PagePath::parse(&self.new_path)?);
        given(&self.revision).map(|revision| check_revision(wiki, &page, revision)).transpose()?;
        let (old, new) = (&page.facts.stem, wiki.style.stem(&typed));
        let (old_path, new_path) = (wiki.path_of(&page)?, wiki.style.display(&new));
        if folder_of(&page) == new {
            return Err(Error::Invalid("new_path names the same page. Choose another.".into()));
        }
        if let Some(other) = wiki.index.page_at(&new)?.filter(|other| other.id != page.id) {
            return Err(Error::Conflict {
                message: format!("The page {new_path:?} already exists. Choose another path."),
                current_revision: Some(wiki.revision_of(&other)?),
            });
        }
        let mut changes = ChangeSet::new(wiki);
        move_files(wiki, &mut changes, &page, &new)?;

        let (mut updated_pages, mut warnings, mut rewritten) = (Vec::new(), Vec::new(), 0);
        let keeps_links = *old == new || wiki.is_shadowed(&page)?;
        for source in if keeps_links { Vec::new() } else { wiki.index.pages_linking_into(old)? } {
            let destination = moved(&source.facts.file, &page, &new);
            let shown = match &destination {
                Some(file) => wiki.style.display(&wiki.style.stem_of(file)),
                None => wiki.path_of(&source)?,
            };
            let file = destination.as_ref().unwrap_or(&source.facts.file);
            let text = wiki.text_of(&source)?;
            let start = FrontMatter::of(&text.content).end;
            let content = links::retarget(&text.content, start, &wiki.style, old, typed.as_str());
            rewritten += content.as_ref().map_or(0, String::len);
            let too_much =
                "The rewritten links would make the pages too large. Choose a shorter path.";
            let content = content.filter(|_| rewritten <= MAX_REWRITTEN_BYTES);
            let content = content.ok_or_else(|| Error::Invalid(too_much.into()))?;
            if text.is_a_guess() {
                warnings.push(format!("{shown} is not UTF-8, so its links were left as they are."));
            } else if content != text.content && changes.get(file)?.is_some_and(|one| one.is_file())
            {
                changes.write(file, content.into())?;
                updated_pages.push(shown);
            }
        }
        if wiki.consumer == Consumer::Model && updated_pages.len() > Pagination::MOST_FOR_A_MODEL {
            warnings
                .push(format!("{} pages were updated; not all are listed.", updated_pages.len()));
            updated_pages.truncate(Pagination::MOST_FOR_A_MODEL);
        }
        let otherwise = format!("Rename {old_path} to {new_path}");
        let commit = changes.commit(self.commit_message.as_deref(), &otherwise)?;
        let revision = commit.map(|id| id.to_string()).unwrap_or_default();
        Ok(Renamed { old_path, new_path, revision, updated_pages, warnings })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DeletePage {
    /// The page's path.
    path: String,
    /// If given, the page is deleted only if this is still its revision.
    revision: Option<String>,
    /// Why, for the history.
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    deleted: bool,
    path: String,
}

impl Operation for DeletePage {
    type Output = Deleted;
    const NEEDS: Flags = Flags::WRITE;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Deleted> {
        let page = wiki.require(&self.path)?;
        given(&self.revision).map(|revision| check_revision(wiki, &page, revision)).transpose()?;
        let (path, mut changes) = (wiki.path_of(&page)?, ChangeSet::new(wiki));
        changes.set(&page.facts.file, None);
        attachments::of(wiki, &page)?.iter().for_each(|file| changes.set(&file.path, None));
        changes.commit(self.commit_message.as_deref(), &format!("Delete {path}"))?;
        Ok(Deleted { deleted: true, path })
    }
}
