//! Makes a wiki from a plain Otterwiki's data folder, or from a git repository. The source is only
//! read.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::settings::Settings;
use super::upload::Unpacked;
use super::{pages, placement};
use crate::access::plans::{Content, Plan};
use crate::access::{Grant, Level, Levels, Subject};
use crate::base::names::{DisplayName, Slug};
use crate::config::Config;
use crate::platform::drafts::names_a_foreign_account;
use crate::platform::{self, ActorContext, grants, subjects, wikis};
use crate::repository::sandbox::Sandbox;
use crate::repository::{Folder, Git, Objects, StagedWiki, WikiFolders, size_of};
use crate::store::copies::{self, Account, OtterwikiDatabase};
use crate::store::{StoredDraft, User, Wiki, WikiSettings};

/// An upload's users are limited because their grants are made in one transaction, which holds up
/// every other.
const MAX_UPLOADED_USERS: usize = 1000;

/// A wiki that is ready to be added.
pub struct Import {
    staged: StagedWiki,
    name: Option<DisplayName>,
    levels: Levels,
    invitations: Vec<Invitation>,
    drafts: Vec<StoredDraft>,
    size: Size,
    /// Sentences that say what was taken, and what was dropped.
    pub report: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A folder that the operator has named.
    Folder(&'a Path),
    /// An archive that a user has sent, and that is not trusted.
    Upload(&'a Unpacked),
}

/// The grant that one of the source's users is to get.
struct Invitation {
    subject: Subject,
    grant: Grant,
}

impl Import {
    /// Copies and converts the source. This is the slow part, so call it outside a transaction.
    pub fn prepare(config: &Config, slug: &Slug, source: Source<'_>) -> Result<Self> {
        let original = Original::locate(source)?;
        let staging = Folder::staging_beside(&config.data_dir.wiki(slug))?;
        let git = Git::find()?;
        let repo = staging.path().join("repo");
        let mut report = original.copy_pages(&git, staging.path(), &repo)?;

        let mut settings = original.read_settings_file(config)?;
        let scratch = Folder::staging_beside(staging.path())?;
        let database = original.open_a_copy_of_the_database(scratch.path())?;
        settings
            .values
            .extend(database.preferences().with_context(|| original.unreadable_database())?);

        let is_access_known = original.is_access_known(&settings);
        let invitations = invite(database.accounts()?, &settings, is_access_known, &mut report);
        ensure!(
            !original.is_an_upload() || invitations.len() <= MAX_UPLOADED_USERS,
            "it has over {MAX_UPLOADED_USERS} users, so only the operator can import it"
        );

        let mut preferences = settings.preferences();
        let preferences_taken = preferences.len();
        report.extend(placement::arrange(&git, &repo, &mut preferences)?);
        copies::write_preferences(&staging.path().join("wiki.db"), &preferences)?;
        // A draft is its author's, and an upload could put one in anyone's name.
        let drafts = if original.is_an_upload() { Vec::new() } else { database.drafts()? };
        let drafts = drop_foreign_accounts_drafts(drafts, &mut report);
        let drafts_taken = drafts.len();

        let is_an_otterwiki = original.settings_file().exists() || original.database().exists();
        if is_an_otterwiki {
            report.push(format!(
                "Took {preferences_taken} preferences, {drafts_taken} drafts and {} users, without \
                 their passwords.",
                invitations.len()
            ));
        }
        report_suspended_users(&invitations, is_access_known, &mut report);
        report_dropped_settings(&settings, &original.folder, &mut report);
        report_dropped_levels(&settings, is_an_otterwiki, &mut report);
        let read = choose_read_level(&settings, &original, is_access_known, &mut report);

        let name = preferences.get("SITE_NAME").and_then(|name| DisplayName::clean(name));
        let size = Size::measure(&repo)?;
        let staged = WikiFolders::of(&config.data_dir).stage(&git, staging)?;
        let levels = Levels { read, ..Levels::default() };
        Ok(Self { staged, name, levels, invitations, drafts, size, report })
    }

    /// Returns the settings that the source suggests. A source with no name is called by `slug`.
    pub fn settings(&self, slug: &Slug) -> Result<WikiSettings> {
        let name = match &self.name {
            Some(name) => name.clone(),
            None => slug.as_str().parse()?,
        };
        Ok(WikiSettings { name, upstream: None, levels: self.levels })
    }

    pub fn check_plan(&self, plan: &Plan) -> platform::Result<()> {
        let Size { content, largest_attachment } = self.size;
        Ok(plan.check_content(Content::default(), content, largest_attachment)?)
    }

    /// Adds the wiki, with its grants and drafts, in the transaction of `act`.
    pub fn finish(
        self,
        act: &ActorContext<'_>,
        slug: &Slug,
        owner: &User,
        settings: &WikiSettings,
    ) -> platform::Result<Wiki> {
        let wiki = wikis::register(act, slug, owner, settings)?;
        for Invitation { subject, grant } in &self.invitations {
            if subjects::resolve(act.db, subject)? != Subject::User(owner.id) {
                grants::put(act, &wiki, subject, *grant)?;
            }
        }
        for StoredDraft { author, saved_at, draft } in &self.drafts {
            // A draft counts as imported only if it is no younger than its wiki.
            act.db.put_draft(wiki.id, author, draft, wiki.created_at.min(*saved_at))?;
        }
        act.record(&wiki, "wiki.import", format!("Imported {} pages", self.size.content.pages))?;
        let wiki = wikis::find(act.db, slug)?;
        act.folders().adopt(act.db, &wiki, self.staged)?;
        Ok(wiki)
    }
}

/// Where the files of a `Source` are.
struct Original {
    /// Otterwiki's data folder, or the repository itself.
    folder: PathBuf,
    repository: PathBuf,
    /// How many bytes the wiki's files may hold. It is set for an upload, and for nothing else.
    max_upload_bytes: Option<u64>,
}

impl Original {
    fn locate(source: Source<'_>) -> Result<Self> {
        match source {
            Source::Folder(folder) => {
                let folder = folder
                    .canonicalize()
                    .with_context(|| format!("cannot read {}", folder.display()))?;
                let repository = repository_in(&folder)?;
                Ok(Self { folder, repository, max_upload_bytes: None })
            }
            Source::Upload(unpacked) => Ok(Self {
                folder: unpacked.folder.canonicalize()?,
                repository: unpacked.repository.canonicalize()?,
                max_upload_bytes: Some(unpacked.max_bytes),
            }),
        }
    }

    fn is_an_upload(&self) -> bool {
        self.max_upload_bytes.is_some()
    }

    fn settings_file(&self) -> PathBuf {
        self.folder.join("settings.cfg")
    }

    fn database(&self) -> PathBuf {
        self.folder.join("db.sqlite")
    }

    /// Returns the message for a database that cannot be read.
    fn unreadable_database(&self) -> String {
        format!("cannot read {}", self.database().display())
    }

    /// Makes the repository `repo`, inside `staging`. Returns the first lines of the report.
    fn copy_pages(&self, git: &Git, staging: &Path, repo: &Path) -> Result<Vec<String>> {
        // The operator's repository may keep its objects anywhere.
        let readable = if self.is_an_upload() { &self.folder } else { Path::new("/") };
        let sandbox = Sandbox::default().reading(readable).writing(staging);
        let mut report =
            sandbox.run(|| pages::copy(git, &self.repository, repo, self.max_upload_bytes))?;
        report.push(
            "Dropped: git's hooks, settings and remotes, and any other branch or tag.".into(),
        );
        Ok(report)
    }

    fn read_settings_file(&self, config: &Config) -> Result<Settings> {
        let file = self.settings_file();
        if !file.is_file() {
            return Ok(Settings::default());
        }
        Settings::read(&file, config.otterwiki.python.as_deref())
            .context("cannot read settings.cfg")
    }

    /// Opens a copy in `scratch`, since SQLite may write beside a database even to read it. The
    /// copy is empty if the source has no database.
    fn open_a_copy_of_the_database(&self, scratch: &Path) -> Result<OtterwikiDatabase> {
        fs::write(scratch.join("db.sqlite"), "")?;
        for name in ["db.sqlite", "db.sqlite-journal", "db.sqlite-wal"] {
            if self.folder.join(name).exists() {
                let mut copy = File::create(scratch.join(name))?;
                io::copy(&mut File::open(self.folder.join(name))?, &mut copy)?;
            }
        }
        OtterwikiDatabase::open(&scratch.join("db.sqlite"))
            .with_context(|| self.unreadable_database())
    }

    /// Whether the levels and the users that were read are surely those that were in force. Some
    /// other database would have overridden the file, and behind a proxy that signs people in, the
    /// levels and users mean nothing.
    fn is_access_known(&self, settings: &Settings) -> bool {
        self.database().exists()
            && settings.is_absent_or("SQLALCHEMY_DATABASE_URI", |uri| uri.ends_with("/db.sqlite"))
            && settings.is_absent_or("AUTH_METHOD", |method| matches!(method, "" | "SIMPLE"))
    }
}

fn repository_in(folder: &Path) -> Result<PathBuf> {
    let is_bare = folder.join("HEAD").is_file() && folder.join("objects").is_dir();
    if folder.join("repository/.git").exists() {
        Ok(folder.join("repository"))
    } else if is_bare || folder.join(".git").exists() {
        Ok(folder.into())
    } else {
        bail!(
            "{} is neither a git repository nor Otterwiki's data folder, which has repository/ in \
             it",
            folder.display()
        )
    }
}

/// Turns Otterwiki's accounts into invitations, and reports those that get none. Unless the access
/// in the source is known, each grant is suspended.
fn invite(
    accounts: Vec<Account>,
    settings: &Settings,
    is_access_known: bool,
    report: &mut Vec<String>,
) -> Vec<Invitation> {
    let mut invitations = Vec::new();
    for account in accounts {
        let Ok(email) = account.email.parse() else {
            report.push(format!("Dropped {:?}, which is no address.", account.email));
            continue;
        };
        let Some(grant) = settings.grant_of(&account) else {
            report.push(format!("Dropped {:?}, who had no access.", account.email));
            continue;
        };
        let grant = Grant { approved: grant.approved && is_access_known, ..grant };
        invitations.push(Invitation { subject: Subject::Email(email), grant });
    }
    invitations
}

fn drop_foreign_accounts_drafts(
    mut drafts: Vec<StoredDraft>,
    report: &mut Vec<String>,
) -> Vec<StoredDraft> {
    let found = drafts.len();
    drafts.retain(|stored| !names_a_foreign_account(&stored.author));
    let dropped = found - drafts.len();
    if dropped > 0 {
        report.push(format!("Dropped {dropped} drafts, whose authors have no email address."));
    }
    drafts
}

fn report_suspended_users(
    invitations: &[Invitation],
    is_access_known: bool,
    report: &mut Vec<String>,
) {
    let suspended = invitations.iter().filter(|invitation| !invitation.grant.approved).count();
    if suspended == 0 {
        return;
    }
    let why = if is_access_known {
        "they were not approved or not confirmed"
    } else {
        "another AUTH_METHOD or database may have been in use"
    };
    report.push(format!("{suspended} of the users are suspended, since {why}."));
}

/// Names the settings that were not read, those that only the operator can set here, and the rest
/// of those that were not taken.
fn report_dropped_settings(settings: &Settings, folder: &Path, report: &mut Vec<String>) {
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
    if has("HTML_EXTRA_HEAD") || has("HTML_EXTRA_BODY") || folder.join("custom").is_dir() {
        report.push(
            "For its own styles and scripts, the operator can set otterwiki.custom_dir.".into(),
        );
    }
    if folder.join("plugins").is_dir() {
        report.push("For its plugins, the operator can set otterwiki.plugins.".into());
    }
    let dropped = settings.dropped_names();
    if !dropped.is_empty() {
        report.push(format!("Dropped these settings: {}.", dropped.join(", ")));
    }
}

/// Names the access levels that were not found, or that have no counterpart here.
fn report_dropped_levels(settings: &Settings, is_an_otterwiki: bool, report: &mut Vec<String>) {
    let unknown = settings.unknown_levels();
    if is_an_otterwiki && !unknown.is_empty() {
        report.push(format!("Not found, and taken as APPROVED: {}.", unknown.join(", ")));
    }
    if settings.level("WRITE_ACCESS") == "ANONYMOUS" {
        report.push("Nobody writes here without signing in and being given the right.".into());
    }
}

/// Makes the wiki public only if the source surely was. REGISTERED does not carry over: it meant
/// those with an account in that one wiki, and here it would mean the whole platform.
fn choose_read_level(
    settings: &Settings,
    original: &Original,
    is_access_known: bool,
    report: &mut Vec<String>,
) -> Level {
    if settings.level("READ_ACCESS") != "ANONYMOUS" {
        return Level::Approved;
    }
    if is_access_known {
        return Level::Anonymous;
    }
    if !original.is_an_upload() {
        report.push(
            "Kept private: its READ_ACCESS may not have been in force. Use --visibility.".into(),
        );
    }
    Level::Approved
}

/// What a repository holds, as a plan counts it.
struct Size {
    content: Content,
    /// The size in bytes of the largest attachment.
    largest_attachment: u64,
}

impl Size {
    fn measure(repo: &Path) -> Result<Self> {
        let objects = Objects::open(repo)?;
        let mut content = Content { disk_bytes: size_of(repo), ..Content::default() };
        let mut largest_attachment = 0;
        for file in objects.changes(None, objects.head()?)? {
            let bytes = match file.new {
                Some(entry) => objects.size(entry.id)?,
                None => 0,
            };
            if file.path.ends_with(".md") {
                content.pages += 1;
            } else {
                content.attachments_bytes += bytes;
                largest_attachment = largest_attachment.max(bytes);
            }
        }
        Ok(Self { content, largest_attachment })
    }
}
