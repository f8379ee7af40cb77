//! The three answers to "is this path included?", with which a walk of a tree can skip folders.

/// How much of a file or a folder lies in some part of a wiki, such as the part that a reader may
/// see. A file is always `Nothing` or `All`.
///
/// The values are ordered, so `min` intersects two parts and `max` joins them.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Coverage {
    /// Nothing at or below the path is included.
    Nothing,
    /// Some of the folder may be included, so the caller must ask about each entry in it.
    Part,
    /// Everything at and below the path is included.
    All,
}
