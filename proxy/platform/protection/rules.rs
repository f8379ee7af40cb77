//! Sets and removes the rule at a page or a folder.

use super::Allowed;
use super::listing::in_words;
use super::names::{has_a_rule_at, keeps_the_past_hidden, remove_name, rules_at, seal};
use super::survey::Survey;
use crate::access::{PathKey, Rule, Subject, Subtree, Visibility};
use crate::base::names::Invalid;
use crate::platform::{ActorContext, Error, Result, claims, subjects};
use crate::store::{MovedLink, Wiki};

const MAX_RULES_PER_WIKI: usize = 200;
const MAX_SUBJECTS_PER_LIST: usize = 200;

/// Sets the rule at `subtree`. With neither list, the subtree is for owners alone. Returns the
/// notes that the caller should show.
pub fn protect(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    subtree: &Subtree,
    mut readers: Allowed,
    writers: Allowed,
) -> Result<Vec<String>> {
    survey.require_current(act, wiki)?;
    if readers.is_none() && writers.is_none() {
        readers = Some(Vec::new());
    }
    let mut notes = Vec::new();
    for subject in readers.iter().chain(&writers).flatten() {
        if let Some(caution) = claims::warning_about(act.db, wiki, subject)? {
            notes.push(caution);
        }
    }
    let readers = prepare_to_store(act, readers)?;
    let writers = prepare_to_store(act, writers)?;

    let mut rule_ids = Vec::new();
    for rule in rules_at(wiki, subtree) {
        rule_ids.push(set_apart(act, wiki, survey, rule, subtree)?);
    }
    if rule_ids.is_empty() {
        rule_ids.push(new_rule(act, wiki, &[subtree])?);
    }
    for id in rule_ids {
        act.db.set_rule_subjects(id, readers.as_deref(), writers.as_deref())?;
        for target in survey.symlink_targets() {
            act.db.remove_rule_name(id, target)?;
            act.db.add_rule_name(id, target)?;
        }
    }
    act.db.remove_empty_rules(wiki.id)?;
    check_rule_count(act, wiki)?;
    let words = in_words(act.db, &readers, &writers)?;
    act.audit_wiki_change(wiki, "protection.set", format!("Protected {subtree}: {words}"))?;

    notes.extend(notes_on_subtree(survey, subtree));
    notes.extend(notes_on_lists(act, wiki, subtree, &readers, &writers));
    Ok(notes)
}

/// Refuses a change that has added rules, and left more than the limit. The rules are counted
/// afterwards, since one change can split several. `before` is the wiki without the change.
fn check_rule_count(act: &ActorContext<'_>, before: &Wiki) -> Result<()> {
    let count = act.db.rules(before.id)?.len();
    if count > MAX_RULES_PER_WIKI && count > before.policy.rules.len() {
        let why = format!("a wiki may have {MAX_RULES_PER_WIKI} rules; protect a folder instead");
        return Err(Error::Conflict(why));
    }
    Ok(())
}

fn prepare_to_store(act: &ActorContext<'_>, list: Allowed) -> Result<Allowed> {
    let Some(list) = list else { return Ok(None) };
    if list.len() > MAX_SUBJECTS_PER_LIST {
        let why = format!("a rule may name {MAX_SUBJECTS_PER_LIST}; use a group");
        return Err(Invalid(why).into());
    }
    let mut prepared = Vec::new();
    for subject in &list {
        prepared.push(subjects::prepare_to_store(act, subject)?);
    }
    Ok(Some(prepared))
}

/// Says where else a new rule holds because of symlinks, or that nothing is at its `subtree`.
fn notes_on_subtree(survey: &Survey, subtree: &Subtree) -> Vec<String> {
    let targets = survey.symlink_targets();
    if targets.is_empty() && survey.is_vacant(subtree) {
        return vec![format!(
            "Nothing is at {subtree} yet. Check the spelling; the rule holds for what is put there."
        )];
    }
    targets
        .iter()
        .map(|target| format!("A symlink leads to {target}, so the rule holds there too."))
        .collect()
}

/// Points out the effects of a new rule's lists that an owner may not expect.
fn notes_on_lists(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subtree: &Subtree,
    readers: &Allowed,
    writers: &Allowed,
) -> Vec<String> {
    let mut notes = Vec::new();
    if readers.is_some() && wiki.visibility() == Visibility::Public {
        let url = act.config.wiki_url(&wiki.slug);
        notes.push(format!(
            "git sends a public wiki no token, so gets the public part. Those who may read more \
             use {url}/signed-in.git"
        ));
    }
    if readers.is_none() && rules_at(wiki, subtree).any(Rule::limits_reading) {
        notes.push(format!(
            "This replaces the rule that hid {subtree}, so all readers see it now. Name its \
             readers too, to hide it."
        ));
    }
    let is_a_reader =
        |writer: &Subject| readers.as_ref().is_none_or(|readers| readers.contains(writer));
    if !writers.iter().flatten().all(is_a_reader) {
        notes.push("A writer must be among the readers too, by name or by a group.".into());
    }
    notes
}

/// Returns the id of a rule that holds at `subtree` in place of `rule`, and whose lists can be
/// changed without opening anything else. The earlier names of the pages at `subtree` go along with
/// it.
fn set_apart(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    rule: &Rule,
    subtree: &Subtree,
) -> Result<i64> {
    // The past at `subtree` is that of pages which have moved elsewhere, so it keeps their readers.
    if rule.moved_to(subtree).is_some() {
        remove_name(act, rule, subtree)?;
        if rule.limits_reading() {
            seal(act, wiki, rule.id(), subtree, survey.require(subtree)?.require_past()?)?;
        }
        return new_rule(act, wiki, &[subtree]);
    }
    let is_an_earlier_name = |name: &Subtree| rule.was_renamed_to(name, subtree);
    let goes_along =
        |name: &&Subtree| *name == subtree || (is_an_earlier_name(name) && survey.is_vacant(name));
    let (going, staying): (Vec<&Subtree>, Vec<&Subtree>) =
        rule.names.covered.iter().partition(goes_along);
    if staying.is_empty() && rule.names.freed.iter().all(|name| is_an_earlier_name(&name.subtree)) {
        return Ok(rule.id());
    }

    let new_id = new_rule(act, wiki, &going)?;
    act.db.copy_rule_renames(rule.id(), new_id)?;
    for name in &going {
        act.db.remove_rule_name(rule.id(), name)?;
    }
    for name in rule.names.freed.iter().filter(|name| is_an_earlier_name(&name.subtree)) {
        act.db.move_freed_name(name.id, new_id)?;
    }
    // A page that has left a name may have come under the other rule, so its versions must meet
    // both.
    if !staying.is_empty() {
        seal_departed(act, wiki, survey, rule, &going, rule.id())?;
        seal_departed(act, wiki, survey, rule, &staying, new_id)?;
    }
    let_share_links_pass(act, wiki, subtree, rule.id(), new_id)?;
    Ok(new_id)
}

/// Has `other_rule` seal the versions that have left `names`, while `rule` is being split in two.
fn seal_departed(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    rule: &Rule,
    names: &[&Subtree],
    other_rule: i64,
) -> Result<()> {
    for name in names {
        act.db.seal(other_rule, name, &survey.require(name)?.departed)?;
        if rule.limits_reading() {
            // The moves are forgotten, since a late write that was refused at `name` would tell
            // the names of the pages that have left it.
            act.db.forget_moves_from(wiki.id, name)?;
        }
    }
    Ok(())
}

/// Lets each share link in `subtree` that gets past `old_rule` get past `new_rule` too.
fn let_share_links_pass(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subtree: &Subtree,
    old_rule: i64,
    new_rule: i64,
) -> Result<()> {
    for share in &wiki.shares {
        if share.passes.contains(&old_rule) && subtree.covers(&PathKey::of_folder(&share.page)) {
            let passes = share.passes.iter().copied().chain([new_rule]).collect();
            let link = MovedLink { id: share.id.clone(), page: share.page.clone(), passes };
            act.db.move_share(&link)?;
        }
    }
    Ok(())
}

fn new_rule(act: &ActorContext<'_>, wiki: &Wiki, names: &[&Subtree]) -> Result<i64> {
    let id = act.db.insert_rule(wiki.id)?;
    for name in names {
        act.db.add_rule_name(id, name)?;
    }
    Ok(id)
}

/// Takes `subtree` from each rule that holds there. Returns whether its past stays hidden.
///
/// The past stays hidden if the rule holds elsewhere too, or the pages have moved: it may then be
/// that of pages which are still protected. `with_history` opens it all the same.
pub fn unprotect(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    subtree: &Subtree,
    with_history: bool,
) -> Result<bool> {
    let freed_names = wiki.policy.rules.iter().flat_map(|rule| &rule.names.freed);
    let freed_here: Vec<i64> =
        freed_names.filter(|name| name.subtree == *subtree).map(|name| name.id).collect();
    let has_hidden_history = !freed_here.is_empty();
    let opens_hidden_history = has_hidden_history && with_history;
    if !has_a_rule_at(wiki, subtree) && !opens_hidden_history {
        return Err(no_rule_to_remove(wiki, subtree, has_hidden_history));
    }
    survey.require_current(act, wiki)?;
    let versions = survey.require(subtree)?;
    for rule in rules_at(wiki, subtree) {
        remove_name(act, rule, subtree)?;
        if keeps_the_past_hidden(rule, subtree) && !with_history {
            seal(act, wiki, rule.id(), subtree, versions.require_past()?)?;
        }
    }
    if with_history {
        for id in freed_here {
            act.db.remove_freed_name(id)?;
        }
    }
    act.db.unseal(wiki.id, &versions.present)?;
    act.db.remove_empty_rules(wiki.id)?;
    let is_sealed =
        act.db.rules(wiki.id)?.iter().any(|rule| rule.names.has_freed_name_over(subtree.key()));
    let history = if is_sealed { "stays hidden" } else { "is open too" };
    let detail = format!("Removed the rule for {subtree}. Its history {history}");
    act.audit_wiki_change(wiki, "protection.remove", detail)?;
    Ok(is_sealed)
}

fn no_rule_to_remove(wiki: &Wiki, subtree: &Subtree, has_hidden_history: bool) -> Error {
    let mut held = wiki.policy.rules.iter().flat_map(|rule| &rule.names.covered);
    let hint = match held.find(|name| name.covers(subtree.key())) {
        Some(above) => format!("; it is under that of {above}"),
        None if has_hidden_history => "; only its history is hidden".into(),
        None => String::new(),
    };
    Error::NotFound(format!("{subtree} has no rule of its own{hint}"))
}
