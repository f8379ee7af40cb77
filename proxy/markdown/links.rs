//! The links in a page, and where a browser follows each to once Otterwiki has rendered it: `[[wiki
//! links]]`, Markdown links and images, and those in HTML. Code and maths hold none.

use std::collections::HashMap;
use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, Options, Parser, Tag, TagEnd};

use super::names::PAGE_ROUTES;
use super::page_path::NamingStyle;
use super::parsing::affordable;

/// What would end an address, in Markdown or in an attribute.
const IN_AN_ADDRESS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'(').add(b')').add(b'<').add(b'>').add(b'"').add(b'\'').add(b'\\');
const MAX_ADDRESS_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    WikiLink,
    Markdown,
    Html,
}

/// What a browser does with an address.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    Followed,
    Loaded,
    /// It is in a definition that nothing refers to.
    Unused,
}

pub struct Link {
    /// Of the address as it is written. A wiki link's leaves out its leading slash and its fragment.
    span: Range<usize>,
    syntax: Syntax,
    /// Without Markdown's escapes.
    address: String,
    pub stem: String,
    /// As opposed to an attachment, a view such as a page's history, or a definition that is unused.
    pub is_page: bool,
}

/// The links of the page `stem`, in the order of the text. `start` is where the front matter ends.
pub fn links(content: &str, start: usize, stem: &str, style: &NamingStyle) -> Vec<Link> {
    let content = &content[..start + affordable(&content[start..]).len()];
    let (mut found, page) = (Vec::new(), style.display(stem));
    let mut add = |span: Range<usize>, syntax, address: &str, usage: Use| {
        let Some(parts) = resolve(address, syntax, &page) else { return };
        let is_part_of_page = matches!(&parts[..], [_, .., last] if PAGE_ROUTES.contains(&&**last)
            || (mime_guess::from_path(last).first().is_some() && !last.ends_with(".md")));
        let (stem, is_page) = (stem_of(&parts, style), usage == Use::Followed && !is_part_of_page);
        found.extend((!stem.is_empty()).then(|| Link {
            span,
            syntax,
            address: address.into(),
            stem,
            is_page,
        }));
    };
    let verbatim = in_markdown(content, start, &mut add);
    for span in wiki_links(content, start, verbatim, style) {
        add(span.clone(), Syntax::WikiLink, &content[span], Use::Followed);
    }
    found.sort_by_key(|link| link.span.start);
    found.dedup_by(|later, earlier| later.span.start < earlier.span.end);
    found
}

/// The paths of what a browser loads from this wiki to show the page `stem`, still percent-encoded.
pub fn shown_addresses(
    content: &str,
    start: usize,
    stem: &str,
    style: &NamingStyle,
) -> Vec<String> {
    let content = &content[..start + affordable(&content[start..]).len()];
    let page = style.display(stem);
    let mut found = Vec::new();
    in_markdown(content, start, &mut |_, syntax, address, usage| {
        let parts = resolve(address, syntax, &page).filter(|_| usage == Use::Loaded);
        found.extend(parts.map(|parts| parts.join("/")));
    });
    found
}

/// Returns the spans in which `[[` is only text.
fn in_markdown(
    content: &str,
    start: usize,
    add: &mut impl FnMut(Range<usize>, Syntax, &str, Use),
) -> Vec<Range<usize>> {
    let mut parser =
        Parser::new_ext(&content[start..], Options::ENABLE_FOOTNOTES | Options::ENABLE_MATH)
            .into_offset_iter();
    let (mut verbatim, mut open, mut labels, mut text_end) =
        (Vec::new(), Vec::new(), Vec::new(), 0);
    for (event, span) in &mut parser {
        let span = span.start + start..span.end + start;
        let is_start = matches!(event, Event::Start(_));
        match event {
            Event::Code(_)
            | Event::InlineMath(_)
            | Event::DisplayMath(_)
            | Event::Start(Tag::CodeBlock(_)) => verbatim.push(span.clone()),
            Event::InlineHtml(_) | Event::Start(Tag::HtmlBlock) => {
                verbatim.push(span.clone());
                for (at, usage) in in_html(content, span.clone()) {
                    add(at.clone(), Syntax::Html, &content[at].replace("&amp;", "&"), usage);
                }
            }
            Event::Start(
                Tag::Link { link_type, dest_url, id, .. }
                | Tag::Image { link_type, dest_url, id, .. },
            ) => open.push((link_type, dest_url, id)),
            Event::End(end @ (TagEnd::Link | TagEnd::Image)) => {
                let usage = if end == TagEnd::Link { Use::Followed } else { Use::Loaded };
                match open.pop() {
                    Some((LinkType::Inline, address, _)) => {
                        if let Some(at) =
                            address_after("](", content, text_end.min(span.end)..span.end)
                        {
                            add(at, Syntax::Markdown, &address, usage);
                        }
                    }
                    Some((_, _, label)) => labels.push((label, usage)),
                    None => {}
                }
            }
            _ => {}
        }
        text_end = if is_start { span.start } else { span.end };
    }
    let definitions = parser.reference_definitions();
    let mut uses = HashMap::new();
    for (label, usage) in labels {
        let Some(definition) = definitions.get(&label) else { continue };
        let known = uses.entry(definition.span.start).or_insert(usage);
        // A picture that links to itself is still loaded.
        if usage == Use::Loaded {
            *known = usage;
        }
    }
    for (_, one) in definitions.iter() {
        if let Some(at) = address_after("]:", content, one.span.start + start..one.span.end + start)
        {
            add(
                at,
                Syntax::Markdown,
                &one.dest,
                *uses.get(&one.span.start).unwrap_or(&Use::Unused),
            );
        }
    }
    verbatim
}

/// The parser gives an address's text, and not where that is.
fn address_after(mark: &str, content: &str, within: Range<usize>) -> Option<Range<usize>> {
    let text = content.get(within.clone())?.split_once(mark)?.1.trim_start();
    let (inner, is_bracketed) = text.strip_prefix('<').map_or((text, false), |inner| (inner, true));
    let (mut depth, mut is_escaped) = (0, false);
    let ends = |c: char| {
        match c {
            _ if std::mem::take(&mut is_escaped) => return false,
            '\\' => is_escaped = true,
            _ if is_bracketed => return c == '>',
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => {}
        }
        depth < 0 || c.is_ascii_whitespace()
    };
    let from = within.end - inner.len();
    Some(from..from + inner.find(ends).unwrap_or(inner.len()))
}

/// The values of `href` and `src` outside comments.
fn in_html(content: &str, span: Range<usize>) -> Vec<(Range<usize>, Use)> {
    let (html, mut found, mut position) =
        (content[span.clone()].to_ascii_lowercase(), Vec::new(), 0);
    while let Some(open) = html[position..].find('<').map(|at| position + at) {
        let is_comment = html[open..].starts_with("<!--");
        position = html[open..]
            .find(if is_comment { "-->" } else { ">" })
            .map_or(html.len(), |at| open + at);
        let tag = &html[open..position];
        for (name, usage) in
            [("href=", Use::Followed), ("src=", Use::Loaded)].into_iter().filter(|_| !is_comment)
        {
            let is_whole = |(at, _): &(usize, _)| tag[..*at].ends_with(char::is_whitespace);
            let Some((at, _)) = tag.match_indices(name).find(is_whole) else { continue };
            let rest = &tag[at + name.len()..];
            let (value, length) = match rest.chars().next() {
                Some(quote @ ('"' | '\'')) => (&rest[1..], rest[1..].find(quote)),
                _ => (rest, rest.find(char::is_whitespace)),
            };
            let from = span.start + position - value.len();
            found.push((from..from + length.unwrap_or(value.len()), usage));
        }
    }
    found
}

/// The spans of their paths.
fn wiki_links(
    content: &str,
    start: usize,
    verbatim: Vec<Range<usize>>,
    style: &NamingStyle,
) -> Vec<Range<usize>> {
    let (mut verbatim, mut position, mut found) =
        (verbatim.into_iter().peekable(), start, Vec::new());
    while let Some(open) = content[position..].find("[[").map(|at| position + at) {
        while verbatim.next_if(|span| span.end <= open).is_some() {}
        if let Some(span) = verbatim.next_if(|span| span.start <= open) {
            position = span.end;
            continue;
        }
        if content[..open].ends_with('\\') && !content[..open].ends_with("\\\\") {
            position = open + 1;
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
            let rest = content[span.clone()].trim_start().trim_start_matches('/');
            let from = span.end - rest.len();
            found.push(from..from + rest.split('#').next().unwrap_or_default().trim_end().len());
        }
    }
    found
}

/// The path, and the query and fragment after it.
fn split(address: &str, syntax: Syntax) -> (&str, &str) {
    let end = address.find(['?', '#']).filter(|_| syntax != Syntax::WikiLink);
    address.split_at(end.unwrap_or(address.len()))
}

/// The parts of the path that it leads to from `page`, still percent-encoded. `None` if it leads to
/// another site, to the same page, or to one of Otterwiki's own.
fn resolve(address: &str, syntax: Syntax, page: &str) -> Option<Vec<String>> {
    let (path, is_wiki_link) = (split(address, syntax).0, syntax == Syntax::WikiLink);
    let is_scheme = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
    };
    let is_elsewhere =
        path.starts_with("//") || path.split_once(':').is_some_and(|(start, _)| is_scheme(start));
    if path.is_empty() || address.len() > MAX_ADDRESS_BYTES || (is_elsewhere && !is_wiki_link) {
        return None;
    }
    let mut parts: Vec<String> = Vec::new();
    if !is_wiki_link && !path.starts_with('/') {
        parts.extend(page.split('/').map(|part| part.replace('%', "%25")));
        // Otterwiki takes `./` for the page's own folder, where a browser takes the one above.
        parts
            .truncate(parts.len() - usize::from(syntax == Syntax::Html || !path.starts_with("./")));
    }
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part.into()),
        }
    }
    parts.first().is_some_and(|first| first != "-").then_some(parts)
}

fn stem_of(parts: &[String], style: &NamingStyle) -> String {
    style.stem_of(&percent_decode_str(&parts.join("/")).decode_utf8_lossy())
}

/// A page that moves, with all that is below it.
pub struct Move<'a> {
    /// Its stem before.
    pub old: &'a str,
    /// Its path after, as it is to be written.
    pub new: &'a str,
    /// Whether Otterwiki has already pointed some of the links at it.
    pub is_partly_done: bool,
}

/// Keeps each link leading to what it did, in a page whose own stem goes from `before` to `after`.
/// A link stays as it is unless `may_name` allows the stem that it would get. Returns `None` if the
/// page would grow too large.
pub fn retarget(
    content: &str,
    start: usize,
    (before, after): (&str, &str),
    style: &NamingStyle,
    step: &Move<'_>,
    mut may_name: impl FnMut(&str) -> bool,
) -> Option<String> {
    let (depth, new_stem) = (step.old.split('/').count(), style.stem_of(step.new));
    let is_within = |stem: &str, top: &str| {
        stem.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let (page_before, page_after) = (style.display(before), style.display(after));
    let (mut result, mut position) = (String::with_capacity(content.len()), 0);
    for Link { span, syntax, address, stem, .. } in links(content, start, before, style) {
        let mut parts = resolve(&address, syntax, &page_before)?;
        let is_absolute = syntax == Syntax::WikiLink || address.starts_with('/');
        let is_done = step.is_partly_done
            && is_absolute
            && is_within(&new_stem, step.old)
            && is_within(&stem, &new_stem);
        if !is_done && parts.get(..depth).is_some_and(|top| stem_of(top, style) == step.old) {
            parts.splice(..depth, step.new.split('/').map(|part| part.replace('%', "%25")));
        }
        let unchanged = resolve(&address, syntax, &page_after);
        let target = stem_of(&parts, style);
        if unchanged.is_some_and(|there| stem_of(&there, style) == target) || !may_name(&target) {
            continue;
        }
        result.push_str(&content[position..span.start]);
        match (syntax, parts.join("/")) {
            (Syntax::WikiLink, path) => result.push_str(&path.replace(']', "%5D")),
            (_, path) => result.extend(utf8_percent_encode(
                &format!("/{path}{}", split(&address, syntax).1),
                IN_AN_ADDRESS,
            )),
        }
        position = span.end;
        if (result.len() + content.len() - position) as u64 > crate::markdown::MAX_PAGE_BYTES {
            return None;
        }
    }
    Some(result + &content[position..])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn moved(page: &str, stems: (&str, &str), old: &str, new: &str) -> String {
        retarget(
            page,
            0,
            stems,
            &NamingStyle::default(),
            &Move { old, new, is_partly_done: false },
            |_| true,
        )
        .unwrap()
    }

    #[test]
    fn links_are_found_outside_code_in_the_wikis_style() {
        let page = "[[A]] [[t|B#x]] `[[no]]` [c](/C%20d?x) ![i](/A/a/i.png) [e](//e.org) [r]\n\n\
                    ```\n[[no]]\n```\n[[#top]] [x](/-/index)\n\n[r]: /R\n";
        let pages = |style: NamingStyle| -> Vec<String> {
            links(page, 0, "top", &style)
                .into_iter()
                .filter(|l| l.is_page)
                .map(|l| l.stem)
                .collect()
        };
        assert_eq!(pages(NamingStyle::default()), ["a", "b", "c d", "r"]);
        assert_eq!(
            pages(NamingStyle { link_first: true, ..NamingStyle::default() }),
            ["a", "t", "c d", "r"]
        );
    }

    #[test]
    fn retargeting_keeps_titles_anchors_and_what_is_below() {
        let page = "[[old]] [[Old|/OLD#x]] [[Older]] [[Old/Sub]] ![i](/Old/i.png?t) `[[Old]]` [Old](Old \"Old\")";
        assert_eq!(
            moved(page, ("top", "top"), "old", "New (1)"),
            "[[New (1)]] [[Old|/New (1)#x]] [[Older]] [[New (1)/Sub]] \
             ![i](/New%20%281%29/i.png?t) `[[Old]]` [Old](/New%20%281%29 \"Old\")"
        );
    }

    #[test]
    fn a_page_that_moves_keeps_the_relative_links_that_still_lead_there() {
        let page = "[s](Sibling) [c](./Child) ![i](A/i.png)";
        assert_eq!(
            moved(page, ("a", "x/a"), "a", "X/A"),
            "[s](/Sibling) [c](./Child) ![i](A/i.png)"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn retargeting_leaves_no_link_to_the_old_name(
            page in r#"(\[\[|\]\]|\]\(|\]: |<a href=|\.\./|[\[\]()|/#`é \n<>"\\]|a)*"#
        ) {
            let (style, stems) = (NamingStyle::default(), ("top", "top"));
            let after = moved(&page, stems, "a", "b");
            prop_assert!(links(&after, 0, "top", &style).iter().all(|link| link.stem != "a"));
            prop_assert_eq!(moved(&page, stems, "z", "b"), page);
        }
    }
}
