//! Finds the addresses in a page's text, and the bytes in which each is written.
//!
//! Throughout, `content` is the page, `start` is where its front matter ends, and a span is a range
//! of bytes of `content`.

use std::collections::HashMap;
use std::ops::Range;

use pulldown_cmark::{CowStr, Event, LinkType, Options, Parser, RefDefs, Tag, TagEnd};

use super::address::Syntax;
use crate::markdown::page_path::NamingStyle;

/// What a browser does with an address.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    /// The browser goes there when the reader clicks.
    Followed,
    /// The browser fetches it to show the page, as it does a picture.
    Loaded,
    /// The address is in a link definition that nothing refers to.
    Unused,
}

pub(super) struct FoundAddress<'a> {
    pub span: Range<usize>,
    pub syntax: Syntax,
    /// The address, without the escapes that it is written with.
    pub address: &'a str,
    pub usage: Usage,
}

/// A Markdown link or image whose end the parser has not reached.
struct OpenLink<'a> {
    link_type: LinkType,
    address: CowStr<'a>,
    label: CowStr<'a>,
}

/// A link or image such as `[text][label]`, whose address is in a link definition.
struct Reference<'a> {
    label: CowStr<'a>,
    usage: Usage,
}

/// Calls `visit` with each address in Markdown or HTML syntax. Returns the verbatim spans: those of
/// code, maths and HTML, in which `[[` is only text.
pub(super) fn scan_markdown(
    content: &str,
    start: usize,
    visit: &mut impl FnMut(FoundAddress<'_>),
) -> Vec<Range<usize>> {
    let options = Options::ENABLE_FOOTNOTES | Options::ENABLE_MATH;
    let mut parser = Parser::new_ext(&content[start..], options).into_offset_iter();
    let mut verbatim = Vec::new();
    let mut open_links = Vec::new();
    let mut references = Vec::new();
    // At the end of a link, this is where its text ended. The address is looked for after that,
    // since the text may have `](` in it too.
    let mut text_end = 0;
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
                scan_html(content, span.clone(), visit);
            }
            Event::Start(
                Tag::Link { link_type, dest_url, id, .. }
                | Tag::Image { link_type, dest_url, id, .. },
            ) => open_links.push(OpenLink { link_type, address: dest_url, label: id }),
            Event::End(end @ (TagEnd::Link | TagEnd::Image)) => {
                let usage = if end == TagEnd::Link { Usage::Followed } else { Usage::Loaded };
                match open_links.pop() {
                    Some(OpenLink { link_type: LinkType::Inline, address, .. }) => {
                        let after_text = text_end.min(span.end)..span.end;
                        if let Some(span) = address_after("](", content, after_text) {
                            let syntax = Syntax::Markdown;
                            visit(FoundAddress { span, syntax, address: &address, usage });
                        }
                    }
                    Some(OpenLink { label, .. }) => references.push(Reference { label, usage }),
                    None => {}
                }
            }
            _ => {}
        }
        text_end = if is_start { span.start } else { span.end };
    }
    scan_definitions(content, start, parser.reference_definitions(), &references, visit);
    verbatim
}

/// Calls `visit` with the address of each link definition, such as `[label]: /Page`.
fn scan_definitions(
    content: &str,
    start: usize,
    definitions: &RefDefs<'_>,
    references: &[Reference<'_>],
    visit: &mut impl FnMut(FoundAddress<'_>),
) {
    let mut usage_by_offset = HashMap::new();
    for reference in references {
        let Some(definition) = definitions.get(&reference.label) else { continue };
        let usage = usage_by_offset.entry(definition.span.start).or_insert(reference.usage);
        // A picture that links to itself is still loaded.
        if reference.usage == Usage::Loaded {
            *usage = Usage::Loaded;
        }
    }
    for (_label, definition) in definitions.iter() {
        let definition_span = definition.span.start + start..definition.span.end + start;
        let Some(span) = address_after("]:", content, definition_span) else { continue };
        let usage = usage_by_offset.get(&definition.span.start).copied().unwrap_or(Usage::Unused);
        visit(FoundAddress { span, syntax: Syntax::Markdown, address: &definition.dest, usage });
    }
}

/// Returns the span of the Markdown address that follows the first `mark` in `within`. The parser
/// gives an address's text, but not where that is.
fn address_after(mark: &str, content: &str, within: Range<usize>) -> Option<Range<usize>> {
    let (_, after_mark) = content.get(within.clone())?.split_once(mark)?;
    let after_mark = after_mark.trim_start();
    let is_bracketed = after_mark.starts_with('<');
    let text = if is_bracketed { &after_mark[1..] } else { after_mark };
    let address_start = within.end - text.len();
    Some(address_start..address_start + address_length(text, is_bracketed))
}

/// Returns the length of the Markdown address at the start of `text`. An address in angle brackets
/// ends at `>`, and any other at white space or at a `)` that closes no `(`.
fn address_length(text: &str, is_bracketed: bool) -> usize {
    let mut open_parentheses = 0;
    let mut is_escaped = false;
    for (offset, c) in text.char_indices() {
        if is_escaped {
            is_escaped = false;
        } else if c == '\\' {
            is_escaped = true;
        } else if is_bracketed {
            if c == '>' {
                return offset;
            }
        } else if c == '(' {
            open_parentheses += 1;
        } else if c == ')' && open_parentheses > 0 {
            open_parentheses -= 1;
        } else if c == ')' || c.is_ascii_whitespace() {
            return offset;
        }
    }
    text.len()
}

/// Calls `visit` with the values of `href` and `src` in a span of HTML, outside its comments.
fn scan_html(content: &str, html_span: Range<usize>, visit: &mut impl FnMut(FoundAddress<'_>)) {
    let html = content[html_span.clone()].to_ascii_lowercase();
    let mut position = 0;
    while let Some(tag_start) = html[position..].find('<').map(|offset| position + offset) {
        let rest = &html[tag_start..];
        let is_comment = rest.starts_with("<!--");
        let terminator = if is_comment { "-->" } else { ">" };
        let tag = &rest[..rest.find(terminator).unwrap_or(rest.len())];
        position = tag_start + tag.len();
        if is_comment {
            continue;
        }
        let tag_offset = html_span.start + tag_start;
        for (attribute, usage) in [("href=", Usage::Followed), ("src=", Usage::Loaded)] {
            let Some(value) = attribute_value(tag, attribute) else { continue };
            let span = tag_offset + value.start..tag_offset + value.end;
            let address = content[span.clone()].replace("&amp;", "&");
            visit(FoundAddress { span, syntax: Syntax::Html, address: &address, usage });
        }
    }
}

/// Returns the range of `tag` that holds an attribute's value, without its quotes. `attribute` is
/// the name and the `=`.
fn attribute_value(tag: &str, attribute: &str) -> Option<Range<usize>> {
    // The name must stand by itself, so that `data-src=` is not taken for `src=`.
    let mut offsets = tag.match_indices(attribute).map(|(offset, _)| offset);
    let name_start = offsets.find(|offset| tag[..*offset].ends_with(char::is_whitespace))?;
    let mut value_start = name_start + attribute.len();
    let length = match tag[value_start..].chars().next() {
        Some(quote @ ('"' | '\'')) => {
            value_start += 1;
            tag[value_start..].find(quote)
        }
        _ => tag[value_start..].find(char::is_whitespace),
    };
    let value_end = length.map_or(tag.len(), |length| value_start + length);
    Some(value_start..value_end)
}

/// Calls `visit` with the path of each `[[wiki link]]` that does not start in a `verbatim` span.
pub(super) fn scan_wiki_links(
    content: &str,
    start: usize,
    verbatim: Vec<Range<usize>>,
    style: &NamingStyle,
    visit: &mut impl FnMut(FoundAddress<'_>),
) {
    let mut verbatim = verbatim.into_iter().peekable();
    let mut position = start;
    while let Some(open) = content[position..].find("[[").map(|offset| position + offset) {
        // The verbatim spans are in order, so those that end before the brackets are done with.
        while verbatim.next_if(|span| span.end <= open).is_some() {}
        if let Some(enclosing) = verbatim.next_if(|span| span.start <= open) {
            position = enclosing.end;
            continue;
        }
        let is_escaped = content[..open].ends_with('\\') && !content[..open].ends_with("\\\\");
        if is_escaped {
            position = open + 1;
            continue;
        }
        let inner_start = open + "[[".len();
        let Some(inner_length) = content[inner_start..].find([']', '\n']) else { break };
        let inner_end = inner_start + inner_length;
        position = inner_end;
        if content[inner_end..].starts_with("]]") {
            let span = wiki_link_path(content, inner_start..inner_end, style);
            let address = &content[span.clone()];
            visit(FoundAddress { span, syntax: Syntax::WikiLink, address, usage: Usage::Followed });
        }
    }
}

/// Returns the span of a wiki link's path, given the span between its brackets. That leaves out the
/// title, the leading slashes, the fragment and the white space around the path.
fn wiki_link_path(content: &str, inner: Range<usize>, style: &NamingStyle) -> Range<usize> {
    let target = match content[inner.clone()].find('|').map(|offset| inner.start + offset) {
        Some(bar) if style.link_first => inner.start..bar,
        Some(bar) => bar + 1..inner.end,
        None => inner,
    };
    let path_and_fragment = content[target.clone()].trim_start().trim_start_matches('/');
    let path = path_and_fragment.split('#').next().unwrap_or_default().trim_end();
    let path_start = target.end - path_and_fragment.len();
    path_start..path_start + path.len()
}
