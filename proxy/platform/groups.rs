//! Keeps a group's name from meaning more than one provider's group.
//!
//! While one provider lists groups, each bare name that is in use is tied to it. So it keeps its
//! meaning when the operator adds another.

use super::{ActorContext, Error, Result};
use crate::access::{Group, Subject};
use crate::config::Auth;
use crate::store::{self, Db, ResourceKind};

/// Ties the bare group names that grants, rules and the config use to the provider that they mean.
pub(super) fn pin_names_in_use(db: &Db<'_>, auth: &Auth) -> store::Result<()> {
    let mut in_use = db.bare_groups_in_use()?;
    in_use.extend(auth.listed_subjects().cloned());
    // A pin that the migration made is kept only if its name is in use, and SCIM does not have it.
    for (name, authority) in db.take_provisional_group_pins()? {
        let Ok(name) = name.parse::<Group>() else { continue };
        if in_use.contains(&Subject::Group(name.clone())) && !is_provisioned(db, auth, &name)? {
            db.pin_group(&name, &authority)?;
        }
    }
    let Some(provider) = auth.admission.groups.only_provider() else { return Ok(()) };
    let joins_by_email = auth
        .providers
        .iter()
        .any(|listed| listed.joins_by_email && listed.authority() == provider.authority);
    if joins_by_email {
        // The operator is moving people to this provider, and their groups go with them.
        db.delete_group_pins_except_to(&provider.authority)?;
    }
    for subject in &in_use {
        if let Subject::Group(name) = subject {
            db.pin_group(name, &provider.authority)?;
        }
    }
    Ok(())
}

/// Refuses a group that belongs to no provider, and ties a bare name to the only one. Call this for
/// a subject that a grant or a rule is about to name.
pub(super) fn check_and_pin(act: &ActorContext<'_>, subject: &Subject) -> Result<()> {
    let auth = &act.config.auth;
    if let Some(doubt) = problem_with(act.db, auth, subject)? {
        return Err(Error::Conflict(doubt));
    }
    if let Subject::Group(name) = subject
        && let Some(provider) = auth.admission.groups.only_provider()
    {
        act.db.pin_group(name, &provider.authority)?;
    }
    Ok(())
}

/// Says why `subject` matches nobody, if it is a group that belongs to no provider.
pub fn problem_with(db: &Db<'_>, auth: &Auth, subject: &Subject) -> store::Result<Option<String>> {
    let sources = &auth.admission.groups;
    let (name, fault) = match subject {
        Subject::Group(name) if !is_provisioned(db, auth, name)? => {
            let pinned_to = db.group_pins(&[name])?.into_values().next();
            match pinned_to {
                Some(authority) if sources.id_of(&authority).is_none() => {
                    (name, "is the group of a provider that the config no longer has")
                }
                None if sources.are_several() => {
                    (name, "could be the group of more than one provider")
                }
                _ => return Ok(None),
            }
        }
        Subject::ProviderGroup { provider, name } if !sources.ids().any(|id| id == provider) => {
            (name, "is at no provider that lists groups")
        }
        _ => return Ok(None),
    };
    let choices: Vec<String> = sources.ids().map(|id| format!("group.{id}:{name}")).collect();
    if choices.is_empty() {
        return Ok(Some(format!("{subject} {fault}")));
    }
    Ok(Some(format!("{subject} {fault}; write {}", choices.join(" or "))))
}

/// Whether SCIM has made a group of this name.
fn is_provisioned(db: &Db<'_>, auth: &Auth, name: &Group) -> store::Result<bool> {
    if !auth.admission.groups.has_scim {
        return Ok(false);
    }
    let provisioned = db.scim_resources_called(ResourceKind::Group, name.as_str())?;
    Ok(provisioned.iter().any(|group| group.group_names().contains(name)))
}

/// Says what is wrong with the groups that the config and the wikis name.
pub fn problems(db: &Db<'_>, auth: &Auth) -> store::Result<Vec<String>> {
    let mut doubts = Vec::new();
    let in_use = db.bare_groups_in_use()?;
    let listed = auth.listed_subjects().filter(|subject| matches!(subject, Subject::Group(_)));
    for subject in in_use.iter().chain(listed) {
        if let Some(doubt) = problem_with(db, auth, subject)? {
            doubts.push(doubt);
        }
    }
    doubts.sort();
    doubts.dedup();
    Ok(doubts)
}
