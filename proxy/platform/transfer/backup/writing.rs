//! Writes a backup.
//!
//! The database is copied first, at one moment, and says which wikis belong. Each is then copied
//! under its write lock, together with its rules, links and proposals as they are by then.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use tar::Builder;
use tempfile::NamedTempFile;

use super::contents::{DATABASE, FORMAT, FORMAT_ENTRY, Progress, all_wikis, should_have_a_folder};
use super::shared;
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;
use crate::platform::transfer::tree::{add_file, add_tree};
use crate::repository::Folder;
use crate::store::shared::{Head, Shared};
use crate::store::{BackupCopy, Wiki, copies};

type ArchiveFile = Builder<GzEncoder<BufWriter<NamedTempFile>>>;

/// What is wrong with one wiki's backup. It is no error, since it must not cost the other wikis
/// theirs.
type Fault = String;

/// Writes a backup to the new file `to`, and returns the number of wikis. `patience` is how long to
/// wait for one wiki's lock, or for a bucket or database that is away.
pub fn write(
    data_dir: &DataDir,
    to: &Path,
    patience: Duration,
    progress: Progress<'_>,
) -> Result<usize> {
    ensure!(data_dir.has_a_store(), "{} holds no data to back up", data_dir.path().display());
    ensure!(!to.exists(), "{} already exists; choose another name", to.display());
    make_private_dir(data_dir.path())?;
    let scratch = private_scratch(data_dir.path(), ".backup-")?;
    let snapshot = DataDir::new(scratch.path().into());
    let mut heads = HashMap::new();
    let keys = match data_dir.shared() {
        Some(shared) => {
            heads = shared::snapshot(&data_dir.open_store()?, shared, &snapshot)?;
            snapshot.keys()
        }
        None => {
            copies::snapshot(&data_dir.database(), &snapshot.database())?;
            data_dir.keys()
        }
    };
    let wikis = all_wikis(&snapshot)?;

    let folder = std::path::absolute(to)?.parent().map(Path::to_owned).context("name a file")?;
    let mut archive = begin_archive(&folder, scratch.path())?;
    let has_all_keys = add_tree(&mut archive, &keys, Path::new("keys"), &[])?;
    ensure!(has_all_keys, "cannot read all of {}", keys.display());

    // A wiki's sandbox may write in this folder, so the copy of the database must not be in it.
    let wiki_scratch = tempfile::tempdir_in(scratch.path())?;
    let mut database_copy = if data_dir.shared().is_none() {
        Some(BackupCopy::open(&snapshot.database(), &data_dir.database())?)
    } else {
        None
    };
    let mut faults = Vec::new();
    for (position, wiki) in (1..).zip(&wikis) {
        progress(wiki, position, wikis.len());
        let outcome = if let Some(copy) = &mut database_copy {
            add_local_wiki(&mut archive, copy, data_dir, wiki, wiki_scratch.path(), patience)
        } else if let Some(shared) = data_dir.shared()
            && let Some(head) = heads.get(&wiki.id)
        {
            add_wiki_from_bucket(&mut archive, shared, head, wiki, wiki_scratch.path(), patience)
        } else {
            Ok(None)
        };
        if let Some(fault) = outcome.with_context(|| format!("cannot back up {}", wiki.slug))? {
            faults.push(format!("{}: {fault}", wiki.slug));
        }
    }
    if let Some(copy) = database_copy {
        copy.close()?;
    }
    archive.append_path_with_name(snapshot.database(), DATABASE)?;
    finish_archive(archive, &folder, to)?;
    ensure!(
        faults.is_empty(),
        "{} was written, and is whole but for {}",
        to.display(),
        faults.join("; ")
    );
    Ok(wikis.len())
}

/// Starts an archive in `folder`. Its file is readable by its owner alone, and gets its name only
/// when it is whole.
fn begin_archive(folder: &Path, scratch: &Path) -> Result<ArchiveFile> {
    let file = NamedTempFile::new_in(folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    let mut archive = Builder::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
    fs::write(scratch.join(FORMAT_ENTRY), format!("{FORMAT}\n"))?;
    archive.append_path_with_name(scratch.join(FORMAT_ENTRY), FORMAT_ENTRY)?;
    Ok(archive)
}

/// Flushes an archive to disk, and gives it the name `to`, which is in `folder`.
fn finish_archive(archive: ArchiveFile, folder: &Path, to: &Path) -> Result<()> {
    let buffered = archive.into_inner()?.finish()?;
    let file = buffered.into_inner().map_err(io::IntoInnerError::into_error)?;
    file.as_file().sync_all()?;
    file.persist_noclobber(to)?;
    File::open(folder)?.sync_all()?;
    Ok(())
}

/// Adds a wiki whose folder is on this machine, and brings its rows in `copy` up to date.
fn add_local_wiki(
    archive: &mut Builder<impl Write + Send>,
    copy: &mut BackupCopy,
    data_dir: &DataDir,
    wiki: &Wiki,
    scratch: &Path,
    patience: Duration,
) -> Result<Option<Fault>> {
    let live = Folder::of(data_dir, &wiki.slug, wiki.id);
    let deleted = Folder::of_deleted(data_dir, &wiki.slug, wiki.id);
    let expected = if wiki.deleted_at.is_some() { &deleted } else { &live };
    let name = expected.path().strip_prefix(data_dir.path())?;

    // The lock is waited for on a thread, since a worker can take it too and never give it back.
    let (sender, receiver) = mpsc::channel();
    let places = [live.clone(), deleted.clone()];
    let lock_it = {
        let data_dir = data_dir.clone();
        let wiki = wiki.clone();
        move || sender.send(find_and_lock(&data_dir, &wiki, places)).is_ok()
    };
    std::thread::spawn(lock_it);
    let Ok(found) = receiver.recv_timeout(patience) else {
        return Ok(Some("it stayed locked, and was left out".into()));
    };
    let Some(LockedFolder { folder, _lock }) = &found else {
        return Ok(should_have_a_folder(wiki).then(|| "its folder is missing".into()));
    };
    let add = || add_folder(archive, folder, name, scratch);
    let fault = folder.sandbox().writing(scratch).run(add)?;
    // The rows come second, since the server may move drafts from the folder to them meanwhile.
    copy.catch_up(wiki.id)?;
    Ok(fault)
}

struct LockedFolder {
    folder: Folder,
    _lock: File,
}

/// Locks a wiki's folder, at one of its usual `places` or under another slug. The wiki may have
/// been deleted, restored or renamed since the database was copied.
fn find_and_lock(data_dir: &DataDir, wiki: &Wiki, places: [Folder; 2]) -> Option<LockedFolder> {
    let lock = |folder: Folder| Some(LockedFolder { _lock: folder.lock().ok()?, folder });
    if let Some(locked) = places.into_iter().find_map(lock) {
        return Some(locked);
    }
    if wiki.upstream.is_some() {
        return None;
    }
    lock(Folder::search(data_dir, wiki.id)?)
}

/// Adds a wiki that is in object storage, as it was at `head`.
fn add_wiki_from_bucket(
    archive: &mut Builder<impl Write>,
    shared: &Shared,
    head: &Head,
    wiki: &Wiki,
    scratch: &Path,
    patience: Duration,
) -> Result<Option<Fault>> {
    if wiki.upstream.is_some() && head.commit.is_none() {
        return Ok(None);
    }
    let build = || {
        let temporary = tempfile::tempdir_in(scratch)?;
        let data_dir = DataDir::new(temporary.path().into());
        let folder = shared::build_folder(shared, &data_dir, wiki, head)?;
        Ok((temporary, folder))
    };
    let (temporary, folder) = match shared::retry_through_outages(shared, patience, build)? {
        Ok(built) => built,
        Err(error) => return Ok(Some(format!("it was left out ({error:#})"))),
    };
    let data_dir = DataDir::new(temporary.path().into());
    let place = if wiki.deleted_at.is_some() {
        data_dir.deleted_wiki(&wiki.slug, wiki.id)
    } else {
        data_dir.wiki(&wiki.slug)
    };
    add_folder(archive, &folder, place.strip_prefix(temporary.path())?, scratch)
}

/// Adds a wiki's folder under `name`.
fn add_folder(
    archive: &mut Builder<impl Write>,
    folder: &Folder,
    name: &Path,
    scratch: &Path,
) -> Result<Option<Fault>> {
    let is_whole = add_tree(archive, folder.path(), name, &["tmp", "wiki.db", "wiki.db-journal"])?;
    let database = folder.path().join("wiki.db");
    if let Some(fault) = add_wiki_database(archive, &database, &name.join("wiki.db"), scratch)? {
        return Ok(Some(fault));
    }
    if !is_whole {
        return Ok(Some("some of its files cannot be read, and were left out".into()));
    }
    Ok(None)
}

/// Adds a wiki's database, if it has one. It takes a snapshot, since drafts are lent without the
/// wiki's lock.
fn add_wiki_database(
    archive: &mut Builder<impl Write>,
    database: &Path,
    name: &Path,
    scratch: &Path,
) -> Result<Option<Fault>> {
    if !database.symlink_metadata().is_ok_and(|file| file.is_file()) {
        return Ok(None);
    }
    let copy = scratch.join("wiki.db");
    let is_sound = copies::snapshot(database, &copy).is_ok();
    add_file(archive, if is_sound { &copy } else { database }, name)?;
    let _ = fs::remove_file(copy);
    if !is_sound {
        return Ok(Some("its wiki.db cannot be read, and was copied as it is".into()));
    }
    Ok(None)
}
