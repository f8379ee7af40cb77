//! Writes one wiki as a data folder that plain Otterwiki runs.

use std::fs::{self, File};
use std::io::BufWriter;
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
use crate::store::{User, Wiki, copies};

const PLACES: &str = "import os

here = os.path.dirname(os.path.abspath(__file__))
REPOSITORY = f'{here}/repository'
SQLALCHEMY_DATABASE_URI = f'sqlite:///{here}/db.sqlite'
";

const KEEPS_NO_RULES: &str = "Warning: plain Otterwiki will not keep this wiki's rules. Whoever reads it there reads its protected pages and its whole history, so only approved users may.";

/// The file in a download that tells its owner how to sign in.
const PASSWORD_FILE: &str = "admin-password.txt";

/// As in `copies::EXPORTS_HASH_METHOD`. The password is random, so it needs no costly hash.
const HASH_ROUNDS: NonZeroU32 = NonZeroU32::new(10_000).unwrap();

pub struct Exported {
    /// The password of the owner's account there. It is kept nowhere.
    pub password: Secret,
    pub notes: Vec<String>,
}

/// `to` is absolute. It appears whole or not at all.
pub fn write(data_dir: &DataDir, wiki: &Wiki, owner: &User, to: &Path) -> Result<Exported> {
    let is_free = fs::read_dir(to).map_or(!to.exists(), |mut files| files.next().is_none());
    ensure!(is_free, "{} is in the way; name a new or empty folder", to.display());
    let (staging, place) =
        (Folder::staging_beside(to)?, to.to_str().context("the path is not UTF-8")?);
    let mut notes = copy(data_dir, wiki, staging.path())?;
    if let Some(shared) = data_dir.shared() {
        crate::repository::replica::write_drafts(
            shared,
            wiki.id,
            &staging.path().join("db.sqlite"),
        )?;
    }
    let password = add_admin(&staging.path().join("db.sqlite"), owner)?;
    notes.extend(wiki.policy.holds_back().then(|| KEEPS_NO_RULES.into()));
    let places = [
        ("REPOSITORY", format!("{place}/repository")),
        ("SQLALCHEMY_DATABASE_URI", format!("sqlite:///{place}/db.sqlite")),
    ];
    fs::write(staging.path().join("settings.cfg"), places.map(setting).concat() + &settings(wiki))?;
    fs::rename(staging.path(), to)?;
    let _ = staging.keep();
    Ok(Exported { password, notes })
}

/// The same folder as a gzipped tar, which runs wherever it is unpacked. It has no drafts, since
/// those are their authors' own.
pub fn archive(data_dir: &DataDir, wiki: &Wiki, owner: &User) -> Result<File> {
    disk::require_room(&data_dir.run(), Folder::of(data_dir, &wiki.slug, wiki.id).size())?;
    let staging = Folder::staging_beside(&data_dir.run().join("download"))?;
    copy(data_dir, wiki, staging.path())?;
    let database = staging.path().join("db.sqlite");
    if database.exists() {
        let preferences = OtterwikiDatabase::open(&database)?.preferences()?;
        fs::remove_file(&database)?;
        copies::write_preferences(&database, &preferences)?;
    }
    let password = add_admin(&database, owner)?;
    let how_to_sign_in = format!(
        "Sign in to Otterwiki with these, then delete this file.\n\nEmail: {}\nPassword: {}\n",
        owner.address(),
        password.expose()
    );
    fs::write(staging.path().join(PASSWORD_FILE), how_to_sign_in)?;
    fs::write(staging.path().join("settings.cfg"), PLACES.to_owned() + &settings(wiki))?;
    let file = tempfile::tempfile_in(data_dir.run())?;
    let mut archive = tar::Builder::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
    ensure!(
        add_tree(&mut archive, staging.path(), Path::new(wiki.slug.as_str()), &[])?,
        "a file could not be read"
    );
    Ok(archive.into_inner()?.finish()?.into_inner()?)
}

fn copy(data_dir: &DataDir, wiki: &Wiki, to: &Path) -> Result<Vec<String>> {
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

/// Python reads a JSON string as the same text.
fn setting((name, text): (&str, String)) -> String {
    format!("{name} = {}\n", serde_json::Value::from(text))
}

fn settings(wiki: &Wiki) -> String {
    let is_public = wiki.visibility() == Visibility::Public && !wiki.policy.holds_back();
    let texts = [
        ("SECRET_KEY", Secret::generate().expose().into()),
        ("SITE_NAME", wiki.name.to_string()),
        ("READ_ACCESS", if is_public { "ANONYMOUS" } else { "APPROVED" }.into()),
        ("WRITE_ACCESS", "APPROVED".into()),
        ("ATTACHMENT_ACCESS", "APPROVED".into()),
    ];
    texts.map(setting).concat() + "AUTO_APPROVAL = False\nEMAIL_NEEDS_CONFIRMATION = False\n"
}
