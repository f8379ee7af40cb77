//! Writes one wiki as a data folder that plain Otterwiki runs.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::pages;
use crate::access::Visibility;
use crate::base::secret::Secret;
use crate::config::data_dir::DataDir;
use crate::repository::{Folder, Git, Transaction, put_in_order, refuse_ways_out};
use crate::store::{User, Wiki, copies};

/// `to` is absolute. It appears whole or not at all.
pub fn write(data_dir: &DataDir, wiki: &Wiki, owner: &User, to: &Path) -> Result<Vec<String>> {
    let is_free = fs::read_dir(to).map_or(!to.exists(), |mut files| files.next().is_none());
    ensure!(is_free, "{} is in the way; name a new or empty folder", to.display());
    ensure!(wiki.upstream.is_none(), "the pages of {} are with its upstream, not here", wiki.slug);
    let (folder, staging) =
        (Folder::of(data_dir, &wiki.slug, wiki.id), Folder::staging_beside(to)?);
    let _lock = folder.lock()?;
    let notes = folder.sandbox().writing(staging.path()).run(|| {
        refuse_ways_out(&folder.repo())?;
        if Transaction::is_open(&folder.repo()) {
            put_in_order(&Git::find()?, &folder)?;
        }
        if folder.path().join("wiki.db").symlink_metadata().is_ok_and(|file| file.is_file()) {
            copies::snapshot(&folder.path().join("wiki.db"), &staging.path().join("db.sqlite"))?;
        }
        pages::copy(&Git::find()?, &folder.repo(), &staging.path().join("repository"))
    })?;
    let place = to.to_str().context("the path is not UTF-8")?;
    let is_public = wiki.visibility() == Visibility::Public;
    let texts = [
        ("REPOSITORY", format!("{place}/repository")),
        ("SQLALCHEMY_DATABASE_URI", format!("sqlite:///{place}/db.sqlite")),
        ("SECRET_KEY", Secret::generate().expose().into()),
        ("SITE_NAME", wiki.name.to_string()),
        ("ADMIN_USER_EMAIL", owner.address()),
        ("READ_ACCESS", if is_public { "ANONYMOUS" } else { "APPROVED" }.into()),
        ("WRITE_ACCESS", "APPROVED".into()),
        ("ATTACHMENT_ACCESS", "APPROVED".into()),
    ];
    // Python reads a JSON string as the same text.
    let lines = texts.map(|(name, text)| format!("{name} = {}\n", serde_json::Value::from(text)));
    let settings = lines.concat() + "AUTO_APPROVAL = False\nEMAIL_NEEDS_CONFIRMATION = False\n";
    fs::write(staging.path().join("settings.cfg"), settings)?;
    fs::rename(staging.path(), to)?;
    let _ = staging.keep();
    Ok(notes)
}
