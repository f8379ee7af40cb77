//! Whoever may not read all of a wiki is served from an excerpt, which does not hold the rest.
//!
//! An excerpt is a cache. It is made when it is first needed, catches up when it is asked for, and
//! does not outlast the server. Its lock is always taken before the wiki's.

mod catching_up;
mod excerpt;
mod list;
mod pictures;
mod preferences;

pub use catching_up::ExcerptUpdater;
pub use excerpt::Excerpt;
pub use list::Excerpts;
pub use pictures::pictures_in_file;
