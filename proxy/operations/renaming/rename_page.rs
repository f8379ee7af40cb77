//! The operation that renames a page or a folder.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::moving::move_files;
use super::rewriting::{Relocation, RewrittenLinks, rewrite_links};
use crate::access::Flags;
use crate::markdown::links::PageMove;
use crate::markdown::page_path::PagePath;
use crate::operations::arguments::given;
use crate::operations::pagination::MAX_ITEMS_FOR_A_MODEL;
use crate::operations::revisions::check_revision;
use crate::operations::{ProposalNotice, WikiCall};
use crate::search::index::Page;
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::Consumer;
use crate::wiki::reading::open_wiki::{folder_of, no_such_page};
use crate::wiki::{Error, Result};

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
    pub(in crate::operations) warnings: Vec<String>,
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
        let usual_message = format!("Rename {} to {}", renamed.old_path, renamed.new_path);
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &usual_message)?;
        let revision = outcome.commit().map(|id| id.to_string()).unwrap_or_default();
        Ok(Renamed { revision, proposed: ProposalNotice::of(wiki, outcome), ..renamed })
    }

    /// Stages the move and the rewritten links. The result has no revision yet.
    pub(in crate::operations) fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Renamed> {
        let wiki = changes.wiki;
        let path = PagePath::parse(&self.path)?;
        let new_path = PagePath::parse(&self.new_path)?;
        let page = wiki.find(&path)?;
        if let Some(page) = &page
            && let Some(revision) = given(&self.revision)
        {
            check_revision(wiki, page, revision)?;
        }
        let old_stem = match &page {
            Some(page) => page.facts.stem.clone(),
            None => wiki.style.stem(&path),
        };
        let new_stem = wiki.style.stem(&new_path);
        // This differs from the stem if the page was pushed under a name that Otterwiki does not
        // look for.
        let old_folder = page.as_ref().map_or(old_stem.as_str(), folder_of);
        let old_path = wiki.path_of_page_or_stem(page.as_ref(), &old_stem)?;

        let is_a_page = changes.get(&format!("{old_folder}.md"))?.is_some();
        if !is_a_page && changes.files_below(old_folder)?.is_empty() {
            return Err(no_such_page(&path));
        }
        if old_folder == new_stem {
            return Err(Error::Invalid("new_path names the same page. Choose another.".into()));
        }
        if is_a_page {
            check_no_other_page_at(changes, &new_stem, page.as_ref())?;
        }

        // A file that an earlier change of the same batch wrote or moved may link to the page too.
        let mut files_to_check: Vec<String> = changes.written().cloned().collect();
        files_to_check.extend(move_files(changes, old_folder, &new_stem)?);
        // The links to a shadowed page's name lead to another page, which stays.
        let is_shadowed = match &page {
            Some(page) => wiki.is_shadowed(page)?,
            None => false,
        };
        let mut rewritten = RewrittenLinks::default();
        if old_stem != new_stem && !is_shadowed {
            let rename = PageMove { old: &old_stem, new: new_path.as_str(), is_partly_done: false };
            let relocate = |file: &str| Relocation::of(file, old_folder, &new_stem, &wiki.style);
            rewritten = rewrite_links(changes, files_to_check, &rename, relocate)?;
        }

        let RewrittenLinks { mut updated_pages, mut warnings } = rewritten;
        warnings.extend(warnings_about_protection(changes, &old_stem, &new_stem));
        if wiki.consumer == Consumer::Model && updated_pages.len() > MAX_ITEMS_FOR_A_MODEL {
            let count = updated_pages.len();
            warnings.push(format!("{count} pages were updated; not all are listed."));
            updated_pages.truncate(MAX_ITEMS_FOR_A_MODEL);
        }
        Ok(Renamed {
            old_path,
            new_path: wiki.style.display(&new_stem),
            revision: String::new(),
            updated_pages,
            warnings,
            proposed: None,
        })
    }
}

/// Refuses to rename `page` to `stem` if another page goes by that name, unless an earlier change
/// of the same batch has taken that page away.
fn check_no_other_page_at(changes: &ChangeSet<'_>, stem: &str, page: Option<&Page>) -> Result<()> {
    let wiki = changes.wiki;
    let Some(other) = wiki.index.page_by_stem(stem)? else { return Ok(()) };
    let is_the_page_itself = page.is_some_and(|page| page.id == other.id);
    if is_the_page_itself || changes.get(&other.facts.file)?.is_none() {
        return Ok(());
    }
    let path = wiki.style.display(stem);
    Err(Error::Conflict {
        message: format!("The page {path:?} already exists. Choose another path."),
        current_revision: Some(wiki.revision_of(&other)?),
    })
}

/// Returns what the caller may not expect of a staged rename, because of the wiki's rules.
fn warnings_about_protection(
    changes: &ChangeSet<'_>,
    old_stem: &str,
    new_stem: &str,
) -> Vec<String> {
    let wiki = changes.wiki;
    let mut warnings = Vec::new();
    if changes.rules_left(old_stem, new_stem).iter().any(|rule| rule.limits_reading()) {
        let new_path = wiki.style.display(new_stem);
        warnings.push(format!("{new_path} stays protected. An owner can unprotect it."));
    }
    if wiki
        .policy
        .rules_covering(new_stem)
        .any(|rule| rule.limits_reading() && !rule.covers(old_stem))
    {
        let warning =
            "The page is protected now. Its earlier history can still be read by all who could.";
        warnings.push(warning.into());
    }
    if wiki.folder.is_an_excerpt() {
        warnings.push("Links in pages that you cannot read were not updated.".into());
    }
    warnings
}
