//! Mends the links that a rename in the browser leaves behind.
//!
//! Otterwiki rewrites only wiki links to the page itself, and inline links that start with a slash.
//! In a wiki with rules or share links, it is kept from rewriting those too.

use super::rewriting::{Relocation, rewrite_links};
use crate::access::{Flags, PathKey};
use crate::markdown::links::PageMove;
use crate::markdown::page_path::{PagePath, path_after_move};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::{WikiWriter, Writers};
use crate::wiki::reading::Consumer;
use crate::wiki::reading::open_wiki::folder_of;
use crate::wiki::{PreparedPermit, Result};

/// Mends the links in a commit of their own, after the rename of `old` to `new` has been committed.
pub async fn mend_links(
    writers: &Writers,
    permit: &PreparedPermit,
    old: &str,
    new: &str,
) -> Result<()> {
    let old = PagePath::parse(old)?;
    let new = PagePath::parse(new)?;
    let is_partly_done = !permit.wiki().has_rules_or_shares();
    let mend = move |wiki: &WikiWriter<'_>| commit_mended_links(wiki, &old, &new, is_partly_done);
    writers.write(permit, Flags::WRITE, Consumer::Script, mend).await
}

fn commit_mended_links(
    wiki: &WikiWriter<'_>,
    old: &PagePath,
    new: &PagePath,
    is_partly_done: bool,
) -> Result<()> {
    let Some(page) = wiki.find(new)? else { return Ok(()) };
    let old_stem = wiki.style.stem(old);
    let new_folder = folder_of(&page);
    let relocate = |file: &str| {
        let old_file = match path_after_move(file, new_folder, &old_stem) {
            // The new name may have had pages below it already, and those have not moved.
            Some(old_file) if wiki.index.has_had(&old_file).unwrap_or(true) => old_file,
            _ => file.to_owned(),
        };
        Relocation { old_stem: wiki.style.stem_of(&old_file), new_file: file.to_owned() }
    };

    let mut changes = ChangeSet::new(wiki);
    let mut moved_files: Vec<String> = changes.files_below(new_folder)?.into_keys().collect();
    moved_files.push(page.facts.file.clone());
    let rename = PageMove { old: &old_stem, new: new.as_str(), is_partly_done };
    rewrite_links(&mut changes, moved_files, &rename, relocate)?;
    wiki.commit(changes, None, &format!("Update the other links to {}", new.as_str()))?;
    Ok(())
}

/// Mends the links of a rename that was proposed, and that `changes` have staged.
pub fn mend_staged_links(changes: &mut ChangeSet<'_>, old: &str, new: &str) -> Result<()> {
    let wiki = changes.wiki;
    let new_path = PagePath::parse(new)?;
    let old_stem = wiki.style.stem(&PagePath::parse(old)?);
    let new_stem = wiki.style.stem(&new_path);
    let old_file = format!("{old_stem}.md");
    // After a move below the old name, a link that has been rewritten would be rewritten again.
    let moves_below_itself =
        PathKey::of_folder(&new_stem).is_within(&PathKey::of_folder(&old_stem));
    if moves_below_itself || changes.get(&old_file)?.is_some() {
        return Ok(());
    }

    let files_below = wiki.index.files_below(&old_stem)?;
    let mut moved_files: Vec<String> = files_below.into_iter().map(|file| file.path).collect();
    moved_files.push(old_file);
    let rename = PageMove { old: &old_stem, new: new_path.as_str(), is_partly_done: false };
    let relocate = |file: &str| Relocation::of(file, &old_stem, &new_stem, &wiki.style);
    rewrite_links(changes, moved_files, &rename, relocate)?;
    Ok(())
}
