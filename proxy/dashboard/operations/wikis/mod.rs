//! Creates, lists, changes, renames, deletes and restores wikis.

mod lifecycle;
mod listing;
mod settings;
mod summary;

pub(super) use lifecycle::catch_up_with_root;
pub use lifecycle::{CreateWiki, DeleteWiki, RenameWiki, RestoreWiki};
pub use listing::{DeletedWiki, Details, GetWiki, ListWikis};
pub use settings::{ChangeSettings, GetSettings, Settings};
pub use summary::Summary;
