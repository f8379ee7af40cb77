//! Moving a page or a folder with all that is below it, and keeping every link leading where it did.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::editing::{check_revision, given};
use super::{Pagination, ProposalNotice, WikiCall};
use crate::access::{Flags, Key};
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::links;
use crate::markdown::links::Move;
use crate::markdown::page_path::{PagePath, moved};
use crate::web::operation::Operation;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::{WikiWriter, Writers};
use crate::wiki::reading::Consumer;
use crate::wiki::reading::open_wiki::{folder_of, no_such_page};
use crate::wiki::{Error, PreparedPermit, Result};

/// As in Otterwiki, attachments and subpages go along. Returns the files, as they were.
pub(super) fn move_files(changes: &mut ChangeSet<'_>, old: &str, new: &str) -> Result<Vec<String>> {
    let (mut files, own) = (changes.files_below(old)?, format!("{old}.md"));
    files.extend(changes.get(&own)?.map(|entry| (own, entry)));
    let moves: Vec<_> =
        files.keys().filter_map(|path| Some((&**path, moved(path, old, new)?))).collect();
    changes.check_rules_can_follow(&moves)?;
    changes.note_rename(old, new);
    files.keys().for_each(|path| changes.set(path, None));
    for (path, entry) in &files {
        if !entry.is_file() {
            return Err(Error::Invalid(format!("{path:?} is a symlink, so only git can move it.")));
        }
        let destination = moved(path, old, new).unwrap_or(path.clone());
        if changes.get(&destination)?.is_some() {
            let message = format!("{destination:?} already exists. Choose another path.");
            return Err(Error::Conflict { message, current_revision: None });
        }
        changes.set(&destination, Some(*entry));
    }
    Ok(files.into_keys().collect())
}

#[derive(Deserialize, JsonSchema)]
pub struct RenamePage {
    /// A page, or a folder.
    path: String,
    /// Its new path, where no page is yet.
    new_path: String,
    /// If given, the page is renamed only if this is still its revision.
    revision: Option<String>,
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
    pub(super) warnings: Vec<String>,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

impl Operation<WikiCall> for RenamePage {
    type Output = Renamed;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Renamed> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl RenamePage {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Renamed> {
        let mut changes = ChangeSet::new(wiki);
        let renamed = self.stage(&mut changes)?;
        let otherwise = format!("Rename {} to {}", renamed.old_path, renamed.new_path);
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &otherwise)?;
        let revision = outcome.commit().map(|id| id.to_string()).unwrap_or_default();
        Ok(Renamed { revision, proposed: ProposalNotice::of(wiki, outcome), ..renamed })
    }
}

impl RenamePage {
    pub(super) fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Renamed> {
        let (wiki, path, typed) =
            (changes.wiki, PagePath::parse(&self.path)?, PagePath::parse(&self.new_path)?);
        let (page, new) = (wiki.find(&path)?, wiki.style.stem(&typed));
        if let Some((page, revision)) = page.as_ref().zip(given(&self.revision)) {
            check_revision(wiki, page, revision)?;
        }
        let old =
            &page.as_ref().map_or_else(|| wiki.style.stem(&path), |page| page.facts.stem.clone());
        let folder = page.as_ref().map_or(old.as_str(), folder_of);
        let old_path =
            page.as_ref().map_or_else(|| Ok(wiki.style.display(old)), |page| wiki.path_of(page))?;
        let (new_path, is_a_page) =
            (wiki.style.display(&new), changes.get(&format!("{folder}.md"))?.is_some());
        if !is_a_page && changes.files_below(folder)?.is_empty() {
            return Err(no_such_page(&path));
        }
        if folder == new {
            return Err(Error::Invalid("new_path names the same page. Choose another.".into()));
        }
        if let Some(other) = wiki
            .index
            .page_at(&new)?
            .filter(|other| is_a_page && Some(other.id) != page.as_ref().map(|page| page.id))
            && changes.get(&other.facts.file)?.is_some()
        {
            return Err(Error::Conflict {
                message: format!("The page {new_path:?} already exists. Choose another path."),
                current_revision: Some(wiki.revision_of(&other)?),
            });
        }
        // What was written or moved before it in a batch may link to it too.
        let mut sources: Vec<String> = changes.written().cloned().collect();
        sources.extend(move_files(changes, folder, &new)?);
        let place = |file: &str| {
            (wiki.style.stem_of(file), moved(file, folder, &new).unwrap_or(file.into()))
        };
        let step = Move { old, new: typed.as_str(), is_partly_done: false };
        let is_shadowed =
            page.as_ref().map(|page| wiki.is_shadowed(page)).transpose()? == Some(true);
        let (mut updated_pages, mut warnings) = match *old == new || is_shadowed {
            true => Default::default(),
            false => rewrite_links(changes, sources, &step, place)?,
        };
        if changes.rules_left(old, &new).iter().any(|rule| rule.hides()) {
            warnings.push(format!("{new_path} stays protected. An owner can unprotect it."));
        }
        if wiki.policy.rules_over(&new).any(|rule| rule.hides() && !rule.covers(old)) {
            warnings.push("The page is protected now. Its earlier history can still be read by all who could.".into());
        }
        if wiki.folder.is_an_excerpt() {
            warnings.push("Links in pages that you cannot read were not updated.".into());
        }
        if wiki.consumer == Consumer::Model && updated_pages.len() > Pagination::MOST_FOR_A_MODEL {
            warnings
                .push(format!("{} pages were updated; not all are listed.", updated_pages.len()));
            updated_pages.truncate(Pagination::MOST_FOR_A_MODEL);
        }
        Ok(Renamed {
            old_path,
            new_path,
            revision: String::new(),
            updated_pages,
            warnings,
            proposed: None,
        })
    }
}

/// After a rename in the browser. Otterwiki rewrites only wiki links to the page itself, and
/// inline links that start with a slash; and in a wiki with rules it is kept from those too.
pub async fn mend_links(
    writers: &Writers,
    permit: &PreparedPermit,
    old: &str,
    new: &str,
) -> Result<()> {
    let (old, new) = (PagePath::parse(old)?, PagePath::parse(new)?);
    let is_partly_done = !permit.wiki().has_rules_or_shares();
    let mend = move |wiki: &WikiWriter<'_>| {
        let (old, Some(page)) = (wiki.style.stem(&old), wiki.find(&new)?) else {
            return Ok(());
        };
        let place = |file: &str| {
            // The new name may have had pages below it already.
            let before = moved(file, folder_of(&page), &old)
                .filter(|file| wiki.index.has_had(file).unwrap_or(true));
            (wiki.style.stem_of(before.as_deref().unwrap_or(file)), file.to_owned())
        };
        let (step, mut changes) =
            (Move { old: &old, new: new.as_str(), is_partly_done }, ChangeSet::new(wiki));
        let sources = changes
            .files_below(folder_of(&page))?
            .into_keys()
            .chain([page.facts.file.clone()])
            .collect();
        rewrite_links(&mut changes, sources, &step, place)?;
        wiki.commit(changes, None, &format!("Update the other links to {}", new.as_str()))?;
        Ok(())
    };
    writers.write(permit, Flags::WRITE, Consumer::Script, mend).await
}

/// As `mend_links`, for a rename in the browser that was proposed, and is now staged.
pub fn mend_staged_links(changes: &mut ChangeSet<'_>, old: &str, new: &str) -> Result<()> {
    let (wiki, typed) = (changes.wiki, PagePath::parse(new)?);
    let (old, new) = (wiki.style.stem(&PagePath::parse(old)?), wiki.style.stem(&typed));
    // A link that has been rewritten would be again.
    if Key::of_folder(&new).is_within(&Key::of_folder(&old))
        || changes.get(&format!("{old}.md"))?.is_some()
    {
        return Ok(());
    }
    let files = wiki
        .index
        .files_below(&old)?
        .into_iter()
        .map(|file| file.path)
        .chain([format!("{old}.md")]);
    let place =
        |file: &str| (wiki.style.stem_of(file), moved(file, &old, &new).unwrap_or(file.into()));
    let step = Move { old: &old, new: typed.as_str(), is_partly_done: false };
    rewrite_links(changes, files.collect(), &step, place).map(drop)
}

/// In the pages that link into what moves, and in `files`. `place` gives the stem that a file had
/// before, and its name after. Returns the pages changed, and warnings.
fn rewrite_links(
    changes: &mut ChangeSet<'_>,
    files: Vec<String>,
    step: &Move<'_>,
    place: impl Fn(&str) -> (String, String),
) -> Result<(Vec<String>, Vec<String>)> {
    let wiki = changes.wiki;
    let linking = wiki.index.pages_linking_into(step.old)?.into_iter().map(|page| page.facts.file);
    let sources: BTreeSet<_> = linking
        .chain(files)
        .filter(|file| file.ends_with(".md"))
        .map(|file| (wiki.style.stem_of(&file), file))
        .collect();
    let (mut updated, mut warnings) = (Vec::new(), Vec::new());
    for (_, source) in sources {
        let (before, file) = place(&source);
        let after = wiki.style.stem_of(&file);
        let text = match changes.text(&file) {
            // It is gone, or too large to have been read for links.
            Err(Error::Invalid(_)) => continue,
            text => text?,
        };
        let start = FrontMatter::of(&text.content).end;
        let (readers, mut keeps_a_secret) = (changes.readers_of(&file)?, false);
        let may_name = |stem: &str| {
            let may_know = readers.is_within(&changes.who_may_know(stem))
                && !changes.would_tell_a_guest(&file, stem);
            keeps_a_secret |= !may_know;
            may_know
        };
        let content =
            links::retarget(&text.content, start, (&before, &after), &wiki.style, step, may_name);
        let is_unchanged = content.as_ref() == Some(&text.content);
        if is_unchanged && !keeps_a_secret {
            continue;
        }
        let too_much = "The rewritten links would make the pages too large. Choose a shorter path.";
        let content = content.ok_or_else(|| Error::Invalid(too_much.into()))?;
        let shown = wiki
            .index
            .page_in(&file)?
            .map_or_else(|| Ok(wiki.style.display(&after)), |page| wiki.path_of(&page))?;
        if !changes.may_change(&file) {
            warnings.push(format!("{shown} is protected, so its links were left as they are."));
            continue;
        }
        if keeps_a_secret {
            warnings
                .push(format!("More people can read {shown}, so it was not told the new name."));
        }
        if is_unchanged {
            continue;
        }
        if text.is_a_guess() {
            warnings.push(format!("{shown} is not UTF-8, so its links were left as they are."));
        } else if changes.get(&file)?.is_some_and(|one| one.is_file()) {
            changes.write(&file, content.into())?;
            updated.push(shown);
        }
    }
    Ok((updated, warnings))
}
