//! Lists who has access to a wiki, and changes their grants and seats.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::access::{Flags, Grant, Role, Standing, Subject};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Invalid, UserId};
use crate::platform::standings::SignInProspects;
use crate::platform::{self, ActorContext, Error, grants, subjects, users};
use crate::store::{AccessRequest, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_SEATS_LISTED: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct ListGrants {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Sharing {
    pub grants: Vec<GrantRow>,
    /// Those who have come in by a group, a domain or `everyone`: the first 200.
    pub seats: Vec<Person>,
    pub requests: Vec<RequestRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct GrantRow {
    pub subject: String,
    /// How people know the subject: a user by their address or handle.
    pub label: String,
    /// Set for a user.
    pub name: Option<DisplayName>,
    pub role: Option<Role>,
    pub flags: Flags,
    pub approved: bool,
    pub is_invitation: bool,
    /// Whether the wiki is theirs, and on their plan.
    pub is_first_owner: bool,
    /// `member`, `guest`, `disabled`, `paused` or `not admitted`. Null for a subject of many.
    pub standing: Option<&'static str>,
    /// False if they would be turned away; for a subject of many, if some of them would.
    pub can_sign_in: bool,
    /// Why the grant is of no use to them, or to some of them.
    pub obstacle: Option<String>,
    pub has_signed_in: bool,
    /// Whether they came in by a copied invitation, and have not proved their address.
    pub is_unconfirmed: bool,
    /// Why the last mail to them about this wiki could not be sent.
    pub mail_failure: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Person {
    pub user: UserId,
    pub label: String,
    pub name: DisplayName,
    /// `member`, `guest`, `disabled`, `paused` or `not admitted`.
    pub standing: &'static str,
}

#[derive(Serialize, JsonSchema)]
pub struct RequestRow {
    #[serde(flatten)]
    pub person: Person,
    pub message: String,
    pub created_at: Time,
}

impl Operation<Context> for ListGrants {
    type Output = Sharing;

    async fn run(self, context: &Context) -> Result<Sharing, Refusal> {
        context.read_wiki(self.slug, Sharing::of).await
    }
}

impl Sharing {
    /// Reads the grants from the database, so they include what the transaction has changed.
    pub(super) fn of(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Self> {
        let first_owner = act.db.owners(wiki.id)?.first().copied();
        let mut grants = Vec::new();
        for (subject, grant) in act.db.grants(wiki.id)? {
            grants.push(GrantRow::of(act, wiki, &subject, grant, first_owner)?);
        }
        let mut seats = Vec::new();
        for user in act.db.seats(wiki.id)?.into_iter().take(MAX_SEATS_LISTED) {
            seats.push(Person::find(act, user)?);
        }
        let mut requests = Vec::new();
        for AccessRequest { user, message, created_at } in act.db.access_requests(wiki.id)? {
            requests.push(RequestRow { person: Person::find(act, user)?, message, created_at });
        }
        Ok(Self { grants, seats, requests })
    }
}

impl GrantRow {
    fn of(
        act: &ActorContext<'_>,
        wiki: &Wiki,
        subject: &Subject,
        grant: Grant,
        first_owner: Option<UserId>,
    ) -> platform::Result<Self> {
        let user = match subject {
            Subject::User(id) => act.db.user(*id)?,
            _ => None,
        };
        let user = user.as_ref();
        let prospects = SignInProspects::of(act, subject, user)?;
        let email = match subject {
            Subject::Email(email) => Some(email),
            _ => user.and_then(|user| user.email.as_ref()),
        };
        let mail_failure = match email {
            Some(email) => act.db.mail_failure(email, Some(wiki.id))?,
            None => None,
        };
        Ok(Self {
            subject: subject.to_string(),
            label: user.map_or(subject.to_string(), User::label),
            name: user.map(User::name),
            role: Role::of(grant.flags),
            flags: grant.flags,
            approved: grant.approved,
            is_invitation: subject.is_invitation(),
            is_first_owner: user.is_some_and(|user| Some(user.id) == first_owner),
            standing: prospects.standing.map(Standing::as_str),
            can_sign_in: prospects.can_sign_in,
            obstacle: prospects.obstacle,
            has_signed_in: user.is_some_and(|user| user.has_signed_in),
            is_unconfirmed: user.is_some_and(|user| user.claimed_email.is_some()),
            mail_failure,
        })
    }
}

impl Person {
    fn find(act: &ActorContext<'_>, id: UserId) -> platform::Result<Self> {
        Ok(Self::of(&users::find(act.db, &Subject::User(id))?, act.now))
    }

    pub(super) fn of(user: &User, now: Time) -> Self {
        let standing = user.status.standing(now).as_str();
        Self { user: user.id, label: user.label(), name: user.name(), standing }
    }
}

/// Lets an owner name by id only those users whom they already see, since ids are easy to count
/// through.
pub(super) fn check_known(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subject: &Subject,
) -> platform::Result<()> {
    let Subject::User(id) = subject else { return Ok(()) };
    let is_known = act.is_operator()
        || wiki.policy.grants.contains_key(subject)
        || act.db.has_seat(wiki.id, *id)?
        || act.db.access_requests(wiki.id)?.iter().any(|request| request.user == *id);
    if !is_known {
        return Err(Error::NotFound("name that person by their address or handle".into()));
    }
    Ok(())
}

/// Returns the flags that are named, or else those of `role`, or `None` if neither is given.
pub(super) fn parse_flags(
    role: Option<Role>,
    names: Option<Vec<String>>,
) -> Result<Option<Flags>, Invalid> {
    let Some(mut names) = names else { return Ok(role.map(Role::flags)) };
    // A form with checkboxes also sends an empty name, so that it sends a list even if none of them
    // is ticked.
    names.retain(|name| !name.is_empty());
    if names.is_empty() {
        return Err(Invalid("a grant needs a flag; remove it instead".into()));
    }
    Ok(Some(names.join(",").parse()?))
}

#[derive(Deserialize, JsonSchema)]
pub struct ChangeGrant {
    slug: String,
    subject: String,
    role: Option<Role>,
    /// Any of READ, WRITE, UPLOAD and ADMIN, in place of a role.
    flags: Option<Vec<String>>,
    /// False suspends it.
    approved: Option<bool>,
}

impl Operation<Context> for ChangeGrant {
    type Output = Sharing;

    async fn run(self, context: &Context) -> Result<Sharing, Refusal> {
        let change = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let subject = subjects::resolve(act.db, &self.subject.parse()?)?;
            let Some(old) = wiki.policy.grants.get(&subject) else {
                let why = format!("{} has no grant on {}", self.subject, wiki.slug);
                return Err(Error::NotFound(why));
            };
            let flags = parse_flags(self.role, self.flags)?.unwrap_or(old.flags);
            let approved = self.approved.unwrap_or(old.approved);
            grants::put(act, wiki, &subject, Grant { flags, approved })?;
            Sharing::of(act, wiki)
        };
        context.change_wiki(self.slug, change).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveGrant {
    slug: String,
    subject: String,
}

impl Operation<Context> for RemoveGrant {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let remove = move |act: &ActorContext<'_>, wiki: &Wiki| {
            grants::revoke(act, wiki, &self.subject.parse()?)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, remove).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct FreeSeat {
    slug: String,
    /// They take a seat again when they come back, if there is one.
    user: UserId,
}

impl Operation<Context> for FreeSeat {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let free = move |act: &ActorContext<'_>, wiki: &Wiki| {
            if !act.db.delete_seat(wiki.id, self.user)? {
                return Err(Error::NotFound("that person has no seat here".into()));
            }
            let detail = format!("Freed the place of {}", Person::find(act, self.user)?.label);
            act.audit_wiki_change(wiki, "seat.free", detail)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, free).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Transfer {
    slug: String,
    /// A user who has a grant already. The wiki moves to their plan.
    to: String,
    /// What the present first owner keeps. Editor, if left out.
    keep: Option<Role>,
}

#[derive(Serialize, JsonSchema)]
pub struct Transferred {
    /// False where there are plans: they are an owner now, and must transfer it to themselves.
    moved: bool,
}

impl Operation<Context> for Transfer {
    type Output = Transferred;

    async fn run(self, context: &Context) -> Result<Transferred, Refusal> {
        let transfer = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let subject = self.to.parse()?;
            check_known(act, wiki, &subject)?;
            let new_owner = users::find(act.db, &subject)?;
            let kept = self.keep.unwrap_or(Role::Editor).flags();
            Ok(Transferred { moved: grants::transfer(act, wiki, &new_owner, kept)? })
        };
        context.change_wiki(self.slug, transfer).await
    }
}
