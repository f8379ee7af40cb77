//! Who has access to a wiki, and who has asked for it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::access::{self, Flags, Grant, Role, Standing, Subject};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Invalid, UserId};
use crate::platform::mail::letters;
use crate::platform::standings::Welcome;
use crate::platform::{self, ActorContext, Error, explain, grants, users, wikis};
use crate::store::{AccessRequest, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_REQUESTS: usize = 500;

#[derive(Deserialize, JsonSchema)]
pub struct ListGrants {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Sharing {
    pub grants: Vec<Row>,
    /// Those who have come in by a group, a domain or `everyone`: the first 200.
    pub seats: Vec<Person>,
    pub requests: Vec<Request>,
}

#[derive(Serialize, JsonSchema)]
pub struct Row {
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

impl Person {
    fn of(act: &ActorContext<'_>, id: UserId) -> platform::Result<Self> {
        Ok(Self::new(&users::find(act.db, &Subject::User(id))?, act.now))
    }

    pub fn new(user: &User, now: Time) -> Self {
        let standing = user.status.standing(now).as_str();
        Self { user: user.id, label: user.label(), name: user.name(), standing }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Request {
    #[serde(flatten)]
    pub person: Person,
    pub message: String,
    pub created_at: Time,
}

pub(super) fn sharing(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Sharing> {
    let db = act.db;
    let holder = db.owners(wiki.id)?.first().copied();
    let row = |(subject, grant): (Subject, Grant)| {
        let user = if let Subject::User(id) = subject { db.user(id)? } else { None };
        let welcome = Welcome::of(act, &subject, user.as_ref())?;
        let email = match &subject {
            Subject::Email(email) => Some(email),
            _ => user.as_ref().and_then(|user| user.email.as_ref()),
        };
        let mail_failure = email.map(|email| db.mail_failure(email, Some(wiki.id))).transpose()?;
        Ok::<_, Error>(Row {
            label: user.as_ref().map_or(subject.to_string(), User::label),
            name: user.as_ref().map(User::name),
            role: Role::of(grant.flags),
            flags: grant.flags,
            approved: grant.approved,
            is_invitation: subject.is_invitation(),
            standing: welcome.standing.map(Standing::as_str),
            can_sign_in: welcome.can_sign_in,
            obstacle: welcome.obstacle,
            has_signed_in: user.as_ref().is_some_and(|user| user.has_signed_in),
            is_unconfirmed: user.as_ref().is_some_and(|user| user.claimed_email.is_some()),
            mail_failure: mail_failure.flatten(),
            is_first_owner: user.is_some_and(|user| Some(user.id) == holder),
            subject: subject.to_string(),
        })
    };
    let request = |AccessRequest { user, message, created_at }| {
        Ok::<_, Error>(Request { person: Person::of(act, user)?, message, created_at })
    };
    let seats = db.seats(wiki.id)?.into_iter().take(200);
    Ok(Sharing {
        grants: db.grants(wiki.id)?.into_iter().map(row).collect::<Result<_, _>>()?,
        seats: seats.map(|id| Person::of(act, id)).collect::<Result<_, _>>()?,
        requests: db
            .access_requests(wiki.id)?
            .into_iter()
            .map(request)
            .collect::<Result<_, _>>()?,
    })
}

impl Operation<Context> for ListGrants {
    type Output = Sharing;

    async fn run(self, context: &Context) -> Result<Sharing, Refusal> {
        context.look_at(self.slug, sharing).await
    }
}

/// Ids are easy to count through, so an owner can name by id only those whom they already see.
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
    is_known
        .then_some(())
        .ok_or_else(|| Error::NotFound("name that person by their address or handle".into()))
}

pub(super) fn parse_flags(
    role: Option<Role>,
    flags: Option<Vec<String>>,
) -> Result<Option<Flags>, Invalid> {
    // A form sends an empty one, so that no box being ticked can be told from no boxes.
    let names =
        flags.map(|names| names.into_iter().filter(|name| !name.is_empty()).collect::<Vec<_>>());
    match names {
        Some(names) if names.is_empty() => {
            Err(Invalid("a grant needs a flag; remove it instead".into()))
        }
        Some(names) => names.join(",").parse().map(Some),
        None => Ok(role.map(Role::flags)),
    }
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
            let subject = grants::resolve(act.db, &self.subject.parse()?)?;
            let missing =
                || Error::NotFound(format!("{} has no grant on {}", self.subject, wiki.slug));
            let old = wiki.policy.grants.get(&subject).ok_or_else(missing)?;
            let flags = parse_flags(self.role, self.flags)?.unwrap_or(old.flags);
            grants::put(
                act,
                wiki,
                &subject,
                Grant { flags, approved: self.approved.unwrap_or(old.approved) },
            )?;
            sharing(act, wiki)
        };
        context.change(self.slug, change).await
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
            grants::revoke(act, wiki, &self.subject.parse()?)
        };
        context.change(self.slug, remove).await.map(|()| DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Decline {
    slug: String,
    user: UserId,
}

impl Operation<Context> for Decline {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let decline = move |act: &ActorContext<'_>, wiki: &Wiki| {
            if !act.db.delete_access_request(wiki.id, self.user)? {
                return Err(Error::NotFound("there is no such request".into()));
            }
            let asker = users::find(act.db, &Subject::User(self.user))?;
            letters::declined(act, wiki, &asker)?;
            let detail = format!("Declined the request of {}", asker.label());
            Ok(act.record(wiki, "request.decline", detail).map(|()| DONE)?)
        };
        context.change(self.slug, decline).await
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
            let detail = format!("Freed the place of {}", Person::of(act, self.user)?.label);
            Ok(act.record(wiki, "seat.free", detail).map(|()| DONE)?)
        };
        context.change(self.slug, free).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Explain {
    pub slug: String,
    /// An email or a handle, or `anonymous`.
    pub who: String,
    /// A page or a folder, for what they may do there.
    pub path: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Explained {
    pub permissions: Flags,
    /// `member`, `guest`, `disabled`, `paused` or `not admitted`. Null for `anonymous`.
    pub standing: Option<&'static str>,
    /// Each rule that had a say, in words.
    pub rules: Vec<String>,
}

impl Operation<Context> for Explain {
    type Output = Explained;

    async fn run(self, context: &Context) -> Result<Explained, Refusal> {
        let explain = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let is_anonymous = self.who.trim().eq_ignore_ascii_case("anonymous");
            let who: Option<Subject> = (!is_anonymous).then(|| self.who.parse()).transpose()?;
            who.iter().try_for_each(|who| check_known(act, wiki, who))?;
            let found = explain::for_subject(
                act,
                wiki,
                who.as_ref(),
                super::parse_given(self.path.as_deref())?.as_ref(),
            )?;
            let standing = found.standing.map(Standing::as_str);
            Ok(Explained { permissions: found.flags, standing, rules: found.rules })
        };
        context.look_at(self.slug, explain).await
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
            let to = self.to.parse()?;
            check_known(act, wiki, &to)?;
            let kept = self.keep.unwrap_or(Role::Editor).flags();
            grants::transfer(act, wiki, &users::find(act.db, &to)?, kept)
                .map(|moved| Transferred { moved })
        };
        context.change(self.slug, transfer).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AskForAccess {
    /// The wiki's slug.
    pub wiki: String,
    /// Up to 500 characters, for its owners.
    pub message: Option<String>,
}

impl Operation<Context> for AskForAccess {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let ask = move |act: &ActorContext<'_>, user: &User| {
            let wiki = wikis::find(act.db, &self.wiki.parse()?)?;
            if access::decide(&wiki.policy, user.caller()).contains(Flags::WRITE) {
                return Err(Error::Conflict("you have access already".into()));
            }
            let message = self.message.unwrap_or_default().replace(char::is_control, " ");
            if message.chars().count() > 500 {
                return Err(Invalid("a note may hold 500 characters".into()).into());
            }
            let open = act.db.access_requests(wiki.id)?;
            if open.len() >= MAX_REQUESTS {
                return Err(Error::Conflict(
                    "this wiki has too many open requests; ask an owner".into(),
                ));
            }
            let request = AccessRequest {
                user: user.id,
                message: message.trim().into(),
                created_at: act.now,
            };
            if open.iter().all(|earlier| earlier.user != user.id) {
                letters::access_request(act, &wiki, &request.message)?;
            }
            Ok(act.db.put_access_request(wiki.id, &request).map(|()| DONE)?)
        };
        context.write(ask).await
    }
}
