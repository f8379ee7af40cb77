//! A wiki's git mirror. Its secret goes in, and never comes out.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done, owns};
use crate::access::plans::Feature;
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::names::{HostKey, Invalid, Remote};
use crate::base::secret::{Secret, hex, random};
use crate::jobs::JobKind;
use crate::platform::{self, ActorContext, Error};
use crate::protocols::mirror::{address_of, ssh};
use crate::store::{Credential, Mirror, MirrorState, Outcome, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct GetMirror {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Found {
    /// Null if the wiki has none.
    pub mirror: Option<Shown>,
}

#[derive(Serialize, JsonSchema)]
pub struct Shown {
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

impl Shown {
    /// What the form's field of this name holds for it.
    pub fn typed(&self, field: &str) -> &str {
        match field {
            "url" => &self.url,
            "branch" => self.branch.as_deref().unwrap_or_default(),
            "pull" if self.pull => "true",
            _ => "",
        }
    }
}

fn show(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Found> {
    let shown = |mirror: Mirror| Shown {
        url: mirror.remote.to_string(),
        branch: mirror.branch,
        pull: mirror.pull,
        deploy_key: mirror.deploy_key,
        host_key: mirror.host_key.as_ref().map(HostKey::fingerprint),
        state: mirror.last.state,
        message: mirror.last.message,
        checked_at: mirror.checked_at,
        in_step_at: mirror.in_step_at,
    };
    Ok(Found { mirror: act.db.mirror(wiki.id)?.map(shown) })
}

impl Operation<Context> for GetMirror {
    type Output = Found;

    async fn run(self, context: &Context) -> Result<Found, Refusal> {
        context.look_at(self.slug, show).await
    }
}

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

fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

fn invalid(why: impl ToString) -> Error {
    Invalid(why.to_string()).into()
}

/// The version and the outcome of a mirror that has yet to run.
fn afresh() -> (String, Outcome) {
    let last = Outcome { state: MirrorState::Waiting, message: "It is about to run.".into() };
    (hex(&random::<8>()), last)
}

impl SetMirror {
    /// A mirror reads and writes in its maker's name, so an operator who is no owner makes none.
    fn check(&self, act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<()> {
        if !act.actor.is_some_and(|user| owns(wiki, user)) {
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

    /// `old` is the present mirror. Its secret goes on to no other address.
    async fn prepare(
        &self,
        context: &Context,
        mut remote: Remote,
        old: Option<Mirror>,
    ) -> platform::Result<Mirror> {
        let is_branch = |name: &str| {
            name.len() <= 200 && git2::Reference::is_valid_name(&format!("refs/heads/{name}"))
        };
        if !given(&self.branch).is_none_or(is_branch) {
            return Err(invalid("that is not a name that git allows for a branch"));
        }
        let (config, scratch) = (context.config(), context.config().data_dir.run());
        let address = address_of(&remote, config).await.map_err(invalid)?;
        // A user's name that could be a token is stored with the secret, and not in the address.
        let unnamed = Remote { user: None, ..remote.clone() };
        let old = old.filter(|old| old.remote == remote || old.remote == unnamed);
        let (is_as_shown, vault) =
            (old.as_ref().is_some_and(|old| old.remote == remote), config.data_dir.vault());
        let (mut host_key, pinned) = (None, old.as_ref().and_then(|old| old.host_key.clone()));
        let open =
            move || old.and_then(|old| Some((vault.open(&old.credential).ok()?, old.deploy_key)));
        let kept: Option<(Credential, _)> =
            spawn_blocking(open).await.map_err(anyhow::Error::from)?;
        let kept = kept.filter(|(old, _)| is_as_shown || old.user == remote.user);
        let (credential, deploy_key) = if remote.is_ssh {
            let named = given(&self.host_key);
            host_key = Some(match (named, pinned) {
                (_, Some(key)) if named.is_none_or(|named| named == key.fingerprint()) => key,
                (Some(line), _) if !line.starts_with("SHA256:") => line.parse()?,
                _ => choose(
                    named,
                    ssh::scan(address, remote.port, &scratch).await.map_err(invalid)?,
                )?,
            });
            match kept {
                Some(kept) => kept,
                None => {
                    let key =
                        ssh::generate_key("ottergate-mirror", &scratch).await.map_err(invalid)?;
                    (Credential::for_remote(&mut remote, key.0), Some(key.1))
                }
            }
        } else {
            let is_token = |text: &&str| {
                text.len() <= 4096 && text.bytes().all(|byte| byte.is_ascii_graphic())
            };
            let in_address = remote.user.clone();
            match (given(&self.token), kept) {
                (None, Some((old, _))) => {
                    remote.user.clone_from(&old.user);
                    (Credential::for_remote(&mut remote, old.secret), None)
                }
                (token, kept) => {
                    if let Some((old, _)) = kept.filter(|_| in_address.is_none()) {
                        remote.user = old.user.filter(|name| !old.secret.matches(name));
                    }
                    let token = token.or(in_address.as_deref()).filter(is_token);
                    let token = token.ok_or_else(|| {
                        invalid("an HTTPS remote needs a token, in ASCII with no spaces")
                    })?;
                    (Credential::for_remote(&mut remote, Secret::new(token)), None)
                }
            }
        };
        let vault = config.data_dir.vault();
        let credential = spawn_blocking(move || vault.seal(&credential))
            .await
            .map_err(anyhow::Error::from)??;
        let (version, last) = afresh();
        Ok(Mirror {
            user: context.user().id,
            version,
            remote,
            branch: given(&self.branch).map(str::to_owned),
            pull: self.pull == Some(true),
            credential,
            deploy_key,
            host_key,
            last,
            checked_at: None,
            in_step_at: None,
            is_held: false,
        })
    }
}

/// A key is pinned only once a person has named it.
fn choose(named: Option<&str>, offered: Vec<HostKey>) -> platform::Result<HostKey> {
    let best = offered.first().map(|key| format!("{} ({})", key.fingerprint(), key.kind()));
    offered.into_iter().find(|key| Some(&*key.fingerprint()) == named).ok_or_else(|| {
        invalid(format!(
            "the server offers the host key {}. If that is the one that it publishes, give it as \
             the host key",
            best.unwrap_or_default()
        ))
    })
}

impl Operation<Context> for SetMirror {
    type Output = Found;

    async fn run(self, context: &Context) -> Result<Found, Refusal> {
        let asked = std::sync::Arc::new(self);
        let (first, second) = (asked.clone(), asked.clone());
        let look = move |act: &ActorContext<'_>, wiki: &Wiki| {
            first.check(act, wiki)?;
            Ok((wiki.id, first.url.parse::<Remote>()?, act.db.mirror(wiki.id)?))
        };
        let (id, remote, old) = context.look_at(asked.slug.clone(), look).await?;
        let mirror = asked.prepare(context, remote, old).await?;
        let save = move |act: &ActorContext<'_>, wiki: &Wiki| {
            second.check(act, wiki)?;
            if wiki.id != id {
                return Err(Error::Conflict("that wiki has just been deleted".into()));
            }
            act.db.put_mirror(id, &mirror)?;
            let way = if mirror.pull { "to and from" } else { "to" };
            act.record(wiki, "mirror.set", format!("Set a mirror {way} {}", mirror.remote))?;
            show(act, wiki)
        };
        let found = context.change(asked.slug.clone(), save).await?;
        context.services.jobs.wake(JobKind::Mirror);
        Ok(found)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RunMirror {
    slug: String,
}

fn existing(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Mirror> {
    act.db.mirror(wiki.id)?.ok_or_else(|| Error::NotFound("this wiki has no mirror".into()))
}

impl Operation<Context> for RunMirror {
    type Output = Found;

    async fn run(self, context: &Context) -> Result<Found, Refusal> {
        let reset = |act: &ActorContext<'_>, wiki: &Wiki| {
            let (version, last) = afresh();
            act.db.put_mirror(wiki.id, &Mirror { version, last, ..existing(act, wiki)? })?;
            show(act, wiki)
        };
        let found = context.change(self.slug, reset).await?;
        context.services.jobs.wake(JobKind::Mirror);
        Ok(found)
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
            let detail = format!("Removed the mirror to {}", existing(act, wiki)?.remote);
            act.db.delete_mirror(wiki.id)?;
            act.record(wiki, "mirror.remove", detail)?;
            Ok(DONE)
        };
        context.change(self.slug, remove).await
    }
}
