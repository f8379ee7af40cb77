//! What a wiki's repository has at a name whose rule or link is about to change.
//!
//! The repository is read before the database's transaction begins, and under the wiki's lock,
//! which is kept until that has ended. So no write comes in between.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::Duration;

use git2::Oid;

use super::settling::settle;
use crate::access::{Area, Key};
use crate::config::Config;
use crate::markdown::names::stem_of;
use crate::platform::{ActorContext, Error, Result};
use crate::repository::{Folder, Objects, replica};
use crate::store::{FileVersion, Preferences, Store, Wiki, retains_case};

/// Among several gateways no lock keeps writers out, so a change that one overtakes is tried again.
const TRIES: usize = 5;
/// How long a new rule waits for the pages to be fetched, among several gateways.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Protect,
    Unprotect,
    Share,
}

pub struct Survey {
    /// `None` if the pages could not be read, which does not keep a rule from being made.
    pub found: Option<Found>,
    purpose: Purpose,
}

#[derive(Default)]
pub struct Found {
    head: Option<Oid>,
    /// Of the name itself, and for `protect` of its rule's other names.
    names: Vec<Name>,
    /// Where the symlinks at, above and inside the name lead.
    pub linked: Vec<Area>,
    /// The stem of the page that Otterwiki shows at the name, if that is a plain file.
    pub page: Option<String>,
    pub retains_case: bool,
}

pub struct Name {
    pub area: Area,
    pub present: Vec<FileVersion>,
    /// What it has held, and holds no longer. It is read only where it may have to be sealed.
    past: Option<Vec<FileVersion>>,
    /// The part of that which was in files that have gone since. It is read where a rule is split.
    pub departed: Vec<FileVersion>,
}

impl Survey {
    pub fn at(&self, area: &Area) -> Option<&Name> {
        self.found.as_ref()?.names.iter().find(|name| name.area == *area)
    }

    /// The same, for a change that cannot do without it.
    pub fn require(&self, area: &Area) -> Result<&Name> {
        let unread =
            || Error::Conflict("the wiki's pages cannot be read just now; try again".into());
        self.at(area).ok_or_else(unread)
    }

    /// Among several gateways: fails if a write has landed since, and outdates those under way.
    pub fn hold(&self, act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
        let Some(found) = self.found.as_ref().filter(|_| act.config.data_dir.shared().is_some())
        else {
            return Ok(());
        };
        let is_current = act.db.hold_head(wiki.id, found.head.map(|id| id.to_string()))?;
        // A busy wiki must not keep a rule from being made. The next write then finds the rule.
        let may_be_behind = self.purpose == Purpose::Protect
            && found.names.iter().all(|name| name.past.is_none() && name.departed.is_empty());
        if is_current || may_be_behind { Ok(()) } else { Err(Error::Overtaken) }
    }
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
    super::require_own_pages(wiki)?;
    let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
    let lock = config.data_dir.shared().is_none().then(|| folder.lock()).transpose();
    let look = || -> Result<Found> {
        lock.as_ref().map_err(|error| anyhow::anyhow!("{error:#}"))?;
        fetch(config, wiki, purpose)?;
        let wiki = settle(store, config, &folder)?;
        Ok(folder.sandbox().run(|| Found::of(&folder, &wiki, area, purpose))?)
    };
    for _ in 1..TRIES {
        match change(&Survey::of(look(), purpose)?) {
            Err(Error::Overtaken) => {}
            outcome => return outcome,
        }
    }
    change(&Survey::of(look(), purpose)?)
}

impl Survey {
    fn of(found: Result<Found>, purpose: Purpose) -> Result<Self> {
        let found = match found {
            Err(_) if purpose == Purpose::Protect => None,
            found => Some(found?),
        };
        Ok(Self { found, purpose })
    }
}

/// Brings the wiki's replica up to date, if it has one.
fn fetch(config: &Config, wiki: &Wiki, purpose: Purpose) -> anyhow::Result<()> {
    if purpose != Purpose::Protect || config.data_dir.shared().is_none() {
        return replica::bring(&config.data_dir, wiki);
    }
    let data_dir = config.data_dir.clone();
    let wiki = wiki.clone();
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || done.send(replica::bring(&data_dir, &wiki)));
    outcome.recv_timeout(PATIENCE)?
}

impl Found {
    fn of(folder: &Folder, wiki: &Wiki, area: &Area, purpose: Purpose) -> anyhow::Result<Self> {
        let objects = Objects::open(&folder.repo())?;
        let Some(head) = objects.head()? else {
            let name = Name {
                area: area.clone(),
                present: Vec::new(),
                past: Some(Vec::new()),
                departed: Vec::new(),
            };
            return Ok(Self { names: vec![name], ..Self::default() });
        };
        let mut found = Self { head: Some(head), ..Self::default() };
        if purpose == Purpose::Share {
            let preferences = Preferences::new(folder.path().join("wiki.db")).read()?;
            found.retains_case = retains_case(&preferences);
            let stem = stem_of(area.as_str(), found.retains_case);
            let file = objects.entry(head, &format!("{stem}.md"))?;
            found.page = file.filter(|entry| entry.is_file()).map(|_| stem);
            return Ok(found);
        }
        let rules = || super::rules_at(wiki, area);
        let mut own = Name::of(&objects, head, area)?;
        let has_moved = rules().any(|rule| rule.moved_to(area).is_some());
        if has_moved
            || (purpose == Purpose::Unprotect
                && rules().any(|rule| super::keeps_the_past(rule, area)))
        {
            own.read_past(&objects, head)?;
        }
        found.names.push(own);
        if purpose == Purpose::Unprotect {
            return Ok(found);
        }
        let mut is_split = false;
        for rule in rules().filter(|_| !has_moved) {
            for other in rule.names.held.iter().filter(|name| *name != area) {
                let name = Name::of(&objects, head, other)?;
                is_split |= !name.present.is_empty() || !rule.leads_from(other, area);
                found.names.push(name);
            }
        }
        if is_split {
            let is_wanted = |file: &str| rules().any(|rule| rule.covers(file));
            let departed =
                objects.versions_departed(&objects.commits_between(None, head)?, is_wanted)?;
            let departed: Vec<_> =
                departed.into_iter().map(|one| (Key::of(&one.file), one)).collect();
            for name in &mut found.names {
                let present: BTreeSet<&FileVersion> = name.present.iter().collect();
                let own = departed
                    .iter()
                    .filter(|(key, one)| name.area.covers(key) && !present.contains(one));
                name.departed = own.map(|(_, one)| one.clone()).collect();
            }
        }
        found.linked = objects.where_symlinks_lead(head, area)?;
        Ok(found)
    }
}

impl Name {
    pub(super) fn of(objects: &Objects, head: Oid, area: &Area) -> anyhow::Result<Self> {
        let files = objects.files_where(head, |path, is_folder| area.sight(path, is_folder))?;
        let present = files.into_iter().map(|(file, entry)| FileVersion { file, blob: entry.id });
        Ok(Self {
            area: area.clone(),
            present: present.collect(),
            past: None,
            departed: Vec::new(),
        })
    }

    /// It was not read if another gateway has changed the rule since, and the survey is then
    /// repeated.
    pub fn require_past(&self) -> Result<Vec<FileVersion>> {
        self.past.clone().ok_or(Error::Overtaken)
    }

    fn read_past(&mut self, objects: &Objects, head: Oid) -> anyhow::Result<()> {
        let commits = objects.commits_between(None, head)?;
        let mut all: BTreeSet<FileVersion> = objects.versions_written(&commits, &self.area)?;
        self.present.iter().for_each(|version| _ = all.remove(version));
        self.past = Some(all.into_iter().collect());
        Ok(())
    }
}
