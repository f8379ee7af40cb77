//! An excerpt has its wiki's preferences, less those that name a page which it lacks.

use anyhow::Result;
use serde_json::Value;

use super::Excerpt;
use crate::access::Cut;
use crate::repository::WriteGuard;
use crate::store::put_preferences;
use crate::wiki::preferences::{PreferenceCache, Read};

const NAME_A_PAGE: [&str; 4] = ["HOME_PAGE", "NOT_FOUND_PAGE", "SITE_LOGO", "SITE_ICON"];
const MENU: &str = "SIDEBAR_CUSTOM_MENU";

impl Excerpt {
    /// It blocks.
    pub(super) fn copy_preferences(&self, cache: &PreferenceCache, _: &WriteGuard) -> Result<()> {
        *self.preferences.lock() = None;
        let mut rows = PreferenceCache::rows(&self.source)?;
        let digest = cache.summary(&rows).digest;
        // Otterwiki would keep the value of a row that is removed.
        for (_, value) in rows.iter_mut().filter(|(name, _)| NAME_A_PAGE.contains(&name.as_str())) {
            if !may_name(&self.cut, value) {
                value.clear();
            }
        }
        if let Some(menu) = rows.get_mut(MENU) {
            let mut entries: Vec<Value> = serde_json::from_str(menu).unwrap_or_default();
            let is_for_a_link = self.cut.is_a_links();
            entries.retain(|entry| {
                let texts =
                    ["link", "title"].map(|name| entry[name].as_str().unwrap_or_default().trim());
                let page = texts.into_iter().find(|text| !text.is_empty());
                !is_for_a_link && page.is_none_or(|page| may_name(&self.cut, page))
            });
            *menu = Value::from(entries).to_string();
        }
        let database = self.folder.path().join("wiki.db");
        self.folder.sandbox().run(|| anyhow::Ok(put_preferences(&database, &rows)?))?;
        *self.preferences.lock() = Some(Read { digest, ..cache.summary(&rows) }.into());
        Ok(())
    }
}

/// An address on any host counts, since a wiki can have several. So does a page's former name.
fn may_name(cut: &Cut, text: &str) -> bool {
    let address = url::Url::parse(text).ok().filter(|url| url.has_host());
    let path = address.as_ref().map_or(text, url::Url::path);
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let path = path.split('#').next().unwrap_or_default();
    let path = path
        .split_once('?')
        .filter(|(_, query)| query.contains('='))
        .map_or(path, |(path, _)| path);
    let path = path.trim_start_matches('/');
    let is_no_page = path.is_empty()
        || path.starts_with("static/")
        || matches!(path, "---" | "-/index" | "-/changelog");
    is_no_page || cut.show(path).is_some()
}
