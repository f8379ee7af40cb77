//! The names at which a rule holds, and what stays hidden when a rule loses one.

use crate::access::{PathKey, Rule, Subtree};
use crate::platform::{ActorContext, Result};
use crate::store::{FileVersion, Wiki};

/// Returns the rules that have `subtree` as one of their names.
pub fn rules_at<'a>(wiki: &'a Wiki, subtree: &'a Subtree) -> impl Iterator<Item = &'a Rule> {
    wiki.policy.rules.iter().filter(move |rule| rule.names.covered.contains(subtree))
}

pub fn has_a_rule_at(wiki: &Wiki, subtree: &Subtree) -> bool {
    rules_at(wiki, subtree).next().is_some()
}

/// Whether the history at `subtree` stays hidden when `rule` loses that name.
pub fn keeps_the_past_hidden(rule: &Rule, subtree: &Subtree) -> bool {
    rule.limits_reading() && (rule.names.covered.len() > 1 || rule.moved_to(subtree).is_some())
}

/// Takes `subtree` from `rule`, in each spelling that the rule has of it.
pub fn remove_name(act: &ActorContext<'_>, rule: &Rule, subtree: &Subtree) -> Result<()> {
    for spelling in rule.names.covered.iter().filter(|name| *name == subtree) {
        act.db.remove_rule_name(rule.id(), spelling)?;
    }
    Ok(())
}

/// Keeps `past` hidden by a rule that no longer holds at `subtree`, and what was proposed there
/// too.
pub fn seal(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    rule: i64,
    subtree: &Subtree,
    mut past: Vec<FileVersion>,
) -> Result<()> {
    let proposed = act.db.proposed_versions(wiki.id)?.into_iter();
    past.extend(proposed.filter(|version| subtree.covers(&PathKey::of(&version.file))));
    act.db.seal(rule, subtree, &past)?;
    // The moves are forgotten, since a late write that was refused at `subtree` would tell which
    // hidden names it has had.
    Ok(act.db.forget_moves_from(wiki.id, subtree)?)
}
