//! Passes what recovery has set aside through `accept`, under the rights of the one who was
//! writing. Whatever is refused goes to `rescued/`.

use std::collections::BTreeSet;

use super::change_set::{ChangeSet, Credit};
use super::file_edit::FileEdit;
use super::{WikiWriter, Writers};
use crate::access::Flags;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::guard::permit::authorize_recovery;
use crate::repository::{self, Author, Folder, Transaction, Unjudged, WriterRights};
use crate::store::Db;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, MAX_ATTACHMENT_BYTES, PreparedPermit, Result, ServedRepository};

const MESSAGE: &str = "Recover the text of the damaged commits";

/// Finishes the writes that were cut short. Only a crash leaves one, so this runs when the server
/// starts.
pub async fn recover_interrupted_writes(writers: &Writers) -> anyhow::Result<()> {
    let config = writers.config.get();
    let slugs = writers.store.read(|db| db.slugs()).await?;
    let find = move || -> Vec<Folder> {
        let folders = slugs.iter().map(|(id, slug)| Folder::of(&config.data_dir, slug, *id));
        folders
            .filter(|folder| Unjudged::is_there(folder) || was_damaged_by_a_write(folder))
            .collect()
    };
    for folder in spawn_blocking(find).await? {
        if let Err(error) = recover_write(writers, &folder).await {
            let folder = folder.path().display();
            tracing::error!(%error, %folder, "an interrupted write waits in unjudged/");
        }
    }
    Ok(())
}

fn was_damaged_by_a_write(folder: &Folder) -> bool {
    let inspect = || anyhow::Ok(repository::seems_damaged(&folder.repo()));
    Transaction::is_open(&folder.repo()) && folder.sandbox().run(inspect).unwrap_or(false)
}

async fn recover_write(writers: &Writers, folder: &Folder) -> Result<()> {
    writers.readers.runner().recover(folder).await?;
    let Some(unjudged) = in_sandbox(folder, |folder| Ok(Unjudged::read(folder))).await? else {
        return Ok(());
    };
    let mut taken = Vec::new();
    if let Some(permit) = permit_of_writer(writers, folder.wiki_id(), unjudged.rights).await? {
        let take = move |wiki: &WikiWriter<'_>| take_what_passes(wiki, &unjudged);
        taken = writers.write(&permit, Flags::WRITE, Consumer::Script, take).await?;
    }
    in_sandbox(folder, move |folder| Unjudged::rescue(folder, &taken)).await
}

/// Returns a permit with the rights of whoever was writing, if they still have any. The files are
/// in the wiki's own folder, so the permit is paired with the whole wiki even if it may not read it
/// all. Nothing that is read with it is shown.
async fn permit_of_writer(
    writers: &Writers,
    wiki: WikiId,
    rights: WriterRights,
) -> Result<Option<PreparedPermit>> {
    let read = move |db: &Db<'_>| {
        let user = if let WriterRights::User(id) = rights { db.user(id)? } else { None };
        anyhow::Ok((db.wiki_with_id(wiki)?, user))
    };
    let (Some(wiki), user) = writers.store.read(read).await? else { return Ok(None) };
    if user.is_none() && rights != WriterRights::Unknown {
        return Ok(None);
    }
    let Some(wiki) = writers.settler.wiki_now(&wiki).await? else { return Ok(None) };
    let whole_wiki = ServedRepository::whole(wiki.clone(), &writers.config.get().data_dir);
    Ok(authorize_recovery(wiki, user).map(|permit| PreparedPermit::new(permit, whole_wiki)))
}

async fn in_sandbox<T: Send + 'static>(
    folder: &Folder,
    job: impl FnOnce(&Folder) -> anyhow::Result<T> + Send + 'static,
) -> Result<T> {
    let folder = folder.clone();
    Ok(spawn_blocking(move || folder.sandbox().run(|| job(&folder))).await??)
}

/// Commits the files that `accept` takes, and returns their paths.
fn take_what_passes(wiki: &WikiWriter<'_>, unjudged: &Unjudged) -> Result<Vec<String>> {
    let differences = unjudged.differences();
    let mut paths = Vec::new();
    for path in differences.removed.iter().chain(&differences.written) {
        let alone = stage(wiki, unjudged, &[path]).and_then(|changes| wiki.rehearse(changes));
        match alone {
            Ok(_) => paths.push(path),
            Err(error) if error.is_a_refusal() => {}
            Err(error) => return Err(error),
        }
    }
    // If a protected file stays, a new file could be its copy, which only the removal would have
    // shown.
    let passed: BTreeSet<&String> = paths.iter().copied().collect();
    let stays_hidden = |path: &String| {
        !passed.contains(path) && wiki.policy.rules_covering(path).any(|rule| rule.limits_reading())
    };
    if differences.removed.iter().any(stays_hidden) {
        return Ok(Vec::new());
    }
    let commit = stage(wiki, unjudged, &paths).and_then(|mut changes| {
        changes.credit = Some(Credit { author: Author::gateway(), trailer: None });
        wiki.commit(changes, None, MESSAGE)
    });
    match commit {
        Ok(_) => Ok(paths.into_iter().cloned().collect()),
        Err(error) if error.is_a_refusal() => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

/// Stages what the interrupted write did to `paths`.
fn stage<'a>(
    wiki: &'a WikiReader<'a>,
    unjudged: &Unjudged,
    paths: &[&String],
) -> Result<ChangeSet<'a>> {
    let mut changes = ChangeSet::new(wiki);
    changes.intent.lists_its_moves = false;
    for path in paths {
        let old = wiki.objects.entry(unjudged.base()?, path)?.filter(|entry| !entry.is_folder());
        let mut new = None;
        if unjudged.has_written(path) {
            let Some(content) = Unjudged::content(wiki.folder, path, MAX_ATTACHMENT_BYTES) else {
                return Err(Error::Invalid("It is no plain file.".into()));
            };
            new = Some(changes.hold(content)?);
        }
        let edit = FileEdit { from: path, to: path, old: old.map(|entry| entry.id), new };
        if let Some(obstacle) = changes.apply(&edit)? {
            return Err(Error::Invalid(obstacle.why.into()));
        }
    }
    Ok(changes)
}
