//! A page's sections, by its headings.

use std::ops::Range;

use pulldown_cmark::{Event, Parser, Tag, TagEnd};

use super::parsing::affordable;

/// Whatever follows is part of the last one.
const MAX_SECTIONS: usize = 5000;

pub struct Section {
    /// Its heading, after those of the sections that it is in.
    pub path: Vec<String>,
    /// From its heading to the next that is as high or higher.
    pub span: Range<usize>,
    /// Where the text after its heading begins.
    pub body: usize,
    pub level: usize,
}

/// `start` is where the front matter ends.
pub fn sections(content: &str, start: usize) -> Vec<Section> {
    let (mut sections, mut open): (Vec<Section>, Vec<usize>) = (Vec::new(), Vec::new());
    let mut heading = None;
    for (event, span) in Parser::new(affordable(&content[start..])).into_offset_iter() {
        match event {
            Event::Start(Tag::Heading { .. }) if sections.len() == MAX_SECTIONS => break,
            Event::Start(Tag::Heading { .. }) => heading = Some(String::new()),
            Event::Text(text) | Event::Code(text) => {
                heading.iter_mut().for_each(|heading| heading.push_str(&text));
            }
            Event::End(TagEnd::Heading(level)) => {
                let (level, begins) = (level as usize, start + span.start);
                while let Some(ended) = open.pop_if(|last| sections[*last].level >= level) {
                    sections[ended].span.end = begins;
                }
                let mut path = open.last().map_or(Vec::new(), |last| sections[*last].path.clone());
                path.push(heading.take().unwrap_or_default().trim().chars().take(200).collect());
                open.push(sections.len());
                sections.push(Section {
                    path,
                    span: begins..content.len(),
                    body: start + span.end,
                    level,
                });
            }
            _ => {}
        }
    }
    sections
}

impl Section {
    pub fn label(&self) -> String {
        self.path.join(" > ")
    }

    /// By its heading alone, or with those above it, as in `Setup > Linux`.
    pub fn is_called(&self, asked: &str) -> bool {
        let asked = asked.trim().trim_start_matches('#').trim().to_lowercase();
        (0..self.path.len()).any(|from| self.path[from..].join(" > ").to_lowercase() == asked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_holds_its_subsections_and_code_has_no_headings() {
        let page = "# A\n## B\n```\n# not one\n```\n### `C`\nc\n\nD\n---\nd\n";
        let found = sections(page, 0);
        let labels: Vec<String> = found.iter().map(Section::label).collect();
        assert_eq!(labels, ["A", "A > B", "A > B > C", "A > D"]);
        assert_eq!(&page[found[1].span.clone()], "## B\n```\n# not one\n```\n### `C`\nc\n\n");
        assert!(found[2].is_called("b > c") && found[2].is_called("### C"));
    }
}
