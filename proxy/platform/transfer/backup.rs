//! A backup is a gzipped tar of the data folder, less what can be made again.
//!
//! The database is copied first, at one moment, and says which wikis belong. Each is then copied
//! under its write lock, together with its rules, links and proposals as they are by then.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use tar::{Archive, Builder, Entry};

use super::shared;
use super::tree::{add_file, add_tree};
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;
use crate::repository::Folder;
use crate::store::shared::{Head, Shared};
use crate::store::{BackupCopy, Db, Wiki, copies};

/// The first entry. Its text is the format's number.
const MARK: &str = "ottergate-backup";
const FORMAT: u32 = 1;
const DATABASE: &str = "ottergate.db";

/// It is told of each wiki, with its position and their count.
pub type Progress<'a> = &'a dyn Fn(&Wiki, usize, usize);

/// Deleted ones too.
pub(super) fn all_wikis(data_dir: &DataDir) -> Result<Vec<Wiki>> {
    let all = |db: &Db<'_>| Ok(db.wikis()?.into_iter().chain(db.deleted_wikis(None)?).collect());
    data_dir.open_store()?.read_blocking(all)
}

/// Returns the number of wikis. `patience` is how long to wait for one wiki's lock, or for a bucket
/// or database that is away.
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
    let then = DataDir::new(scratch.path().into());
    let (heads, keys) = match data_dir.shared() {
        Some(shared) => (shared::snapshot(&data_dir.open_store()?, shared, &then)?, then.keys()),
        None => (
            copies::snapshot(&data_dir.database(), &then.database()).map(|()| HashMap::new())?,
            data_dir.keys(),
        ),
    };
    let wikis = all_wikis(&then)?;

    // Readable by its owner alone, and under its name only when whole.
    let folder = std::path::absolute(to)?.parent().map(Path::to_owned).context("name a file")?;
    let file = tempfile::NamedTempFile::new_in(&folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    let mut archive = Builder::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
    fs::write(scratch.path().join(MARK), format!("{FORMAT}\n"))?;
    archive.append_path_with_name(scratch.path().join(MARK), MARK)?;
    ensure!(
        add_tree(&mut archive, &keys, Path::new("keys"), &[])?,
        "cannot read all of {}",
        keys.display()
    );
    // Not beside the copy of the database, since a wiki's sandbox takes it in.
    let (mut faults, for_wikis) = (Vec::new(), tempfile::tempdir_in(scratch.path())?);
    let open_copy = || BackupCopy::open(&then.database(), &data_dir.database());
    let mut copy = data_dir.shared().is_none().then(open_copy).transpose()?;
    for (position, wiki) in (1..).zip(&wikis) {
        progress(wiki, position, wikis.len());
        let fault = match (&mut copy, data_dir.shared().zip(heads.get(&wiki.id))) {
            (Some(copy), _) => {
                add_wiki(&mut archive, copy, data_dir, wiki, for_wikis.path(), patience)
                    .map(|fault| fault.map(String::from))
            }
            (None, Some((shared, head))) => {
                add_stored_wiki(&mut archive, (shared, head), wiki, for_wikis.path(), patience)
            }
            (None, None) => Ok(None),
        };
        let fault = fault.with_context(|| format!("cannot back up {}", wiki.slug))?;
        faults.extend(fault.map(|fault| format!("{}: {fault}", wiki.slug)));
    }
    copy.map(BackupCopy::close).transpose()?;
    archive.append_path_with_name(then.database(), DATABASE)?;
    let file =
        archive.into_inner()?.finish()?.into_inner().map_err(io::IntoInnerError::into_error)?;
    file.as_file().sync_all()?;
    file.persist_noclobber(to)?;
    File::open(folder)?.sync_all()?;
    ensure!(
        faults.is_empty(),
        "{} was written, and is whole but for {}",
        to.display(),
        faults.join("; ")
    );
    Ok(wikis.len())
}

/// Returns what is wrong with the wiki, which must not cost the others their backup.
fn add_wiki(
    archive: &mut Builder<impl Write + Send>,
    copy: &mut BackupCopy,
    data_dir: &DataDir,
    wiki: &Wiki,
    scratch: &Path,
    patience: Duration,
) -> Result<Option<&'static str>> {
    let places = [
        Folder::of(data_dir, &wiki.slug, wiki.id),
        Folder::of_deleted(data_dir, &wiki.slug, wiki.id),
    ];
    let name =
        places[usize::from(wiki.deleted_at.is_some())].path().strip_prefix(data_dir.path())?;
    // It may have been deleted, restored or renamed since the database was copied.
    let (sender, locked) = mpsc::channel();
    let (data_dir, id, has_pages) = (data_dir.clone(), wiki.id, wiki.upstream.is_none());
    let elsewhere =
        std::iter::once_with(move || has_pages.then(|| Folder::search(&data_dir, id))?).flatten();
    let mut candidates = places.clone().into_iter().chain(elsewhere);
    // A worker can take the lock too, and never give it back.
    std::thread::spawn(move || {
        sender.send(candidates.find_map(|one| Some((one.lock().ok()?, one)))).is_ok()
    });
    let Ok(found) = locked.recv_timeout(patience) else {
        return Ok(Some("it stayed locked, and was left out"));
    };
    let Some((_lock, folder)) = &found else {
        return Ok((wiki.upstream.is_none() && wiki.deleted_at.is_none())
            .then_some("its folder is missing"));
    };
    copy.catch_up(wiki.id)?;
    folder.sandbox().writing(scratch).run(|| add_folder(archive, folder, name, scratch))
}

/// The same, for one in object storage.
fn add_stored_wiki(
    archive: &mut Builder<impl Write>,
    (shared, head): (&Shared, &Head),
    wiki: &Wiki,
    scratch: &Path,
    patience: Duration,
) -> Result<Option<String>> {
    if wiki.upstream.is_some() && head.commit.is_none() {
        return Ok(None);
    }
    let build = || {
        let own = tempfile::tempdir_in(scratch)?;
        shared::build(shared, &DataDir::new(own.path().into()), wiki, head).map(|made| (own, made))
    };
    let (own, folder) = match shared::outlasting_outages(shared, patience, build)? {
        Ok(built) => built,
        Err(error) => return Ok(Some(format!("it was left out ({error:#})"))),
    };
    let place = DataDir::new(own.path().into());
    let name = if wiki.deleted_at.is_some() {
        place.deleted_wiki(&wiki.slug, wiki.id)
    } else {
        place.wiki(&wiki.slug)
    };
    Ok(add_folder(archive, &folder, name.strip_prefix(own.path())?, scratch)?.map(String::from))
}

fn add_folder(
    archive: &mut Builder<impl Write>,
    folder: &Folder,
    name: &Path,
    scratch: &Path,
) -> Result<Option<&'static str>> {
    let is_whole = add_tree(archive, folder.path(), name, &["tmp", "wiki.db", "wiki.db-journal"])?;
    let fault = (!is_whole).then_some("some of its files cannot be read, and were left out");
    // Drafts are written without the lock.
    let (database, copy) = (folder.path().join("wiki.db"), scratch.join("wiki.db"));
    if !database.symlink_metadata().is_ok_and(|file| file.is_file()) {
        return Ok(fault);
    }
    let is_sound = copies::snapshot(&database, &copy).is_ok();
    add_file(archive, if is_sound { &copy } else { &database }, &name.join("wiki.db"))?;
    let _ = fs::remove_file(copy);
    Ok((!is_sound).then_some("its wiki.db cannot be read, and was copied as it is").or(fault))
}

/// What becomes of the sessions, tokens and links that a backup has.
#[derive(Clone, Copy, PartialEq)]
pub enum Credentials {
    /// Some may have been revoked since the backup was taken.
    Hold,
    /// Nothing has happened since, as in a planned move.
    Keep,
}

pub struct Restored {
    pub wikis: usize,
    pub held_credentials: usize,
    /// What did not come along.
    pub missing: Vec<String>,
}

/// Only where there is no data.
pub fn restore(
    data_dir: &DataDir,
    from: &Path,
    credentials: Credentials,
    patience: Duration,
    progress: Progress<'_>,
) -> Result<Restored> {
    let file = File::open(from).with_context(|| format!("cannot read {}", from.display()))?;
    let _claim = data_dir.claim_for_server()?;
    let gateways = data_dir
        .shared()
        .map(|shared| data_dir.open_store().map(|store| (store, shared)))
        .transpose()?;
    gateways.as_ref().map(|(store, _)| store.read_blocking(shared::require_empty)).transpose()?;
    // SQLite would replay another database's log into the one that is restored.
    for name in [DATABASE, "keys", "wikis", "deleted", "ottergate.db-wal", "ottergate.db-shm"] {
        ensure!(
            gateways.is_some() || !data_dir.path().join(name).exists(),
            "{} already holds data ({name}); move it away, or set another data_dir",
            data_dir.path().display()
        );
    }
    let scratch = private_scratch(data_dir.path(), ".restore-")?;
    for name in ["wikis", "deleted"] {
        make_private_dir(&scratch.path().join(name))?;
    }
    unpack(file, scratch.path()).with_context(|| format!("cannot restore {}", from.display()))?;
    let unpacked = DataDir::new(scratch.path().into());
    let wikis = unpacked.open_store()?.read_blocking(|db| db.wikis())?;
    let held_credentials = match credentials {
        Credentials::Hold => {
            unpacked.open_store()?.write_blocking(|db| db.hold_all_credentials())?
        }
        Credentials::Keep => 0,
    };

    if let Some((store, shared)) = gateways {
        let missing = shared::take_in((&store, shared), &unpacked, patience, progress)?;
        return Ok(Restored { wikis: wikis.len(), held_credentials, missing });
    }
    let missing = (wikis.iter())
        .filter(|wiki| wiki.upstream.is_none() && !unpacked.wiki(&wiki.slug).exists())
        .map(|wiki| format!("The backup has no pages of {}.", wiki.slug))
        .collect();
    // An index that is left would be of some other wiki with the same id.
    let _ = fs::remove_dir_all(data_dir.path().join("index"));
    rustix::fs::sync();
    // The database comes last, so that a restore that was cut short cannot be served.
    for name in ["keys", "wikis", "deleted", DATABASE] {
        if scratch.path().join(name).exists() {
            fs::rename(scratch.path().join(name), data_dir.path().join(name))?;
        }
    }
    File::open(data_dir.path())?.sync_all()?;
    Ok(Restored { wikis: wikis.len(), held_credentials, missing })
}

fn unpack(file: File, to: &Path) -> Result<()> {
    let mut archive = Archive::new(GzDecoder::new(BufReader::new(file)));
    let mut entries = archive.entries()?;
    let mut format = String::new();
    match entries.next() {
        Some(Ok(first)) if *first.path_bytes() == *MARK.as_bytes() => {
            first.take(20).read_to_string(&mut format)?
        }
        _ => bail!("it is not a backup of Ottergate's"),
    };
    ensure!(format.trim().parse() == Ok(FORMAT), "it is from a newer Ottergate; upgrade this one");
    let mut unpack_rest = || entries.try_for_each(|entry| unpack_entry(entry?, to));
    // gzip's checksum comes after the last entry.
    let unpacked =
        unpack_rest().and_then(|()| io::copy(&mut archive.into_inner(), &mut io::sink()));
    unpacked.context("it is damaged or cut short, or the disk is full")?;
    ensure!(to.join(DATABASE).exists(), "it has no database");
    Ok(())
}

fn unpack_entry(mut entry: Entry<'_, impl Read>, to: &Path) -> io::Result<()> {
    if entry.unpack_in(to)? && entry.header().entry_type().is_dir() {
        // One that was read-only could not take its files.
        let inside: PathBuf =
            entry.path()?.components().filter(|part| *part != Component::RootDir).collect();
        fs::set_permissions(to.join(inside), PermissionsExt::from_mode(0o700))?;
    }
    Ok(())
}
