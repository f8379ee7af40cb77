//! Writing, editing, adding to and deleting pages. Each stages its change, so several can share a commit.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::history::{parse_revision, version_at};
use super::reading::section;
use super::renaming::move_files;
use super::{ProposalNotice, WikiCall, attachments};
use crate::access::Flags;
use crate::markdown;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::outline;
use crate::markdown::page_path::{PagePath, moved};
use crate::search::index::Page;
use crate::search::indexer;
use crate::web::operation::Operation;
use crate::wiki::changes::applying::combine;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::rebase::name_now;
use crate::wiki::changes::{Outcome, WikiWriter};
use crate::wiki::reading::WikiReader;
use crate::wiki::reading::open_wiki::no_such_page;
use crate::wiki::{Error, Result};
use serde::de::DeserializeOwned;

/// A page, as the changes so far leave it.
pub(super) struct Target {
    path: PagePath,
    /// As it is in the wiki.
    page: Option<Page>,
    /// Its file, if it exists.
    file: Option<String>,
    /// The page whose revision a caller must have seen: itself, or the one that the changes move here.
    seen: Option<Page>,
}

impl Target {
    pub fn find(changes: &ChangeSet<'_>, path: &str) -> Result<Self> {
        let (wiki, path) = (changes.wiki, PagePath::parse(path)?);
        let (page, mut file) = (wiki.find(&path)?, None);
        for name in page
            .iter()
            .map(|page| page.facts.file.clone())
            .chain([format!("{}.md", wiki.style.stem(&path))])
        {
            file = file.or(changes.get(&name)?.map(|_| name));
        }
        let stem = wiki.style.stem(&path);
        let source = changes
            .intent
            .renames
            .iter()
            .find_map(|(old, new)| moved(&format!("{stem}.md"), new, old));
        let source = source.map(|file| wiki.index.page_in(&file)).transpose()?.flatten();
        let seen = source.map_or_else(|| wiki.find(&path), |source| Ok(Some(source)))?;
        Ok(Self { path, page, file, seen })
    }

    fn file(&self) -> Result<&str> {
        self.file.as_deref().ok_or_else(|| no_such_page(&self.path))
    }

    fn text(&self, changes: &ChangeSet<'_>) -> Result<String> {
        let text = changes.text(self.file()?)?;
        if text.is_a_guess() {
            let why = "The page is not UTF-8, so an edit could garble it. Check its text, and write the whole page instead.";
            return Err(Error::Invalid(why.into()));
        }
        Ok(text.content)
    }

    /// Runs `change` on the text that the caller saw. If that is stale, the result is merged or refused.
    fn change(
        &self,
        changes: &ChangeSet<'_>,
        revision: Option<&str>,
        may_merge: bool,
        change: impl Fn(&dyn Fn() -> Result<String>) -> Result<String>,
    ) -> Result<String> {
        let (wiki, now) = (changes.wiki, || self.text(changes));
        let Some((page, revision)) = self.seen.as_ref().zip(revision) else { return change(&now) };
        match check_revision(wiki, page, revision) {
            Err(Error::Conflict { current_revision, .. }) if may_merge => {
                let conflict = |why: &str| Error::Conflict {
                    message: format!("{why} Read it again, and redo your change."),
                    current_revision: current_revision.clone(),
                };
                let version = version_at(wiki, page.facts.file.clone(), revision)
                    .map_err(|_| conflict("The page has no such revision to merge from."))?;
                let file = &page.facts.file;
                if version.file == *file && name_now(wiki, file, version.commit.number)? != *file {
                    return Err(conflict(
                        "That revision is of a page that has been renamed since.",
                    ));
                }
                let seen = version.text.content;
                combine(&seen, &change(&|| Ok(seen.clone()))?, &now()?)?
                    .map_err(|_| conflict("The same lines have been changed since that revision."))
            }
            checked => checked.and_then(|()| change(&now)),
        }
    }

    pub fn save(self, changes: &mut ChangeSet<'_>, content: &str) -> Result<Written> {
        let (wiki, stem) = (changes.wiki, changes.wiki.style.stem(&self.path));
        let (mut file, mut shown) = (format!("{stem}.md"), wiki.style.display(&stem));
        match self
            .page
            .as_ref()
            .filter(|page| Some(&page.facts.file) == self.file.as_ref() && page.facts.file != file)
        {
            Some(page) if wiki.is_shadowed(page)? => {
                (file, shown) = (page.facts.file.clone(), page.facts.file.clone())
            }
            // It was pushed under a name that Otterwiki does not look for.
            Some(page) => {
                drop(move_files(changes, page.facts.file.trim_end_matches(".md"), &stem)?)
            }
            None => {}
        }
        changes.write(&file, content.into())?;
        Ok(Written {
            name: indexer::name_of(&wiki.style, &stem, content, &FrontMatter::of(content)),
            path: shown,
            revision: self
                .page
                .as_ref()
                .map(|page| wiki.revision_of(page))
                .transpose()?
                .unwrap_or_default(),
            created: self.file.is_none(),
            warnings: Vec::new(),
            proposed: None,
        })
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Written {
    name: String,
    pub(super) path: String,
    /// Name this in the next write to the page.
    revision: String,
    created: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) warnings: Vec<String>,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

/// A change that leaves one page with new text. It is an operation, and can be part of a batch too.
pub(super) trait PageChange: DeserializeOwned + JsonSchema + Send + 'static {
    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written>;

    fn commit_message(&self) -> Option<&str>;

    /// The first word of the commit's message, if the caller gives none.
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

#[derive(Deserialize, JsonSchema)]
pub struct WritePage {
    /// Like `Projects/Roadmap`. The characters `? | $ . ! # \` are dropped.
    path: String,
    /// Markdown, with any YAML front matter. `[[Other Page]]` is a link.
    content: String,
    /// Needed if the page exists: the one that reading it gave.
    revision: Option<String>,
    /// Replace only the section with this heading.
    section: Option<String>,
    /// If revision is stale, merge unless the same lines changed.
    merge: Option<bool>,
    commit_message: Option<String>,
}

impl PageChange for WritePage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        let (target, content) =
            (Target::find(changes, &self.path)?, markdown::normalize(&self.content));
        let conflict = |message: &str, current_revision| {
            Err(Error::Conflict { message: message.into(), current_revision })
        };
        match (target.seen.as_ref().filter(|_| target.file.is_some()), given(&self.revision)) {
            (Some(page), None) => {
                let message = "The page exists. Read it, and send its revision with the new text.";
                return conflict(message, Some(changes.wiki.revision_of(page)?));
            }
            (None, Some(revision)) if target.file.is_none() => {
                parse_revision(revision)?;
                return conflict(
                    "The page does not exist, or no longer does. To create it, send no revision.",
                    None,
                );
            }
            _ => {}
        }
        let content =
            target.change(changes, given(&self.revision), self.merge == Some(true), |text| {
                let Some(heading) = given(&self.section) else { return Ok(content.clone()) };
                let text = text()?;
                let old = section(&text, FrontMatter::of(&text).end, heading)?;
                let is_its_own = |new: &outline::Section| {
                    content[..new.span.start].trim().is_empty() && new.level <= old.level
                };
                let start = if outline::sections(&content, 0).first().is_some_and(is_its_own) {
                    old.span.start
                } else {
                    old.body
                };
                Ok(spliced(&text, start..old.span.end, &content, "\n\n"))
            })?;
        target.save(changes, &content)
    }
}

/// With `gap` before the new text, and an empty line after it if anything follows.
fn spliced(text: &str, old: std::ops::Range<usize>, new: &str, gap: &str) -> String {
    let (before, after) = (text[..old.start].trim_end_matches('\n'), &text[old.end..]);
    let (gap, new) = (if before.is_empty() { "" } else { gap }, new.trim_matches('\n'));
    format!(
        "{before}{}{new}\n{}{after}",
        if new.is_empty() { "" } else { gap },
        if after.is_empty() { "" } else { "\n" }
    )
}

#[derive(Deserialize, JsonSchema)]
pub struct AppendToPage {
    path: String,
    /// Markdown to add.
    content: String,
    /// Add it at the end of the section with this heading.
    section: Option<String>,
    commit_message: Option<String>,
}

impl PageChange for AppendToPage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        let (target, new) =
            (Target::find(changes, &self.path)?, markdown::normalize(&self.content));
        if new.trim().is_empty() {
            return Err(Error::Invalid("content is empty. Give the text to add.".into()));
        }
        let file = format!("{}.md", changes.wiki.style.stem(&target.path));
        // It would make the page anew, where its sender means to add to one that has moved.
        if target.file.is_none()
            && let Some(old_name) = changes.late_at(&file, None)?
        {
            return Err(old_name.refusal(changes.wiki.permit));
        }
        let text = if target.file.is_some() || given(&self.section).is_some() {
            target.text(changes)?
        } else {
            String::new()
        };
        let end = given(&self.section)
            .map(|heading| section(&text, FrontMatter::of(&text).end, heading))
            .transpose()?;
        let end = end.map_or(text.len(), |section| section.span.end);
        let last = text[..end].trim_end().lines().last().unwrap_or_default();
        let goes_on = kind_of_row(last).is_some() && kind_of_row(last) == kind_of_row(&new);
        target.save(changes, &spliced(&text, end..end, &new, if goes_on { "\n" } else { "\n\n" }))
    }
}

/// Of a list or a table, which an empty line would break.
fn kind_of_row(line: &str) -> Option<char> {
    let mark = line.split_whitespace().next()?;
    let is_a_number =
        mark.strip_suffix(['.', ')']).is_some_and(|digits| digits.parse::<u32>().is_ok());
    if mark.starts_with('|') {
        Some('|')
    } else {
        (is_a_number || matches!(mark, "-" | "*" | "+")).then_some('-')
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EditPage {
    path: String,
    /// The one that reading the page, or the last write to it, gave.
    revision: String,
    /// The text to replace, letter for letter.
    old_string: String,
    new_string: String,
    /// Replace every occurrence.
    replace_all: Option<bool>,
    /// If revision is stale, merge unless the same lines changed.
    merge: Option<bool>,
    commit_message: Option<String>,
}

impl EditPage {
    /// In a batch it needs no revision.
    pub(super) fn stage_at(
        &self,
        changes: &mut ChangeSet<'_>,
        revision: Option<&str>,
    ) -> Result<Written> {
        let target = Target::find(changes, &self.path)?;
        target.file()?;
        let (old, new) =
            (markdown::normalize(&self.old_string), markdown::normalize(&self.new_string));
        let content = target.change(changes, revision, self.merge == Some(true), |text| {
            replaced(&text()?, &old, &new, self.replace_all == Some(true))
        })?;
        target.save(changes, &content)
    }
}

impl PageChange for EditPage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        self.stage_at(changes, Some(&self.revision))
    }
}

pub(super) fn replaced(text: &str, old: &str, new: &str, everywhere: bool) -> Result<String> {
    let fault = match (text.find(old), text.rfind(old)) {
        _ if old.is_empty() => "old_string is empty. Give the text to replace.",
        _ if old == new => "old_string and new_string are the same.",
        (None, _) => {
            "old_string was not found. Read the page, and copy the text exactly, spaces included."
        }
        (first, last) if first != last && !everywhere => {
            "old_string is in the page more than once. Add the text around it to make it unique, or set replace_all."
        }
        _ if text.matches(old).count().saturating_mul(new.len()) as u64
            > crate::markdown::MAX_PAGE_BYTES =>
        {
            "That would make the page over 16 MiB."
        }
        _ => return Ok(text.replace(old, new)),
    };
    Err(Error::Invalid(fault.into()))
}

pub(super) fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

pub(super) fn check_revision(wiki: &WikiReader<'_>, page: &Page, revision: &str) -> Result<()> {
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

impl DeletePage {
    /// Returns its path.
    pub(super) fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<String> {
        let (wiki, target) = (changes.wiki, Target::find(changes, &self.path)?);
        let file = target.file()?;
        if let Some((page, revision)) = target.seen.as_ref().zip(given(&self.revision)) {
            check_revision(wiki, page, revision)?;
        }
        let folder = file.strip_suffix(".md").unwrap_or(file);
        for (path, _) in
            changes.files_below(folder)?.iter().filter(|(path, _)| attachments::is_of(folder, path))
        {
            changes.set(path, None);
        }
        changes.set(file, None);
        target.page.map_or_else(
            || Ok(wiki.style.display(&wiki.style.stem(&target.path))),
            |page| wiki.path_of(&page),
        )
    }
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
        let outcome =
            wiki.commit(changes, self.commit_message.as_deref(), &format!("Delete {path}"))?;
        Ok(Deleted {
            deleted: !outcome.is_proposed(),
            path,
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }
}
