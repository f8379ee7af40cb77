//! Every page in a result has its `url`, and a URL is taken wherever a path is.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use url::Url;

use super::WikiCall;
use crate::base::names::PublicUrl;
use crate::guard::route::Site;
use crate::markdown::names::PAGE_ROUTES;
use crate::web::schema::Object;
use crate::wiki::{Error, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');
/// The arguments whose value is a path, or a list of paths.
const PATH_ARGUMENTS: [&str; 5] = ["path", "new_path", "paths", "folder", "prefix"];

pub fn url_of(site: &PublicUrl, path: &str) -> String {
    format!("{site}/{}", utf8_percent_encode(path.trim_start_matches('/'), ESCAPED))
}

/// Returns `None` unless `text` is a web address. One slash after the scheme is enough, since an
/// address that is part of a REST route's path has lost the other.
pub fn as_url(text: &str) -> Option<Url> {
    let text = text.trim();
    if !text.starts_with("http:/") && !text.starts_with("https:/") {
        return None;
    }
    text.parse().ok()
}

/// Puts a page's path in place of each URL that a caller gave for a path.
pub(super) async fn replace_urls_with_paths(call: &WikiCall, arguments: &mut Object) -> Result<()> {
    let mut paths = Vec::new();
    collect_paths(arguments, &mut paths);
    for path in paths {
        if let Some(url) = as_url(path) {
            *path = path_at(call, &url).await?;
        }
    }
    Ok(())
}

/// Adds each path among `arguments` to `found`, including those in the changes of a batch.
fn collect_paths<'a>(arguments: &'a mut Object, found: &mut Vec<&'a mut String>) {
    for (name, value) in arguments {
        let items = match value {
            Value::Array(items) => &mut items[..],
            single => std::slice::from_mut(single),
        };
        for item in items {
            match item {
                Value::String(text) if PATH_ARGUMENTS.contains(&name.as_str()) => found.push(text),
                Value::Object(change) if name == "changes" => collect_paths(change, found),
                _ => {}
            }
        }
    }
}

/// Returns the path of the page that `url` leads to, which must be in the call's wiki.
async fn path_at(call: &WikiCall, url: &Url) -> Result<String> {
    let WikiCall { services, permit, .. } = call;
    let config = services.config();
    let wiki = permit.wiki();
    let view = services.directory.view().await.map_err(anyhow::Error::from)?;
    let is_this_wiki = |site: &Site| site.wiki.as_ref().is_some_and(|found| found.id == wiki.id);
    let path = match Site::of_url(&config, view, url).await? {
        Some(address) if is_this_wiki(&address.site) => address.path,
        _ => {
            return Err(Error::Invalid(format!(
                "That address is not in this wiki, which is at {}.",
                config.wiki_url(&wiki.slug)
            )));
        }
    };
    let path = path.trim_matches('/');
    // An address such as `Roadmap/history` stands for its page.
    if let Some((page, last_part)) = path.rsplit_once('/')
        && PAGE_ROUTES.contains(&last_part)
    {
        return Ok(page.into());
    }
    if !path.is_empty() {
        return Ok(path.into());
    }
    match permit.served().preferences(&services.wikis.preferences).await {
        Some(preferences) => Ok(preferences.home.clone()),
        None => Ok("Home".into()),
    }
}

/// Gives a `url` to `result` and to each object in its lists, if that has a page's path and tells
/// of no error.
pub(super) fn add_urls(site: &PublicUrl, result: &mut Value) {
    match result {
        Value::Array(items) => {
            for item in items {
                add_urls(site, item);
            }
        }
        Value::Object(fields) => {
            for list in fields.values_mut().filter(|value| value.is_array()) {
                add_urls(site, list);
            }
            let path = fields.get("new_path").or(fields.get("path")).and_then(Value::as_str);
            if let Some(path) = path
                && !fields.contains_key("error")
            {
                let url = url_of(site, path);
                fields.entry("url").or_insert(url.into());
            }
        }
        _ => {}
    }
}

/// Adds to a result's schema the fields that `add_urls` adds to the result.
pub(super) fn describe_urls(schema: &mut Object) {
    if let Some(Value::Object(items)) = schema.get_mut("items") {
        describe_urls(items);
    }
    let Some(Value::Object(fields)) = schema.get_mut("properties") else { return };
    for field in fields.values_mut().filter_map(Value::as_object_mut) {
        describe_urls(field);
    }
    if fields.contains_key("path") || fields.contains_key("new_path") {
        fields.entry("url").or_insert(json!({ "type": "string" }));
    }
}
