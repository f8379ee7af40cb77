//! An excerpt has its wiki's preferences, less those that name a page which it lacks.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use crate::access::ReadLimits;

/// The preferences whose value is the path of a page or of an attachment.
const PATH_PREFERENCES: [&str; 4] = ["HOME_PAGE", "NOT_FOUND_PAGE", "SITE_LOGO", "SITE_ICON"];
const MENU_PREFERENCE: &str = "SIDEBAR_CUSTOM_MENU";

pub(super) fn remove_hidden_names(rows: &mut BTreeMap<String, String>, read_limits: &ReadLimits) {
    for name in PATH_PREFERENCES {
        // The value is emptied, because Otterwiki would keep the value of a row that is removed.
        if let Some(value) = rows.get_mut(name).filter(|value| !may_name(read_limits, value)) {
            value.clear();
        }
    }
    if let Some(menu) = rows.get_mut(MENU_PREFERENCE) {
        let mut entries: Vec<Value> = serde_json::from_str(menu).unwrap_or_default();
        // A guest with a share link gets no menu at all.
        entries
            .retain(|entry| !read_limits.is_for_share_link() && may_show_entry(read_limits, entry));
        *menu = Value::from(entries).to_string();
    }
}

/// An entry of the menu leads to its link or, if it has none, to the page of its title.
fn may_show_entry(read_limits: &ReadLimits, entry: &Value) -> bool {
    let link = entry["link"].as_str().unwrap_or_default().trim();
    let title = entry["title"].as_str().unwrap_or_default().trim();
    may_name(read_limits, if link.is_empty() { title } else { link })
}

/// Whether the excerpt's readers may know the page that `text` leads to. An address on any host
/// counts, since a wiki can have several. So does a page's former name.
fn may_name(read_limits: &ReadLimits, text: &str) -> bool {
    let address = Url::parse(text).ok().filter(Url::has_host);
    let encoded_path = address.as_ref().map_or(text, Url::path);
    let decoded = percent_decode_str(encoded_path).decode_utf8_lossy();
    let without_fragment = decoded.split('#').next().unwrap_or_default();
    let without_query = match without_fragment.split_once('?') {
        Some((path, query)) if query.contains('=') => path,
        _ => without_fragment,
    };
    let path = without_query.trim_start_matches('/');
    let is_no_page = path.is_empty()
        || path.starts_with("static/")
        || matches!(path, "---" | "-/index" | "-/changelog");
    is_no_page || read_limits.visible_name(path).is_some()
}
