//! Finds the attachments that a page shows as pictures, whichever page they are attached to.

use percent_encoding::percent_decode_str;

use super::front_matter::FrontMatter;
use super::links;
use super::page_path::NamingStyle;

/// Returns the file of the picture that Otterwiki serves at `address`, whole or scaled. The address
/// must be percent-decoded already.
pub fn file_at(address: &str, style: &NamingStyle) -> Option<String> {
    let parts: Vec<&str> = address.split('/').filter(|part| !part.is_empty()).collect();
    let (page, name) = match &parts[..] {
        // `a` asks for the attachment itself, and `t` for a thumbnail, whose size may follow.
        [page @ .., "a" | "t", name] | [page @ .., "t", name, _] if !page.is_empty() => {
            (page, name)
        }
        [page @ .., name] if !page.is_empty() => (page, name),
        _ => return None,
    };
    if !is_picture(name) {
        return None;
    }
    Some(format!("{}/{name}", style.stem_of(&page.join("/"))))
}

fn is_picture(name: &str) -> bool {
    mime_guess::from_path(name).first().is_some_and(|kind| kind.type_() == "image")
}

/// Returns the files of the pictures that the page `stem` shows.
pub fn in_text(content: &str, stem: &str, style: &NamingStyle) -> Vec<String> {
    let mut files = Vec::new();
    for path in links::loaded_paths(content, FrontMatter::of(content).end, stem, style) {
        let address = percent_decode_str(&path).decode_utf8_lossy();
        if let Some(file) = file_at(&address, style) {
            files.push(file);
        }
    }
    files.extend(image_frame_sources(content).filter_map(|address| file_at(address, style)));
    files
}

/// Returns the `src` of each `{{ImageFrame|src=/Page/name.png}}`, if it starts with a slash.
fn image_frame_sources(content: &str) -> impl Iterator<Item = &str> {
    let embeddings = content.split("{{").skip(1).filter_map(|rest| rest.split("}}").next());
    let frames = embeddings.filter(|embedding| is_image_frame(embedding));
    let options = frames.flat_map(|frame| frame.split(['|', '\n']));
    let sources = options.filter_map(|option| option.trim().strip_prefix("src=")).map(str::trim);
    sources.filter(|source| source.starts_with('/'))
}

fn is_image_frame(embedding: &str) -> bool {
    let name = embedding.split('|').next().unwrap_or_default();
    name.trim().eq_ignore_ascii_case("imageframe")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pictures_are_found_in_every_form_and_links_are_not_pictures() {
        let page = "![a](/Other/a%20b.png?thumbnail) ![b](/Other/a/b.png) ![c](/Other/t/c.png/80)\n\
                    ![d][d] <img src=\"../Up/e.svg\"> [link](/Other/f.png) `![no](/Other/g.png)`\n\
                    ![sheet](/Other/h.csv) ![far](https://example.org/Other/i.png)\n\n\
                    [d]: /Other/d.png\n[unused]: /Other/j.png\n\n\
                    {{ImageFrame\n|src=/Other/k.png\n}}";
        let mut found = in_text(page, "team/trip", &NamingStyle::default());
        found.sort();
        let others =
            ["a b.png", "b.png", "c.png", "d.png", "k.png"].map(|name| format!("other/{name}"));
        assert_eq!(found, [&others[..], &["up/e.svg".into()]].concat());
    }
}
