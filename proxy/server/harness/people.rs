//! The people who may sign in to the gateway of a `TestWiki`.

pub const OWNER: &str = "owner@example.com";
pub const EDITOR: &str = "editor@example.com";
pub const VIEWER: &str = "viewer@example.com";
/// The stranger has no grant in a new wiki.
pub const STRANGER: &str = "stranger@example.com";

/// An editor of a `RuledWiki` whom its rules name.
pub const INSIDER: &str = "insider@example.org";
/// An editor of a `RuledWiki` whom its rules do not name.
pub const OUTSIDER: &str = "outsider@example.org";
/// A contributor to a `RuledWiki` whom its rules name.
pub const CONTRIBUTOR: &str = "contributor@example.org";

pub(super) const EVERYONE: [&str; 7] =
    [OWNER, EDITOR, VIEWER, STRANGER, INSIDER, OUTSIDER, CONTRIBUTOR];
