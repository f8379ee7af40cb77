//! Rewrites a page's links when a page moves, so that each still leads to what it did.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::address::{Syntax, encoded_parts, path_length, resolve, stem_of_parts};
use super::{Link, links};
use crate::markdown::MAX_PAGE_BYTES;
use crate::markdown::page_path::NamingStyle;

/// These characters would end an address, in Markdown or in an HTML attribute.
const ESCAPED_IN_ADDRESS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'(').add(b')').add(b'<').add(b'>').add(b'"').add(b'\'').add(b'\\');

/// A page that moves, with all that is below it.
pub struct PageMove<'a> {
    /// The page's stem before the move.
    pub old: &'a str,
    /// The page's path after the move, spelled as it is to be written in links.
    pub new: &'a str,
    /// Whether Otterwiki has already pointed some of the links at the new path.
    pub is_partly_done: bool,
}

/// Returns `content` with each link leading to what it did before `page_move`, or `None` if the
/// page would grow too large.
///
/// `start` is where the front matter ends. `stem_before` and `stem_after` are the stems of the page
/// that holds the links, before and after the move. A link stays as it is unless `may_name` allows
/// the stem that it would get.
pub fn retarget(
    content: &str,
    start: usize,
    stem_before: &str,
    stem_after: &str,
    style: &NamingStyle,
    page_move: &PageMove<'_>,
    mut may_name: impl FnMut(&str) -> bool,
) -> Option<String> {
    let page_before = style.display(stem_before);
    let page_after = style.display(stem_after);
    let old_depth = page_move.old.split('/').count();
    let new_stem = style.stem_of(page_move.new);

    let mut result = String::with_capacity(content.len());
    let mut copied_up_to = 0;
    for link in links(content, start, stem_before, style) {
        let mut parts = resolve(&link.address, link.syntax, &page_before)?;
        let target_moves = !is_already_retargeted(&link, page_move, &new_stem)
            && parts.get(..old_depth).is_some_and(|top| stem_of_parts(top, style) == page_move.old);
        if target_moves {
            parts.splice(..old_depth, encoded_parts(page_move.new));
        }
        let target = stem_of_parts(&parts, style);
        let still_leads_there = resolve(&link.address, link.syntax, &page_after)
            .is_some_and(|unchanged| stem_of_parts(&unchanged, style) == target);
        if still_leads_there || !may_name(&target) {
            continue;
        }

        result.push_str(&content[copied_up_to..link.span.start]);
        push_address(&mut result, &link, &parts.join("/"));
        copied_up_to = link.span.end;
        let page_bytes = result.len() + content.len() - copied_up_to;
        if page_bytes as u64 > MAX_PAGE_BYTES {
            return None;
        }
    }
    result.push_str(&content[copied_up_to..]);
    Some(result)
}

/// When a page moves below itself, a link to its new path also leads into its old one. If Otterwiki
/// has rewritten links already, such a link is taken for one of those and is not moved again.
fn is_already_retargeted(link: &Link, page_move: &PageMove<'_>, new_stem: &str) -> bool {
    let is_absolute = link.syntax == Syntax::WikiLink || link.address.starts_with('/');
    page_move.is_partly_done
        && is_absolute
        && is_at_or_below(new_stem, page_move.old)
        && is_at_or_below(&link.stem, new_stem)
}

fn is_at_or_below(stem: &str, top: &str) -> bool {
    stem.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Appends an address in the syntax of `link` that leads to `path` from the top of the wiki.
fn push_address(text: &mut String, link: &Link, path: &str) {
    if link.syntax == Syntax::WikiLink {
        text.push_str(&path.replace(']', "%5D"));
        return;
    }
    let query_and_fragment = &link.address[path_length(&link.address, link.syntax)..];
    let address = format!("/{path}{query_and_fragment}");
    text.extend(utf8_percent_encode(&address, ESCAPED_IN_ADDRESS));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Retargets the links of a page whose own stem goes from `before` to `after`.
    fn moved(page: &str, before: &str, after: &str, old: &str, new: &str) -> String {
        let page_move = PageMove { old, new, is_partly_done: false };
        retarget(page, 0, before, after, &NamingStyle::default(), &page_move, |_| true).unwrap()
    }

    #[test]
    fn retargeting_keeps_titles_anchors_and_what_is_below() {
        let page = "[[old]] [[Old|/OLD#x]] [[Older]] [[Old/Sub]] ![i](/Old/i.png?t) \
                    `[[Old]]` [Old](Old \"Old\")";
        assert_eq!(
            moved(page, "top", "top", "old", "New (1)"),
            "[[New (1)]] [[Old|/New (1)#x]] [[Older]] [[New (1)/Sub]] \
             ![i](/New%20%281%29/i.png?t) `[[Old]]` [Old](/New%20%281%29 \"Old\")"
        );
    }

    #[test]
    fn a_page_that_moves_keeps_the_relative_links_that_still_lead_there() {
        let page = "[s](Sibling) [c](./Child) ![i](A/i.png)";
        assert_eq!(moved(page, "a", "x/a", "a", "X/A"), "[s](/Sibling) [c](./Child) ![i](A/i.png)");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn retargeting_leaves_no_link_to_the_old_name(
            page in r#"(\[\[|\]\]|\]\(|\]: |<a href=|\.\./|[\[\]()|/#`é \n<>"\\]|a)*"#
        ) {
            let style = NamingStyle::default();
            let after = moved(&page, "top", "top", "a", "b");
            prop_assert!(links(&after, 0, "top", &style).iter().all(|link| link.stem != "a"));
            prop_assert_eq!(moved(&page, "top", "top", "z", "b"), page);
        }
    }
}
