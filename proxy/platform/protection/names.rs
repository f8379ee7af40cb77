//! The names at which a rule holds, and what stays hidden when a rule loses one.

use crate::access::{Area, Key, Rule};
use crate::platform::{ActorContext, Result};
use crate::store::{FileVersion, Wiki};

/// Returns the rules that have `area` as one of their names.
pub fn rules_at<'a>(wiki: &'a Wiki, area: &'a Area) -> impl Iterator<Item = &'a Rule> {
    wiki.policy.rules.iter().filter(move |rule| rule.names.held.contains(area))
}

pub fn has_a_rule_at(wiki: &Wiki, area: &Area) -> bool {
    rules_at(wiki, area).next().is_some()
}

/// Whether the history at `area` stays hidden when `rule` loses that name.
pub fn keeps_the_past_hidden(rule: &Rule, area: &Area) -> bool {
    rule.hides() && (rule.names.held.len() > 1 || rule.moved_to(area).is_some())
}

/// Takes `area` from `rule`, in each spelling that the rule has of it.
pub fn remove_name(act: &ActorContext<'_>, rule: &Rule, area: &Area) -> Result<()> {
    for spelling in rule.names.held.iter().filter(|name| *name == area) {
        act.db.remove_rule_name(rule.id(), spelling)?;
    }
    Ok(())
}

/// Keeps `past` hidden by a rule that no longer holds at `area`, and what was proposed there too.
pub fn seal(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    rule: i64,
    area: &Area,
    mut past: Vec<FileVersion>,
) -> Result<()> {
    let proposed = act.db.proposed_versions(wiki.id)?.into_iter();
    past.extend(proposed.filter(|version| area.covers(&Key::of(&version.file))));
    act.db.seal(rule, area, &past)?;
    // The moves are forgotten, since a late write that was refused at `area` would tell which
    // hidden names it has had.
    Ok(act.db.forget_moves_from(wiki.id, area)?)
}
