//! Makes and stores a one-time link of any kind.

use std::time::Duration;

use crate::base::names::{Email, UserId, WikiId};
use crate::base::secret::Secret;
use crate::platform::{ActorContext, Result};
use crate::store::{Code, LinkKind, SignInLink};

/// The path of the page that every one-time link opens.
pub const PATH: &str = "/auth/invite";

pub struct NewLink<'a> {
    pub kind: LinkKind,
    pub email: &'a Email,
    pub return_to: &'a str,
    pub lifetime: Duration,
    pub wiki: Option<WikiId>,
    pub maker: Option<UserId>,
    /// The code that can be typed in place of opening the link.
    pub code: Option<Code>,
}

impl<'a> NewLink<'a> {
    pub fn new(kind: LinkKind, email: &'a Email, return_to: &'a str, lifetime: Duration) -> Self {
        Self { kind, email, return_to, lifetime, wiki: None, maker: None, code: None }
    }
}

/// Stores a link, and returns its address.
pub fn issue(act: &ActorContext<'_>, new: NewLink<'_>) -> Result<Secret> {
    let secret = Secret::generate();
    let link = SignInLink {
        secret: secret.digest(),
        kind: new.kind,
        email: new.email.clone(),
        return_to: new.return_to.into(),
        expires_at: act.now + new.lifetime,
        wiki: new.wiki,
        maker: new.maker,
        ended: None,
    };
    act.db.insert_link(&link, new.code.as_ref())?;
    Ok(Secret::new(format!("{}{PATH}?code={}", act.config.public_url, secret.expose())))
}
