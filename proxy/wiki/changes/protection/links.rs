//! A share link follows its page, or ends. It never comes to show what its maker did not choose.

use std::collections::{HashMap, HashSet};

use super::moves::{Evidence, Move};
use super::steps::Step;
use super::{Review, forbidden};
use crate::access::{Area, Bound, Key, SharedPage, Sight};
use crate::repository::Entry;
use crate::store::{MovedLink, Share};
use crate::wiki::Result;
use crate::wiki::excerpts::pictures_in_file;

impl Review<'_> {
    pub(super) fn carry_links(&mut self, line: &[&Step]) -> Result<()> {
        let wiki = self.writer.permit.wiki();
        let mut links: Vec<Option<Share>> = wiki.shares.iter().cloned().map(Some).collect();
        let mut instructions = wiki.agent_instructions.clone();
        for step in line {
            let pages = PageMoves::of(step);
            for link in &mut links {
                let Some(before) = link.take() else { continue };
                *link = self.link_after(step, &pages, &before)?;
                link.as_ref().map(|after| self.check_arrivals(step, &before, after)).transpose()?;
            }
            let is_theirs = |(from, _): &(&&str, _)| {
                instructions.as_ref().is_some_and(|page| *page.key() == Key::of_folder(from))
            };
            if let Some((_, Some(to))) = pages.gone.iter().find(is_theirs) {
                instructions = Area::at(to);
            }
        }
        self.check_pictures(links.iter().flatten())?;
        let consequences = &mut self.consequences;
        consequences.after_commit.instructions =
            instructions.filter(|page| Some(page) != wiki.agent_instructions.as_ref());
        for (before, after) in wiki.shares.iter().zip(links) {
            match after {
                None => consequences.ended_links.push(before.clone()),
                Some(Share { id, page, passes, .. }) if page != before.page => {
                    consequences.after_commit.moved_links.push(MovedLink { id, page, passes });
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// `None` if the link ends in this step.
    fn link_after(
        &self,
        step: &Step,
        pages: &PageMoves<'_>,
        link: &Share,
    ) -> Result<Option<Share>> {
        let new = match pages.gone.get(link.page.as_str()) {
            None if pages.replaced.contains(link.page.as_str()) => return Ok(None),
            None => return Ok(Some(link.clone())),
            Some(None) => return Ok(None),
            Some(Some(new)) => new,
        };
        let [before, after] = [&link.page, *new].map(|stem| SharedPage::new(stem, link.subpages));
        let is_anothers = |path: &str, is_folder| match before.sight(path, is_folder) {
            Sight::All => Sight::Nothing,
            _ => after.sight(path, is_folder),
        };
        if let Some(from) = step.from
            && self.update.objects.has_files_where(from, is_anothers)?
        {
            return Ok(None);
        }
        let rules = self.policy.rules_over(&link.page).map(|rule| rule.id());
        let passes = rules.filter(|id| link.passes.contains(id)).collect();
        Ok(Some(Share { page: (*new).to_owned(), passes, ..link.clone() }))
    }

    /// A link that gets past a rule would show its guests whatever is moved below its page.
    fn check_arrivals(&self, step: &Step, before: &Share, after: &Share) -> Result<()> {
        if after.passes.is_empty() || step.moves.is_empty() {
            return Ok(());
        }
        let [showed, shows] = [before, after].map(|link| link.outlook(&self.policy).cut);
        for Move { from, to, .. } in &step.moves {
            if !shows.shows(to) || showed.shows(from) {
                continue;
            }
            for rule in self.policy.rules_over(from).filter(|rule| rule.hides()) {
                let mut areas = rule.names.held.iter().filter(|area| area.covers(&Key::of(from)));
                if !areas.any(|area| self.is_published(rule, area, to)) {
                    let what = format!("A share link would show the protected {from:?} at {to:?}");
                    return Err(forbidden(
                        what,
                        "Choose another name, or ask an owner to revoke the link.",
                    ));
                }
            }
        }
        Ok(())
    }

    /// A link shows the pictures that its page does, so a token for one folder must not choose them
    /// from other folders.
    fn check_pictures<'s>(&self, links: impl Iterator<Item = &'s Share>) -> Result<()> {
        let Some(Bound::Folder(folder)) =
            self.writer.permit.cut().and_then(|cut| cut.bound.as_ref())
        else {
            return Ok(());
        };
        let shared: Vec<_> = links.map(|link| SharedPage::new(&link.page, link.subpages)).collect();
        let is_shared =
            |path: &str| shared.iter().any(|page| page.sight(path, false) == Sight::All);
        let site = self.writer.config.wiki_url(&self.writer.permit.wiki().slug).to_string();
        for change in self.update.changes.iter().filter(|change| is_shared(&change.path)) {
            let style = self.naming_style()?;
            let shown_by = |file: Option<Entry>| match file {
                Some(file) => {
                    pictures_in_file(self.update.objects, &change.path, file, &style, &site)
                }
                None => Ok(Vec::new()),
            };
            let had = shown_by(change.old)?;
            for picture in shown_by(change.new)? {
                if !had.contains(&picture) && folder.sight(&picture, false) != Sight::All {
                    let what = format!(
                        "{:?} is shared by a link, which would show {picture:?}",
                        change.path
                    );
                    return Err(forbidden(
                        what,
                        "This token is only for one folder. Use a picture from there.",
                    ));
                }
            }
        }
        Ok(())
    }
}

/// What became of the pages that one step takes from their names.
struct PageMoves<'a> {
    /// Each one's stem, with its new stem if it has surely moved.
    gone: HashMap<&'a str, Option<&'a str>>,
    /// The stems that get another page's text.
    replaced: HashSet<&'a str>,
}

impl<'a> PageMoves<'a> {
    fn of(step: &'a Step) -> Self {
        let removed = step.changes.iter().filter(|one| one.new.is_none_or(|new| !new.is_file()));
        let mut gone: HashMap<_, _> =
            removed.filter_map(|one| Some((one.path.strip_suffix(".md")?, None))).collect();
        for Move { from, to, .. } in step.moves.iter().filter(|one| one.evidence == Evidence::Known)
        {
            gone.extend(from.strip_suffix(".md").map(|stem| (stem, to.strip_suffix(".md"))));
        }
        let arrivals = step.moves.iter().filter(|one| one.evidence != Evidence::Alike);
        Self { gone, replaced: arrivals.filter_map(|one| one.to.strip_suffix(".md")).collect() }
    }
}
