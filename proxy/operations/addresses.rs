//! Every page in a result has its `url`, and a URL is taken wherever a path is.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::WikiCall;
use crate::base::names::PublicUrl;
use crate::guard::route::Site;
use crate::markdown::names::PAGE_ROUTES;
use crate::web::schema::Object;
use crate::wiki::{Error, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');
const TAKE_A_PATH: [&str; 5] = ["path", "new_path", "paths", "folder", "prefix"];

pub fn url_of(site: &PublicUrl, path: &str) -> String {
    format!("{site}/{}", utf8_percent_encode(path.trim_start_matches('/'), ESCAPED))
}

/// A REST route's path has lost one of the two slashes.
pub fn as_url(text: &str) -> Option<url::Url> {
    Some(text.trim())
        .filter(|text| text.starts_with("http:/") || text.starts_with("https:/"))?
        .parse()
        .ok()
}

fn paths_in<'a>(arguments: &'a mut Object, found: &mut Vec<&'a mut String>) {
    for (name, value) in arguments {
        let items = match value {
            Value::Array(items) => &mut items[..],
            one => std::slice::from_mut(one),
        };
        for item in items {
            match item {
                Value::String(text) if TAKE_A_PATH.contains(&name.as_str()) => found.push(text),
                Value::Object(inner) if name == "changes" => paths_in(inner, found),
                _ => {}
            }
        }
    }
}

pub(super) async fn take_urls(call: &WikiCall, arguments: &mut Object) -> Result<()> {
    let WikiCall { services, permit, .. } = call;
    let mut paths = Vec::new();
    paths_in(arguments, &mut paths);
    for (url, text) in paths.into_iter().filter_map(|text| Some((as_url(text)?, text))) {
        let (config, wiki) = (services.config(), permit.wiki());
        let view = services.directory.view().await.map_err(anyhow::Error::from)?;
        let found = Site::of_url(&config, view, &url).await?;
        let Some((_, path)) =
            found.filter(|(site, _)| site.wiki.as_ref().is_some_and(|one| one.id == wiki.id))
        else {
            return Err(Error::Invalid(format!(
                "That address is not in this wiki, which is at {}.",
                config.wiki_url(&wiki.slug)
            )));
        };
        let path = path.trim_matches('/');
        *text = match path.rsplit_once('/') {
            Some((page, last)) if PAGE_ROUTES.contains(&last) => page.into(),
            _ if path.is_empty() => permit
                .served()
                .preferences(&services.wikis.preferences)
                .await
                .map_or("Home".into(), |read| read.home.clone()),
            _ => path.into(),
        };
    }
    Ok(())
}

pub(super) fn add_urls(site: &PublicUrl, result: &mut Value) {
    match result {
        Value::Array(items) => items.iter_mut().for_each(|item| add_urls(site, item)),
        Value::Object(fields) => {
            fields
                .values_mut()
                .filter(|value| value.is_array())
                .for_each(|list| add_urls(site, list));
            let path = fields.get("new_path").or(fields.get("path")).and_then(Value::as_str);
            if let Some(url) =
                path.filter(|_| !fields.contains_key("error")).map(|path| url_of(site, path))
            {
                fields.entry("url").or_insert(url.into());
            }
        }
        _ => {}
    }
}

/// What `add_urls` does to a result of this schema.
pub(super) fn describe_urls(schema: &mut Object) {
    if let Some(Value::Object(items)) = schema.get_mut("items") {
        describe_urls(items);
    }
    let Some(Value::Object(fields)) = schema.get_mut("properties") else { return };
    fields.values_mut().filter_map(Value::as_object_mut).for_each(describe_urls);
    if fields.contains_key("path") || fields.contains_key("new_path") {
        fields.entry("url").or_insert(json!({ "type": "string" }));
    }
}
