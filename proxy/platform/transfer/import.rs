//! Makes a wiki from a plain Otterwiki's data folder, or from a git repository. The source is only
//! read.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::pages;
use super::settings::Settings;
use crate::access::{Grant, Level, Levels, Subject};
use crate::base::names::{DisplayName, Slug};
use crate::config;
use crate::config::data_dir::DataDir;
use crate::platform::{self, ActorContext, grants, wikis};
use crate::repository::{Folder, Git};
use crate::store::copies::OtterwikiDatabase;
use crate::store::{User, WikiSettings};

/// A wiki that is ready to be added.
pub struct Import {
    staging: TempDir,
    name: Option<DisplayName>,
    levels: Levels,
    invitations: Vec<(Subject, Grant)>,
    /// What was taken, and what was dropped.
    pub report: Vec<String>,
}

impl Import {
    /// The slow part, for outside a transaction.
    pub fn prepare(data_dir: &DataDir, slug: &Slug, source: &Path) -> Result<Self> {
        let source =
            source.canonicalize().with_context(|| format!("cannot read {}", source.display()))?;
        let staging = Folder::staging_beside(&data_dir.wiki(slug))?;
        let mut report =
            pages::copy(&Git::find()?, &repository_in(&source)?, &staging.path().join("repo"))?;
        report.push(
            "Dropped: git's hooks, settings and remotes, and any other branch or tag.".into(),
        );

        let file = source.join("settings.cfg");
        let text = if file.exists() { config::read_text(&file)? } else { String::new() };
        let mut settings = Settings::parse(&text);
        // Even to read it, SQLite may write beside it. So it is given a copy.
        let (scratch, database) =
            (Folder::staging_beside(staging.path())?, source.join("db.sqlite"));
        fs::write(scratch.path().join("db.sqlite"), "")?;
        for name in ["db.sqlite", "db.sqlite-journal", "db.sqlite-wal"] {
            if source.join(name).exists() {
                fs::write(scratch.path().join(name), fs::read(source.join(name))?)?;
            }
        }
        let unreadable = || format!("cannot read {}", database.display());
        let theirs =
            OtterwikiDatabase::open(&scratch.path().join("db.sqlite")).with_context(unreadable)?;
        settings.0.extend(theirs.preferences().with_context(unreadable)?);

        // The database overrides the file, and behind a proxy the levels and users mean nothing.
        let is_plainly = |name: &str, usual: fn(&str) -> bool| {
            settings.0.get(name).map_or(!text.contains(name), |value| usual(value))
        };
        let is_sure = database.exists()
            && is_plainly("SQLALCHEMY_DATABASE_URI", |uri| uri.ends_with("/db.sqlite"))
            && is_plainly("AUTH_METHOD", |method| matches!(method, "" | "SIMPLE"));
        let mut invitations = Vec::new();
        for account in theirs.accounts()? {
            match (account.email.parse(), settings.grant_of(&account)) {
                (Ok(email), Some(grant)) => {
                    let grant = Grant { approved: grant.approved && is_sure, ..grant };
                    invitations.push((Subject::Email(email), grant));
                }
                (Ok(_), None) => {
                    report.push(format!("Dropped {:?}, who had no access.", account.email))
                }
                (Err(_), _) => {
                    report.push(format!("Dropped {:?}, which is no address.", account.email))
                }
            }
        }
        let (preferences, others) = settings.for_owners();
        let drafts = theirs.reduce_to(&staging.path().join("wiki.db"), &preferences)?;
        let suspended = invitations.iter().filter(|(_, grant)| !grant.approved).count();
        let why = match is_sure || suspended == 0 {
            true => "they were not approved or not confirmed",
            false => "another AUTH_METHOD or database may have been in use",
        };
        report.push(format!(
            "Took {} preferences, {drafts} drafts and {} users, without their passwords. {suspended} \
             of the users are suspended, since {why}.",
            preferences.len(),
            invitations.len(),
        ));
        if !others.is_empty() {
            report.push(format!("Dropped these settings: {}.", others.join(", ")));
        }
        if !settings.unknown_levels().is_empty() {
            report.push(format!(
                "Not found, and taken as APPROVED: {}.",
                settings.unknown_levels().join(", ")
            ));
        }
        if settings.level("WRITE_ACCESS") == "ANONYMOUS" {
            report.push("Nobody writes here without signing in and being given the right.".into());
        }
        // REGISTERED meant those with an account in that one wiki. Here it would mean the platform.
        let says_open = settings.level("READ_ACCESS") == "ANONYMOUS";
        if says_open && !is_sure {
            report.push(
                "Kept private: its READ_ACCESS may not have been in force. Use --visibility."
                    .into(),
            );
        }
        let read = if says_open && is_sure { Level::Anonymous } else { Level::Approved };
        let name = preferences.get("SITE_NAME").and_then(|name| DisplayName::clean(name));
        Ok(Self {
            staging,
            name,
            levels: Levels { read, ..Levels::default() },
            invitations,
            report,
        })
    }

    pub fn settings(&self, slug: &Slug) -> Result<WikiSettings> {
        let name = self.name.clone().map_or_else(|| slug.as_str().parse(), Ok)?;
        Ok(WikiSettings { name, upstream: None, levels: self.levels })
    }

    pub fn finish(
        self,
        act: &ActorContext<'_>,
        slug: &Slug,
        owner: &User,
        settings: &WikiSettings,
    ) -> platform::Result<()> {
        let wiki = wikis::register(act, slug, owner, settings)?;
        for (subject, grant) in &self.invitations {
            if grants::resolve(act.db, subject)? != Subject::User(owner.id) {
                grants::put(act, &wiki, subject, *grant)?;
            }
        }
        Ok(Folder::of(&act.config.data_dir, slug, wiki.id).adopt(self.staging)?)
    }
}

fn repository_in(source: &Path) -> Result<PathBuf> {
    let is_bare = source.join("HEAD").is_file() && source.join("objects").is_dir();
    if source.join("repository/.git").exists() {
        Ok(source.join("repository"))
    } else if is_bare || source.join(".git").exists() {
        Ok(source.into())
    } else {
        bail!(
            "{} is neither a git repository nor Otterwiki's data folder, which has repository/ in it",
            source.display()
        )
    }
}
