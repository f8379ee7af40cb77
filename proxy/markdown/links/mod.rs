//! Finds the links in a page, and where a browser follows each to once Otterwiki has rendered it.
//!
//! There are `[[wiki links]]`, Markdown links and images, and links in HTML. Code and maths hold
//! none.

mod address;
mod retargeting;
mod scanning;

use std::ops::Range;

use address::{Syntax, resolve, stem_of_parts};
pub use retargeting::{PageMove, retarget};
use scanning::{FoundAddress, Usage, scan_markdown, scan_wiki_links};

use super::names::PAGE_ROUTES;
use super::page_path::NamingStyle;
use super::parsing::parsable_prefix;

/// A link that leads to a page of this wiki, or to something of a page's.
pub struct Link {
    /// The bytes of the page in which the address is written. For a wiki link, they leave out the
    /// leading slash and the fragment.
    span: Range<usize>,
    syntax: Syntax,
    /// The address, without Markdown's escapes.
    address: String,
    /// The stem that the link leads to.
    pub stem: String,
    /// Whether a reader can follow the link to a page. This is false for a picture, an attachment,
    /// a view such as a page's history, and a link definition that nothing refers to.
    pub is_page: bool,
}

/// Returns the links of the page `stem`, in the order of the text. `start` is where the front
/// matter ends.
pub fn links(content: &str, start: usize, stem: &str, style: &NamingStyle) -> Vec<Link> {
    let content = parsable_part(content, start);
    let page = style.display(stem);
    let mut links = Vec::new();
    let mut add = |found: FoundAddress<'_>| {
        if let Some(link) = Link::new(found, &page, style) {
            links.push(link);
        }
    };
    let verbatim = scan_markdown(content, start, &mut add);
    scan_wiki_links(content, start, verbatim, style, &mut add);
    links.sort_by_key(|link| link.span.start);
    // Of links that overlap, only the first is kept.
    links.dedup_by(|later, earlier| later.span.start < earlier.span.end);
    links
}

/// Returns the paths that a browser loads from this wiki to show the page `stem`. They are still
/// percent-encoded. `start` is where the front matter ends.
pub(super) fn loaded_paths(
    content: &str,
    start: usize,
    stem: &str,
    style: &NamingStyle,
) -> Vec<String> {
    let content = parsable_part(content, start);
    let page = style.display(stem);
    let mut paths = Vec::new();
    scan_markdown(content, start, &mut |found| {
        if found.usage == Usage::Loaded
            && let Some(parts) = resolve(found.address, found.syntax, &page)
        {
            paths.push(parts.join("/"));
        }
    });
    paths
}

/// Returns the front matter, which ends at `start`, and as much of the rest as may be parsed.
fn parsable_part(content: &str, start: usize) -> &str {
    let end = start + parsable_prefix(&content[start..]).len();
    &content[..end]
}

impl Link {
    /// Returns `None` if the address, written in `page`, leads to no stem of this wiki.
    fn new(found: FoundAddress<'_>, page: &str, style: &NamingStyle) -> Option<Self> {
        let FoundAddress { span, syntax, address, usage } = found;
        let parts = resolve(address, syntax, page)?;
        let stem = stem_of_parts(&parts, style);
        if stem.is_empty() {
            return None;
        }
        let is_page = usage == Usage::Followed && !is_view_or_attachment(&parts);
        Some(Self { span, syntax, address: address.into(), stem, is_page })
    }
}

fn is_view_or_attachment(parts: &[String]) -> bool {
    let [_, .., last] = parts else { return false };
    if PAGE_ROUTES.contains(&last.as_str()) {
        return true;
    }
    let has_known_extension = mime_guess::from_path(last).first().is_some();
    has_known_extension && !last.ends_with(".md")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_are_found_outside_code_in_the_wikis_style() {
        let page = "[[A]] [[t|B#x]] `[[no]]` [c](/C%20d?x) ![i](/A/a/i.png) [e](//e.org) [r]\n\n\
                    ```\n[[no]]\n```\n[[#top]] [x](/-/index)\n\n[r]: /R\n";
        let pages = |style: NamingStyle| -> Vec<String> {
            links(page, 0, "top", &style)
                .into_iter()
                .filter(|link| link.is_page)
                .map(|link| link.stem)
                .collect()
        };
        assert_eq!(pages(NamingStyle::default()), ["a", "b", "c d", "r"]);
        assert_eq!(
            pages(NamingStyle { link_first: true, ..NamingStyle::default() }),
            ["a", "t", "c d", "r"]
        );
    }
}
