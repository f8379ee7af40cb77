//! Protecting pages and folders, and hiding a wiki's history.

mod listing;
mod settling;
mod survey;

pub use listing::{Protection, Protections, list};
pub use settling::{carry_out, settle};
pub use survey::{Purpose, Survey, with_survey};

use super::{ActorContext, Error, Result, claims, grants};
use crate::access::{Area, Key, Rule, Subject, Visibility};
use crate::base::names::Invalid;
use crate::store::{Db, FileVersion, MovedLink, Wiki};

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

/// Sets the rule at `area`. With neither list, it is for owners alone. Returns what the caller
/// should know.
pub fn protect(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    area: &Area,
    readers: Allowed,
    writers: Allowed,
) -> Result<Vec<String>> {
    survey.hold(act, wiki)?;
    let readers = readers.or_else(|| writers.is_none().then(Vec::new));
    let mut notes = Vec::new();
    for subject in readers.iter().chain(&writers).flatten() {
        notes.extend(claims::caution_about(act.db, wiki, subject)?);
    }
    let readers = resolve(act, readers)?;
    let writers = resolve(act, writers)?;
    let mut ids = Vec::new();
    for rule in rules_at(wiki, area) {
        ids.push(set_apart(act, wiki, survey, rule, area)?);
    }
    if ids.is_empty() {
        ids.push(new_rule(act, wiki, &[area])?);
    }
    let linked = survey.found.iter().flat_map(|found| &found.linked);
    for id in ids {
        act.db.set_rule_subjects(id, readers.as_deref(), writers.as_deref())?;
        for real in linked.clone() {
            act.db.remove_rule_name(id, real)?;
            act.db.add_rule_name(id, real)?;
        }
    }
    act.db.remove_empty_rules(wiki.id)?;
    let words = in_words(act.db, &readers, &writers)?;
    act.record(wiki, "protection.set", format!("Protected {area}: {words}"))?;

    let has_links = linked.clone().next().is_some();
    notes.extend(
        linked.map(|real| format!("A symlink leads to {real}, so the rule holds there too.")),
    );
    if !has_links && survey.at(area).is_some_and(|name| name.present.is_empty()) {
        notes.push(format!(
            "Nothing is at {area} yet. Check the spelling; the rule holds for what is put there."
        ));
    }
    if readers.is_some() && wiki.visibility() == Visibility::Public {
        let url = act.config.wiki_url(&wiki.slug);
        notes.push(format!("git sends a public wiki no token, so gets the public part. Those who may read more use {url}/signed-in.git"));
    }
    if readers.is_none() && rules_at(wiki, area).any(Rule::hides) {
        notes.push(format!("This replaces the rule that hid {area}, so all readers see it now. Name its readers too, to hide it."));
    }
    let is_a_reader = |one: &Subject| readers.as_ref().is_none_or(|all| all.contains(one));
    if !writers.iter().flatten().all(is_a_reader) {
        notes.push("A writer must be among the readers too, by name or by a group.".into());
    }
    Ok(notes)
}

/// Returns the id of a rule that holds at `area` in place of `rule`, and whose lists can be changed
/// without opening anything else. The earlier names of the pages at `area` go along with it.
fn set_apart(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    rule: &Rule,
    area: &Area,
) -> Result<i64> {
    // The past here is that of pages which are now elsewhere, so it keeps their readers.
    if rule.moved_to(area).is_some() {
        remove_name(act, rule, area)?;
        if rule.hides() {
            seal(act, wiki, rule.id(), area, survey.require(area)?.require_past()?)?;
        }
        return new_rule(act, wiki, &[area]);
    }
    let is_earlier = |name: &Area| rule.leads_from(name, area);
    let is_vacant = |name: &Area| survey.at(name).is_some_and(|found| found.present.is_empty());
    let goes_along = |name: &&Area| *name == area || (is_earlier(name) && is_vacant(name));
    let (going, staying): (Vec<&Area>, Vec<&Area>) = rule.names.held.iter().partition(goes_along);
    if staying.is_empty() && rule.names.freed.iter().all(|name| is_earlier(&name.area)) {
        return Ok(rule.id());
    }
    let id = new_rule(act, wiki, &going)?;
    act.db.copy_rule_renames(rule.id(), id)?;
    going.iter().try_for_each(|name| act.db.remove_rule_name(rule.id(), name))?;
    for name in rule.names.freed.iter().filter(|name| is_earlier(&name.area)) {
        act.db.move_freed_name(name.id, id)?;
    }
    // A page that has left a name may be under the other rule now, so its versions must meet both.
    if !staying.is_empty() {
        for (names, other_rule) in [(&going, rule.id()), (&staying, id)] {
            for name in names {
                act.db.seal(other_rule, name, &survey.require(name)?.departed)?;
                if rule.hides() {
                    // A late write that was refused there would tell the names of those pages.
                    act.db.forget_moves_from(wiki.id, name)?;
                }
            }
        }
    }
    for share in wiki.shares.iter().filter(|share| share.passes.contains(&rule.id())) {
        if area.covers(&Key::of_folder(&share.page)) {
            let passes = share.passes.iter().copied().chain([id]).collect();
            act.db.move_share(&MovedLink {
                id: share.id.clone(),
                page: share.page.clone(),
                passes,
            })?;
        }
    }
    Ok(id)
}

fn new_rule(act: &ActorContext<'_>, wiki: &Wiki, names: &[&Area]) -> Result<i64> {
    if wiki.policy.rules.len() >= MOST_RULES {
        let why = format!("a wiki may have {MOST_RULES} rules; protect a folder instead");
        return Err(Error::Conflict(why));
    }
    let id = act.db.insert_rule(wiki.id)?;
    names.iter().try_for_each(|name| act.db.add_rule_name(id, name))?;
    Ok(id)
}

/// Takes `area` from each rule that holds there. Returns whether its past stays hidden.
///
/// It does if the rule holds elsewhere too, or the pages have moved: the past here may then be that
/// of pages which are still protected. `with_history` opens it all the same.
pub fn unprotect(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    area: &Area,
    with_history: bool,
) -> Result<bool> {
    let freed = wiki.policy.rules.iter().flat_map(|rule| &rule.names.freed);
    let freed: Vec<i64> = freed.filter(|name| name.area == *area).map(|name| name.id).collect();
    if rules_at(wiki, area).next().is_none() && (freed.is_empty() || !with_history) {
        let mut held = wiki.policy.rules.iter().flat_map(|rule| &rule.names.held);
        let hint = match held.find(|name| name.covers(area.key())) {
            Some(above) => format!("; it is under that of {above}"),
            None if !freed.is_empty() => "; only its history is hidden".into(),
            None => String::new(),
        };
        return Err(Error::NotFound(format!("{area} has no rule of its own{hint}")));
    }
    survey.hold(act, wiki)?;
    let found = survey.require(area)?;
    for rule in rules_at(wiki, area) {
        remove_name(act, rule, area)?;
        if keeps_the_past(rule, area) && !with_history {
            seal(act, wiki, rule.id(), area, found.require_past()?)?;
        }
    }
    if with_history {
        freed.iter().try_for_each(|id| act.db.remove_freed_name(*id))?;
    }
    act.db.unseal(wiki.id, &found.present)?;
    act.db.remove_empty_rules(wiki.id)?;
    let is_sealed = act.db.rules(wiki.id)?.iter().any(|rule| rule.names.has_freed(area.key()));
    let history = if is_sealed { "stays hidden" } else { "is open too" };
    let detail = format!("Removed the rule for {area}. Its history {history}");
    act.record(wiki, "protection.remove", detail)?;
    Ok(is_sealed)
}

/// Whether the history at `area` stays hidden when `rule` loses that name.
fn keeps_the_past(rule: &Rule, area: &Area) -> bool {
    rule.hides() && (rule.names.held.len() > 1 || rule.moved_to(area).is_some())
}

fn remove_name(act: &ActorContext<'_>, rule: &Rule, area: &Area) -> Result<()> {
    let mut spellings = rule.names.held.iter().filter(|name| *name == area);
    Ok(spellings.try_for_each(|name| act.db.remove_rule_name(rule.id(), name))?)
}

/// Keeps `past` hidden by a rule that no longer holds at `area`, and what was proposed there too.
fn seal(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    rule: i64,
    area: &Area,
    mut past: Vec<FileVersion>,
) -> Result<()> {
    let proposed = act.db.proposed_versions(wiki.id)?.into_iter();
    past.extend(proposed.filter(|version| area.covers(&Key::of(&version.file))));
    act.db.seal(rule, area, &past)?;
    // A late write that was refused there would tell which hidden names it has had.
    Ok(act.db.forget_moves_from(wiki.id, area)?)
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

/// Agents trust the page as its owners' word, so it is locked unless it has a rule already. A page
/// comes with its survey.
pub fn set_agent_instructions(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    chosen: Option<(&Area, &Survey)>,
) -> Result<()> {
    let page = chosen.map(|(page, _)| page);
    let unprotected = chosen.filter(|(page, _)| wiki.policy.protection_of(page.as_str()).is_none());
    match unprotected {
        Some((page, survey)) => drop(protect(act, wiki, survey, page, None, Some(Vec::new()))?),
        None if page == wiki.agent_instructions.as_ref() => return Ok(()),
        None => {}
    }
    act.db.set_agent_instructions(wiki.id, page)?;
    let detail = page.map_or("Removed the instructions for agents".into(), |page| {
        format!("Made {page} the instructions for agents")
    });
    Ok(act.record(wiki, "wiki.set", detail)?)
}

/// The rules that have `area` as one of their names.
fn rules_at<'a>(wiki: &'a Wiki, area: &'a Area) -> impl Iterator<Item = &'a Rule> {
    wiki.policy.rules.iter().filter(move |rule| rule.names.held.contains(area))
}

fn resolve(act: &ActorContext<'_>, list: Allowed) -> Result<Allowed> {
    if list.as_ref().is_some_and(|list| list.len() > MOST_SUBJECTS) {
        return Err(Invalid(format!("a rule may name {MOST_SUBJECTS}; use a group")).into());
    }
    let one = |subject: &Subject| grants::take_into_use(act, subject);
    list.map(|list| list.iter().map(one).collect()).transpose()
}

pub fn labels(db: &Db<'_>, list: &Allowed) -> Result<Option<Vec<String>>> {
    list.as_ref()
        .map(|list| list.iter().map(|one| grants::typed_name(db, one)).collect())
        .transpose()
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
