//! How a result lists the pages that a change concerns.

use schemars::JsonSchema;
use serde::Serialize;

// A page is an object and not only a path, so that `addresses::add_urls` can give it a `url`.
#[derive(Serialize, JsonSchema)]
pub struct Touched {
    pub path: String,
}

impl Touched {
    pub fn all(paths: impl IntoIterator<Item = String>) -> Vec<Self> {
        paths.into_iter().map(|path| Self { path }).collect()
    }
}
