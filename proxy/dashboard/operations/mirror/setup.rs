//! Sets up, runs and removes a mirror.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::login::{self, Login, invalid};
use super::status::WikiMirror;
use crate::access::plans::Feature;
use crate::base::erased::spawn_blocking;
use crate::base::names::{Remote, WikiId};
use crate::base::secret::{hex, random};
use crate::dashboard::operations::{Context, DONE, Done, rights};
use crate::jobs::JobKind;
use crate::platform::{self, ActorContext, Error};
use crate::protocols::mirror::address_of;
use crate::store::{Mirror, MirrorOutcome, MirrorState, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_BRANCH_BYTES: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct SetMirror {
    slug: String,
    /// Like `https://host/owner/name.git` or `git@host:owner/name.git`.
    url: String,
    /// For HTTPS. If this is left out, the stored one is kept for the same address, and the start
    /// of `https://TOKEN@host/…` is taken for any other.
    token: Option<String>,
    /// For SSH: the server's key, or its SHA256 fingerprint. Without it, the refusal names the one
    /// that the server offers.
    host_key: Option<String>,
    /// The remote's branch. The name of the wiki's own, if left out.
    branch: Option<String>,
    /// Also take the remote's new commits, if they follow from the wiki's.
    pull: Option<bool>,
}

impl Operation<Context> for SetMirror {
    type Output = WikiMirror;

    async fn run(self, context: &Context) -> Result<WikiMirror, Refusal> {
        let slug = self.slug.clone();
        let wanted = Arc::new(self);
        let check = {
            let wanted = wanted.clone();
            move |act: &ActorContext<'_>, wiki: &Wiki| {
                wanted.check(act, wiki)?;
                let remote: Remote = wanted.url.parse()?;
                Ok((wiki.id, remote, act.db.mirror(wiki.id)?))
            }
        };
        let (wiki_id, remote, old) = context.read_wiki(slug.clone(), check).await?;
        let mirror = wanted.prepare(context, remote, old).await?;
        let save = move |act: &ActorContext<'_>, wiki: &Wiki| {
            wanted.check(act, wiki)?;
            save_mirror(act, wiki, wiki_id, &mirror)
        };
        let saved = context.change_wiki(slug, save).await?;
        context.services.jobs.wake(JobKind::Mirror);
        Ok(saved)
    }
}

impl SetMirror {
    fn check(&self, act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<()> {
        // A mirror reads and writes in its maker's name, so an operator who is no owner makes none.
        if !rights::actor_owns(act, wiki) {
            return Err(Error::Refused("only an owner of this wiki can set up its mirror".into()));
        }
        if wiki.upstream.is_some() {
            return Err(Error::Conflict("the pages of this wiki are with its upstream".into()));
        }
        let plan = act.config.plan_of(wiki);
        plan.require(Feature::GitMirror)?;
        if self.pull == Some(true) {
            plan.require(Feature::GitPush)?;
        }
        Ok(())
    }

    /// Makes the mirror that is to replace `old`. This may wait for DNS and for the remote's SSH
    /// server, so it runs outside a transaction.
    async fn prepare(
        &self,
        context: &Context,
        mut remote: Remote,
        old: Option<Mirror>,
    ) -> platform::Result<Mirror> {
        let branch = given(&self.branch);
        if !branch.is_none_or(is_a_branch_name) {
            return Err(invalid("that is not a name that git allows for a branch"));
        }
        let config = context.config();
        let address = address_of(&remote, config).await.map_err(invalid)?;

        // The old mirror's secret and host key go on to no other address.
        let old = old.filter(|old| login::is_for_same_address(old, &remote));
        let pinned_key = old.as_ref().and_then(|old| old.host_key.clone());
        let stored_login = login::reusable(config, old, &remote).await?;

        let mut host_key = None;
        let Login { credential, deploy_key } = if remote.is_ssh {
            let named_key = given(&self.host_key);
            host_key =
                Some(login::host_key(config, named_key, pinned_key, address, remote.port).await?);
            login::for_ssh(config, &mut remote, stored_login).await?
        } else {
            login::for_https(given(&self.token), &mut remote, stored_login)?
        };
        let vault = config.data_dir.vault();
        let sealed = spawn_blocking(move || vault.seal(&credential));
        let credential = sealed.await.map_err(anyhow::Error::from)??;
        Ok(Mirror {
            user: context.user().id,
            version: new_version(),
            remote,
            branch: branch.map(str::to_owned),
            pull: self.pull == Some(true),
            credential,
            deploy_key,
            host_key,
            last: about_to_run(),
            checked_at: None,
            in_step_at: None,
            is_held: false,
        })
    }
}

/// Stores `mirror`, unless the slug has passed to another wiki than it was prepared for.
fn save_mirror(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    prepared_for: WikiId,
    mirror: &Mirror,
) -> platform::Result<WikiMirror> {
    if wiki.id != prepared_for {
        return Err(Error::Conflict("that wiki has just been deleted".into()));
    }
    act.db.put_mirror(wiki.id, mirror)?;
    let direction = if mirror.pull { "to and from" } else { "to" };
    act.audit_wiki_change(
        wiki,
        "mirror.set",
        format!("Set a mirror {direction} {}", mirror.remote),
    )?;
    WikiMirror::of(act, wiki)
}

/// Returns an argument without the spaces around it. A blank one counts as absent.
fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

fn is_a_branch_name(name: &str) -> bool {
    name.len() <= MAX_BRANCH_BYTES && git2::Reference::is_valid_name(&format!("refs/heads/{name}"))
}

fn new_version() -> String {
    hex(&random::<8>())
}

fn about_to_run() -> MirrorOutcome {
    MirrorOutcome { state: MirrorState::Waiting, message: "It is about to run.".into() }
}

#[derive(Deserialize, JsonSchema)]
pub struct RunMirror {
    slug: String,
}

impl Operation<Context> for RunMirror {
    type Output = WikiMirror;

    async fn run(self, context: &Context) -> Result<WikiMirror, Refusal> {
        let reset = |act: &ActorContext<'_>, wiki: &Wiki| {
            let old = find_mirror(act, wiki)?;
            let mirror = Mirror { version: new_version(), last: about_to_run(), ..old };
            act.db.put_mirror(wiki.id, &mirror)?;
            WikiMirror::of(act, wiki)
        };
        let mirror = context.change_wiki(self.slug, reset).await?;
        context.services.jobs.wake(JobKind::Mirror);
        Ok(mirror)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveMirror {
    slug: String,
}

impl Operation<Context> for RemoveMirror {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let remove = |act: &ActorContext<'_>, wiki: &Wiki| {
            let detail = format!("Removed the mirror to {}", find_mirror(act, wiki)?.remote);
            act.db.delete_mirror(wiki.id)?;
            act.audit_wiki_change(wiki, "mirror.remove", detail)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, remove).await
    }
}

fn find_mirror(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Mirror> {
    act.db.mirror(wiki.id)?.ok_or_else(|| Error::NotFound("this wiki has no mirror".into()))
}
