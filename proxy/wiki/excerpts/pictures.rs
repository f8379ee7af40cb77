//! A share link's excerpt also has the pictures that its pages show from other folders.

use std::collections::{BTreeSet, HashMap};

use git2::Oid;

use super::Excerpt;
use crate::access::{Cut, Key};
use crate::guard::permit::Permit;
use crate::markdown::page_path::NamingStyle;
use crate::markdown::pictures;
use crate::repository::Objects;
use crate::wiki::{Pages, Result};

/// What the shared pages were last found to show.
#[derive(Default)]
pub(super) struct Pictures {
    style: NamingStyle,
    /// By each page's file and blob, so that only a page that has changed is read again.
    of_pages: HashMap<(String, Oid), Vec<String>>,
}

impl Pictures {
    /// Those of the pages that `cut` shows at `head`.
    pub fn updated(
        &self,
        objects: &Objects,
        head: Oid,
        cut: &Cut,
        style: NamingStyle,
        site: &str,
    ) -> Result<Self> {
        let mut of_pages = HashMap::new();
        for (path, file) in
            objects.files_where(head, |path, is_folder| cut.sight(path, is_folder))?
        {
            let key = (path, file.id);
            let shown = match self.of_pages.get(&key).filter(|_| self.style == style) {
                Some(known) => known.clone(),
                None => pictures::in_file(objects, &key.0, file, &style, site)?,
            };
            of_pages.insert(key, shown);
        }
        Ok(Self { style, of_pages })
    }

    pub fn files(&self) -> BTreeSet<String> {
        self.of_pages.values().flatten().cloned().collect()
    }

    fn has(&self, address: &str) -> bool {
        let file = pictures::file_at(address, &self.style);
        file.is_some_and(|file| self.of_pages.values().any(|shown| shown.contains(&file)))
    }
}

impl Pages {
    /// The first of these links' permits whose pages show the picture at `address`.
    pub async fn link_with_picture(
        &self,
        links: Vec<Permit>,
        address: &str,
    ) -> Result<Option<Permit>> {
        if pictures::file_at(address, &NamingStyle::default()).is_none() {
            return Ok(None);
        }
        for mut permit in links {
            self.prepare(&mut permit, None).await?;
            let Some(excerpt) = Excerpt::of(permit.served()) else { continue };
            let is_hidden = excerpt.cut.hidden.iter().any(|names| names.covers(&Key::of(address)));
            if !is_hidden && excerpt.pictures.lock().has(address) {
                return Ok(Some(permit));
            }
        }
        Ok(None)
    }
}
