//! A person's decision ends credentials for good.
//!
//! When a change takes someone out of a wiki, their tokens, clients, share links, webhooks and
//! watches there are deleted, so that no later grant brings them back. When it takes them off the
//! platform, all their credentials are. A change of the config only holds them: see `admission.rs`.

use std::collections::BTreeMap;

use super::{ActorContext, Result, users};
use crate::access::{Subject, Visibility};
use crate::base::names::{UserId, WikiId};
use crate::store::{Db, User, Wiki};

/// What lets someone into a wiki, from the least to the most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Tie {
    None,
    Visibility,
    /// A suspended grant counts, since a suspension is meant to be undone.
    Grant,
}

#[derive(Clone, Copy)]
struct Ties {
    /// Under the config that is in force.
    present: Tie,
    /// Under the config that would give them most.
    possible: Tie,
    is_suspended: bool,
}

impl Ties {
    fn of(wiki: &Wiki, user: &User) -> Self {
        let tie = |has_a_grant, is_member| match wiki.visibility() {
            _ if has_a_grant => Tie::Grant,
            Visibility::Public => Tie::Visibility,
            Visibility::Internal if is_member => Tie::Visibility,
            _ => Tie::None,
        };
        let someone = user.status.someone();
        let could_match = wiki.policy.grants.keys().any(|one| user.person.could_match(one));
        let mut own_grants = someone.granted.iter().filter_map(|one| wiki.policy.grants.get(one));
        Self {
            present: tie(someone.has_a_grant_in(&wiki.policy), someone.is_member),
            possible: tie(could_match, true),
            is_suspended: own_grants.any(|grant| !grant.approved),
        }
    }
}

/// A user at one moment, with their ties to some wikis.
struct Surveyed {
    user: User,
    ties: BTreeMap<WikiId, Ties>,
}

/// Those whom a change may concern.
pub struct Concerned {
    users: Vec<UserId>,
    /// `None` stands for each wiki in which they have a credential.
    wiki: Option<WikiId>,
    /// Whether a credential in a wiki where its person already had no place is left alone.
    spares_leftovers: bool,
}

impl Concerned {
    /// For a change to what a user is.
    pub fn user(user: UserId) -> Self {
        Self::users(vec![user])
    }

    pub fn users(users: Vec<UserId>) -> Self {
        Self { users, wiki: None, spares_leftovers: false }
    }

    /// For what a provider says at a sign-in. It may list again the groups that it had left out,
    /// and nobody had decided that those should end.
    pub fn signing_in(user: UserId) -> Self {
        Self { spares_leftovers: true, ..Self::user(user) }
    }

    /// For a change to the grant of `subject`, or with `Subject::Everyone` to a wiki's visibility.
    pub fn in_wiki(db: &Db<'_>, wiki: WikiId, subject: &Subject) -> Result<Self> {
        let mut users = match subject {
            Subject::User(id) => vec![*id],
            _ if subject.is_shared() => db.holders_of_credentials_in(wiki)?,
            _ => Vec::new(),
        };
        if let Subject::Team(team) = subject {
            // The team's grant may be all that admits them.
            users.extend(db.holders_of_management_tokens_in(team)?);
        }
        Ok(Self { users, wiki: Some(wiki), spares_leftovers: false })
    }

    fn survey(&self, db: &Db<'_>) -> Result<BTreeMap<UserId, Surveyed>> {
        if self.users.is_empty() {
            return Ok(BTreeMap::new());
        }
        let one_wiki = self.wiki.map(|id| db.wiki_with_id(id)).transpose()?.flatten();
        let mut found = BTreeMap::new();
        for id in &self.users {
            let Some(user) = db.user(*id)? else { continue };
            let mut ties = BTreeMap::new();
            if let Some(wiki) = &one_wiki {
                ties.insert(wiki.id, Ties::of(wiki, &user));
            } else {
                for id in db.wikis_with_credentials_of(user.id)? {
                    ties.extend(db.wiki_with_id(id)?.map(|wiki| (id, Ties::of(&wiki, &user))));
                }
            }
            found.insert(user.id, Surveyed { user, ties });
        }
        Ok(found)
    }
}

/// Call this before a change that lets people in. A credential can outlast its person's place in a
/// wiki, as when a provider's old word for their groups is forgotten, and must not then come back.
pub fn end_leftovers(act: &ActorContext<'_>, concerned: &Concerned) -> Result<()> {
    for Surveyed { user, ties } in concerned.survey(act.db)?.into_values() {
        for (wiki, _) in ties.iter().filter(|(_, ties)| ties.possible == Tie::None) {
            end_credentials_in(act, *wiki, &user)?;
        }
    }
    Ok(())
}

/// Makes a change that may take people out, and ends the credentials of those whom it does.
pub fn taking_out<T>(
    act: &ActorContext<'_>,
    concerned: &Concerned,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let before = concerned.survey(act.db)?;
    let outcome = change()?;
    for Surveyed { user, ties } in concerned.survey(act.db)?.into_values() {
        let Some(was) = before.get(&user.id) else { continue };
        // A suspension had made them not admitted already, and was to be undone.
        let mut ends_a_suspension = false;
        for (wiki, new) in ties {
            let is_lost = was.ties.get(&wiki).is_some_and(|old| {
                (old.possible == Tie::None && !concerned.spares_leftovers)
                    || new.possible < old.possible
                    || new.present < old.present
            });
            if is_lost {
                ends_a_suspension |= was.ties.get(&wiki).is_some_and(|old| old.is_suspended);
                end_credentials_in(act, wiki, &user)?;
            }
        }
        if (was.user.status.is_admitted() || ends_a_suspension) && !user.status.is_admitted() {
            shut_out(act.db, &user)?;
        }
    }
    Ok(outcome)
}

fn end_credentials_in(act: &ActorContext<'_>, wiki: WikiId, user: &User) -> Result<()> {
    if act.db.delete_credentials_in(wiki, user.id)? > 0
        && let Some(wiki) = act.db.wiki_with_id(wiki)?
    {
        let detail = format!("Ended the tokens, clients and links of {}", user.label());
        act.record(&wiki, "credentials.end", detail)?;
    }
    Ok(())
}

/// Ends the credentials of someone who is not admitted. A service account keeps its tokens.
pub(super) fn shut_out(db: &Db<'_>, user: &User) -> Result<()> {
    if user.person.was_admitted {
        db.delete_tokens_of(user.id)?;
    }
    users::end_sign_ins(db, user)?;
    Ok(db.set_unadmitted_since(user.id, None)?)
}
