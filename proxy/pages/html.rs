//! A page as HTML that is safe to show: CommonMark, with tables, task lists and wiki links.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, Options, Parser, Tag, TagEnd, html};

use super::name::Style;

/// The sanitizer's time grows with the square of the depth of tags, and it holds the wiki's lock.
pub const MAX_BYTES: usize = 512 << 10;
const MAX_OPEN_TAGS: usize = 200;
const IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'\\');

/// `markdown` has no front matter, and at most `MAX_BYTES`.
pub fn of(markdown: &str, style: &Style) -> String {
    let options = Options::ENABLE_TABLES
        | Options::ENABLE_STRIKETHROUGH
        | Options::ENABLE_TASKLISTS
        | Options::ENABLE_GFM
        | Options::ENABLE_WIKILINKS;
    let (mut parser, mut events) =
        (Parser::new_ext(markdown, options).into_offset_iter(), Vec::new());
    while let Some((event, span)) = parser.next() {
        match event {
            Event::Start(Tag::Link { link_type: LinkType::WikiLink { .. }, .. }) => {
                parser.find(|(event, _)| *event == Event::End(TagEnd::Link));
                events.extend(wiki_link(&markdown[span], style));
            }
            Event::TaskListMarker(done) => {
                events.push(Event::Text(if done { "☑ " } else { "☐ " }.into()))
            }
            other => events.push(other),
        }
    }
    let mut unsafe_html = String::new();
    html::push_html(&mut unsafe_html, events.into_iter());
    if depth(&unsafe_html) > MAX_OPEN_TAGS {
        return format!("<pre>{}</pre>", ammonia::clean_text(markdown));
    }
    // A picture from elsewhere would tell its server who reads the page, and when.
    let is_ours = |address: &str| {
        let base = url::Url::parse("https://wiki.invalid/");
        base.and_then(|base| base.join(address))
            .is_ok_and(|url| url.host_str() == Some("wiki.invalid"))
    };
    ammonia::Builder::default()
        .url_schemes(["http", "https", "mailto"].into())
        .rm_tags(["area", "map"])
        .attribute_filter(move |tag, name, value| {
            ((tag, name) != ("img", "src") || is_ours(value)).then_some(value.into())
        })
        .clean(&unsafe_html)
        .to_string()
}

fn wiki_link(source: &str, style: &Style) -> [Event<'static>; 3] {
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

/// About how many tags are open at once. An end tag counts only if it closes the last one.
fn depth(html: &str) -> usize {
    let (mut open, mut deepest) = (Vec::<&str>::new(), 0);
    for tag in html.split('<').skip(1) {
        let bare = tag.trim_start_matches('/');
        let name = bare.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
        if bare.len() < tag.len() {
            open.pop_if(|last| last.eq_ignore_ascii_case(name));
        } else if !matches!(
            name,
            "" | "br" | "hr" | "img" | "input" | "p" | "li" | "td" | "th" | "tr"
        ) {
            open.push(name);
            deepest = deepest.max(open.len());
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wiki_links_follow_the_wikis_style() {
        let link_first = Style { link_first: true, ..Style::default() };
        for (page, style) in
            [("[[a <b>|My Page#x]]", Style::default()), ("[[My Page#x|a <b>]]", link_first)]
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
            "![a](https://evil.test/a.png) ![a](//evil.test/a) <img src='/\\evil.test'>",
            "<iframe src=evil></iframe><form action=evil><base href=evil><p style=evil id=evil>",
        ] {
            assert!(!of(page, &Style::default()).contains("evil"), "{page}");
        }
    }

    #[test]
    fn a_page_that_is_nested_too_deep_is_shown_as_text() {
        for page in ["<div>".repeat(9999), "> ".repeat(9999), "<div></b>".repeat(9999)] {
            assert!(of(&page, &Style::default()).starts_with("<pre>"));
        }
    }
}
