//! Rewrites the links that a rename would break. A page is not given the new name if any of its
//! readers may not know that.

use crate::markdown::front_matter::FrontMatter;
use crate::markdown::links::{self, PageMove};
use crate::markdown::page_path::{NamingStyle, path_after_move};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

/// Where a page that may have links was before a rename, and where it is after.
pub struct Relocation {
    /// The stem that the page's relative links were written for.
    pub old_stem: String,
    pub new_file: String,
}

impl Relocation {
    /// Returns what the move of `old` to `new` does to the page that was at `file` before it.
    pub fn of(file: &str, old: &str, new: &str, style: &NamingStyle) -> Self {
        let new_file = path_after_move(file, old, new).unwrap_or_else(|| file.to_owned());
        Self { old_stem: style.stem_of(file), new_file }
    }
}

#[derive(Default)]
pub struct RewrittenLinks {
    /// The paths of the pages that were changed.
    pub updated_pages: Vec<String>,
    /// A sentence for each page whose links were left as they are, wholly or in part.
    pub warnings: Vec<String>,
}

/// Rewrites the links in each page that links into what moves, and in `other_files`, whose relative
/// links may have to change. `relocate` says what the rename does to each of those pages itself.
pub fn rewrite_links(
    changes: &mut ChangeSet<'_>,
    other_files: Vec<String>,
    rename: &PageMove<'_>,
    relocate: impl Fn(&str) -> Relocation,
) -> Result<RewrittenLinks> {
    let wiki = changes.wiki;
    let mut files = other_files;
    files
        .extend(wiki.index.pages_linking_into(rename.old)?.into_iter().map(|page| page.facts.file));
    files.retain(|file| file.ends_with(".md"));
    // The result lists the pages in the order of their stems.
    files.sort_by_cached_key(|file| (wiki.style.stem_of(file), file.clone()));
    files.dedup();

    let mut rewritten = RewrittenLinks::default();
    for file in files {
        rewritten.rewrite_page(changes, relocate(&file), rename)?;
    }
    Ok(rewritten)
}

impl RewrittenLinks {
    fn rewrite_page(
        &mut self,
        changes: &mut ChangeSet<'_>,
        page: Relocation,
        rename: &PageMove<'_>,
    ) -> Result<()> {
        let wiki = changes.wiki;
        let Relocation { old_stem, new_file: file } = page;
        let new_stem = wiki.style.stem_of(&file);
        let text = match changes.text(&file) {
            Ok(text) => text,
            // The page is gone, or is too large to have been read for links.
            Err(Error::Invalid(_)) => return Ok(()),
            Err(error) => return Err(error),
        };

        let readers = changes.readers_of(&file)?;
        let mut withholds_a_name = false;
        let may_name = |stem: &str| {
            let may_know = readers.is_subset_of(&changes.who_may_know(stem))
                && !changes.would_tell_a_guest(&file, stem);
            if !may_know {
                withholds_a_name = true;
            }
            may_know
        };
        let body_start = FrontMatter::of(&text.content).end;
        let content = links::retarget(
            &text.content,
            body_start,
            &old_stem,
            &new_stem,
            &wiki.style,
            rename,
            may_name,
        );
        let Some(content) = content else {
            let why = "The rewritten links would make the pages too large. Choose a shorter path.";
            return Err(Error::Invalid(why.into()));
        };
        let is_unchanged = content == text.content;
        if is_unchanged && !withholds_a_name {
            return Ok(());
        }

        let path =
            wiki.path_of_page_or_stem(wiki.index.page_by_file(&file)?.as_ref(), &new_stem)?;
        if !changes.may_change(&file) {
            self.warnings.push(format!("{path} is protected, so its links were left as they are."));
            return Ok(());
        }
        if withholds_a_name {
            self.warnings
                .push(format!("More people can read {path}, so it was not told the new name."));
        }
        if is_unchanged {
            return Ok(());
        }
        if text.is_a_guess() {
            self.warnings.push(format!("{path} is not UTF-8, so its links were left as they are."));
        } else if changes.get(&file)?.is_some_and(|entry| entry.is_file()) {
            changes.write(&file, content.into())?;
            self.updated_pages.push(path);
        }
        Ok(())
    }
}
