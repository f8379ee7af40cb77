//! Opens a wiki's vectors, with its passages brought up to date with its pages.

use std::fs;

use anyhow::anyhow;

use super::shared_vectors::SharedVectors;
use crate::base::disk;
use crate::base::secret::Digest;
use crate::markdown::MAX_PAGE_BYTES;
use crate::search::semantic::database::{Passage, Vectors};
use crate::search::semantic::passages;
use crate::store::Outage;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Error, Result};

/// Reads the text of passages. It keeps the last page, which the next passage is often of.
pub(super) struct PassageReader<'a> {
    wiki: &'a Snapshot<'a>,
    last_file: String,
    last_content: String,
}

impl Snapshot<'_> {
    /// Runs `job` with passages that are exactly those of HEAD, so no deleted page is among them.
    pub(super) fn with_vectors<T>(
        &self,
        model: &str,
        job: impl Fn(&Vectors) -> Result<T>,
    ) -> Result<T> {
        let path = self.indexes.join("vectors.db");
        let attempt = || {
            let vectors = Vectors::open(&path)?;
            let head = self.head.map(|head| head.to_string()).unwrap_or_default();
            vectors.reach(&head, model, || self.split_changed_pages(&vectors))?;
            SharedVectors::of(self, model).copy_missing_to(&vectors)?;
            job(&vectors)
        };
        match attempt() {
            Err(Error::Store(error)) if error.outage() == Some(Outage::DamagedFile) => {
                tracing::warn!(%error, "embedding the wiki again");
                let _ = fs::remove_file(&path);
                attempt()
            }
            outcome => outcome,
        }
    }

    fn split_changed_pages(&self, vectors: &Vectors) -> Result<()> {
        // Each page that is still there is taken out of this, which leaves those that are gone.
        let mut split_blobs = vectors.pages()?;
        let mut changed = Vec::new();
        for file in self.index.page_files()? {
            if file.size > MAX_PAGE_BYTES {
                continue;
            }
            let split_blob = split_blobs.remove(&file.path);
            if split_blob.is_none_or(|blob| blob != file.entry.id.to_string()) {
                changed.push(file);
            }
        }
        // The disk must have room for all that is left, so that a split that cannot end does not
        // get far.
        let mut bytes_left: u64 = changed.iter().map(|file| file.size).sum();
        for file in changed {
            disk::require_room(self.indexes, bytes_left)?;
            bytes_left -= file.size;
            vectors.remove_page(&file.path)?;
            vectors.add_page(&file.path, &file.entry.id.to_string())?;
            let content = self.text_in(file.entry.id, file.size)?.content;
            for (section, span) in passages::of(&file.path, &content) {
                let digest = Digest::of(passages::to_embed(&section, &content[span.clone()]));
                vectors.add_passage(&Passage { file: file.path.clone(), span, section }, digest)?;
            }
        }
        for gone in split_blobs.keys() {
            vectors.remove_page(gone)?;
        }
        Ok(())
    }
}

impl<'a> PassageReader<'a> {
    pub fn new(wiki: &'a Snapshot<'a>) -> Self {
        Self { wiki, last_file: String::new(), last_content: String::new() }
    }

    pub fn text_of(&mut self, passage: &Passage) -> Result<String> {
        if self.last_file != passage.file {
            let page = self.wiki.index.page_in(&passage.file)?;
            let page = page.ok_or_else(|| anyhow!("a passage has no page"))?;
            self.last_content = self.wiki.text_of(&page)?.content;
            self.last_file = passage.file.clone();
        }
        Ok(self.last_content.get(passage.span.clone()).unwrap_or_default().to_owned())
    }
}
