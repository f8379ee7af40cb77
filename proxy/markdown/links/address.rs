//! Works out where in the wiki a link's address leads.

use percent_encoding::percent_decode_str;

use crate::markdown::page_path::NamingStyle;

const MAX_ADDRESS_BYTES: usize = 4096;

/// How a link is written, which decides how its address is read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    WikiLink,
    Markdown,
    Html,
}

/// Returns the length of an address's path, which its query and fragment follow. A wiki link's
/// address is all path.
pub(super) fn path_length(address: &str, syntax: Syntax) -> usize {
    if syntax == Syntax::WikiLink {
        return address.len();
    }
    address.find(['?', '#']).unwrap_or(address.len())
}

/// Returns the parts of the path that `address` leads to from `page`, still percent-encoded.
/// Returns `None` if the address is too long, has no path, or leads to another site, to the top of
/// the wiki, or to one of Otterwiki's own pages below `/-/`.
pub(super) fn resolve(address: &str, syntax: Syntax, page: &str) -> Option<Vec<String>> {
    let path = &address[..path_length(address, syntax)];
    if path.is_empty() || address.len() > MAX_ADDRESS_BYTES {
        return None;
    }
    // A wiki link always starts from the top of this wiki.
    let is_wiki_link = syntax == Syntax::WikiLink;
    if !is_wiki_link && has_host_or_scheme(path) {
        return None;
    }

    let mut parts: Vec<String> = Vec::new();
    if !is_wiki_link && !path.starts_with('/') {
        parts.extend(encoded_parts(page));
        // A browser starts from the folder that holds the page. In Markdown, Otterwiki takes `./`
        // for the page's own folder instead.
        let starts_in_own_folder = syntax == Syntax::Markdown && path.starts_with("./");
        if !starts_in_own_folder {
            parts.pop();
        }
    }
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => {
                parts.pop();
            }
            _ => parts.push(part.into()),
        }
    }
    if parts.first()? == "-" {
        return None;
    }
    Some(parts)
}

fn has_host_or_scheme(path: &str) -> bool {
    path.starts_with("//") || path.split_once(':').is_some_and(|(start, _)| is_scheme(start))
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
}

/// Splits a page's path into parts that percent-decoding turns back into the same text.
pub(super) fn encoded_parts(path: &str) -> impl Iterator<Item = String> {
    path.split('/').map(|part| part.replace('%', "%25"))
}

/// Returns the stem at the path whose percent-encoded parts are given.
pub(super) fn stem_of_parts(parts: &[String], style: &NamingStyle) -> String {
    style.stem_of(&percent_decode_str(&parts.join("/")).decode_utf8_lossy())
}
