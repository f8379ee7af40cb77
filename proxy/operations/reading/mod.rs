//! Reading and listing pages.

mod instructions;
mod listing;
mod page;

pub use instructions::ReadInstructions;
pub use listing::{ListPages, Listing};
pub(super) use page::{MAX_JSON_BYTES_FOR_A_MODEL, chars_that_fit};
pub use page::{ReadPage, ShowPage};
