//! Puts the path that a wiki is served under into the links and redirects that its worker sends.

use anyhow::Result;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, Response};
use serde_json::Value;

use crate::base::erased::spawn_blocking;
use crate::base::names::{PublicUrl, path_below};
use crate::guard::route::Target;
use crate::web::mount;
use crate::web::spool::{self, Spool};

pub async fn add_prefix(mut response: Response<Spool>, target: &Target) -> Result<Response<Spool>> {
    let site = target.site.url.clone();
    let headers = response.headers_mut();
    add_prefix_to_location(headers, &site)?;

    let path = target.path.encoded();
    let previewed_page = path.strip_suffix("/preview");
    let is_preview = previewed_page.is_some() && has_type(headers, "application/json");
    let has_links = is_preview || has_type(headers, "text/html");
    // An attachment is sent as it is stored.
    if headers.contains_key("x-ottergate-file") || !has_links {
        return Ok(response);
    }
    // The links in a preview are relative to the page that it is a preview of.
    let page_path = match previewed_page {
        Some(page) if is_preview => page.to_owned(),
        _ => path.to_owned(),
    };

    let (mut head, body) = response.into_parts();
    let body = spool::collect(body.into_body(), mount::MAX_PAGE_BYTES).await?;
    let rewrite = move || {
        if is_preview {
            add_prefix_to_preview(site.path(), &page_path, &body)
        } else {
            mount::prefix_html(site.path(), &page_path, &body)
        }
    };
    let body = spawn_blocking(rewrite).await??;
    head.headers.insert(CONTENT_LENGTH, body.len().into());
    Ok(Response::from_parts(head, Spool::Memory(body.into())))
}

/// Werkzeug's own redirects name the host, and know of no prefix.
fn add_prefix_to_location(headers: &mut HeaderMap, site: &PublicUrl) -> Result<()> {
    if let Some(location) = headers.get(LOCATION)
        && let Ok(location) = location.to_str()
        && let Some(path) = location.strip_prefix(&site.origin())
        && path.starts_with('/')
        && path_below(path, site.path()).is_none()
    {
        headers.insert(LOCATION, format!("{site}{path}").try_into()?);
    }
    Ok(())
}

/// The editor's preview is a JSON object, two of whose fields are HTML.
fn add_prefix_to_preview(prefix: &str, page_path: &str, json: &[u8]) -> Result<Vec<u8>> {
    let mut preview: serde_json::Map<String, Value> = serde_json::from_slice(json)?;
    for name in ["preview_content", "preview_toc"] {
        if let Some(Value::String(html)) = preview.get_mut(name) {
            *html = String::from_utf8(mount::prefix_html(prefix, page_path, html.as_bytes())?)?;
        }
    }
    Ok(serde_json::to_vec(&preview)?)
}

fn has_type(headers: &HeaderMap, media_type: &str) -> bool {
    headers
        .get(CONTENT_TYPE)
        .is_some_and(|value| value.as_bytes().starts_with(media_type.as_bytes()))
}
