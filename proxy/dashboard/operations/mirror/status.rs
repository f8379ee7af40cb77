//! What owners are shown of a mirror and of its last run.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::names::HostKey;
use crate::dashboard::operations::Context;
use crate::platform::{self, ActorContext};
use crate::store::{Mirror, MirrorState, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct GetMirror {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct WikiMirror {
    /// Null if the wiki has none.
    pub mirror: Option<MirrorDetails>,
}

#[derive(Serialize, JsonSchema)]
pub struct MirrorDetails {
    pub url: String,
    pub branch: Option<String>,
    pub pull: bool,
    /// For SSH: the public key to add to the remote, with write access.
    pub deploy_key: Option<String>,
    /// For SSH: the fingerprint of the server's key that is pinned.
    pub host_key: Option<String>,
    pub state: MirrorState,
    /// What the last run did, or what stopped it.
    pub message: String,
    pub checked_at: Option<Time>,
    pub in_step_at: Option<Time>,
}

impl Operation<Context> for GetMirror {
    type Output = WikiMirror;

    async fn run(self, context: &Context) -> Result<WikiMirror, Refusal> {
        context.read_wiki(self.slug, WikiMirror::of).await
    }
}

impl WikiMirror {
    pub(super) fn of(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Self> {
        Ok(Self { mirror: act.db.mirror(wiki.id)?.map(MirrorDetails::of) })
    }
}

impl MirrorDetails {
    fn of(mirror: Mirror) -> Self {
        Self {
            url: mirror.remote.to_string(),
            branch: mirror.branch,
            pull: mirror.pull,
            deploy_key: mirror.deploy_key,
            host_key: mirror.host_key.as_ref().map(HostKey::fingerprint),
            state: mirror.last.state,
            message: mirror.last.message,
            checked_at: mirror.checked_at,
            in_step_at: mirror.in_step_at,
        }
    }

    /// Returns what a `field` of the mirror's form is filled in with.
    pub fn form_value(&self, field: &str) -> &str {
        match field {
            "url" => &self.url,
            "branch" => self.branch.as_deref().unwrap_or_default(),
            "pull" if self.pull => "true",
            _ => "",
        }
    }
}
