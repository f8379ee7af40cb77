//! Reads the headers whose value is a list with commas between its items.

use http::{HeaderMap, HeaderName};

/// Returns the trimmed items of every header of this name. A value that is not text is skipped.
pub fn list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim)
}
