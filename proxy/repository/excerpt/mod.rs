//! An excerpt: a repository that is derived from a wiki's, and lacks some of it.
//!
//! A worker can put anything in either folder, so no thread may open both. What goes from one to
//! the other is handed over: from the wiki to the excerpt in a `ExcerptUpdate`, and back in a
//! `ExcerptCommits`.

mod commit_text;
mod commits;
mod filter;
mod pack;
mod tree_text;
mod update;

use std::fs;

use anyhow::Result;
pub use commits::ExcerptCommits;
pub use filter::{Filter, Missing};
use git2::{Repository, RepositoryInitOptions};
pub use update::ExcerptUpdate;

use super::Folder;
use crate::access::ReadLimits;
use crate::base::private_files::make_private_dir;
use crate::base::secret::Digest;

/// Makes an excerpt's folder, with an empty repository. `source` is the wiki's folder.
pub fn create(folder: &Folder, source: &Folder, read_limits: &ReadLimits) -> Result<()> {
    make_private_dir(&folder.repo())?;
    // The excerpt's key is the same on every gateway, as the wiki's is, and is of no use in the
    // wiki itself.
    if let Some(wiki_key) = source.shared_secret_key() {
        let excerpt_key = Digest::of(format!("{read_limits:?} {wiki_key}"));
        fs::write(folder.secret_key_file(), excerpt_key.to_hex())?;
    }
    folder.write_id()?;
    let mut options = RepositoryInitOptions::new();
    options.external_template(false).initial_head("main");
    let repo = Repository::init_opts(folder.repo(), &options)?;
    // Without an index, the repository would look like one that a crash has left.
    repo.index()?.write()?;
    Ok(())
}
