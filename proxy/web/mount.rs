//! Puts a site's path prefix into the links and redirects that a browser is sent.
//!
//! Behind the router, the gateway and Otterwiki act as if every site were at the root of its host.
//! That is why no prefix can get into a page's text.

use anyhow::Result;
use axum::response::Response;
use http::header::{CONTENT_LENGTH, LOCATION};
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element};
use url::{Position, Url};

use super::page::{OwnPage, bytes_holding};
use super::spool;
use crate::base::erased::spawn_blocking;
use crate::base::names::PublicUrl;

/// The largest page whose links are rewritten. An index of 50,000 pages is a tenth of this.
pub const MAX_PAGE_BYTES: usize = 256 << 20;

/// Whether a response from `site` may need its prefix put in.
pub fn is_needed(site: &PublicUrl, response: &Response) -> bool {
    !site.path().is_empty() && (response.headers().contains_key(LOCATION) || is_own_page(response))
}

/// Puts the site's prefix into any redirect, and into the links of a page of the gateway's own.
/// `page_path` is the request's path within the site.
pub async fn prefix_response(
    site: &PublicUrl,
    page_path: &str,
    mut response: Response,
) -> Result<Response> {
    if let Some(location) = response.headers().get(LOCATION) {
        let location = String::from_utf8_lossy(location.as_bytes());
        if let Some(prefixed) = with_prefix(site.path(), page_path, &location) {
            response.headers_mut().insert(LOCATION, prefixed.into_bytes().try_into()?);
        }
    }
    if !is_own_page(&response) {
        return Ok(response);
    }
    let (mut head, body) = response.into_parts();
    head.headers.remove(CONTENT_LENGTH);
    let original = spool::collect(body, MAX_PAGE_BYTES).await?;
    let site = site.clone();
    let page_path = page_path.to_owned();
    let rewrite = move || {
        let rewritten = prefix_html(site.path(), &page_path, &original)?;
        anyhow::Ok(bytes_holding(original, rewritten))
    };
    let body = spawn_blocking(rewrite).await??;
    Ok(Response::from_parts(head, body.into()))
}

fn is_own_page(response: &Response) -> bool {
    response.extensions().get::<OwnPage>().is_some()
}

/// Puts `prefix` into the addresses of an HTML page. `page_path` is the page's path in its site.
pub fn prefix_html(prefix: &str, page_path: &str, page: &[u8]) -> Result<Vec<u8>> {
    let handler = element!("*", |element| {
        for (name, value) in prefixed_attributes(prefix, page_path, element) {
            element.set_attribute(&name, &value)?;
        }
        Ok(())
    });
    let mut output = Vec::with_capacity(page.len() + page.len() / 8);
    // In strict mode the rewriter gives up on markup that a page may well have. It is not needed
    // here, where only links are changed.
    let settings = Settings::new().with_strict(false).append_element_content_handler(handler);
    let mut rewriter = HtmlRewriter::new(settings, |part: &[u8]| output.extend_from_slice(part));
    rewriter.write(page)?;
    rewriter.end()?;
    Ok(output)
}

/// Returns the name and the new value of each attribute of `element` that needs the prefix.
fn prefixed_attributes(
    prefix: &str,
    page_path: &str,
    element: &Element<'_, '_>,
) -> Vec<(String, String)> {
    let is_open_graph_address = element
        .get_attribute("property")
        .is_some_and(|property| property == "og:url" || property == "og:image");
    let mut changed = Vec::new();
    for attribute in element.attributes() {
        let name = attribute.name();
        if name == "srcset" {
            changed.push((name, srcset_with_prefix(prefix, page_path, &attribute.value())));
        } else if (holds_an_address(&name) || (is_open_graph_address && name == "content"))
            && let Some(value) = with_prefix(prefix, page_path, &attribute.value())
        {
            changed.push((name, value));
        }
    }
    changed
}

fn holds_an_address(attribute: &str) -> bool {
    matches!(
        attribute,
        "href"
            | "src"
            | "action"
            | "formaction"
            | "poster"
            | "data"
            | "xlink:href"
            | "hx-get"
            | "hx-post"
            | "data-instead"
    ) || attribute.starts_with("data-url-")
}

/// Splits `srcset` as a browser does. An address ends only at white space, so it may have commas in
/// it, as a `data:` address does.
fn srcset_with_prefix(prefix: &str, page_path: &str, srcset: &str) -> String {
    let mut prefixed = String::new();
    let mut rest = srcset;
    while let Some(start) = rest.find(|c: char| c != ',' && !c.is_ascii_whitespace()) {
        let (separator, image) = rest.split_at(start);
        let first_word = image.split_ascii_whitespace().next().unwrap_or_default();
        let (address, after_address) = image.split_at(first_word.trim_end_matches(',').len());
        // A descriptor, such as ` 2x`, goes on to the next comma.
        let descriptor_end = after_address.find(',').unwrap_or(after_address.len());
        let (descriptor, later_images) = after_address.split_at(descriptor_end);

        prefixed.push_str(separator);
        prefixed.push_str(with_prefix(prefix, page_path, address).as_deref().unwrap_or(address));
        prefixed.push_str(descriptor);
        rest = later_images;
    }
    prefixed + rest
}

/// Returns the address under `prefix` that matches where `address` would lead from `page_path` if
/// the site were at a root. Returns `None` if `address` is right as it is.
fn with_prefix(prefix: &str, page_path: &str, address: &str) -> Option<String> {
    // A browser ignores spaces and control characters around an address.
    let address = address.trim_matches(|c| c <= ' ');
    let path = address.split(['?', '#']).next().unwrap_or_default();
    if is_plain_path(path) {
        let is_from_the_root = path.starts_with('/') && !path.starts_with("//");
        return is_from_the_root.then(|| format!("{prefix}{address}"));
    }
    // At a root, `..` cannot climb out of the site, but under a prefix it could. So the address is
    // resolved as at a root first.
    let base = Url::parse(&format!("http://site.invalid{page_path}")).ok()?;
    let resolved = base.join(address).ok()?;
    if resolved.origin() != base.origin() {
        return None;
    }
    Some(format!("{prefix}{}", &resolved[Position::BeforePath..]))
}

/// Whether `path` has no `..` in any spelling, and no character that a browser drops or takes for a
/// slash.
fn is_plain_path(path: &str) -> bool {
    !path.contains(['\\', '\t', '\n', '\r'])
        && !path.contains("..")
        && !path.to_ascii_lowercase().contains("%2e")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_addresses_change() {
        let page = r#"<A HREF=/A title="/A">/A</a><code>&lt;a href="/A"&gt;</code>
            <textarea><a href="/A"></textarea><script>'<a href="/A">'</script>
            <!-- <a href="/A"> --><input value="/A"><a href="B?x=/A"><a href="//x.test/A">"#;
        let mended = String::from_utf8(prefix_html("/w", "/", page.as_bytes()).unwrap()).unwrap();
        assert_eq!(mended, page.replacen("HREF=/A", "HREF=\"/w/A\"", 1));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_address_leads_under_the_prefix_where_it_would_at_a_root(
            address in "(/|\\\\|\\.|\\.\\.|%2e|%2E%2e|a|\\?|#| |\t|x\\.test|https:){0,7}",
            here in "/(a/){0,2}b?",
        ) {
            let from = |page: String, address: &str| Url::parse(&page).unwrap().join(address).ok();
            if let Some(at_a_root) = from(format!("http://h.test{here}"), &address) {
                let mended = with_prefix("/w", &here, &address).unwrap_or(address);
                let expected = at_a_root.as_str().replacen("http://h.test", "http://h.test/w", 1);
                let under_prefix = from(format!("http://h.test/w{here}"), &mended).unwrap();
                prop_assert_eq!(under_prefix.to_string(), expected);
            }
        }
    }
}
