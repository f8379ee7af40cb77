//! Ends credentials for good when a person's decision takes their holder out.
//!
//! When a change takes someone out of a wiki, their tokens, clients, share links, webhooks and
//! watches there are deleted, so that no later grant brings them back. When it takes them off the
//! platform, all their credentials are. A change of the config only holds them: see `admission.rs`.

use std::collections::BTreeMap;

use super::{ActorContext, Result};
use crate::access::{Subject, Visibility};
use crate::base::names::{UserId, WikiId};
use crate::store::{Db, User, Wiki};

/// What lets someone into a wiki, from the weakest basis to the strongest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Basis {
    None,
    Visibility,
    /// A suspended grant counts, since a suspension is meant to be undone.
    Grant,
}

impl Basis {
    fn of(wiki: &Wiki, has_a_grant: bool, is_member: bool) -> Self {
        if has_a_grant {
            return Self::Grant;
        }
        match wiki.visibility() {
            Visibility::Public => Self::Visibility,
            Visibility::Internal if is_member => Self::Visibility,
            _ => Self::None,
        }
    }
}

/// One user's access to one wiki.
#[derive(Clone, Copy)]
struct WikiAccess {
    /// What lets the user in under the config that is in force.
    present: Basis,
    /// What would let the user in under the config that gives them most.
    possible: Basis,
    is_suspended: bool,
}

impl WikiAccess {
    fn of(wiki: &Wiki, user: &User) -> Self {
        let grants = &wiki.policy.grants;
        let grantee = user.status.as_grantee();
        let could_have_a_grant = grants.keys().any(|subject| user.person.could_match(subject));
        let mut their_grants =
            grantee.grant_subjects.iter().filter_map(|subject| grants.get(subject));
        Self {
            present: Basis::of(wiki, grantee.has_a_grant_in(&wiki.policy), grantee.is_member),
            possible: Basis::of(wiki, could_have_a_grant, true),
            is_suspended: their_grants.any(|grant| !grant.approved),
        }
    }

    /// Whether no config would let the user in. A credential that they still have is a leftover.
    fn is_impossible(self) -> bool {
        self.possible == Basis::None
    }

    fn is_weaker_than(self, earlier: Self) -> bool {
        self.possible < earlier.possible || self.present < earlier.present
    }
}

/// A user at one moment, with their access to some wikis.
struct Snapshot {
    user: User,
    access: BTreeMap<WikiId, WikiAccess>,
}

/// The users whose access a change may affect.
pub struct AffectedUsers {
    users: Vec<UserId>,
    /// The wiki that the change is to. `None` stands for each wiki in which they have a credential.
    wiki: Option<WikiId>,
    /// Whether a credential in a wiki where its person already had no place is left alone.
    spares_leftovers: bool,
}

impl AffectedUsers {
    /// Describes a change to the user themselves, which may affect them in any wiki.
    pub fn user(user: UserId) -> Self {
        Self::users(vec![user])
    }

    pub fn users(users: Vec<UserId>) -> Self {
        Self { users, wiki: None, spares_leftovers: false }
    }

    /// Describes a sign-in, which spares leftovers: the provider may list again the groups that it
    /// had left out, and nobody had decided that those should end.
    pub fn signing_in(user: UserId) -> Self {
        Self { spares_leftovers: true, ..Self::user(user) }
    }

    /// Describes a change to the grant of `subject`. `Subject::Everyone` also stands for a change
    /// to the wiki's visibility.
    pub fn in_wiki(db: &Db<'_>, wiki: WikiId, subject: &Subject) -> Result<Self> {
        let mut users = match subject {
            Subject::User(id) => vec![*id],
            _ if subject.is_shared() => db.holders_of_credentials_in(wiki)?,
            _ => Vec::new(),
        };
        if let Subject::Team(team) = subject {
            // The team's grant may be all that admits its members.
            users.extend(db.holders_of_management_tokens_in(team)?);
        }
        Ok(Self { users, wiki: Some(wiki), spares_leftovers: false })
    }

    fn snapshots(&self, db: &Db<'_>) -> Result<BTreeMap<UserId, Snapshot>> {
        if self.users.is_empty() {
            return Ok(BTreeMap::new());
        }
        let only_wiki = match self.wiki {
            Some(id) => db.wiki_with_id(id)?,
            None => None,
        };
        let mut snapshots = BTreeMap::new();
        for id in &self.users {
            let Some(user) = db.user(*id)? else { continue };
            let access = match &only_wiki {
                Some(wiki) => BTreeMap::from([(wiki.id, WikiAccess::of(wiki, &user))]),
                None => access_behind_credentials(db, &user)?,
            };
            snapshots.insert(user.id, Snapshot { user, access });
        }
        Ok(snapshots)
    }
}

/// Returns the access of `user` to each wiki in which they have a credential.
fn access_behind_credentials(db: &Db<'_>, user: &User) -> Result<BTreeMap<WikiId, WikiAccess>> {
    let mut access = BTreeMap::new();
    for id in db.wikis_with_credentials_of(user.id)? {
        if let Some(wiki) = db.wiki_with_id(id)? {
            access.insert(id, WikiAccess::of(&wiki, user));
        }
    }
    Ok(access)
}

/// Ends the credentials that the `affected` users have in wikis where they have no place.
///
/// Call this before a change that lets people in. A credential can outlast its person's place in a
/// wiki, as when a provider's old word for their groups is forgotten, and must not then come back.
pub fn end_leftovers(act: &ActorContext<'_>, affected: &AffectedUsers) -> Result<()> {
    for snapshot in affected.snapshots(act.db)?.into_values() {
        for (wiki, access) in snapshot.access {
            if access.is_impossible() {
                end_credentials_in(act, wiki, &snapshot.user)?;
            }
        }
    }
    Ok(())
}

/// Makes a change that may take people out, and ends the credentials of those whom it does.
pub fn apply_change<T>(
    act: &ActorContext<'_>,
    affected: &AffectedUsers,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let snapshots_before = affected.snapshots(act.db)?;
    let outcome = change()?;
    for after in affected.snapshots(act.db)?.into_values() {
        if let Some(before) = snapshots_before.get(&after.user.id) {
            end_lost_credentials(act, affected, before, &after)?;
        }
    }
    Ok(outcome)
}

fn end_lost_credentials(
    act: &ActorContext<'_>,
    affected: &AffectedUsers,
    before: &Snapshot,
    after: &Snapshot,
) -> Result<()> {
    let mut lost_a_suspended_grant = false;
    for (&wiki, &new) in &after.access {
        let Some(&old) = before.access.get(&wiki) else { continue };
        let ends_a_leftover = old.is_impossible() && !affected.spares_leftovers;
        if ends_a_leftover || new.is_weaker_than(old) {
            lost_a_suspended_grant |= old.is_suspended;
            end_credentials_in(act, wiki, &after.user)?;
        }
    }
    // A suspension may have left the user not admitted already, but it was meant to be undone.
    let had_a_place = before.user.status.is_admitted() || lost_a_suspended_grant;
    if had_a_place && !after.user.status.is_admitted() {
        shut_out(act.db, &after.user)?;
    }
    Ok(())
}

fn end_credentials_in(act: &ActorContext<'_>, wiki: WikiId, user: &User) -> Result<()> {
    let deleted = act.db.delete_credentials_in(wiki, user.id)?;
    if deleted > 0
        && let Some(wiki) = act.db.wiki_with_id(wiki)?
    {
        let detail = format!("Ended the tokens, clients and links of {}", user.label());
        act.audit_wiki_change(&wiki, "credentials.end", detail)?;
    }
    Ok(())
}

/// Ends the credentials of someone who is not admitted. A service account keeps its tokens.
pub(super) fn shut_out(db: &Db<'_>, user: &User) -> Result<()> {
    if user.person.was_admitted {
        db.delete_tokens_of(user.id)?;
    }
    end_sign_ins(db, user)?;
    Ok(db.set_unadmitted_since(user.id, None)?)
}

/// Ends a user's one-time links, sessions and consents.
pub(super) fn end_sign_ins(db: &Db<'_>, user: &User) -> Result<()> {
    for email in user.emails() {
        db.delete_links_to(email, None)?;
    }
    db.delete_sessions_of(user.id)?;
    db.delete_consents_of(user.id)?;
    Ok(())
}
