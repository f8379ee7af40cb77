//! What a backup holds: its fixed entries, and its wikis.

use anyhow::Result;

use crate::config::data_dir::DataDir;
use crate::store::Wiki;

/// The name of a backup's first entry, whose text is the number of its format.
pub const FORMAT_ENTRY: &str = "ottergate-backup";
pub const FORMAT: u32 = 1;
pub const DATABASE: &str = "ottergate.db";

/// A function that is told of each wiki as its turn comes, with its position and the count of all.
pub type Progress<'a> = &'a dyn Fn(&Wiki, usize, usize);

/// Lists the wikis in a data folder's database, the deleted ones included.
pub fn all_wikis(data_dir: &DataDir) -> Result<Vec<Wiki>> {
    data_dir.open_store()?.read_blocking(|db| {
        let mut wikis = db.wikis()?;
        wikis.extend(db.deleted_wikis(None)?);
        Ok(wikis)
    })
}

/// Whether it is a fault for `wiki` to have no folder.
pub fn should_have_a_folder(wiki: &Wiki) -> bool {
    wiki.upstream.is_none() && wiki.deleted_at.is_none()
}
