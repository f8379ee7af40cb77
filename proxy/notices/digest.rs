//! One watcher's letter: the changes that they could read, listed by page.

use std::collections::{BTreeMap, BTreeSet};

use super::watched::FileChange;
use crate::access::{Seals, Subtree};
use crate::base::names::without_addresses;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::operations::addresses::url_of;
use crate::outbound::smtp::Letter;
use crate::store::{self, Db, Watch};

const MAX_PAGES: usize = 50;
const MAX_AUTHORS_OF_A_PAGE: usize = 5;

pub(super) struct Digest {
    /// The watcher's rights. Nothing is added that they do not allow.
    pub permit: Permit,
    seals: Seals,
    pages: BTreeMap<String, ChangedPage>,
    /// The id of a watch that added a change, which is the code to stop the mail.
    stop_code: Option<String>,
}

#[derive(Default)]
struct ChangedPage {
    authors: BTreeSet<String>,
    is_gone: bool,
}

impl Digest {
    /// `files` are those of all the changes that may be added.
    pub fn new<'a>(
        db: &Db<'_>,
        permit: Permit,
        files: impl Iterator<Item = &'a str>,
    ) -> store::Result<Self> {
        let wiki = permit.wiki();
        let seals = match permit.read_limits() {
            Some(_) => db.seals_on(wiki.id, &wiki.policy.possibly_sealed(files))?,
            None => Seals::default(),
        };
        Ok(Self { permit, seals, pages: BTreeMap::new(), stop_code: None })
    }

    pub fn may_name(&self, subtree: &Subtree) -> bool {
        self.permit.read_limits().is_none_or(|read_limits| read_limits.shows(subtree.as_str()))
    }

    /// Leaves out a change that the watcher may not read, or made themselves.
    pub fn add(&mut self, watch: &Watch, change: FileChange) {
        if !self.may_show(&change) || self.is_the_watchers(&change) {
            return;
        }
        let shows_history = self.shows_history();
        let page = self.pages.entry(change.page).or_default();
        page.is_gone |= change.file.ends_with(".md") && !change.exists;
        if shows_history {
            let name = change.author.name;
            let hides_addresses = self.permit.hides_addresses();
            page.authors.insert(if hides_addresses { without_addresses(&name) } else { name });
        }
        self.stop_code = Some(watch.id.clone());
    }

    /// Returns `None` if no change was added.
    pub fn letter(&self, config: &Config) -> Option<Letter> {
        let code = self.stop_code.as_ref()?;
        let stop_url = format!("{}/app/unwatch?code={code}", config.public_url);
        let wiki = self.permit.wiki();
        let site = config.wiki_url(&wiki.slug);
        let page_count = self.pages.len();

        let mut body = String::new();
        for (name, page) in self.pages.iter().take(MAX_PAGES) {
            let by = page.byline();
            if page.is_gone {
                body += &format!("{name}: deleted or moved{by}\n\n");
            } else {
                body += &format!("{name}{by}\n{}\n\n", url_of(&site, name));
            }
        }
        if page_count > MAX_PAGES {
            body += &format!("And {} more.\n\n", page_count - MAX_PAGES);
        }
        body += &format!("To get no more mail about this wiki:\n{stop_url}\n");

        let what = match self.pages.keys().next() {
            Some(name) if page_count == 1 => name.clone(),
            _ => format!("{page_count} pages"),
        };
        let subject = format!("{what} changed in the wiki \"{}\"", wiki.name);
        Some(Letter { subject, body, unsubscribe: Some(stop_url) })
    }

    fn may_show(&self, change: &FileChange) -> bool {
        let read_limits = self.permit.read_limits();
        read_limits.is_none_or(|read_limits| {
            read_limits.shows_version(&change.file, change.blob, &self.seals)
        }) && (self.shows_history() || change.exists)
    }

    fn is_the_watchers(&self, change: &FileChange) -> bool {
        change.author.known_address == Some(self.permit.author().email)
    }

    /// Who changed a page, and that a page was removed, are both part of the history.
    fn shows_history(&self) -> bool {
        self.permit.read_limits().is_none_or(|read_limits| !read_limits.hides_history)
    }
}

impl ChangedPage {
    fn byline(&self) -> String {
        if self.authors.is_empty() {
            return String::new();
        }
        let authors = self.authors.iter().take(MAX_AUTHORS_OF_A_PAGE);
        let names: Vec<String> = authors.map(|name| name.replace(char::is_control, " ")).collect();
        format!(", by {}", names.join(", "))
    }
}
