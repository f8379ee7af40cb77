//! Divides a page into sections, by its headings.

use std::ops::Range;

use pulldown_cmark::{Event, Parser, Tag, TagEnd};

use super::parsing::parsable_prefix;

/// Any text after this many headings is part of the last section.
const MAX_SECTIONS: usize = 5000;
const MAX_HEADING_CHARS: usize = 200;

pub struct Section {
    /// The headings of the sections that contain this one, from the outermost, and then its own.
    pub headings: Vec<String>,
    /// The bytes from the section's heading to the next heading of the same or a higher rank.
    pub span: Range<usize>,
    /// The offset at which the text after the heading begins.
    pub body_start: usize,
    /// The heading's level, from 1 for `#` to 6.
    pub level: usize,
}

/// Returns a page's sections in the order of the text. `start` is where the front matter ends.
pub fn sections(content: &str, start: usize) -> Vec<Section> {
    let mut sections: Vec<Section> = Vec::new();
    // These are the indexes of the sections that have not ended yet, from the outermost.
    let mut open: Vec<usize> = Vec::new();
    let mut heading: Option<String> = None;
    for (event, span) in Parser::new(parsable_prefix(&content[start..])).into_offset_iter() {
        match event {
            Event::Start(Tag::Heading { .. }) if sections.len() == MAX_SECTIONS => break,
            Event::Start(Tag::Heading { .. }) => heading = Some(String::new()),
            Event::Text(text) | Event::Code(text) => {
                if let Some(heading) = &mut heading {
                    heading.push_str(&text);
                }
            }
            Event::End(TagEnd::Heading(level)) => {
                let level = level as usize;
                let heading_start = start + span.start;
                while let Some(ended) = open.pop_if(|last| sections[*last].level >= level) {
                    sections[ended].span.end = heading_start;
                }
                let mut headings = match open.last() {
                    Some(parent) => sections[*parent].headings.clone(),
                    None => Vec::new(),
                };
                let text = heading.take().unwrap_or_default();
                headings.push(text.trim().chars().take(MAX_HEADING_CHARS).collect());
                open.push(sections.len());
                sections.push(Section {
                    headings,
                    span: heading_start..content.len(),
                    body_start: start + span.end,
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
        self.headings.join(" > ")
    }

    /// Returns whether `name` is the section's heading, alone or after those above it, as in
    /// `Setup > Linux`. Case and any leading `#` are ignored.
    pub fn is_called(&self, name: &str) -> bool {
        let name = name.trim().trim_start_matches('#').trim().to_lowercase();
        (0..self.headings.len())
            .any(|from| self.headings[from..].join(" > ").to_lowercase() == name)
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
