//! Reads what a wiki's repository has at a name whose rule or link is about to change.
//!
//! The repository is read before the database's transaction begins, and under the wiki's lock,
//! which is kept until that has ended. So no write comes in between.

use std::collections::BTreeSet;
use std::time::Duration;

use git2::Oid;

use super::names::{keeps_the_past_hidden, rules_at};
use super::require_own_pages;
use super::settling::settle;
use super::versions::AreaVersions;
use crate::access::{Area, Key};
use crate::config::Config;
use crate::markdown::names::stem_of;
use crate::platform::{ActorContext, Error, Result};
use crate::repository::{Folder, Objects, WikiFolders};
use crate::store::{FileVersion, Preferences, Store, Wiki, retains_case};

/// Among several gateways no lock keeps writers out, so a change that one overtakes is tried again.
const MAX_TRIES: usize = 5;
/// How long a new rule waits for the pages to be fetched, among several gateways.
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);

/// The change that a survey is made for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Protect,
    Unprotect,
    Share,
}

pub struct Survey {
    /// What was read. It is `None` if the pages could not be read, which does not keep a rule from
    /// being made.
    pub findings: Option<Findings>,
    purpose: Purpose,
}

#[derive(Default)]
pub struct Findings {
    head: Option<Oid>,
    /// The versions at the name itself, and for `Purpose::Protect` at its rules' other names.
    areas: Vec<AreaVersions>,
    /// Where the symlinks at, above and inside the name lead.
    symlink_targets: Vec<Area>,
    /// The stem of the page that Otterwiki shows at the name, if that is a plain file.
    pub page_stem: Option<String>,
    /// Whether the wiki keeps capitals in the names of its files.
    pub retains_case: bool,
}

/// Runs `change`, which is one transaction, while no write can land in the wiki. It blocks.
pub fn with_survey<T>(
    store: &Store,
    config: &Config,
    wiki: &Wiki,
    area: &Area,
    purpose: Purpose,
    mut change: impl FnMut(&Survey) -> Result<T>,
) -> Result<T> {
    require_own_pages(wiki)?;
    let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
    let folders = WikiFolders::of(&config.data_dir);
    let _lock = match folders.hold_head(wiki) {
        Ok(lock) => lock,
        // A lock that cannot be had counts as a failure to read, which `Purpose::Protect` survives.
        Err(error) => return change(&Survey::new(Err(error.into()), purpose)?),
    };
    let read = || -> Result<Findings> {
        match purpose {
            Purpose::Protect => folders.catch_up_within(wiki, FETCH_TIMEOUT)?,
            Purpose::Unprotect | Purpose::Share => folders.catch_up(wiki)?,
        }
        let wiki = settle(store, config, &folder)?;
        Ok(folder.sandbox().run(|| Findings::read(&folder, &wiki, area, purpose))?)
    };
    for _ in 1..MAX_TRIES {
        match change(&Survey::new(read(), purpose)?) {
            Err(Error::Overtaken) => {}
            outcome => return outcome,
        }
    }
    change(&Survey::new(read(), purpose)?)
}

impl Survey {
    fn new(findings: Result<Findings>, purpose: Purpose) -> Result<Self> {
        let findings = match findings {
            Ok(findings) => Some(findings),
            Err(_) if purpose == Purpose::Protect => None,
            Err(error) => return Err(error),
        };
        Ok(Self { findings, purpose })
    }

    fn versions_at(&self, area: &Area) -> Option<&AreaVersions> {
        self.findings.as_ref()?.areas.iter().find(|versions| versions.area == *area)
    }

    /// Returns the versions at `area`, for a change that cannot do without them.
    pub(super) fn require(&self, area: &Area) -> Result<&AreaVersions> {
        let unread =
            || Error::Conflict("the wiki's pages cannot be read just now; try again".into());
        self.versions_at(area).ok_or_else(unread)
    }

    /// Whether `area` was read, and holds no file.
    pub(super) fn is_vacant(&self, area: &Area) -> bool {
        self.versions_at(area).is_some_and(|versions| versions.present.is_empty())
    }

    pub(super) fn symlink_targets(&self) -> &[Area] {
        match &self.findings {
            Some(findings) => &findings.symlink_targets,
            None => &[],
        }
    }

    /// Fails if a write has landed since the survey, and outdates the writes that are under way.
    pub fn require_current(&self, act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
        let Some(findings) = &self.findings else { return Ok(()) };
        let is_current = act.folders().confirm_head(act.db, wiki.id, findings.head)?;
        let seals_nothing = findings
            .areas
            .iter()
            .all(|versions| versions.past.is_none() && versions.departed.is_empty());
        // A busy wiki must not keep a rule from being made. The next write then finds the rule.
        let may_be_behind = self.purpose == Purpose::Protect && seals_nothing;
        if is_current || may_be_behind { Ok(()) } else { Err(Error::Overtaken) }
    }
}

impl Findings {
    fn read(folder: &Folder, wiki: &Wiki, area: &Area, purpose: Purpose) -> anyhow::Result<Self> {
        let objects = Objects::open(&folder.repo())?;
        let Some(head) = objects.head()? else {
            return Ok(Self { areas: vec![AreaVersions::empty(area)], ..Self::default() });
        };
        match purpose {
            Purpose::Share => Self::for_sharing(folder, &objects, head, area),
            Purpose::Unprotect => Self::for_unprotecting(&objects, head, wiki, area),
            Purpose::Protect => Self::for_protecting(&objects, head, wiki, area),
        }
    }

    fn for_sharing(
        folder: &Folder,
        objects: &Objects,
        head: Oid,
        page: &Area,
    ) -> anyhow::Result<Self> {
        let preferences = Preferences::new(folder.path().join("wiki.db")).read()?;
        let retains_case = retains_case(&preferences);
        let stem = stem_of(page.as_str(), retains_case);
        let entry = objects.entry(head, &format!("{stem}.md"))?;
        let is_a_plain_file = entry.is_some_and(|entry| entry.is_file());
        let page_stem = is_a_plain_file.then_some(stem);
        Ok(Self { head: Some(head), page_stem, retains_case, ..Self::default() })
    }

    fn for_unprotecting(
        objects: &Objects,
        head: Oid,
        wiki: &Wiki,
        area: &Area,
    ) -> anyhow::Result<Self> {
        let mut versions = AreaVersions::read_present(objects, head, area)?;
        if have_pages_moved_from(wiki, area)
            || rules_at(wiki, area).any(|rule| keeps_the_past_hidden(rule, area))
        {
            versions.read_past(objects, head)?;
        }
        Ok(Self { head: Some(head), areas: vec![versions], ..Self::default() })
    }

    fn for_protecting(
        objects: &Objects,
        head: Oid,
        wiki: &Wiki,
        area: &Area,
    ) -> anyhow::Result<Self> {
        let mut versions = AreaVersions::read_present(objects, head, area)?;
        let areas = if have_pages_moved_from(wiki, area) {
            versions.read_past(objects, head)?;
            vec![versions]
        } else {
            with_other_names(objects, head, wiki, area, versions)?
        };
        let symlink_targets = objects.where_symlinks_lead(head, area)?;
        Ok(Self { head: Some(head), areas, symlink_targets, ..Self::default() })
    }
}

fn have_pages_moved_from(wiki: &Wiki, area: &Area) -> bool {
    rules_at(wiki, area).any(|rule| rule.moved_to(area).is_some())
}

/// Returns the `versions` at `area`, followed by those at the other names of its rules. If a change
/// at `area` would split a rule, each also has its departed versions.
fn with_other_names(
    objects: &Objects,
    head: Oid,
    wiki: &Wiki,
    area: &Area,
    versions: AreaVersions,
) -> anyhow::Result<Vec<AreaVersions>> {
    let mut areas = vec![versions];
    let mut splits_a_rule = false;
    for rule in rules_at(wiki, area) {
        for other in rule.names.held.iter().filter(|name| *name != area) {
            let versions = AreaVersions::read_present(objects, head, other)?;
            let goes_along = versions.present.is_empty() && rule.leads_from(other, area);
            splits_a_rule |= !goes_along;
            areas.push(versions);
        }
    }
    if splits_a_rule {
        let is_under_the_rules = |file: &str| rules_at(wiki, area).any(|rule| rule.covers(file));
        let commits = objects.commits_between(None, head)?;
        let departed = objects.versions_departed(&commits, is_under_the_rules)?;
        assign_departed(&mut areas, departed);
    }
    Ok(areas)
}

/// Gives each of `areas` the `departed` versions that it covers, and does not hold again.
fn assign_departed(areas: &mut [AreaVersions], departed: impl IntoIterator<Item = FileVersion>) {
    let departed: Vec<(Key, FileVersion)> =
        departed.into_iter().map(|version| (Key::of(&version.file), version)).collect();
    for versions in areas {
        let present: BTreeSet<&FileVersion> = versions.present.iter().collect();
        for (key, version) in &departed {
            if versions.area.covers(key) && !present.contains(version) {
                versions.departed.push(version.clone());
            }
        }
    }
}
