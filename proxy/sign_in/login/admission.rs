//! The last steps of every sign-in, on the platform host: admitting the person, starting their
//! session, and sending them to where they were going.

use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};

use super::{Login, SignInOptions, handoff, user_agent};
use crate::base::clock::Time;
use crate::base::names::{SessionId, UserId};
use crate::base::secret::{Digest, Secret};
use crate::guard::own_routes::Visit;
use crate::guard::route::Site;
use crate::platform::sign_in::{self, Verdict, VerifiedIdentity};
use crate::platform::{self, ActingAs, ActorContext};
use crate::store::{self, Db, NewSession};
use crate::web::{Refusal, redirect};

/// How someone is signing in.
pub struct SignInMethod {
    /// A provider's id, or one of the ids that `Auth` has for links, passkeys and dev mode.
    pub provider: String,
    /// The provider's id for this sign-in, or the passkey's id, by which the session can be ended.
    pub source: Option<String>,
    /// What to tell the person if they are not admitted, in place of the usual advice.
    pub advice_if_refused: Option<String>,
}

impl Login {
    /// Signs in someone whom a provider has vouched for. `link` is the hash of the operator's link
    /// that they came with, if any.
    pub(super) async fn admit_vouched(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        vouched: VerifiedIdentity,
        provider: &str,
        link: Option<Digest>,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let method = SignInMethod {
            provider: provider.into(),
            source: vouched.session.clone(),
            advice_if_refused: Some(advice_for(&vouched)),
        };
        let provider = provider.to_owned();
        let judge = move |act: &ActorContext<'_>| {
            let verdict = match link {
                Some(link) => platform::links::redeem_with_provider(act, link, &vouched),
                None => sign_in::sign_in(act, &vouched),
            };
            if let Ok(Verdict::NotAdmitted) | Err(platform::Error::NotAdmitted) = verdict {
                tracing::info!(provider, who = vouched.identity.label(), "not admitted");
            }
            verdict
        };
        self.admit(visit, headers, method, options, judge).await
    }

    /// Runs `judge` in a transaction, and starts a session for the user whom it admits.
    pub(super) async fn admit(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        method: SignInMethod,
        options: &SignInOptions,
        judge: impl FnOnce(&ActorContext<'_>) -> platform::Result<Verdict> + Send + 'static,
    ) -> Result<Response, Refusal> {
        let config = self.config.clone();
        let detail =
            format!("Signed in by {}, from {}", method.provider, visit.target.client.address);
        let judge_and_record = move |db: &Db<'_>| {
            let verdict = judge(&ActorContext::new(db, &config, None))?;
            if let Verdict::Admitted(user) = &verdict {
                ActorContext::new(db, &config, Some(user)).audit(
                    None,
                    ActingAs::User,
                    "sign-in",
                    detail,
                )?;
            }
            Ok(verdict)
        };
        match self.store.write(judge_and_record).await {
            Ok(Verdict::Admitted(user)) => {
                self.start_session(visit, headers, user.id, method, options).await
            }
            Ok(Verdict::NotAdmitted) | Err(platform::Error::NotAdmitted) => {
                let hint = method.advice_if_refused.unwrap_or_else(|| self.usual_advice().into());
                Err(Refusal::new(StatusCode::FORBIDDEN, "This account may not sign in here", hint))
            }
            Err(other) => Err(other.into()),
        }
    }

    fn usual_advice(&self) -> &'static str {
        if self.config.auth.admission.takes_guests() {
            "No wiki is shared with you at present. Ask an owner, or the operator."
        } else {
            "Ask the operator to admit you."
        }
    }

    async fn start_session(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        user: UserId,
        method: SignInMethod,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let secret = Secret::generate();
        let now = Time::now();
        let earlier = visit.principal.session().map(|session| EarlierSession {
            id: session.id(),
            can_be_kept: session.user().id == user && session.provider() == method.provider,
        });
        let start = SessionStart {
            user,
            method,
            user_agent: user_agent(headers).to_owned(),
            secret_hash: secret.digest(),
            earlier,
        };
        let session = self.store.write(move |db| start.store(db, now)).await?;
        tracing::info!(user = user.0, "signed in");
        let mut response = self.send_onward(visit.site(), session, options).await?;
        let cookie = self.sessions.cookie(visit.site(), user, secret, now)?;
        response.headers_mut().append(SET_COOKIE, cookie);
        Ok(response)
    }

    /// Sends someone who is signed in on the platform host to where they were going.
    pub(super) async fn send_onward(
        &self,
        platform: &Site,
        session: SessionId,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let return_to = self.resolve(platform, &options.return_to).await?;
        if return_to.site.is_platform {
            return Ok(redirect(&return_to.rest));
        }
        handoff::issue_code(self, session, return_to, options.browser.as_deref()).await
    }
}

/// What is stored when a browser signs in.
struct SessionStart {
    user: UserId,
    method: SignInMethod,
    user_agent: String,
    /// The hash of the secret in the browser's new cookie.
    secret_hash: Digest,
    earlier: Option<EarlierSession>,
}

/// The session that the browser already has, as when another tab signed in first.
struct EarlierSession {
    id: SessionId,
    /// Whether that session is the same user's, and began with the same provider.
    can_be_kept: bool,
}

impl SessionStart {
    /// Keeps or replaces the browser's earlier session. One browser has one session, so that one
    /// sign-out ends it.
    fn store(&self, db: &Db<'_>, now: Time) -> store::Result<SessionId> {
        let source = self.method.source.as_deref();
        if let Some(earlier) = &self.earlier
            && earlier.can_be_kept
        {
            let still_exists = db.add_cookie(earlier.id, None, self.secret_hash)?.is_some();
            if still_exists {
                db.set_session_source(earlier.id, source)?;
                return Ok(earlier.id);
            }
        }
        let new_session = NewSession {
            user: self.user,
            provider: &self.method.provider,
            user_agent: &self.user_agent,
        };
        let session = db.insert_session(&new_session, now)?;
        if let Some(earlier) = &self.earlier {
            db.delete_session(earlier.id)?;
        }
        db.set_session_source(session, source)?;
        db.add_cookie(session, None, self.secret_hash)?;
        Ok(session)
    }
}

/// Returns what to tell someone whom a provider has vouched for, if they are not admitted.
fn advice_for(vouched: &VerifiedIdentity) -> String {
    if let Some(why) = &vouched.refusal {
        return format!("{why}. Use another account.");
    }
    let mut sentences = Vec::new();
    if let Some(why) = &vouched.unknown_groups {
        sentences.push(why.clone());
    }
    sentences.extend_from_slice(&vouched.doubts);
    let identity = &vouched.identity;
    if identity.email.is_some() || identity.did().is_some() {
        let label = identity.label();
        sentences.push(format!("Ask the operator to admit {label}, or use another account."));
    } else if sentences.is_empty() {
        sentences.push(
            "Your provider has verified no email address for it. Verify yours there, or use \
             another account."
                .into(),
        );
    }
    sentences.join(" ")
}
