//! Protecting pages and folders, and hiding a wiki's history.

use git2::Oid;

use super::{ActorContext, Error, Result, grants, teams, users};
use crate::access::{Area, Place, Reach, Rule, Subject, Visibility};
use crate::base::names::Invalid;
use crate::repository::{Folder, Objects};
use crate::store::{Db, Wiki};

const MOST_RULES: usize = 200;
const MOST_SUBJECTS: usize = 200;

/// Whom a rule leaves a right to, beside owners. `None` is all who have it.
pub type Allowed = Option<Vec<Subject>>;

pub fn require_own_pages(wiki: &Wiki) -> Result<()> {
    let why = || {
        format!("the pages of {} are with its upstream, so it can only be shared whole", wiki.slug)
    };
    wiki.upstream.is_none().then_some(()).ok_or_else(|| Error::Conflict(why()))
}

/// Among several gateways, the caller has fetched the wiki before its transaction began.
pub(super) fn look_into<T: Send>(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    job: impl FnOnce(&Folder, &Objects, Oid) -> anyhow::Result<T> + Send,
) -> Result<Option<T>> {
    let folder = Folder::of(&act.config.data_dir, &wiki.slug, wiki.id);
    Ok(folder.sandbox().run(|| {
        let objects = Objects::open(&folder.repo())?;
        objects.head()?.map(|head| job(&folder, &objects, head)).transpose()
    })?)
}

/// Sets the rule at `area`. With neither list, it is for owners alone. Returns what the caller
/// should know.
pub fn protect(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    area: &Area,
    readers: Allowed,
    writers: Allowed,
) -> Result<Vec<String>> {
    require_own_pages(wiki)?;
    let readers = readers.or_else(|| writers.is_none().then(Vec::new));
    let (readers, writers) = (resolve(act.db, readers)?, resolve(act.db, writers)?);
    let (alone, shared): (Vec<_>, Vec<_>) =
        at(wiki, area).partition(|reach| reach.areas().count() == 1);
    // A rename has left those in several places, and only this one is to change.
    shared.into_iter().try_for_each(|reach| leave(act.db, reach, area))?;
    let mut ids: Vec<i64> = alone.iter().map(|reach| reach.id).collect();
    if ids.is_empty() {
        if wiki.policy.rules.len() >= MOST_RULES {
            return Err(Error::Conflict(format!(
                "a wiki may have {MOST_RULES} rules; protect a folder instead"
            )));
        }
        let id = act.db.insert_rule(wiki.id)?;
        act.db.set_reach(&Reach { id, places: vec![Place { area: area.clone(), until: None }] })?;
        ids.push(id);
    }
    for id in ids {
        act.db.set_rule_subjects(id, readers.as_deref(), writers.as_deref())?;
    }
    act.record(
        wiki,
        "protection.set",
        format!("Protected {area}: {}", in_words(act.db, &readers, &writers)?),
    )?;

    let mut notes = Vec::new();
    // A wiki that cannot be read just now can still be protected.
    let found = look_into(act, wiki, |_, objects, head| objects.has_files_in(head, area));
    if found.is_ok_and(|found| found != Some(true)) {
        notes.push(format!(
            "Nothing is at {area} yet. Check the spelling; the rule holds for what is put there."
        ));
    }
    if readers.is_some() && wiki.visibility() == Visibility::Public {
        let url = act.config.wiki_url(&wiki.slug);
        notes.push(format!("git sends a public wiki no token, so gets the public part. Those who may read more use {url}/signed-in.git"));
    }
    let hid = |rule: &Rule| rule.readers.is_some() && rule.reach.areas().any(|own| own == area);
    if readers.is_none() && wiki.policy.rules.iter().any(hid) {
        notes.push(format!("This replaces the rule that hid {area}, so all readers see it now. Name its readers too, to hide it."));
    }
    let is_a_reader = |one: &Subject| readers.as_ref().is_none_or(|all| all.contains(one));
    if !writers.iter().flatten().all(is_a_reader) {
        notes.push("A writer must be among the readers too, by name or by a group.".into());
    }
    Ok(notes)
}

pub fn unprotect(act: &ActorContext<'_>, wiki: &Wiki, area: &Area) -> Result<()> {
    if at(wiki, area).next().is_none() {
        let above = wiki
            .policy
            .rules_over(area.as_str())
            .flat_map(|rule| rule.reach.areas())
            .find(|one| one.covers(area.key()));
        let hint = above.map_or(String::new(), |above| format!("; it is under that of {above}"));
        return Err(Error::NotFound(format!("{area} has no rule of its own{hint}")));
    }
    at(wiki, area).try_for_each(|reach| leave(act.db, reach, area))?;
    Ok(act.record(wiki, "protection.remove", format!("Removed the rule for {area}"))?)
}

pub fn set_history_for_editors(act: &ActorContext<'_>, wiki: &Wiki, is_on: bool) -> Result<()> {
    if is_on == wiki.policy.history_for_editors {
        return Ok(());
    }
    require_own_pages(wiki)?;
    act.db.set_history_for_editors(wiki.id, is_on)?;
    let whom = if is_on { "editors only" } else { "all readers" };
    Ok(act.record(wiki, "wiki.set", format!("Showed the history to {whom}"))?)
}

/// Agents trust the page as its owners' word, so it is locked unless it has a rule already.
pub fn set_agent_instructions(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    page: Option<&Area>,
) -> Result<()> {
    if page == wiki.agent_instructions.as_ref()
        && page.is_none_or(|page| wiki.policy.protection_of(page.as_str()).is_some())
    {
        return Ok(());
    }
    if let Some(page) = page.filter(|page| wiki.policy.protection_of(page.as_str()).is_none()) {
        protect(act, wiki, page, None, Some(Vec::new()))?;
    }
    act.db.set_agent_instructions(wiki.id, page)?;
    let detail = page.map_or("Removed the instructions for agents".into(), |page| {
        format!("Made {page} the instructions for agents")
    });
    Ok(act.record(wiki, "wiki.set", detail)?)
}

fn leave(db: &Db<'_>, reach: &Reach, area: &Area) -> Result<()> {
    let places = reach.places.iter().filter(|place| place.area != *area).cloned().collect();
    Ok(db.set_reach(&Reach { id: reach.id, places })?)
}

fn at<'a>(wiki: &'a Wiki, area: &'a Area) -> impl Iterator<Item = &'a Reach> {
    wiki.policy
        .rules
        .iter()
        .map(|rule| &*rule.reach)
        .filter(move |reach| reach.areas().any(|own| own == area))
}

fn resolve(db: &Db<'_>, list: Allowed) -> Result<Allowed> {
    if list.as_ref().is_some_and(|list| list.len() > MOST_SUBJECTS) {
        return Err(Invalid(format!("a rule may name {MOST_SUBJECTS}; use a group")).into());
    }
    let one = |subject: &Subject| {
        match subject {
            Subject::User(_) => drop(users::find(db, subject)?),
            Subject::Team(team) => teams::require(db, team)?,
            _ => {}
        }
        grants::resolve(db, subject)
    };
    list.map(|list| list.iter().map(one).collect()).transpose()
}

pub fn labels(db: &Db<'_>, list: &Allowed) -> Result<Option<Vec<String>>> {
    list.as_ref().map(|list| list.iter().map(|one| grants::label(db, one)).collect()).transpose()
}

pub fn in_words(db: &Db<'_>, readers: &Allowed, writers: &Allowed) -> Result<String> {
    let mut parts = Vec::new();
    for (list, verb) in [(readers, "read"), (writers, "change")] {
        parts.extend(labels(db, list)?.map(|names| match names.is_empty() {
            true => format!("only owners may {verb} it"),
            false => format!("only owners and {} may {verb} it", names.join(", ")),
        }));
    }
    Ok(parts.join("; "))
}
