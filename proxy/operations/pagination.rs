//! Long lists are answered a part at a time.

use schemars::JsonSchema;
use serde::Serialize;

use crate::wiki::reading::Consumer;

/// The part of a list that is asked for.
#[derive(Clone, Copy, Default, serde::Deserialize, JsonSchema)]
pub struct Pagination {
    limit: Option<usize>,
    /// The last answer's `next_offset`.
    offset: Option<usize>,
}

/// Present in an answer when there is more.
#[derive(Default, Serialize, JsonSchema)]
pub struct More {
    /// There is more. Ask again with this as `offset`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_offset: Option<usize>,
}

impl Pagination {
    pub const MOST_FOR_A_MODEL: usize = 200;

    /// The offset and the limit. `usual` is a script's limit when it names none.
    pub fn bounds(self, consumer: Consumer, usual: usize) -> (usize, usize) {
        let limit = match consumer {
            Consumer::Script => self.limit.unwrap_or(usual),
            Consumer::Model => self.limit.unwrap_or(usual.min(50)).min(Self::MOST_FOR_A_MODEL),
        };
        (self.offset.unwrap_or(0), limit.max(1))
    }

    pub fn cut<T>(self, consumer: Consumer, usual: usize, items: Vec<T>) -> (Vec<T>, More) {
        let (offset, limit) = self.bounds(consumer, usual);
        let next_offset = Some(offset.saturating_add(limit)).filter(|next| *next < items.len());
        (items.into_iter().skip(offset).take(limit).collect(), More { next_offset })
    }
}
