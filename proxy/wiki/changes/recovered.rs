//! Passes what recovery has set aside through `accept`, under the rights of the one who was
//! writing. Whatever is refused goes to `rescued/`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::applying::Wish;
use super::change_set::{ChangeSet, Credit};
use crate::access::Flags;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::authorize_recovery;
use crate::operations::{Consumer, JobContext};
use crate::repository::{self, Author, Folder, Transaction, Unjudged, WriterRights};
use crate::store::Wiki;
use crate::wiki::{Error, MAX_ATTACHMENT_BYTES, Pages, Result};

const MESSAGE: &str = "Recover the text of the damaged commits";

impl Pages {
    /// Only a crash leaves such a write, so a start looks for them. A replica has none.
    pub async fn recover_interrupted_writes(self: &Arc<Self>) -> anyhow::Result<()> {
        let data_dir = self.config().data_dir.clone();
        if data_dir.shared().is_some() {
            return Ok(());
        }
        let slugs = self.store.read(|db| db.slugs()).await?;
        let is_damaged = |folder: &Folder| {
            let look = || anyhow::Ok(repository::seems_damaged(&folder.repo()));
            Transaction::is_open(&folder.repo()) && folder.sandbox().run(look).unwrap_or(false)
        };
        let find = move || -> Vec<Folder> {
            let folders = slugs.iter().map(|(id, slug)| Folder::of(&data_dir, slug, *id));
            folders.filter(|folder| Unjudged::is_there(folder) || is_damaged(folder)).collect()
        };
        for folder in spawn_blocking(find).await? {
            if let Err(error) = self.recover_write(&folder).await {
                tracing::error!(%error, folder = %folder.path().display(), "an interrupted write waits in unjudged/");
            }
        }
        Ok(())
    }

    async fn recover_write(&self, folder: &Folder) -> Result<()> {
        self.recover(folder).await?;
        let Some(unjudged) = in_sandbox(folder, |folder| Ok(Unjudged::read(folder))).await? else {
            return Ok(());
        };
        let (id, rights) = (folder.id(), unjudged.rights);
        let read = move |db: &crate::store::Db<'_>| -> anyhow::Result<(Option<Wiki>, _)> {
            let user = if let WriterRights::User(id) = rights { db.user(id)? } else { None };
            Ok((db.wiki_with_id(id)?, user))
        };
        let (wiki, user) = self.store.read(read).await?;
        let is_known_or_nameless = user.is_some() || rights == WriterRights::Unknown;
        let wiki = match wiki.filter(|_| is_known_or_nameless) {
            Some(wiki) => self.wiki_now(&wiki).await?,
            None => None,
        };
        let permit = wiki.and_then(|wiki| authorize_recovery(wiki, user));
        let taken = match permit {
            Some(permit) => {
                let take = move |wiki: &JobContext<'_>| take_what_passes(wiki, &unjudged);
                self.run(&permit, Flags::WRITE, Consumer::Script, take).await?
            }
            None => Vec::new(),
        };
        in_sandbox(folder, move |folder| Unjudged::rescue(folder, &taken)).await
    }
}

async fn in_sandbox<T: Send + 'static>(
    folder: &Folder,
    job: impl FnOnce(&Folder) -> anyhow::Result<T> + Send + 'static,
) -> Result<T> {
    let folder = folder.clone();
    let run = spawn_blocking(move || folder.sandbox().run(|| job(&folder)));
    Ok(run.await.map_err(anyhow::Error::from)??)
}

fn is_a_refusal(error: &Error) -> bool {
    matches!(error, Error::Refused(_) | Error::Invalid(_) | Error::TooLarge(_))
}

/// Commits the files that `accept` takes, and returns their paths.
fn take_what_passes(wiki: &JobContext<'_>, unjudged: &Unjudged) -> Result<Vec<String>> {
    let differences = unjudged.differences();
    let mut paths = Vec::new();
    for path in differences.removed.iter().chain(&differences.written) {
        let alone = stage(wiki, unjudged, &[path]).and_then(ChangeSet::rehearse);
        match alone {
            Ok(_) => paths.push(path),
            Err(error) if is_a_refusal(&error) => {}
            Err(error) => return Err(error),
        }
    }
    // If a protected file stays, a new file could be its copy, which only the removal would have
    // shown.
    let passed: BTreeSet<&String> = paths.iter().copied().collect();
    let stays_hidden = |path: &String| {
        !passed.contains(path) && wiki.policy.rules_over(path).any(|rule| rule.hides())
    };
    if differences.removed.iter().any(stays_hidden) {
        return Ok(Vec::new());
    }
    let commit = stage(wiki, unjudged, &paths).and_then(|mut changes| {
        changes.credit = Some(Credit { author: Author::gateway(), trailer: None });
        changes.commit(None, MESSAGE)
    });
    match commit {
        Ok(_) => Ok(paths.into_iter().cloned().collect()),
        Err(error) if is_a_refusal(&error) => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

fn stage<'a>(
    wiki: &'a JobContext<'a>,
    unjudged: &Unjudged,
    paths: &[&String],
) -> Result<ChangeSet<'a>> {
    let mut changes = ChangeSet::new(wiki);
    changes.intent.lists_its_moves = false;
    for path in paths {
        let old = wiki.objects.entry(unjudged.base()?, path)?.filter(|entry| !entry.is_folder());
        let new = match unjudged.has_written(path) {
            true => {
                let content = Unjudged::content(wiki.folder, path, MAX_ATTACHMENT_BYTES);
                let content =
                    content.ok_or_else(|| Error::Invalid("It is no plain file.".into()))?;
                Some(changes.hold(content)?)
            }
            false => None,
        };
        let wish = Wish { from: path, to: path, old: old.map(|entry| entry.id), new };
        if let Some(obstacle) = changes.apply(&wish)? {
            return Err(Error::Invalid(obstacle.why.into()));
        }
    }
    Ok(changes)
}
