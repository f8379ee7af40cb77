//! The write lock of one repository, with what a write needs while it holds that.

use std::sync::Arc;

use git2::Oid;
use tokio::sync::broadcast;

use crate::access::Seals;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::repository::{self, BranchMove, Change, Folder, Git, Objects, WriteGuard};
use crate::store::Wiki;
use crate::wiki::Result;
use crate::wiki::journal::Journal;
use crate::wiki::outside_sandbox::OutsideSandbox;
use crate::wiki::replicas::WriteLease;

pub struct WriteContext {
    pub git: Git,
    pub guard: WriteGuard,
    /// The writer's permit, under the rules as they were once the lock was held.
    pub permit: Permit,
    pub config: Arc<Config>,
    pub journal: Arc<Journal>,
    pub own_writes: broadcast::Sender<GatewayWrite>,
    pub outside: OutsideSandbox,
    /// This is set if the repository is a replica.
    pub lease: Option<WriteLease>,
}

/// A write that the gateway made itself, and that Otterwiki's plugins have therefore not seen.
#[derive(Clone)]
pub struct GatewayWrite {
    pub wiki: Arc<Wiki>,
    /// The wiki's commit before the write.
    pub from: Option<Oid>,
}

impl WriteContext {
    pub fn folder(&self) -> &Folder {
        self.guard.folder()
    }

    /// Returns the last paragraph for a commit's message, if a program acts for its author.
    pub fn trailer(&self) -> Option<String> {
        self.permit.via().map(|program| format!("Via: {program}"))
    }

    /// Whether the plan limits what this repository holds. An excerpt has no quota of its own.
    pub fn has_a_quota(&self) -> bool {
        !self.folder().is_an_excerpt() && self.config.plan_of(self.permit.wiki()).limits_content()
    }

    pub fn seals_on<'a>(&self, files: impl IntoIterator<Item = &'a str>) -> Result<Seals> {
        self.outside.seals_on(&self.permit, files)
    }

    /// Moves the branch and the working tree from `head` to `tip`, which differ by `changes`.
    pub fn advance(
        &self,
        objects: &Objects,
        head: Option<Oid>,
        tip: Oid,
        changes: &[Change],
    ) -> Result<()> {
        let update = BranchMove { from: head, to: tip, changes };
        repository::advance(&self.git, objects, &self.guard, &update)?;
        if !self.folder().is_an_excerpt() {
            let write = GatewayWrite { wiki: self.permit.wiki().clone(), from: head };
            // Sending fails only if no plugin listens.
            let _ = self.own_writes.send(write);
        }
        Ok(())
    }

    /// Tidies up after a write that was cut short.
    pub fn recover(&self) -> anyhow::Result<()> {
        repository::recover(&self.git, &self.guard)
    }
}
