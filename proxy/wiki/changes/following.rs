//! Rules and share links follow their pages through a rename, whoever made it and however.

use std::collections::BTreeSet;

use git2::Oid;
use http::StatusCode;

use super::acceptance::Rename;
use crate::access::{Area, Key, Place, Reach};
use crate::guard::permit::Permit;
use crate::platform::ActorContext;
use crate::repository::{Change, Objects};
use crate::store::{self, Db, Share};
use crate::web::Refusal;
use crate::wiki::indexer::share_most_lines;
use crate::wiki::operations::WriteContext;
use crate::wiki::{Error, Result};

/// Of pages that were changed as they moved, in one commit.
const MOST_PAIRS: usize = 2500;

/// What some commits do to a wiki's rules and links.
#[derive(Clone, Default)]
pub(in crate::wiki) struct Following {
    /// Each rule that moves, before and after.
    reaches: Vec<(Reach, Reach)>,
    /// Each link whose page moves or is deleted, and where it is then.
    shares: Vec<(Share, Option<String>)>,
}

type Moves<'a> = Vec<(&'a str, &'a str)>;

/// One commit, and the files that it moves.
struct Step<'a> {
    objects: &'a Objects,
    commit: git2::Commit<'a>,
    moves: Moves<'a>,
    renames: &'a [Rename],
    is_owner: bool,
    /// The last of the commits.
    tip: Oid,
}

impl Following {
    pub fn of(
        writer: &WriteContext,
        objects: &Objects,
        (head, tip): (Option<Oid>, Oid),
        renames: &[Rename],
    ) -> Result<Self> {
        let wiki = writer.permit.wiki();
        if !wiki.has_rules_or_shares() {
            return Ok(Self::default());
        }
        let mut reaches: Vec<_> = wiki
            .policy
            .rules
            .iter()
            .map(|rule| ((*rule.reach).clone(), (*rule.reach).clone()))
            .collect();
        let mut shares: Vec<_> =
            wiki.shares.iter().map(|share| (share.clone(), Some(share.page.clone()))).collect();
        for id in objects.commits_between(head, tip)? {
            let commit = objects.commit(id)?;
            let changes = objects.own_changes(&commit)?;
            changes.iter().try_for_each(|change| writer.permit.require_to_change(&change.path))?;
            let is_followed = |path: &str| {
                let key = Key::of(path);
                reaches.iter().any(|(_, reach)| reach.covers(&key))
                    || shares.iter().any(|(_, page)| page.as_deref() == path.strip_suffix(".md"))
            };
            let removed = changes.iter().filter(|one| one.new.is_none() && is_followed(&one.path));
            let removed: Vec<&Change> = removed.collect();
            let (moves, sure) = moves(objects, &changes, removed.clone(), renames)?;
            let step =
                Step { objects, tip, commit, moves, renames, is_owner: writer.permit.is_owner() };
            for (_, reach) in reaches.iter_mut().filter(|_| !step.moves.is_empty()) {
                step.carry(reach)?;
            }
            for (_, page) in &mut shares {
                let file = page.as_ref().map(|page| format!("{page}.md"));
                if removed.iter().any(|one| Some(&one.path) == file.as_ref()) {
                    let moved =
                        step.moves[..sure].iter().find(|(from, _)| Some(*from) == file.as_deref());
                    *page = moved.and_then(|(_, to)| to.strip_suffix(".md")).map(str::to_owned);
                    // It would show what its maker never chose.
                    if let Some(new) = page.as_deref().and_then(Area::at)
                        && (step.is_owner, step.had_files_in(&new)?) == (false, true)
                    {
                        *page = None;
                    }
                }
            }
        }
        for (rule, (_, reach)) in wiki.policy.rules.iter().zip(&reaches) {
            let is_theirs = writer.permit.cut().is_none_or(|cut| !cut.hidden.contains(&rule.reach));
            if rule.readers.is_some() && is_theirs {
                refuse_late_writes(objects, reach, (head, tip))?;
            }
        }
        reaches.retain(|(before, after)| before != after);
        shares.retain(|(share, page)| page.as_ref() != Some(&share.page));
        Ok(Self { reaches, shares })
    }

    pub fn is_empty(&self) -> bool {
        self.reaches.is_empty() && self.shares.is_empty()
    }

    /// Where the commit is itself a statement, one transaction has it all.
    pub fn along_with(
        self,
        writer: &WriteContext,
        commit: impl FnOnce(&Db<'_>) -> store::Result<Option<i64>> + Send + 'static,
    ) -> Result<Option<i64>> {
        writer.outside.write(&writer.permit, move |act, permit| {
            let Some(version) = commit(act.db)? else { return Ok(None) };
            self.begin(act.db)?;
            self.finish(act, permit).map(|()| Some(version))
        })
    }

    /// Runs `commit` with both names of each page protected, which is also what a crash leaves.
    pub fn around(self, writer: &WriteContext, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.is_empty() {
            return commit();
        }
        let plan = self.clone();
        writer.outside.write(&writer.permit, move |act, _| Ok(plan.begin(act.db)?))?;
        // After a failure the commit may have been made all the same.
        commit()?;
        let finish = move |act: &ActorContext<'_>, permit: &Permit| self.finish(act, permit);
        if let Err(error) = writer.outside.write(&writer.permit, finish) {
            tracing::warn!(%error, "a renamed page's old name stays protected");
        }
        Ok(())
    }

    fn finish(&self, act: &ActorContext<'_>, permit: &Permit) -> crate::platform::Result<()> {
        let names = |reach: &Reach| reach.areas().map(Area::as_str).collect::<Vec<_>>().join(", ");
        for (before, after) in &self.reaches {
            act.db.set_reach(after)?;
            if let Some(page) = permit.wiki().agent_instructions.as_ref().filter(|page| {
                before.areas().any(|area| area == *page) && !after.covers(page.key())
            }) {
                act.db.set_agent_instructions(
                    permit.wiki().id,
                    after.areas().last().or(Some(page)),
                )?;
            }
            let detail = format!("The rule for {} followed it to {}", names(before), names(after));
            act.note(Some(permit.wiki()), false, "protection.follow", detail)?;
        }
        for (share, _) in self.shares.iter().filter(|(_, page)| page.is_none()) {
            act.note(
                Some(permit.wiki()),
                false,
                "share.revoke",
                format!("The link {} ended with {}", share.id, share.page),
            )?;
        }
        Ok(())
    }

    fn begin(&self, db: &Db<'_>) -> store::Result<()> {
        for (before, after) in &self.reaches {
            let lasting = |place: &Place| match before.places.contains(place) {
                true => place.clone(),
                false => Place { area: place.area.clone(), until: None },
            };
            db.set_reach(&Reach {
                id: after.id,
                places: after.places.iter().map(lasting).collect(),
            })?;
        }
        self.shares.iter().try_for_each(|(share, page)| match page {
            Some(page) => db.move_share(&share.id, page),
            None => db.delete_share(&share.id),
        })
    }
}

/// Someone who has not heard of a rename would put in the open what they take to be protected.
fn refuse_late_writes(
    objects: &Objects,
    reach: &Reach,
    (head, tip): (Option<Oid>, Oid),
) -> Result<()> {
    for Place { area, .. } in reach.places.iter().filter(|place| place.until.is_some()) {
        let is_open = |one: &Change| {
            one.old.is_none()
                && area.covers(&Key::of(&one.path))
                && !reach.covers(&Key::of(&one.path))
        };
        let added: Vec<Change> =
            objects.changes(head, Some(tip))?.into_iter().filter(is_open).collect();
        let is_its_page =
            |one: &Change| one.path.ends_with(".md") && Key::of(&one.path) == *area.key();
        if !added.is_empty()
            && !added.iter().any(is_its_page)
            && head.map(|head| objects.has_files_in(head, area)).transpose()? != Some(true)
        {
            let new = reach.areas().last().map_or("", Area::as_str);
            let hint = format!(
                "Nothing was changed. Write under {new}. To use the old name for pages that are not protected, first create the page {area}."
            );
            return Err(Refusal::new(
                StatusCode::CONFLICT,
                format!("The protected {area} has moved to {new}"),
                hint,
            )
            .into());
        }
    }
    Ok(())
}

impl Step<'_> {
    fn had_files_in(&self, area: &Area) -> Result<bool> {
        let parent = self.commit.parent_ids().next();
        Ok(parent.map_or(Ok(false), |parent| self.objects.has_files_in(parent, area))?)
    }

    fn carry(&self, reach: &mut Reach) -> Result<()> {
        for area in reach.areas().cloned().collect::<Vec<_>>() {
            let leaves = |(from, to): &&(&str, &str)| {
                area.covers(&Key::of(from)) && !reach.covers(&Key::of(to))
            };
            let leaving: Vec<(&str, &str)> = self.moves.iter().filter(leaves).copied().collect();
            if leaving.is_empty() {
                continue;
            }
            let is_emptied = !self.objects.has_files_in(self.commit.id(), &area)?
                && !self.objects.has_files_in(self.tip, &area)?;
            if let Some((new, is_sure)) = self.destination(&area, &leaving, is_emptied)? {
                reach.places.retain(|place| place.area != new);
                reach.places.push(Place { area: new, until: None });
                for place in reach
                    .places
                    .iter_mut()
                    .filter(|place| place.area == area && is_emptied && is_sure)
                {
                    place.until = Some(self.commit.id().to_string());
                }
            }
            if let Some((from, _)) =
                leaving.iter().find(|(_, to)| !self.is_owner && !reach.covers(&Key::of(to)))
            {
                return Err(only_owners(format!(
                    "Only an owner may move {from:?} out of the protected {area}"
                )));
            }
        }
        Ok(())
    }

    /// Where the whole of `area` has gone, if it has; and whether that is more than a guess.
    fn destination(
        &self,
        area: &Area,
        leaving: &[(&str, &str)],
        is_emptied: bool,
    ) -> Result<Option<(Area, bool)>> {
        let root_of = |(from, to): &(&str, &str)| {
            let below = Key::of(from).depth() - area.key().depth();
            let stem = to.strip_suffix(".md").filter(|_| below == 0).unwrap_or(to);
            let root = Area::at(stem.rsplitn(below + 1, '/').nth(below)?)?;
            (Key::of(from).within(area.key()) == Key::of(to).within(root.key())).then_some(root)
        };
        let is_its_page =
            |(from, _): &&(&str, &str)| from.ends_with(".md") && Key::of(from) == *area.key();
        let renamed = || self.renames.iter().map(|(old, _)| Key::of_folder(old));
        let is_named = renamed().any(|old| area.key().is_within(&old));
        let is_a_part = renamed().any(|old| old != *area.key() && area.covers(&old));
        let (new, is_told) = match leaving.iter().find(is_its_page) {
            Some(page) => (root_of(page), true),
            None if is_named => (root_of(&leaving[0]), true),
            None if is_a_part || !is_emptied => (None, false),
            None => (
                root_of(&leaving[0])
                    .filter(|root| leaving.iter().all(|one| root_of(one).as_ref() == Some(root))),
                false,
            ),
        };
        let Some(new) = new else { return Ok(None) };
        match self.had_files_in(&new)? {
            true if !is_told => Ok(None),
            true if !self.is_owner => Err(only_owners(format!(
                "Only an owner may put what is in {new} under the rule of {area}"
            ))),
            _ => Ok(Some((new, is_told || leaving.len() > 1))),
        }
    }
}

fn only_owners(what: String) -> Error {
    Refusal::new(
        StatusCode::FORBIDDEN,
        what,
        "Nothing was changed. Choose another name, or ask an owner.",
    )
    .into()
}

/// Pairs `removed` with the added files: as was asked, by their content, and by most of their lines.
/// Also says how many come before that last kind.
fn moves<'a>(
    objects: &Objects,
    changes: &'a [Change],
    mut removed: Vec<&'a Change>,
    renames: &[Rename],
) -> Result<(Moves<'a>, usize)> {
    let added: Vec<&Change> =
        changes.iter().filter(|one| one.old.is_none() && !removed.is_empty()).collect();
    let (mut moves, mut taken) = (Vec::new(), BTreeSet::new());
    let mut pair = |removed: &mut Vec<&'a Change>,
                    mark: &dyn Fn(&Change, bool) -> Option<String>| {
        let mut free = std::collections::HashMap::<String, Vec<&'a str>>::new();
        for new in added.iter().rev().filter(|new| !taken.contains(&*new.path)) {
            mark(new, true)
                .into_iter()
                .for_each(|mark| free.entry(mark).or_default().push(&new.path));
        }
        removed.retain(|old| {
            let new = mark(old, false).and_then(|mark| free.get_mut(&mark)?.pop());
            new.inspect(|new| moves.push((&*old.path, *new))).map(|new| taken.insert(new)).is_none()
        });
    };
    for (old, new) in renames {
        let roots = [Key::of_folder(old), Key::of_folder(new)];
        pair(&mut removed, &|file, is_new| {
            let rest = Key::of(&file.path).within(&roots[usize::from(is_new)])?.to_owned();
            Some(format!("{} {rest}", file.path.ends_with(".md")))
        });
    }
    let content = |file: &Change| file.old.or(file.new).map(|entry| entry.id.to_string());
    pair(&mut removed, &|file, _| Some(content(file)? + file.path.rsplit('/').next()?));
    pair(&mut removed, &|file, _| content(file));

    let sure = moves.len();
    let is_page = |one: &&Change| {
        one.path.ends_with(".md") && one.old.or(one.new).is_some_and(|entry| entry.is_file())
    };
    let new_pages = added.iter().copied().filter(|new| !taken.contains(&*new.path)).filter(is_page);
    let pairs = removed
        .iter()
        .copied()
        .filter(is_page)
        .flat_map(|old| new_pages.clone().map(move |new| (old, new)));
    for (old, new) in pairs.take(MOST_PAIRS) {
        if let Some((a, b)) = old.old.zip(new.new)
            && moves.iter().all(|(from, _)| *from != old.path)
            && share_most_lines(objects, a.id, b.id)?
        {
            moves.push((&old.path, &new.path));
        }
    }
    Ok((moves, sure))
}
