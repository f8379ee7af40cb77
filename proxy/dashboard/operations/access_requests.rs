//! Asks a wiki's owners for access, and declines such a request. `Invite` is what grants one.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Context, DONE, Done};
use crate::access::{self, Flags, Subject};
use crate::base::names::{Invalid, UserId};
use crate::platform::mail::letters;
use crate::platform::{ActorContext, Error, users, wikis};
use crate::store::{AccessRequest, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_REQUESTS_PER_WIKI: usize = 500;
const MAX_MESSAGE_CHARS: usize = 500;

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
            if message.chars().count() > MAX_MESSAGE_CHARS {
                let why = format!("a note may hold {MAX_MESSAGE_CHARS} characters");
                return Err(Invalid(why).into());
            }
            let open_requests = act.db.access_requests(wiki.id)?;
            if open_requests.len() >= MAX_REQUESTS_PER_WIKI {
                let why = "this wiki has too many open requests; ask an owner";
                return Err(Error::Conflict(why.into()));
            }
            let request = AccessRequest {
                user: user.id,
                message: message.trim().into(),
                created_at: act.now,
            };
            let has_asked_before = open_requests.iter().any(|earlier| earlier.user == user.id);
            if !has_asked_before {
                letters::post_access_request(act, &wiki, &request.message)?;
            }
            act.db.put_access_request(wiki.id, &request)?;
            Ok(DONE)
        };
        context.write(ask).await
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
            let requester = users::find(act.db, &Subject::User(self.user))?;
            letters::post_refusal(act, wiki, &requester)?;
            let detail = format!("Declined the request of {}", requester.label());
            act.audit_wiki_change(wiki, "request.decline", detail)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, decline).await
    }
}
