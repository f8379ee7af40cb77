//! Handles pages as text: their names, links, sections and front matter, and merging. Nothing here
//! does I/O.

pub mod diff;
pub mod front_matter;
pub mod html;
pub mod links;
pub mod listing;
pub mod merge;
pub mod names;
pub mod outline;
pub mod page_path;
pub mod parsing;
pub mod pictures;
mod text;

pub use text::{Text, normalize};

/// A page may be as large as the most that Otterwiki's editor can save.
pub const MAX_PAGE_BYTES: u64 = 16 << 20;
