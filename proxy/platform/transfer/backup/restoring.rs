//! Restores a backup into an empty data folder, or into the empty database of several gateways.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::GzDecoder;
use tar::{Archive, Entry};

use super::contents::{DATABASE, FORMAT, FORMAT_ENTRY, Progress};
use super::shared;
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;
use crate::store::Wiki;

/// What becomes of the sessions, tokens and links that a backup has.
#[derive(Clone, Copy, PartialEq)]
pub enum Credentials {
    /// They are held until someone confirms them, since some may have been revoked after the backup
    /// was taken.
    Hold,
    /// They go on working, since nothing has happened after the backup, as in a planned move.
    Keep,
}

pub struct Restored {
    pub wikis: usize,
    pub held_credentials: usize,
    /// Where the wikis are, in words.
    pub place: String,
    /// A sentence for each thing that the backup lacks. Writing the backup has already failed for
    /// these, so the restore has lost nothing more.
    pub never_backed_up: Vec<String>,
    /// A sentence for each thing that did not come along, and that the restore must fail for.
    pub left_behind: Vec<String>,
}

/// Restores the backup in the file `from`. It refuses to replace any data.
pub fn restore(
    data_dir: &DataDir,
    from: &Path,
    credentials: Credentials,
    patience: Duration,
    progress: Progress<'_>,
) -> Result<Restored> {
    let file = File::open(from).with_context(|| format!("cannot read {}", from.display()))?;
    let _claim = data_dir.claim_for_server()?;
    let gateways = match data_dir.shared() {
        Some(shared) => {
            let store = data_dir.open_store()?;
            store.read_blocking(shared::require_empty)?;
            Some((store, shared))
        }
        None => {
            require_no_data(data_dir)?;
            None
        }
    };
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

    let mut never_backed_up = Vec::new();
    let mut left_behind = Vec::new();
    let place = match gateways {
        Some((store, shared)) => {
            left_behind = shared::restore(&store, shared, &unpacked, patience, progress)?;
            "the database and the object storage".into()
        }
        None => {
            never_backed_up = missing_pages(&unpacked, &wikis);
            move_into_place(scratch.path(), data_dir)?;
            data_dir.path().display().to_string()
        }
    };
    Ok(Restored { wikis: wikis.len(), held_credentials, place, never_backed_up, left_behind })
}

fn require_no_data(data_dir: &DataDir) -> Result<()> {
    // The log counts too, since SQLite would replay it into the database that is restored.
    for name in [DATABASE, "keys", "wikis", "deleted", "ottergate.db-wal", "ottergate.db-shm"] {
        ensure!(
            !data_dir.path().join(name).exists(),
            "{} already holds data ({name}); move it away, or set another data_dir",
            data_dir.path().display()
        );
    }
    Ok(())
}

fn missing_pages(unpacked: &DataDir, wikis: &[Wiki]) -> Vec<String> {
    wikis
        .iter()
        .filter(|wiki| wiki.upstream.is_none() && !unpacked.wiki(&wiki.slug).exists())
        .map(|wiki| format!("The backup has no pages of {}.", wiki.slug))
        .collect()
}

fn move_into_place(unpacked: &Path, data_dir: &DataDir) -> Result<()> {
    // An index that is left would be of some other wiki with the same id.
    let _ = fs::remove_dir_all(data_dir.path().join("index"));
    rustix::fs::sync();
    // The database comes last, so that a restore that was cut short cannot be served.
    for name in ["keys", "wikis", "deleted", DATABASE] {
        if unpacked.join(name).exists() {
            fs::rename(unpacked.join(name), data_dir.path().join(name))?;
        }
    }
    File::open(data_dir.path())?.sync_all()?;
    Ok(())
}

fn unpack(file: File, to: &Path) -> Result<()> {
    const DAMAGED: &str = "it is damaged or cut short, or the disk is full";
    let mut archive = Archive::new(GzDecoder::new(BufReader::new(file)));
    let mut entries = archive.entries()?;
    let mut format = String::new();
    match entries.next() {
        Some(Ok(first)) if *first.path_bytes() == *FORMAT_ENTRY.as_bytes() => {
            first.take(20).read_to_string(&mut format)?
        }
        _ => bail!("it is not a backup of Ottergate's"),
    };
    ensure!(format.trim().parse() == Ok(FORMAT), "it is from a newer Ottergate; upgrade this one");
    for entry in entries {
        unpack_entry(entry.context(DAMAGED)?, to).context(DAMAGED)?;
    }
    // The rest is read too, since gzip's checksum comes after the last entry.
    io::copy(&mut archive.into_inner(), &mut io::sink()).context(DAMAGED)?;
    ensure!(to.join(DATABASE).exists(), "it has no database");
    Ok(())
}

fn unpack_entry(mut entry: Entry<'_, impl Read>, to: &Path) -> io::Result<()> {
    let is_unpacked = entry.unpack_in(to)?;
    if is_unpacked && entry.header().entry_type().is_dir() {
        // A folder that was read-only could not take its files.
        let inside: PathBuf =
            entry.path()?.components().filter(|part| *part != Component::RootDir).collect();
        fs::set_permissions(to.join(inside), PermissionsExt::from_mode(0o700))?;
    }
    Ok(())
}
