//! A page as HTML that is safe to show: CommonMark, with tables, task lists and wiki links.
//!
//! None of a page's own HTML is passed on, and none is parsed into a tree: a sanitizer that builds
//! one can be made to use gigabytes for a small page. Known tags are written anew, bare.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, Options, Parser, Tag, TagEnd, html};
use url::Url;

use super::page_path::NamingStyle;
use super::parsing::has_affordable_tables;

pub const MAX_BYTES: usize = 512 << 10;
const IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'\\');
const KNOWN_TAGS: &str = "b blockquote br code dd del details div dl dt em h1 h2 h3 h4 h5 h6 hr i \
    img kbd li mark ol p pre s small strong sub summary sup table tbody td th thead tr u ul";
const OWN_HOST: &str = "wiki.invalid";

/// `markdown` has no front matter, and at most `MAX_BYTES`.
pub fn of(markdown: &str, style: &NamingStyle) -> String {
    let mut options = Options::ENABLE_STRIKETHROUGH
        | Options::ENABLE_TASKLISTS
        | Options::ENABLE_GFM
        | Options::ENABLE_WIKILINKS;
    options.set(Options::ENABLE_TABLES, has_affordable_tables(markdown));
    let (mut parser, mut events) =
        (Parser::new_ext(markdown, options).into_offset_iter(), Vec::new());
    while let Some((mut event, span)) = parser.next() {
        match &mut event {
            Event::Start(Tag::Link { link_type: LinkType::WikiLink { .. }, .. }) => {
                parser.find(|(event, _)| *event == Event::End(TagEnd::Link));
                events.extend(wiki_link(&markdown[span], style));
                continue;
            }
            Event::Start(Tag::Link { dest_url, .. }) if !may_be_linked(dest_url) => {
                *dest_url = "".into()
            }
            Event::Start(Tag::Image { dest_url, .. }) if !is_ours(dest_url) => {
                *dest_url = "".into()
            }
            Event::Start(Tag::HtmlBlock) => {
                let lines = parser.by_ref().map_while(|(event, _)| match event {
                    Event::Html(line) | Event::Text(line) => Some(line.into_string()),
                    _ => None,
                });
                event = Event::Html(rewrite(&lines.collect::<String>()).into());
            }
            Event::Html(text) | Event::InlineHtml(text) => *text = rewrite(text).into(),
            Event::TaskListMarker(done) => {
                event = Event::Text(if *done { "☑ " } else { "☐ " }.into())
            }
            _ => {}
        }
        events.push(event);
    }
    let mut page = String::new();
    html::push_html(&mut page, events.into_iter());
    page
}

fn resolve(address: &str) -> Option<Url> {
    Url::parse(&format!("https://{OWN_HOST}/")).ok()?.join(address).ok()
}

fn may_be_linked(address: &str) -> bool {
    resolve(address).is_some_and(|url| matches!(url.scheme(), "https" | "http" | "mailto"))
}

/// A picture from elsewhere would tell its server who reads the page, and when.
fn is_ours(address: &str) -> bool {
    !address.contains(':') && resolve(address).is_some_and(|url| url.host_str() == Some(OWN_HOST))
}

/// The only `<` in the result are those written here, before a name from `KNOWN_TAGS`.
fn rewrite(source: &str) -> String {
    let mut pieces = source.split('<');
    let mut result = pieces.next().unwrap_or_default().to_owned();
    let mut is_hidden = false;
    for piece in pieces {
        let (slash, rest) = piece.strip_prefix('/').map_or(("", piece), |rest| ("/", rest));
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
        if ["script", "style"].iter().any(|code| name.eq_ignore_ascii_case(code)) {
            is_hidden = slash.is_empty();
        }
        if is_hidden {
            continue;
        }
        if let Some(known) = KNOWN_TAGS.split(' ').find(|known| name.eq_ignore_ascii_case(known)) {
            result.extend(["<", slash, known, ">"]);
        }
        match piece.split_once('>') {
            Some((_, text)) => result.push_str(text),
            None => result.extend(["&lt;", piece]),
        }
    }
    result
}

fn wiki_link(source: &str, style: &NamingStyle) -> [Event<'static>; 3] {
    let inner = source.trim_start_matches('[').trim_end_matches(']');
    let (title, target) = match inner.split_once('|') {
        Some((target, title)) if style.link_first => (title, target),
        halves => halves.unwrap_or((inner, inner)),
    };
    let target = target.trim().trim_start_matches('/');
    let root = if target.starts_with('#') { "" } else { "/" };
    let dest_url = format!("{root}{}", utf8_percent_encode(target, IN_PATH)).into();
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
            let html = of(page, &style);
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
            "![a](https://evil.test/a.png) ![a](//evil.test/a) ![[https://evil.test|a]] <img src='/\\evil.test'>",
            "<iframe src=evil></iframe><form action=evil><base href=evil><p style=evil id=evil>",
        ] {
            assert!(!of(page, &NamingStyle::default()).contains("evil"), "{page}");
        }
    }

    #[test]
    fn known_tags_stay_without_their_attributes() {
        let page = "<DETAILS open\nclass=a><summary>1 < 2</summary><!-- note -->\n\nH<sub>2</sub>O";
        let expected = "<details><summary>1 &lt; 2</summary>\n<p>H<sub>2</sub>O</p>\n";
        assert_eq!(of(page, &NamingStyle::default()), expected);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_page_makes_a_tag_or_an_attribute_of_its_own(
            page in r#"(<|</|>|<!--|b|svg|script| on=x|"|'|\n|\n\n|!?\[\[?|\]\]?|\(|\)|\||`|javascript:x|&lt;){0,24}"#
        ) {
            for tag in of(&page, &NamingStyle::default()).split('<').skip(1) {
                let tag = tag.split('>').next().unwrap();
                let outside_quotes: String = tag.split('"').step_by(2).collect();
                for word in outside_quotes.split([' ', '/']).filter(|word| !word.is_empty()) {
                    let is_ours = ["a", "href=", "src=", "alt=", "title=", "class="].contains(&word);
                    prop_assert!(is_ours || KNOWN_TAGS.split(' ').any(|known| known == word), "{tag}");
                }
                prop_assert!(!tag.contains("href=\"javascript") && !tag.contains("src=\"javascript"));
            }
        }
    }
}
