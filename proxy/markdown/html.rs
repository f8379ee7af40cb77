//! Renders a page as HTML that is safe to show: CommonMark, with tables, task lists and wiki links.
//!
//! None of a page's own HTML is passed on, and none is parsed into a tree: a sanitizer that builds
//! one can be made to use gigabytes for a small page. Known tags are written anew, without their
//! attributes.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, OffsetIter, Options, Parser, Tag, TagEnd, html};
use url::Url;

use super::page_path::NamingStyle;
use super::parsing::may_parse_tables;

pub const MAX_BYTES: usize = 512 << 10;
const ESCAPED_IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'\\');
const KNOWN_TAGS: &str = "b blockquote br code dd del details div dl dt em h1 h2 h3 h4 h5 h6 hr i \
    img kbd li mark ol p pre s small strong sub summary sup table tbody td th thead tr u ul";
/// This stands in for the wiki's host, so that a relative address can be resolved.
const PLACEHOLDER_HOST: &str = "wiki.invalid";

/// Renders `markdown`, which must have no front matter and be at most `MAX_BYTES` long.
pub fn render(markdown: &str, style: &NamingStyle) -> String {
    let mut options = Options::ENABLE_STRIKETHROUGH
        | Options::ENABLE_TASKLISTS
        | Options::ENABLE_GFM
        | Options::ENABLE_WIKILINKS;
    options.set(Options::ENABLE_TABLES, may_parse_tables(markdown));
    let mut parser = Parser::new_ext(markdown, options).into_offset_iter();
    let mut events = Vec::new();
    while let Some((event, span)) = parser.next() {
        match event {
            Event::Start(Tag::Link { link_type: LinkType::WikiLink { .. }, .. }) => {
                // The parser does not know the wiki's link style, so the link is read again from
                // its source.
                skip_link(&mut parser);
                events.extend(wiki_link(&markdown[span], style));
            }
            Event::Start(Tag::HtmlBlock) => {
                let source = take_html_block(&mut parser);
                events.push(Event::Html(rewrite_html(&source).into()));
            }
            event => events.push(make_safe(event)),
        }
    }
    let mut page = String::new();
    html::push_html(&mut page, events.into_iter());
    page
}

/// Consumes the parser's events up to and including the end of the current link.
fn skip_link(parser: &mut OffsetIter<'_>) {
    for (event, _) in parser {
        if event == Event::End(TagEnd::Link) {
            break;
        }
    }
}

/// Consumes the parser's events up to and including the end of the current HTML block, and returns
/// the block's source. A tag may span several of its lines.
fn take_html_block(parser: &mut OffsetIter<'_>) -> String {
    let mut source = String::new();
    while let Some((Event::Html(line) | Event::Text(line), _)) = parser.next() {
        source.push_str(&line);
    }
    source
}

/// Empties an address that is not safe, rewrites the page's own HTML, and turns a task's checkbox
/// into text.
fn make_safe(mut event: Event<'_>) -> Event<'_> {
    match &mut event {
        Event::Start(Tag::Link { dest_url, .. }) if !may_be_linked(dest_url) => {
            *dest_url = "".into();
        }
        // A picture from elsewhere would tell its server who reads the page, and when.
        Event::Start(Tag::Image { dest_url, .. }) if !is_on_this_site(dest_url) => {
            *dest_url = "".into();
        }
        Event::Html(text) | Event::InlineHtml(text) => *text = rewrite_html(text).into(),
        Event::TaskListMarker(is_done) => {
            let checkbox = if *is_done { "☑ " } else { "☐ " };
            return Event::Text(checkbox.into());
        }
        _ => {}
    }
    event
}

fn resolve(address: &str) -> Option<Url> {
    let base = Url::parse(&format!("https://{PLACEHOLDER_HOST}/")).ok()?;
    base.join(address).ok()
}

fn may_be_linked(address: &str) -> bool {
    resolve(address).is_some_and(|url| matches!(url.scheme(), "https" | "http" | "mailto"))
}

fn is_on_this_site(address: &str) -> bool {
    !address.contains(':')
        && resolve(address).is_some_and(|url| url.host_str() == Some(PLACEHOLDER_HOST))
}

/// Keeps the text and the known tags of a page's own HTML, and drops scripts and styles with their
/// content. Every `<` in the result is written here, before a name from `KNOWN_TAGS`.
fn rewrite_html(source: &str) -> String {
    let mut pieces = source.split('<');
    let mut result = pieces.next().unwrap_or_default().to_owned();
    let mut is_in_script_or_style = false;
    for piece in pieces {
        let is_closing = piece.starts_with('/');
        let name = tag_name(piece);
        if name.eq_ignore_ascii_case("script") || name.eq_ignore_ascii_case("style") {
            is_in_script_or_style = !is_closing;
        }
        if is_in_script_or_style {
            continue;
        }
        if let Some(known) = KNOWN_TAGS.split(' ').find(|known| name.eq_ignore_ascii_case(known)) {
            result.push_str(if is_closing { "</" } else { "<" });
            result.push_str(known);
            result.push('>');
        }
        match piece.split_once('>') {
            Some((_tag, text)) => result.push_str(text),
            None => {
                result.push_str("&lt;");
                result.push_str(piece);
            }
        }
    }
    result
}

/// Returns the name of an opening or closing tag, given the text after its `<`.
fn tag_name(text: &str) -> &str {
    let text = text.strip_prefix('/').unwrap_or(text);
    text.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default()
}

/// Returns the events of an ordinary link that leads where the `[[wiki link]]` in `source` does.
fn wiki_link(source: &str, style: &NamingStyle) -> [Event<'static>; 3] {
    let inner = source.trim_start_matches('[').trim_end_matches(']');
    let (title, target) = match inner.split_once('|') {
        Some((target, title)) if style.link_first => (title, target),
        Some((title, target)) => (title, target),
        None => (inner, inner),
    };
    let target = target.trim().trim_start_matches('/');
    let root = if target.starts_with('#') { "" } else { "/" };
    let dest_url = format!("{root}{}", utf8_percent_encode(target, ESCAPED_IN_PATH)).into();
    let link = Tag::Link { link_type: LinkType::Inline, dest_url, title: "".into(), id: "".into() };
    [Event::Start(link), Event::Text(title.trim().to_owned().into()), Event::End(TagEnd::Link)]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn wiki_links_follow_the_wikis_style() {
        let link_first = NamingStyle { link_first: true, ..NamingStyle::default() };
        for (page, style) in
            [("[[a <b>|My Page#x]]", NamingStyle::default()), ("[[My Page#x|a <b>]]", link_first)]
        {
            let html = render(page, &style);
            assert!(
                html.contains("href=\"/My%20Page#x\"") && html.contains("a &lt;b&gt;"),
                "{html}"
            );
        }
    }

    #[test]
    fn nothing_that_runs_or_loads_from_elsewhere_is_left() {
        for page in [
            "<script>evil</script><style>evil</style>",
            "<img src=x onerror=evil><svg onload=evil>",
            "[a](javascript:evil) <a href=' JaVaScript:evil'>a</a> [b](data:text/html,evil)",
            "![a](https://evil.test/a.png) ![a](//evil.test/a) ![[https://evil.test|a]] \
             <img src='/\\evil.test'>",
            "<iframe src=evil></iframe><form action=evil><base href=evil><p style=evil id=evil>",
        ] {
            assert!(!render(page, &NamingStyle::default()).contains("evil"), "{page}");
        }
    }

    #[test]
    fn known_tags_stay_without_their_attributes() {
        let page = "<DETAILS open\nclass=a><summary>1 < 2</summary><!-- note -->\n\nH<sub>2</sub>O";
        let expected = "<details><summary>1 &lt; 2</summary>\n<p>H<sub>2</sub>O</p>\n";
        assert_eq!(render(page, &NamingStyle::default()), expected);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_page_makes_a_tag_or_an_attribute_of_its_own(
            page in concat!(
                r#"(<|</|>|<!--|b|svg|script| on=x|"|'|\n|\n\n|"#,
                r"!?\[\[?|\]\]?|\(|\)|\||`|javascript:x|&lt;){0,24}",
            )
        ) {
            for tag in render(&page, &NamingStyle::default()).split('<').skip(1) {
                let tag = tag.split('>').next().unwrap();
                let outside_quotes: String = tag.split('"').step_by(2).collect();
                for word in outside_quotes.split([' ', '/']).filter(|word| !word.is_empty()) {
                    let from_markdown = ["a", "href=", "src=", "alt=", "title=", "class="];
                    let is_known = KNOWN_TAGS.split(' ').any(|known| known == word);
                    prop_assert!(from_markdown.contains(&word) || is_known, "{tag}");
                }
                prop_assert!(!tag.contains("href=\"javascript"));
                prop_assert!(!tag.contains("src=\"javascript"));
            }
        }
    }
}
