//! Searches the operator's lists, a page at a time.

use schemars::JsonSchema;
use serde::Deserialize;

pub const PAGE_SIZE: u32 = 50;

#[derive(Clone, Deserialize, JsonSchema)]
pub struct Filter {
    /// Only those with this in a name.
    pub search: Option<String>,
    /// The `next_offset` of the previous answer.
    pub offset: Option<u32>,
}

pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page begins, if there is one.
    pub next_offset: Option<u32>,
}

impl Filter {
    pub(super) fn text(&self) -> &str {
        self.search.as_deref().unwrap_or_default().trim()
    }

    /// Fetches one page. `query` takes the text to search for, an offset and a limit.
    pub(super) fn fetch<T, E>(
        &self,
        query: impl FnOnce(&str, u32, u32) -> Result<Vec<T>, E>,
    ) -> Result<Page<T>, E> {
        let offset = self.offset.unwrap_or(0);
        let mut items = query(self.text(), offset, PAGE_SIZE + 1)?;
        let has_more = items.len() > PAGE_SIZE as usize;
        items.truncate(PAGE_SIZE as usize);
        Ok(Page { items, next_offset: has_more.then(|| offset + PAGE_SIZE) })
    }
}
