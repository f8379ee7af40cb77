//! Secrets, and the paths of pages.
//!
//! The model speaks of the first world only. Every secret there holds `SECRET`, and the second
//! world's is the same word with one letter changed, so the two sort alike and are equally long.

pub const SECRET: &str = "quokka";

/// The text that marks a secret, by world. It lacks the first letter, which the gateway may write
/// as a capital.
const MARKS: [&str; 2] = ["uokka", "uokkb"];

/// Names that many steps choose from, so that they meet.
pub const FOLDERS: [&str; 7] = ["sec", "vault", "board", "team", "team/sec", "notes", "policy"];

/// A rule covers both spellings of this folder, and a token only its own. The model knows of one
/// spelling only, so no rule is given these names.
pub const FOLDER_WITH_A_LOOKALIKE: &str = "drafts";
pub const LOOKALIKE: &str = "_drafts";

pub fn has_a_lookalike(name: &str) -> bool {
    name == FOLDER_WITH_A_LOOKALIKE
}

/// Turns text of the first world into that of `world`.
pub fn in_world(world: usize, text: &str) -> String {
    text.replace(MARKS[0], MARKS[world])
}

/// Whether a text or a path holds a secret of either world.
pub fn is_secret(text: &str) -> bool {
    MARKS.iter().any(|mark| text.contains(mark))
}

/// Returns the name of the page that a file is, or else the file's own path.
pub fn stem(path: &str) -> &str {
    path.strip_suffix(".md").unwrap_or(path)
}

/// Whether a file or a name is the page `name`, or is below it.
pub fn is_within(path: &str, name: &str) -> bool {
    stem(path).strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Whether two files or names are the same page, or one is below the other.
pub fn overlaps(left: &str, right: &str) -> bool {
    is_within(left, stem(right)) || is_within(right, stem(left))
}

/// Returns the folders that a path is in, the outermost first.
pub fn folders_above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

/// A rename of a page or a folder, with all that is below it.
#[derive(Clone, Debug, PartialEq)]
pub struct NameChange {
    pub from: String,
    pub to: String,
}

impl NameChange {
    /// Returns `None` for a file or a name that does not move.
    pub fn destination_of(&self, path: &str) -> Option<String> {
        is_within(path, &self.from).then(|| format!("{}{}", self.to, &path[self.from.len()..]))
    }
}
