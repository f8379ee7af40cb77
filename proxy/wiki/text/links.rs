//! The links in a page: `[[wiki links]]`, and Markdown links and images that start with a slash.
//! Code holds none.

use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, Parser, Tag};

use super::markdown::affordable;
use crate::wiki::name::NamingStyle;

const IN_MARKDOWN: &AsciiSet =
    &CONTROLS.add(b' ').add(b'%').add(b'(').add(b')').add(b'<').add(b'>').add(b'"');

pub struct Link {
    /// The path alone, without a leading slash, a query or a fragment.
    span: Range<usize>,
    is_wiki_link: bool,
    pub stem: String,
    /// As opposed to an attachment, or a view such as a page's history.
    pub is_page: bool,
}

/// In the order of the text. `start` is where the front matter ends.
pub fn links(content: &str, start: usize, style: &NamingStyle) -> Vec<Link> {
    let content = &content[..start + affordable(&content[start..]).len()];
    let (mut code, mut found) = (Vec::new(), Vec::new());
    let shift = |span: Range<usize>| span.start + start..span.end + start;
    let mut parser = Parser::new(&content[start..]).into_offset_iter();
    let mut markdown = |address: &str, within: Range<usize>| {
        // Without the source of the address in hand, there is nothing to rewrite.
        let near = within.end.saturating_sub(address.len() + 1024).max(within.start);
        let near = content.ceil_char_boundary(near);
        let at = content[near..within.end].rfind(address).map(|at| near + at);
        if let Some(at) = at.filter(|_| address.starts_with('/') && !address.starts_with("//")) {
            found.extend(link(content, at..at + address.len(), false, style));
        }
    };
    for (event, span) in &mut parser {
        match event {
            Event::Code(_) | Event::Start(Tag::CodeBlock(_)) => code.push(shift(span)),
            Event::Start(
                Tag::Link { link_type: LinkType::Inline, dest_url, .. }
                | Tag::Image { link_type: LinkType::Inline, dest_url, .. },
            ) => markdown(&dest_url, shift(span)),
            _ => {}
        }
    }
    for (_, definition) in parser.reference_definitions().iter() {
        markdown(&definition.dest, shift(definition.span.clone()));
    }

    let mut code = code.into_iter().peekable();
    let mut position = start;
    while let Some(open) = content[position..].find("[[").map(|at| position + at) {
        while code.next_if(|span| span.end <= open).is_some() {}
        if let Some(span) = code.next_if(|span| span.start <= open) {
            position = span.end;
            continue;
        }
        let inner = open + 2;
        let Some(close) = content[inner..].find([']', '\n']).map(|at| inner + at) else { break };
        position = close;
        if content[close..].starts_with("]]") {
            let span = match content[inner..close].find('|').map(|at| inner + at) {
                Some(bar) if style.link_first => inner..bar,
                Some(bar) => bar + 1..close,
                None => inner..close,
            };
            found.extend(link(content, span, true, style));
        }
    }
    found.sort_by_key(|link| link.span.start);
    found.dedup_by(|later, earlier| later.span.start < earlier.span.end);
    found
}

fn link(
    content: &str,
    span: Range<usize>,
    is_wiki_link: bool,
    style: &NamingStyle,
) -> Option<Link> {
    let whole = &content[span.clone()];
    let path = whole.trim_start().trim_start_matches('/');
    let start = span.end - path.len();
    let ends: &[char] = if is_wiki_link { &['#'] } else { &['#', '?'] };
    let path = path.split(ends).next().unwrap_or_default().trim_end();
    if path.starts_with("-/") || path.len() > 4096 {
        return None;
    }
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    let is_part_of_page = decoded.rsplit_once('/').is_some_and(|(_, last)| {
        matches!(last, "history" | "edit" | "blame" | "source" | "attachments")
            || (mime_guess::from_path(last).first().is_some() && !last.ends_with(".md"))
    });
    let stem = style.stem_of(&decoded);
    (!stem.is_empty()).then(|| Link {
        span: start..start + path.len(),
        is_wiki_link,
        stem,
        is_page: !is_part_of_page,
    })
}

/// Points the links to the stem `old`, and to what is below it, at the path `new`. Returns `None`
/// if the page would grow too large.
pub fn retarget(
    content: &str,
    start: usize,
    style: &NamingStyle,
    old: &str,
    new: &str,
) -> Option<String> {
    let depth = old.split('/').count();
    let (mut result, mut position) = (String::with_capacity(content.len()), 0);
    for Link { span, is_wiki_link, .. } in links(content, start, style) {
        let path = &content[span.clone()];
        let end = path.match_indices('/').nth(depth - 1).map_or(path.len(), |(at, _)| at);
        if style.stem_of(&percent_decode_str(&path[..end]).decode_utf8_lossy()) != old {
            continue;
        }
        result.push_str(&content[position..span.start]);
        if is_wiki_link {
            result.push_str(&new.replace('%', "%25").replace(']', "%5D"));
        } else {
            result.extend(utf8_percent_encode(new, IN_MARKDOWN));
        }
        position = span.start + end;
        if (result.len() + content.len() - position) as u64 > crate::wiki::MAX_PAGE_BYTES {
            return None;
        }
    }
    Some(result + &content[position..])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn links_are_found_outside_code_in_the_wikis_style() {
        let page = "[[A]] [[t|B#x]] `[[no]]` [c](/C%20d?x) ![i](/A/a/i.png) [e](//e.org) [r]\n\n\
                    ```\n[[no]]\n```\n[[#top]] [x](/-/index)\n\n[r]: /R\n";
        let pages = |style: NamingStyle| -> Vec<String> {
            links(page, 0, &style).into_iter().filter(|l| l.is_page).map(|l| l.stem).collect()
        };
        assert_eq!(pages(NamingStyle::default()), ["a", "b", "c d", "r"]);
        assert_eq!(
            pages(NamingStyle { link_first: true, ..NamingStyle::default() }),
            ["a", "t", "c d", "r"]
        );
    }

    #[test]
    fn retargeting_keeps_titles_anchors_and_what_is_below() {
        let page = "[[old]] [[Old|/OLD#x]] [[Older]] [[Old/Sub]] ![i](/Old/i.png?t) `[[Old]]`";
        assert_eq!(
            retarget(page, 0, &NamingStyle::default(), "old", "New (1)").unwrap(),
            "[[New (1)]] [[Old|/New (1)#x]] [[Older]] [[New (1)/Sub]] \
             ![i](/New%20%281%29/i.png?t) `[[Old]]`"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn retargeting_leaves_no_link_to_the_old_name(page in r"(\[\[|\]\]|[\[\]()|/#`é \n]|a)*") {
            let style = NamingStyle::default();
            let moved = retarget(&page, 0, &style, "a", "b").unwrap();
            prop_assert!(links(&moved, 0, &style).iter().all(|link| link.stem != "a"));
            prop_assert_eq!(retarget(&page, 0, &style, "z", "b").unwrap(), page);
        }
    }
}
