//! A share link follows its page, or ends. It never comes to show what its maker did not choose.
//!
//! The setting that names the page of instructions for agents follows its page here too.

use std::collections::{HashMap, HashSet};

use super::diffs::CommitDiff;
use super::moves::{Evidence, FileMove};
use super::{Review, forbidden};
use crate::access::{Confinement, Coverage, PathKey, SharedPage, Subtree};
use crate::repository::Entry;
use crate::store::{MovedLink, Share};
use crate::wiki::Result;
use crate::wiki::excerpts::pictures_in_file;

impl Review<'_> {
    /// Notes which share links follow their page and which end, or refuses the update if a link
    /// would show more.
    pub(super) fn update_links(&mut self, main_line: &[&CommitDiff]) -> Result<()> {
        let wiki = self.writer.permit.wiki();
        // Each link keeps its position, and becomes `None` when it ends.
        let mut links: Vec<Option<Share>> = wiki.shares.iter().cloned().map(Some).collect();
        let mut instructions = wiki.agent_instructions.clone();
        for diff in main_line {
            let pages = PageMoves::of(diff);
            for link in &mut links {
                let Some(before) = link.take() else { continue };
                *link = self.link_after(diff, &pages, &before)?;
                if let Some(after) = link {
                    self.check_arrivals(diff, &before, after)?;
                }
            }
            if let Some(page) = &instructions
                && let Some(new_stem) = pages.new_stem_of(page.key())
            {
                instructions = Subtree::at(new_stem);
            }
        }
        self.check_pictures(links.iter().flatten())?;

        if instructions != wiki.agent_instructions {
            self.consequences.after_commit.instructions = instructions;
        }
        for (before, after) in wiki.shares.iter().zip(links) {
            match after {
                None => self.consequences.ended_links.push(before.clone()),
                Some(Share { id, page, passes, .. }) if page != before.page => {
                    self.consequences.after_commit.moved_links.push(MovedLink { id, page, passes });
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Returns the link as `diff` leaves it, or `None` if `diff` ends it.
    fn link_after(
        &self,
        diff: &CommitDiff,
        pages: &PageMoves<'_>,
        link: &Share,
    ) -> Result<Option<Share>> {
        let new_stem = match pages.gone.get(link.page.as_str()) {
            Some(Fate::MovedTo(new_stem)) => *new_stem,
            Some(Fate::Removed) => return Ok(None),
            None if pages.replaced.contains(link.page.as_str()) => return Ok(None),
            None => return Ok(Some(link.clone())),
        };
        let shown_before = SharedPage::new(&link.page, link.subpages);
        let shown_after = SharedPage::new(new_stem, link.subpages);
        let newly_shown = |path: &str, is_folder| match shown_before.coverage(path, is_folder) {
            Coverage::All => Coverage::Nothing,
            _ => shown_after.coverage(path, is_folder),
        };
        if let Some(before) = diff.from
            && self.update.objects.has_files_where(before, newly_shown)?
        {
            // The link ends, since the new name has other files, which it would show.
            return Ok(None);
        }
        // The link keeps its pass only for the rules that cover the name which its page leaves.
        let rules = self.policy.rules_covering(&link.page).map(|rule| rule.id());
        let passes = rules.filter(|id| link.passes.contains(id)).collect();
        Ok(Some(Share { page: new_stem.to_owned(), passes, ..link.clone() }))
    }

    /// Refuses to move a hidden file to where a link would show it, unless an owner publishes it. A
    /// link that gets past a rule would show its guests whatever is moved below its page. `before`
    /// and `after` are the link before and after `diff`.
    fn check_arrivals(&self, diff: &CommitDiff, before: &Share, after: &Share) -> Result<()> {
        if after.passes.is_empty() || diff.moves.is_empty() {
            return Ok(());
        }
        let limits_before = before.access_limits(&self.policy).read_limits;
        let limits_after = after.access_limits(&self.policy).read_limits;
        for FileMove { from, to, .. } in &diff.moves {
            let is_newly_shown = limits_after.shows(to) && !limits_before.shows(from);
            if !is_newly_shown {
                continue;
            }
            let old_key = PathKey::of(from);
            for rule in self.policy.rules_covering(from).filter(|rule| rule.limits_reading()) {
                let mut subtrees =
                    rule.names.covered.iter().filter(|subtree| subtree.covers(&old_key));
                if !subtrees.any(|subtree| self.is_published(rule, subtree, to)) {
                    let what = format!("A share link would show the protected {from:?} at {to:?}");
                    let hint = "Choose another name, or ask an owner to revoke the link.";
                    return Err(forbidden(what, hint));
                }
            }
        }
        Ok(())
    }

    /// A link shows the pictures that its page does, so a token for one folder must not add
    /// pictures from other folders to a shared page.
    fn check_pictures<'s>(&self, links: impl Iterator<Item = &'s Share>) -> Result<()> {
        let permit = &self.writer.permit;
        let Some(Confinement::Folder(folder)) =
            permit.read_limits().and_then(|read_limits| read_limits.confined_to.as_ref())
        else {
            return Ok(());
        };
        let shared: Vec<_> = links.map(|link| SharedPage::new(&link.page, link.subpages)).collect();
        let site = self.writer.config.wiki_url(&permit.wiki().slug).to_string();
        for change in self.update.changes {
            let path = &change.path;
            if !shared.iter().any(|page| page.coverage(path, false) == Coverage::All) {
                continue;
            }
            let style = self.naming_style()?;
            let pictures_in = |version: Option<Entry>| match version {
                Some(file) => pictures_in_file(self.update.objects, path, file, &style, &site),
                None => Ok(Vec::new()),
            };
            let old_pictures = pictures_in(change.old)?;
            for picture in pictures_in(change.new)? {
                if !old_pictures.contains(&picture)
                    && folder.coverage(&picture, false) != Coverage::All
                {
                    let what =
                        format!("{path:?} is shared by a link, which would show {picture:?}");
                    let hint = "This token is only for one folder. Use a picture from there.";
                    return Err(forbidden(what, hint));
                }
            }
        }
        Ok(())
    }
}

/// What one diff does to the names of pages. Each page is given by its stem.
struct PageMoves<'a> {
    /// The pages that have left their name.
    gone: HashMap<&'a str, Fate<'a>>,
    /// The pages whose name gets another page's text.
    replaced: HashSet<&'a str>,
}

enum Fate<'a> {
    /// The page is known to have moved to this stem.
    MovedTo(&'a str),
    /// The page is deleted, is no longer a page, or is only guessed to have moved.
    Removed,
}

impl<'a> PageMoves<'a> {
    fn of(diff: &'a CommitDiff) -> Self {
        let mut gone = HashMap::new();
        for change in &diff.changes {
            let is_still_a_file = change.new.is_some_and(Entry::is_file);
            if !is_still_a_file && let Some(stem) = change.path.strip_suffix(".md") {
                gone.insert(stem, Fate::Removed);
            }
        }
        let mut replaced = HashSet::new();
        for file in &diff.moves {
            let new_stem = file.to.strip_suffix(".md");
            if file.is_known()
                && let Some(old_stem) = file.from.strip_suffix(".md")
            {
                gone.insert(old_stem, new_stem.map_or(Fate::Removed, Fate::MovedTo));
            }
            if file.evidence != Evidence::Similar
                && let Some(new_stem) = new_stem
            {
                replaced.insert(new_stem);
            }
        }
        Self { gone, replaced }
    }

    /// Returns the new stem of the page with this key, if it is known to have moved.
    fn new_stem_of(&self, page: &PathKey) -> Option<&'a str> {
        let (_, fate) = self.gone.iter().find(|(stem, _)| PathKey::of_folder(stem) == *page)?;
        match fate {
            Fate::MovedTo(new_stem) => Some(new_stem),
            Fate::Removed => None,
        }
    }
}
