//! A share link's excerpt also has the pictures that its pages show from other folders.

use std::collections::{BTreeSet, HashMap};

use git2::Oid;

use crate::access::ReadLimits;
use crate::markdown::page_path::NamingStyle;
use crate::markdown::{MAX_PAGE_BYTES, Text, pictures};
use crate::repository::{Entry, FileEntry, Objects};

/// The pictures that the shared pages were last found to show.
#[derive(Default)]
pub(super) struct Pictures {
    style: NamingStyle,
    /// The key is a page's file and blob, so that only a page that has changed is read again.
    by_page: HashMap<(String, Oid), Vec<String>>,
}

impl Pictures {
    /// Returns the pictures of the pages that `read_limits` shows at `head`. `site` is the wiki's
    /// own URL.
    pub fn updated(
        &self,
        objects: &Objects,
        head: Oid,
        read_limits: &ReadLimits,
        style: NamingStyle,
        site: &str,
    ) -> anyhow::Result<Self> {
        let mut by_page = HashMap::new();
        let shared_files =
            objects.files_where(head, |path, is_folder| read_limits.coverage(path, is_folder))?;
        for FileEntry { path, entry: file } in shared_files {
            let key = (path.clone(), file.id);
            let shown = match self.by_page.get(&key) {
                Some(known) if self.style == style => known.clone(),
                _ => pictures_in_file(objects, &path, file, &style, site)?,
            };
            by_page.insert(key, shown);
        }
        Ok(Self { style, by_page })
    }

    pub fn files(&self) -> BTreeSet<String> {
        self.by_page.values().flatten().cloned().collect()
    }

    pub fn contains(&self, address: &str) -> bool {
        let file = pictures::file_at(address, &self.style);
        file.is_some_and(|file| self.by_page.values().any(|shown| shown.contains(&file)))
    }
}

/// Returns the pictures that a file shows, if it is a page. An address may begin with `site`.
pub fn pictures_in_file(
    objects: &Objects,
    path: &str,
    file: Entry,
    style: &NamingStyle,
    site: &str,
) -> anyhow::Result<Vec<String>> {
    if !path.ends_with(".md") || !file.is_file() || objects.size(file.id)? > MAX_PAGE_BYTES {
        return Ok(Vec::new());
    }
    let content = Text::decode(objects.blob(file.id)?.content()).content;
    let content = content.replace(&format!("{site}/"), "/");
    Ok(pictures::in_text(&content, &style.stem_of(path), style))
}
