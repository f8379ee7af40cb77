//! Writes one wiki as a data folder that plain Otterwiki runs.

use std::fs::{self, File};
use std::io::{BufWriter, IntoInnerError};
use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::pbkdf2;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::pages;
use super::tree::add_tree;
use crate::access::Visibility;
use crate::base::disk;
use crate::base::secret::{Secret, hex, random};
use crate::config::data_dir::DataDir;
use crate::repository::{Folder, Git, Transaction, put_in_order, refuse_ways_out};
use crate::store::copies::OtterwikiDatabase;
use crate::store::{self, Db, OtterwikiDrafts, Store, StoredDraft, User, Wiki, copies};

/// The start of the `settings.cfg` in a download, which finds the data wherever it is unpacked.
const RELATIVE_PATHS: &str = "import os

here = os.path.dirname(os.path.abspath(__file__))
REPOSITORY = f'{here}/repository'
SQLALCHEMY_DATABASE_URI = f'sqlite:///{here}/db.sqlite'
";

const RULES_WARNING: &str = "Warning: plain Otterwiki will not keep this wiki's rules. Whoever \
    reads it there reads its protected pages and its whole history, so only approved users may.";

/// The file in a download that tells its owner how to sign in.
const PASSWORD_FILE: &str = "admin-password.txt";

/// This must be the number in `copies::EXPORTS_HASH_METHOD`. The password is random, so it needs no
/// costly hash.
const HASH_ROUNDS: NonZeroU32 = NonZeroU32::new(10_000).unwrap();

pub struct Exported {
    /// The password of the owner's account in the export. It is kept nowhere.
    pub password: Secret,
    pub notes: Vec<String>,
}

/// Writes the data folder at `to`, which is an absolute path. The folder appears whole or not at
/// all.
pub fn write(
    store: &Store,
    data_dir: &DataDir,
    wiki: &Wiki,
    owner: &User,
    to: &Path,
) -> Result<Exported> {
    ensure!(is_absent_or_empty(to), "{} is in the way; name a new or empty folder", to.display());
    let staging = Folder::staging_beside(to)?;
    let place = to.to_str().context("the path is not UTF-8")?;
    let mut notes = copy_wiki(data_dir, wiki, staging.path())?;
    let database = staging.path().join("db.sqlite");
    let password = add_admin(&database, owner)?;
    // The drafts are read after `wiki.db` was copied, so a move between the two loses none.
    if let Some(drafts) = store.read_blocking(|db| drafts_to_export(db, wiki))? {
        OtterwikiDrafts::open_or_make(&database)?.replace_all(&drafts)?;
    }
    if wiki.policy.has_restrictions() {
        notes.push(RULES_WARNING.into());
    }
    let lines = [
        setting("REPOSITORY", &format!("{place}/repository")),
        setting("SQLALCHEMY_DATABASE_URI", &format!("sqlite:///{place}/db.sqlite")),
        settings(wiki),
    ];
    fs::write(staging.path().join("settings.cfg"), lines.concat())?;
    fs::rename(staging.path(), to)?;
    let _ = staging.keep();
    Ok(Exported { password, notes })
}

/// Returns a wiki's drafts, each under the address that its author has now. Returns `None` if they
/// have yet to be moved out of `wiki.db`, whose copy then has them.
fn drafts_to_export(db: &Db<'_>, wiki: &Wiki) -> store::Result<Option<Vec<StoredDraft>>> {
    if db.has_draft_placeholder(wiki.id)? {
        return Ok(None);
    }
    let mut drafts = Vec::new();
    for mut stored in db.drafts_in(wiki.id)? {
        if let Some(id) = stored.author.user {
            let Some(user) = db.user(id)? else { continue };
            stored.author.address = user.address();
        }
        drafts.push(stored);
    }
    Ok(Some(drafts))
}

fn is_absent_or_empty(folder: &Path) -> bool {
    match fs::read_dir(folder) {
        Ok(mut entries) => entries.next().is_none(),
        Err(_) => !folder.exists(),
    }
}

/// Returns the data folder as a gzipped tar, which runs wherever it is unpacked. It has no drafts,
/// since those are their authors' own.
pub fn archive(data_dir: &DataDir, wiki: &Wiki, owner: &User) -> Result<File> {
    disk::require_room(&data_dir.run(), Folder::of(data_dir, &wiki.slug, wiki.id).size())?;
    let staging = Folder::staging_beside(&data_dir.run().join("download"))?;
    copy_wiki(data_dir, wiki, staging.path())?;
    let database = staging.path().join("db.sqlite");
    if database.exists() {
        keep_only_preferences(&database)?;
    }
    let password = add_admin(&database, owner)?;
    let how_to_sign_in = format!(
        "Sign in to Otterwiki with these, then delete this file.\n\nEmail: {}\nPassword: {}\n",
        owner.address(),
        password.expose()
    );
    fs::write(staging.path().join(PASSWORD_FILE), how_to_sign_in)?;
    fs::write(staging.path().join("settings.cfg"), RELATIVE_PATHS.to_owned() + &settings(wiki))?;
    let file = tempfile::tempfile_in(data_dir.run())?;
    let mut archive = tar::Builder::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
    let is_whole = add_tree(&mut archive, staging.path(), Path::new(wiki.slug.as_str()), &[])?;
    ensure!(is_whole, "a file could not be read");
    let buffered_file = archive.into_inner()?.finish()?;
    // The inner error is the one that tells of a full disk.
    Ok(buffered_file.into_inner().map_err(IntoInnerError::into_error)?)
}

fn keep_only_preferences(database: &Path) -> Result<()> {
    let preferences = OtterwikiDatabase::open(database)?.preferences()?;
    fs::remove_file(database)?;
    copies::write_preferences(database, &preferences)?;
    Ok(())
}

/// Copies a wiki's repository and database, under its write lock. Returns a line for each thing
/// that was not taken as it was.
fn copy_wiki(data_dir: &DataDir, wiki: &Wiki, to: &Path) -> Result<Vec<String>> {
    ensure!(wiki.upstream.is_none(), "the pages of {} are with its upstream, not here", wiki.slug);
    let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
    let _lock = folder.lock()?;
    folder.sandbox().writing(to).run(|| {
        refuse_ways_out(&folder.repo())?;
        if Transaction::is_open(&folder.repo()) {
            put_in_order(&Git::find()?, &folder)?;
        }
        if folder.path().join("wiki.db").symlink_metadata().is_ok_and(|file| file.is_file()) {
            copies::snapshot(&folder.path().join("wiki.db"), &to.join("db.sqlite"))?;
        }
        pages::copy(&Git::find()?, &folder.repo(), &to.join("repository"), None)
    })
}

/// Makes the owner's account, and returns its password. Without one, plain Otterwiki would make an
/// admin of whoever registered first.
fn add_admin(database: &Path, owner: &User) -> Result<Secret> {
    let password = Secret::generate();
    let salt = hex(&random::<8>());
    let mut hash = [0; 32];
    let secret = password.expose().as_bytes();
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, HASH_ROUNDS, salt.as_bytes(), secret, &mut hash);
    // This is the form that Werkzeug stores.
    let stored = format!("{}${salt}${}", copies::EXPORTS_HASH_METHOD, hex(&hash));
    copies::write_admin(database, &owner.name().to_string(), &owner.address(), &stored)?;
    Ok(password)
}

/// Returns one line of `settings.cfg`. Python reads a JSON string as the same text.
fn setting(name: &str, text: &str) -> String {
    format!("{name} = {}\n", serde_json::Value::from(text))
}

/// Returns the lines of `settings.cfg` that do not depend on where the folder is.
fn settings(wiki: &Wiki) -> String {
    let is_public = wiki.visibility() == Visibility::Public && !wiki.policy.has_restrictions();
    let lines = [
        setting("SECRET_KEY", Secret::generate().expose()),
        setting("SITE_NAME", wiki.name.as_str()),
        setting("READ_ACCESS", if is_public { "ANONYMOUS" } else { "APPROVED" }),
        setting("WRITE_ACCESS", "APPROVED"),
        setting("ATTACHMENT_ACCESS", "APPROVED"),
    ];
    lines.concat() + "AUTO_APPROVAL = False\nEMAIL_NEEDS_CONFIRMATION = False\n"
}
