//! What a provider's word by SCIM does to the users here.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::removals::{self, Concerned};
use super::{ActorContext, Error, Result, users};
use crate::access::{Group, Subject};
use crate::base::names::{DisplayName, Email, Invalid, UserId};
use crate::store::{Db, Resource, ResourceKind, User};

fn is_active(user: &Resource) -> bool {
    user.attributes.get("active") != Some(&Value::Bool(false))
}

/// Their main address, and their user name if that is an address. People may choose their others.
fn addresses(user: &Resource) -> Vec<Email> {
    let all =
        user.attributes.get("emails").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
    let main = all
        .iter()
        .find(|one| one["primary"] == true)
        .or_else(|| all.iter().find(|one| one["type"] == "work"))
        .or(all.first());
    let texts = main.and_then(|one| one["value"].as_str()).into_iter().chain([user.name.as_str()]);
    texts.flat_map(Email::vouched_for).collect()
}

fn display_name(user: &Resource) -> Option<DisplayName> {
    let part =
        |key| user.attributes.get("name").and_then(|name| name[key].as_str()).unwrap_or_default();
    let whole = user.attributes.get("displayName").and_then(Value::as_str);
    whole
        .and_then(DisplayName::clean)
        .or_else(|| DisplayName::clean(&format!("{} {}", part("givenName"), part("familyName"))))
}

/// Those who sign in with the account that its `externalId` names.
fn holders_of(act: &ActorContext<'_>, resource: &Resource) -> Result<Vec<User>> {
    let (db, mut found) = (act.db, Vec::new());
    // A short id, such as a staff number, could be someone else's subject at another provider.
    if let Some(id) = resource.external_id.as_ref().filter(|id| id.len() >= 20) {
        for authority in act.config.auth.providers.iter().map(|one| one.authority()) {
            found.extend(db.user_with_identity(&authority, id)?);
            found.extend(
                db.user_with_identity(&format!("{authority}#oid"), &id.to_ascii_lowercase())?,
            );
        }
    }
    Ok(found)
}

/// Every user here who is this person, the likeliest first.
fn people_of(act: &ActorContext<'_>, resource: &Resource) -> Result<Vec<User>> {
    let (db, mut found) = (act.db, holders_of(act, resource)?);
    found.extend(resource.user.map(|id| db.user(id)).transpose()?.flatten());
    for email in addresses(resource) {
        found.extend(db.user_named(&Subject::Email(email))?);
    }
    // One who has signed in counts before one who was only made for them.
    found.sort_by_key(|user| user.identities.is_empty());
    let mut seen = BTreeSet::new();
    found.retain(|user| seen.insert(user.id));
    Ok(found)
}

fn check_name(db: &Db<'_>, resource: &Resource) -> Result<()> {
    let is_twin = |other: &Resource| {
        other.id != resource.id && other.name.to_lowercase() == resource.name.to_lowercase()
    };
    match db.scim_resources_called(resource.kind, &resource.name)?.iter().any(is_twin) {
        true => Err(Error::Conflict(format!("there is a {} of that name already", resource.kind))),
        false => Ok(()),
    }
}

pub fn put_user(
    act: &ActorContext<'_>,
    before: Option<&Resource>,
    mut resource: Resource,
) -> Result<()> {
    let (db, email) = (act.db, addresses(&resource).into_iter().next());
    check_name(db, &resource)?;
    let people = people_of(act, &resource)?;
    let user = match (people.first(), &email) {
        (Some(user), _) => user.clone(),
        (None, Some(email)) => users::find_or_add(db, email, act.now)?,
        (None, None) => users::find(db, &Subject::User(db.insert_user(None, act.now)?))?,
    };
    resource.user = Some(user.id);
    db.put_scim_resource(&resource)?;
    if before.is_none() {
        act.note(None, true, "user.provision", format!("Provisioned {}", user.label()))?;
    }
    // A new record with a leaver's address may be someone else's. Only the operator can tell.
    let holders = holders_of(act, &resource)?;
    for leaver in people.iter().filter(|one| one.disabled_by_scim && !one.identities.is_empty()) {
        if before.is_none_or(|old| old.user != Some(leaver.id))
            && !holders.iter().any(|holder| holder.id == leaver.id)
        {
            db.set_user_disabled(leaver.id, true)?;
            let detail = format!(
                "A new record has the address of {}, who left. They stay disabled until `ottergate user enable`",
                leaver.label()
            );
            act.note(None, true, "user.provision", detail)?;
        }
    }
    // Once they have signed in, their address is what the sign-in proves.
    if let Some(email) = email.filter(|_| user.identities.is_empty())
        && db.user_named(&Subject::Email(email.clone()))?.is_none()
    {
        db.set_user_email(user.id, Some(&email))?;
        db.bind_invitations(&Subject::Email(email), user.id)?;
    }
    if let Some(name) = display_name(&resource)
        && (user.given_name.is_none() || user.given_name == before.and_then(display_name))
    {
        db.set_user_name(user.id, &name)?;
    }
    // Only a change counts: a provider repeats itself, also about a record that a new one replaced.
    if before.map(is_active) != Some(is_active(&resource)) {
        for user in people_of(act, &resource)? {
            set_active(act, &user, is_active(&resource))?;
        }
    }
    Ok(())
}

/// The user stays, disabled, since wikis and commits may be theirs.
pub fn delete_user(act: &ActorContext<'_>, resource: &Resource) -> Result<()> {
    if is_active(resource) {
        people_of(act, resource)?.iter().try_for_each(|user| set_active(act, user, false))?;
    }
    Ok(act.db.delete_scim_resource(&resource.id)?)
}

fn set_active(act: &ActorContext<'_>, user: &User, is_active: bool) -> Result<()> {
    if is_active {
        return if user.disabled_by_scim { users::set_disabled(act, user, false) } else { Ok(()) };
    }
    act.db.delete_tokens_of(user.id)?;
    if !user.disabled {
        users::set_disabled(act, user, true)?;
        act.db.set_disabled_by_scim(user.id)?;
    }
    Ok(())
}

pub fn put_group(
    act: &ActorContext<'_>,
    before: Option<&Resource>,
    group: &Resource,
    members: &BTreeSet<String>,
) -> Result<()> {
    let db = act.db;
    check_name(db, group)?;
    let had = db.scim_members(&group.id)?;
    let names = group.group_names();
    let old_names = before.map(Resource::group_names).unwrap_or_default();
    let changed: Vec<&String> = match names == old_names {
        true => members.symmetric_difference(&had).collect(),
        false => members.union(&had).collect(),
    };
    let mut people = BTreeMap::new();
    for id in changed {
        let missing = || Invalid(format!("the member {id:?} is not a user's id"));
        people.insert(id, db.scim_resource(ResourceKind::User, id)?.ok_or_else(missing)?.user);
    }
    let concerned = Concerned::users(people.values().flatten().copied().collect());
    removals::taking_out(act, &concerned, || {
        db.put_scim_resource(group)?;
        for (id, user) in people {
            let stays = members.contains(id);
            if !had.contains(id) {
                db.insert_scim_member(&group.id, id)?;
                continue;
            }
            if !stays {
                db.delete_scim_member(&group.id, id)?;
            }
            let is_lost = |name: &&Group| !stays || !names.contains(name);
            forget_groups(db, user, &old_names.iter().filter(is_lost).collect::<Vec<_>>())?;
        }
        Ok(())
    })?;
    if had != *members || names != old_names {
        let (added, removed) = (members.difference(&had).count(), had.difference(members).count());
        let detail = format!("Set the group {:?}: {added} joined and {removed} left", group.name);
        act.note(None, true, "group.provision", detail)?;
    }
    Ok(())
}

pub fn delete_group(act: &ActorContext<'_>, group: &Resource) -> Result<()> {
    put_group(act, Some(group), group, &BTreeSet::new())?;
    Ok(act.db.delete_scim_resource(&group.id)?)
}

/// Their last sign-in may have named the group too.
fn forget_groups(db: &Db<'_>, user: Option<UserId>, lost: &[&Group]) -> Result<()> {
    let Some(user) = user.map(|id| db.user(id)).transpose()?.flatten() else { return Ok(()) };
    for mut identity in user.identities {
        if identity.groups.iter().any(|group| lost.contains(&group)) {
            identity.groups.retain(|group| !lost.contains(&group));
            db.set_groups(&identity)?;
        }
    }
    Ok(())
}
