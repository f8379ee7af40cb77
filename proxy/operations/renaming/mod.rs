//! Moving a page or a folder with all that is below it, and keeping every link leading where it
//! did.

mod mending;
mod moving;
mod rename_page;
mod rewriting;

pub use mending::{mend_links, mend_staged_links};
pub(super) use moving::move_files;
pub use rename_page::RenamePage;
