//! The attachments that a page shows as pictures, wherever they are.

use percent_encoding::percent_decode_str;

use super::front_matter::FrontMatter;
use super::links;
use super::page_path::NamingStyle;

/// The picture's file that Otterwiki answers this decoded address with, whole or scaled.
pub fn file_at(address: &str, style: &NamingStyle) -> Option<String> {
    let is_a_picture = |name: &str| {
        mime_guess::from_path(name).first().is_some_and(|kind| kind.type_() == "image")
    };
    let parts: Vec<&str> = address.split('/').filter(|part| !part.is_empty()).collect();
    let (page, name) = match &parts[..] {
        [page @ .., "a" | "t", name] | [page @ .., "t", name, _] if !page.is_empty() => {
            (page, name)
        }
        [page @ .., name] if !page.is_empty() => (page, name),
        _ => return None,
    };
    is_a_picture(name).then(|| format!("{}/{name}", style.stem_of(&page.join("/"))))
}

/// Returns the files of the pictures that the page `stem` shows.
pub fn in_text(content: &str, stem: &str, style: &NamingStyle) -> Vec<String> {
    let shown = links::shown_addresses(content, FrontMatter::of(content).end, stem, style);
    let decoded =
        shown.iter().map(|path| percent_decode_str(path).decode_utf8_lossy().into_owned());
    decoded.chain(in_frames(content)).filter_map(|address| file_at(&address, style)).collect()
}

/// The `src` of each `{{ImageFrame|src=/Page/name.png}}`.
fn in_frames(content: &str) -> impl Iterator<Item = String> {
    let embeddings = content.split("{{").skip(1).filter_map(|rest| rest.split("}}").next());
    let is_a_frame = |embedding: &&str| {
        embedding
            .split('|')
            .next()
            .is_some_and(|name| name.trim().eq_ignore_ascii_case("imageframe"))
    };
    let options = embeddings.filter(is_a_frame).flat_map(|frame| frame.split(['|', '\n']));
    let sources = options.filter_map(|option| option.trim().strip_prefix("src=")).map(str::trim);
    sources.filter(|source| source.starts_with('/')).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pictures_are_found_in_every_form_and_links_are_not_pictures() {
        let page = "![a](/Other/a%20b.png?thumbnail) ![b](/Other/a/b.png) ![c](/Other/t/c.png/80)\n\
                    ![d][d] <img src=\"../Up/e.svg\"> [link](/Other/f.png) `![no](/Other/g.png)`\n\
                    ![sheet](/Other/h.csv) ![far](https://example.org/Other/i.png)\n\n\
                    [d]: /Other/d.png\n[unused]: /Other/j.png\n\n{{ImageFrame\n|src=/Other/k.png\n}}";
        let mut found = in_text(page, "team/trip", &NamingStyle::default());
        found.sort();
        let others =
            ["a b.png", "b.png", "c.png", "d.png", "k.png"].map(|name| format!("other/{name}"));
        assert_eq!(found, [&others[..], &["up/e.svg".into()]].concat());
    }
}
