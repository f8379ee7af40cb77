//! Finds the section of a page that a caller names by its heading.

use crate::markdown::front_matter::FrontMatter;
use crate::markdown::outline::{self, Section};
use crate::wiki::{Error, Result};

const MAX_SECTIONS_LISTED: usize = 100;
/// How many sections the error for an ambiguous heading names.
const MAX_CANDIDATES_LISTED: usize = 20;

/// Returns the first section of a page's `text` that goes by `heading`. It is an error if sections
/// under different headings do.
pub fn find_section(text: &str, heading: &str) -> Result<Section> {
    let mut found = sections_of(text);
    found.retain(|section| section.is_called(heading));
    let Some(first) = found.first() else {
        let labels = section_labels(text);
        return Err(Error::NotFound(format!("The page has no such section. It has {labels:?}.")));
    };
    if found.iter().any(|other| other.headings != first.headings) {
        let labels: Vec<_> = found.iter().take(MAX_CANDIDATES_LISTED).map(Section::label).collect();
        return Err(Error::Invalid(format!("Name one of these sections in full: {labels:?}.")));
    }
    Ok(found.swap_remove(0))
}

/// Returns the names by which a caller can ask for the sections of a page's `text`.
pub fn section_labels(text: &str) -> Vec<String> {
    sections_of(text).iter().take(MAX_SECTIONS_LISTED).map(Section::label).collect()
}

fn sections_of(text: &str) -> Vec<Section> {
    outline::sections(text, FrontMatter::of(text).end)
}
