//! The `replace` action of a batch, which replaces a text in every page of a folder.

use crate::access::{PathKey, Subtree};
use crate::markdown::normalize;
use crate::operations::arguments::parse_folder;
use crate::operations::editing::replace_text;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

/// How much one batch may read to find what it replaces, since it does so under the write lock.
const MAX_BYTES_READ: usize = 256 << 20;
/// Each file that is looked at counts as this much more than is read of it.
const OVERHEAD_BYTES_PER_FILE: usize = 1024;

pub struct Replacement {
    /// The page or folder that is searched. `None` stands for the whole wiki.
    folder: Option<Subtree>,
    old: String,
    new: String,
}

impl Replacement {
    pub fn new(path: &str, old: Option<&str>, new: Option<&str>) -> Result<Self> {
        let incomplete = || Error::Invalid("It needs old_string and new_string.".into());
        let old = normalize(old.ok_or_else(incomplete)?);
        let new = normalize(new.ok_or_else(incomplete)?);
        if old.is_empty() {
            return Err(incomplete());
        }
        let is_the_whole_wiki = path.trim_matches(['/', ' ']).is_empty();
        let folder = if is_the_whole_wiki { None } else { Some(parse_folder(path)?) };
        Ok(Self { folder, old, new })
    }

    /// Replaces every occurrence, and returns a warning for each page that has one and is left
    /// alone. `bytes_read` counts for the whole batch.
    pub fn stage(
        &self,
        changes: &mut ChangeSet<'_>,
        bytes_read: &mut usize,
    ) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let mut was_found = false;
        for (file, entry) in changes.files_below("")? {
            *bytes_read += OVERHEAD_BYTES_PER_FILE;
            if *bytes_read > MAX_BYTES_READ {
                let why = "That is too much to search in one call. Replace less at a time.";
                return Err(Error::Invalid(why.into()));
            }
            let is_a_page = file.ends_with(".md") && entry.is_file();
            if !is_a_page || !self.covers(&file) {
                continue;
            }
            let text = match changes.text(&file) {
                Ok(text) => text,
                // The page is too large to be read.
                Err(Error::Invalid(_)) => continue,
                Err(error) => return Err(error),
            };
            *bytes_read += text.content.len();
            if !text.content.contains(&self.old) {
                continue;
            }
            was_found = true;
            if text.is_a_guess() || !changes.wiki.permit.may_change(&file) {
                warnings
                    .push(format!("{file} is protected or is not UTF-8, so it was left as it is."));
                continue;
            }
            let content = replace_text(&text.content, &self.old, &self.new, true)?;
            changes.write(&file, content.into())?;
        }
        if !was_found {
            return Err(Error::Invalid("old_string is in no page there.".into()));
        }
        Ok(warnings)
    }

    fn covers(&self, file: &str) -> bool {
        self.folder.as_ref().is_none_or(|folder| folder.covers(&PathKey::of(file)))
    }
}
