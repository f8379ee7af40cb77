//! The browsers in which a person is signed in.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::base::clock::Time;
use crate::base::names::SessionId;
use crate::guard::identity::is_session_too_old;
use crate::platform::{ActingAs, ActorContext, Error};
use crate::store::User;
use crate::web::operation::Operation;
use crate::web::{Refusal, browser_name};

#[derive(Deserialize, JsonSchema)]
pub struct ListSessions {}

#[derive(Serialize, JsonSchema)]
pub struct Sessions {
    pub sessions: Vec<Session>,
}

#[derive(Serialize, JsonSchema)]
pub struct Session {
    pub id: SessionId,
    pub is_current: bool,
    /// Like `Firefox on Linux`.
    pub browser: String,
    pub provider: String,
    pub created_at: Time,
    pub last_used_at: Time,
}

impl Operation<Context> for ListSessions {
    type Output = Sessions;

    async fn run(self, context: &Context) -> Result<Sessions, Refusal> {
        let current_session = context.session()?.id();
        let stored = context.read(|act, user| Ok(act.db.sessions_of(user.id, act.now)?)).await?;
        let auth = &context.config().auth;
        let now = Time::now();
        let sessions = stored
            .into_iter()
            .filter(|session| !is_session_too_old(auth, context.user(), session.created_at, now))
            .map(|session| Session {
                id: session.id,
                is_current: session.id == current_session,
                browser: browser_name(&session.user_agent),
                provider: session.provider,
                created_at: session.created_at,
                last_used_at: session.last_used_at,
            })
            .collect();
        Ok(Sessions { sessions })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EndSession {
    id: SessionId,
}

impl Operation<Context> for EndSession {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let end = move |act: &ActorContext<'_>, user: &User| {
            let sessions = act.db.sessions_of(user.id, act.now)?;
            if !sessions.iter().any(|session| session.id == self.id) {
                return Err(Error::NotFound("you have no such session".into()));
            }
            act.db.delete_session(self.id)?;
            act.audit(None, ActingAs::User, "session.end", "Ended a session")?;
            Ok(DONE)
        };
        context.write(end).await
    }
}
