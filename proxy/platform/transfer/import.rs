//! Makes a wiki from a plain Otterwiki's data folder, or from a git repository. The source is only
//! read.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::settings::Settings;
use super::upload::Unpacked;
use super::{pages, placement};
use crate::access::plans::{Content, Plan};
use crate::access::{Grant, Level, Levels, Subject};
use crate::base::names::{DisplayName, Slug};
use crate::config::Config;
use crate::platform::{self, ActorContext, grants, wikis};
use crate::repository::replica::Contents;
use crate::repository::sandbox::Sandbox;
use crate::repository::{Folder, Git, Objects, size_of};
use crate::store::copies::{self, OtterwikiDatabase};
use crate::store::{User, Wiki, WikiSettings};

/// Their grants are made in one transaction, which holds up every other.
const MOST_UPLOADED_USERS: usize = 1000;

/// A wiki that is ready to be added.
pub struct Import {
    staging: TempDir,
    /// Among several gateways.
    uploaded: Option<Contents>,
    name: Option<DisplayName>,
    levels: Levels,
    invitations: Vec<(Subject, Grant)>,
    content: Content,
    largest_attachment: u64,
    /// What was taken, and what was dropped.
    pub report: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// The operator's.
    Folder(&'a Path),
    /// A user's.
    Upload(&'a Unpacked),
}

impl Import {
    /// The slow part, for outside a transaction.
    pub fn prepare(config: &Config, slug: &Slug, source: Source<'_>) -> Result<Self> {
        let (source, original, most_bytes) = match source {
            Source::Folder(folder) => {
                let folder = folder
                    .canonicalize()
                    .with_context(|| format!("cannot read {}", folder.display()))?;
                (folder.clone(), repository_in(&folder)?, None)
            }
            Source::Upload(Unpacked { folder, repository, most_bytes }) => {
                (folder.canonicalize()?, repository.canonicalize()?, Some(*most_bytes))
            }
        };
        let staging = Folder::staging_beside(&config.data_dir.wiki(slug))?;
        let (git, repo) = (Git::find()?, staging.path().join("repo"));
        // The operator's repository may keep its objects anywhere.
        let readable = if most_bytes.is_some() { &source } else { Path::new("/") };
        let sandbox = Sandbox::default().reading(readable).writing(staging.path());
        let mut report = sandbox.run(|| pages::copy(&git, &original, &repo, most_bytes))?;
        report.push(
            "Dropped: git's hooks, settings and remotes, and any other branch or tag.".into(),
        );

        let file = source.join("settings.cfg");
        let read = || {
            Settings::read(&file, config.otterwiki.python.as_deref())
                .context("cannot read settings.cfg")
        };
        let mut settings = file.is_file().then(read).transpose()?.unwrap_or_default();
        // Even to read it, SQLite may write beside it. So it is given a copy.
        let (scratch, database) =
            (Folder::staging_beside(staging.path())?, source.join("db.sqlite"));
        fs::write(scratch.path().join("db.sqlite"), "")?;
        for name in ["db.sqlite", "db.sqlite-journal", "db.sqlite-wal"] {
            if source.join(name).exists() {
                let mut copy = fs::File::create(scratch.path().join(name))?;
                std::io::copy(&mut fs::File::open(source.join(name))?, &mut copy)?;
            }
        }
        let unreadable = || format!("cannot read {}", database.display());
        let theirs =
            OtterwikiDatabase::open(&scratch.path().join("db.sqlite")).with_context(unreadable)?;
        settings.values.extend(theirs.preferences().with_context(unreadable)?);

        // The database overrides the file, and behind a proxy the levels and users mean nothing.
        let is_sure = database.exists()
            && settings.is_plainly("SQLALCHEMY_DATABASE_URI", |uri| uri.ends_with("/db.sqlite"))
            && settings.is_plainly("AUTH_METHOD", |method| matches!(method, "" | "SIMPLE"));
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
        let is_affordable = most_bytes.is_none() || invitations.len() <= MOST_UPLOADED_USERS;
        anyhow::ensure!(
            is_affordable,
            "it has over {MOST_UPLOADED_USERS} users, so only the operator can import it"
        );
        let (mut preferences, others) = settings.for_owners();
        let taken = preferences.len();
        report.extend(placement::settle(&git, &repo, &mut preferences)?);
        let drafts = match most_bytes {
            // A draft is its author's, and an upload could put one in anyone's name.
            Some(_) => copies::write_preferences(&staging.path().join("wiki.db"), &preferences)
                .map(|()| 0)?,
            None => theirs.reduce_to(&staging.path().join("wiki.db"), &preferences)?,
        };
        let suspended = invitations.iter().filter(|(_, grant)| !grant.approved).count();
        let why = match is_sure {
            true => "they were not approved or not confirmed",
            false => "another AUTH_METHOD or database may have been in use",
        };
        let is_an_otterwiki = file.exists() || database.exists();
        if is_an_otterwiki {
            report.push(format!(
                "Took {taken} preferences, {drafts} drafts and {} users, without their passwords.",
                invitations.len()
            ));
        }
        if suspended > 0 {
            report.push(format!("{suspended} of the users are suspended, since {why}."));
        }
        settings_left(&settings, &source, &mut report);
        if !others.is_empty() {
            report.push(format!("Dropped these settings: {}.", others.join(", ")));
        }
        if is_an_otterwiki && !settings.unknown_levels().is_empty() {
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
        if says_open && !is_sure && most_bytes.is_none() {
            report.push(
                "Kept private: its READ_ACCESS may not have been in force. Use --visibility."
                    .into(),
            );
        }
        let read = if says_open && is_sure { Level::Anonymous } else { Level::Approved };
        let name = preferences.get("SITE_NAME").and_then(|name| DisplayName::clean(name));
        let (content, largest_attachment) = measure(&repo)?;
        let uploaded =
            config.data_dir.shared().map(|shared| Contents::upload(&git, shared, staging.path()));
        Ok(Self {
            uploaded: uploaded.transpose()?,
            content,
            largest_attachment,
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

    pub fn check_plan(&self, plan: &Plan) -> platform::Result<()> {
        Ok(plan.check_content(Content::default(), self.content, self.largest_attachment)?)
    }

    pub fn finish(
        self,
        act: &ActorContext<'_>,
        slug: &Slug,
        owner: &User,
        settings: &WikiSettings,
    ) -> platform::Result<Wiki> {
        let wiki = wikis::register(act, slug, owner, settings)?;
        for (subject, grant) in &self.invitations {
            if grants::resolve(act.db, subject)? != Subject::User(owner.id) {
                grants::put(act, &wiki, subject, *grant)?;
            }
        }
        act.record(&wiki, "wiki.import", format!("Imported {} pages", self.content.pages))?;
        let wiki = wikis::find(act.db, slug)?;
        match self.uploaded {
            Some(contents) => contents.record(act.db, wiki.id)?,
            None => Folder::of(&act.config.data_dir, slug, wiki.id).adopt(self.staging)?,
        }
        Ok(wiki)
    }
}

/// Names what was not read, and what only the operator can set here.
fn settings_left(settings: &Settings, source: &Path, report: &mut Vec<String>) {
    let unread: Vec<&str> = settings
        .unread
        .iter()
        .filter(|name| !settings.values.contains_key(*name))
        .map(String::as_str)
        .collect();
    if !unread.is_empty() {
        report.push(format!(
            "Dropped, since settings.cfg gives no plain value for them: {}.",
            unread.join(", ")
        ));
    }
    let has = |name: &str| settings.values.get(name).is_some_and(|value| !value.is_empty());
    if has("RENDERER_HTML_ALLOWLIST") {
        report.push(
            "For RENDERER_HTML_ALLOWLIST, the operator can set otterwiki.html_allowlist.".into(),
        );
    }
    if has("HTML_EXTRA_HEAD") || has("HTML_EXTRA_BODY") || source.join("custom").is_dir() {
        report.push(
            "For its own styles and scripts, the operator can set otterwiki.custom_dir.".into(),
        );
    }
    if source.join("plugins").is_dir() {
        report.push("For its plugins, the operator can set otterwiki.plugins.".into());
    }
}

/// What it holds, and the size of its largest attachment.
fn measure(repo: &Path) -> Result<(Content, u64)> {
    let (objects, mut largest) = (Objects::open(repo)?, 0);
    let mut content = Content { disk_bytes: size_of(repo), ..Content::default() };
    for file in objects.changes(None, objects.head()?)? {
        let size = file.new.map_or(Ok(0), |entry| objects.size(entry.id))?;
        if file.path.ends_with(".md") {
            content.pages += 1;
        } else {
            (content.attachments_bytes, largest) =
                (content.attachments_bytes + size, largest.max(size));
        }
    }
    Ok((content, largest))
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
