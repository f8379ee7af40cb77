//! Several reads in one call, and several changes in one commit.

mod changing;
mod reading;
mod replacing;

pub use changing::ChangePages;
pub use reading::ReadPages;

/// How much of a path that a caller gave is quoted in an error.
const MAX_QUOTED_PATH_CHARS: usize = 200;

fn quoted_part_of(path: &str) -> String {
    path.chars().take(MAX_QUOTED_PATH_CHARS).collect()
}
