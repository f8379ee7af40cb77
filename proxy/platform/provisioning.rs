//! Applies the user and group records that a provider sends by SCIM to the users here.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::removals::{self, AffectedUsers};
use super::{ActingAs, ActorContext, Error, Result, users};
use crate::access::{Group, Subject};
use crate::base::names::{DisplayName, Email, Invalid, UserId};
use crate::store::{Db, Resource, ResourceKind, User};

/// A shorter id, such as a staff number, could be someone else's subject at another provider.
const MIN_EXTERNAL_ID_BYTES: usize = 20;

/// Stores a user's record, and brings the user here into line with it. `before` is the record that
/// it replaces.
pub fn put_user(
    act: &ActorContext<'_>,
    before: Option<&Resource>,
    mut record: Resource,
) -> Result<()> {
    let db = act.db;
    let email = addresses(&record).into_iter().next();
    require_unique_name(db, &record)?;
    let matching = users_matching(act, &record)?;
    let user = match matching.first() {
        Some(user) => user.clone(),
        None => add_user(act, email.as_ref())?,
    };
    record.user = Some(user.id);
    db.put_scim_resource(&record)?;
    if before.is_none() {
        act.audit(
            None,
            ActingAs::Operator,
            "user.provision",
            format!("Provisioned {}", user.label()),
        )?;
    }
    keep_leavers_disabled(act, before, &record, &matching)?;
    if let Some(email) = email {
        update_address(db, &user, email)?;
    }
    // A name that came from anywhere but the earlier record stays.
    if let Some(name) = display_name(&record)
        && (user.given_name.is_none() || user.given_name == before.and_then(display_name))
    {
        db.set_user_name(user.id, &name)?;
    }
    // Only a change counts: a provider repeats itself, also about a record that a new one replaced.
    if before.map(is_active) != Some(is_active(&record)) {
        for user in users_matching(act, &record)? {
            if is_active(&record) {
                reactivate(act, &user)?;
            } else {
                deactivate(act, &user)?;
            }
        }
    }
    Ok(())
}

fn add_user(act: &ActorContext<'_>, email: Option<&Email>) -> Result<User> {
    if let Some(email) = email {
        return users::find_or_add(act.db, email, act.now);
    }
    let id = act.db.insert_user(None, act.now)?;
    users::find(act.db, &Subject::User(id))
}

/// Keeps SCIM from enabling a leaver whom `record` matches only by their address. A new record with
/// a leaver's address may be someone else's, and only the operator can tell.
fn keep_leavers_disabled(
    act: &ActorContext<'_>,
    before: Option<&Resource>,
    record: &Resource,
    matching: &[User],
) -> Result<()> {
    let with_the_id = users_with_external_id(act, record)?;
    for user in matching {
        let is_a_leaver = user.disabled_by_scim && !user.identities.is_empty();
        let had_this_record = before.is_some_and(|old| old.user == Some(user.id));
        let has_the_id = with_the_id.iter().any(|other| other.id == user.id);
        if is_a_leaver && !had_this_record && !has_the_id {
            act.db.set_user_disabled(user.id, true)?;
            let detail = format!(
                "A new record has the address of {}, who left. They stay disabled until \
                 `ottergate user enable`",
                user.label()
            );
            act.audit(None, ActingAs::Operator, "user.provision", detail)?;
        }
    }
    Ok(())
}

/// Gives `user` the address in their record, if it is free. Once they have signed in, their address
/// is what the sign-in proves, so it stays.
fn update_address(db: &Db<'_>, user: &User, email: Email) -> Result<()> {
    if user.identities.is_empty() && db.user_named(&Subject::Email(email.clone()))?.is_none() {
        db.set_user_email(user.id, Some(&email))?;
        db.bind_invitations(&Subject::Email(email), user.id)?;
    }
    Ok(())
}

/// Deletes a user's record. The user stays, disabled, since wikis and commits may be theirs.
pub fn delete_user(act: &ActorContext<'_>, record: &Resource) -> Result<()> {
    if is_active(record) {
        for user in users_matching(act, record)? {
            deactivate(act, &user)?;
        }
    }
    Ok(act.db.delete_scim_resource(&record.id)?)
}

/// Enables a user whom SCIM had disabled. One whom the operator disabled stays so.
fn reactivate(act: &ActorContext<'_>, user: &User) -> Result<()> {
    if user.disabled_by_scim {
        users::set_disabled(act, user, false)?;
    }
    Ok(())
}

fn deactivate(act: &ActorContext<'_>, user: &User) -> Result<()> {
    act.db.delete_tokens_of(user.id)?;
    if !user.disabled {
        users::set_disabled(act, user, true)?;
        act.db.set_disabled_by_scim(user.id)?;
    }
    Ok(())
}

/// Stores a group's record and its `members`, which are the ids of users' records. `before` is the
/// record that it replaces.
pub fn put_group(
    act: &ActorContext<'_>,
    before: Option<&Resource>,
    group: &Resource,
    members: &BTreeSet<String>,
) -> Result<()> {
    let db = act.db;
    require_unique_name(db, group)?;
    let old_members = db.scim_members(&group.id)?;
    let names = group.group_names();
    let old_names = before.map(Resource::group_names).unwrap_or_default();
    let is_renamed = names != old_names;
    let affected_ids: Vec<&String> = if is_renamed {
        members.union(&old_members).collect()
    } else {
        members.symmetric_difference(&old_members).collect()
    };
    let users_by_id = users_of_records(db, affected_ids)?;
    let affected = AffectedUsers::users(users_by_id.values().flatten().copied().collect());
    let mut dropped_names = old_names.clone();
    dropped_names.retain(|name| !names.contains(name));
    removals::apply_change(act, &affected, || {
        db.put_scim_resource(group)?;
        for (id, user) in users_by_id {
            if !old_members.contains(id) {
                db.insert_scim_member(&group.id, id)?;
            } else if members.contains(id) {
                forget_groups(db, user, &dropped_names)?;
            } else {
                db.delete_scim_member(&group.id, id)?;
                forget_groups(db, user, &old_names)?;
            }
        }
        Ok(())
    })?;
    if old_members != *members || is_renamed {
        let added = members.difference(&old_members).count();
        let removed = old_members.difference(members).count();
        let detail = format!("Set the group {:?}: {added} joined and {removed} left", group.name);
        act.audit(None, ActingAs::Operator, "group.provision", detail)?;
    }
    Ok(())
}

/// Maps the id of each user's record to the user here whom it stands for.
fn users_of_records<'a>(
    db: &Db<'_>,
    ids: Vec<&'a String>,
) -> Result<BTreeMap<&'a String, Option<UserId>>> {
    let mut users = BTreeMap::new();
    for id in ids {
        let Some(record) = db.scim_resource(ResourceKind::User, id)? else {
            return Err(Invalid(format!("the member {id:?} is not a user's id")).into());
        };
        users.insert(id, record.user);
    }
    Ok(users)
}

pub fn delete_group(act: &ActorContext<'_>, group: &Resource) -> Result<()> {
    put_group(act, Some(group), group, &BTreeSet::new())?;
    Ok(act.db.delete_scim_resource(&group.id)?)
}

/// Takes the `lost` groups from a user's identities, since their last sign-in may have named those
/// too.
fn forget_groups(db: &Db<'_>, user: Option<UserId>, lost: &[Group]) -> Result<()> {
    let Some(id) = user else { return Ok(()) };
    let Some(user) = db.user(id)? else { return Ok(()) };
    for mut identity in user.identities {
        if identity.groups.iter().any(|group| lost.contains(group)) {
            identity.groups.retain(|group| !lost.contains(group));
            db.set_groups(&identity)?;
        }
    }
    Ok(())
}

fn require_unique_name(db: &Db<'_>, record: &Resource) -> Result<()> {
    let is_a_namesake = |other: &Resource| {
        other.id != record.id && other.name.to_lowercase() == record.name.to_lowercase()
    };
    if db.scim_resources_called(record.kind, &record.name)?.iter().any(is_a_namesake) {
        return Err(Error::Conflict(format!("there is a {} of that name already", record.kind)));
    }
    Ok(())
}

/// Returns every user here who is the person in `record`, the likeliest first.
fn users_matching(act: &ActorContext<'_>, record: &Resource) -> Result<Vec<User>> {
    let db = act.db;
    let mut candidates = users_with_external_id(act, record)?;
    if let Some(id) = record.user
        && let Some(user) = db.user(id)?
    {
        candidates.push(user);
    }
    for email in addresses(record) {
        if let Some(user) = db.user_named(&Subject::Email(email))? {
            candidates.push(user);
        }
    }
    // A user who has signed in counts before one who was only provisioned.
    candidates.sort_by_key(|user| user.identities.is_empty());
    let mut distinct: Vec<User> = Vec::new();
    for user in candidates {
        if !distinct.iter().any(|earlier| earlier.id == user.id) {
            distinct.push(user);
        }
    }
    Ok(distinct)
}

/// Returns the users who sign in with the account that the record's `externalId` names.
fn users_with_external_id(act: &ActorContext<'_>, record: &Resource) -> Result<Vec<User>> {
    let Some(id) = &record.external_id else { return Ok(Vec::new()) };
    if id.len() < MIN_EXTERNAL_ID_BYTES {
        return Ok(Vec::new());
    }
    let mut found = Vec::new();
    for provider in &act.config.auth.providers {
        let authority = provider.authority();
        if let Some(user) = act.db.user_with_identity(&authority, id)? {
            found.push(user);
        }
        // A Microsoft account is also stored under its object id.
        let object_ids = format!("{authority}#oid");
        if let Some(user) = act.db.user_with_identity(&object_ids, &id.to_ascii_lowercase())? {
            found.push(user);
        }
    }
    Ok(found)
}

fn is_active(record: &Resource) -> bool {
    record.attributes.get("active") != Some(&Value::Bool(false))
}

/// Returns a record's main address, and its user name if that is an address. Its other addresses do
/// not count, since people may choose those themselves.
fn addresses(record: &Resource) -> Vec<Email> {
    let texts = main_address(record).into_iter().chain([record.name.as_str()]);
    texts.flat_map(Email::from_provider).collect()
}

fn main_address(record: &Resource) -> Option<&str> {
    let emails = record.attributes.get("emails")?.as_array()?;
    let main = emails
        .iter()
        .find(|email| email["primary"] == true)
        .or_else(|| emails.iter().find(|email| email["type"] == "work"))
        .or(emails.first())?;
    main["value"].as_str()
}

fn display_name(record: &Resource) -> Option<DisplayName> {
    let whole_name = record.attributes.get("displayName").and_then(Value::as_str);
    if let Some(name) = whole_name.and_then(DisplayName::clean) {
        return Some(name);
    }
    let parts = record.attributes.get("name");
    let part = |key| parts.and_then(|parts| parts[key].as_str()).unwrap_or_default();
    DisplayName::clean(&format!("{} {}", part("givenName"), part("familyName")))
}
