//! Writing, editing, adding to and deleting pages. Each of these stages its change, so that several
//! can share a commit.

mod appending;
mod deleting;
mod page_change;
mod replacing;
mod splicing;
mod target;
mod writing;

pub use appending::AppendToPage;
pub use deleting::DeletePage;
pub(super) use page_change::PageChange;
pub use page_change::Written;
pub use replacing::EditPage;
pub(super) use replacing::replace_text;
pub(super) use target::TargetPage;
pub use writing::WritePage;
