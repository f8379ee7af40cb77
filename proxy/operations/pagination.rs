//! Long lists are answered a part at a time.

use schemars::JsonSchema;
use serde::Serialize;

use crate::wiki::reading::Consumer;

/// A model gets this many items if it names no limit.
const DEFAULT_ITEMS_FOR_A_MODEL: usize = 50;
pub const MAX_ITEMS_FOR_A_MODEL: usize = 200;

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

/// The part of a list that an answer holds, once defaults and limits have been applied.
#[derive(Clone, Copy)]
pub struct Window {
    pub offset: usize,
    /// The most items in the answer, which is at least one.
    pub limit: usize,
}

impl Pagination {
    /// A script that names no limit gets the whole list.
    pub fn window(self, consumer: Consumer) -> Window {
        self.window_with_default(consumer, usize::MAX)
    }

    /// A script that names no limit gets `default_limit` items.
    pub fn window_with_default(self, consumer: Consumer, default_limit: usize) -> Window {
        let limit = match consumer {
            Consumer::Script => self.limit.unwrap_or(default_limit),
            Consumer::Model => {
                let default_limit = default_limit.min(DEFAULT_ITEMS_FOR_A_MODEL);
                self.limit.unwrap_or(default_limit).min(MAX_ITEMS_FOR_A_MODEL)
            }
        };
        Window { offset: self.offset.unwrap_or(0), limit: limit.max(1) }
    }
}

impl Window {
    /// Returns the position of the first item after the window.
    pub fn end(self) -> usize {
        self.offset.saturating_add(self.limit)
    }

    /// Returns the items that are in the window, and where any further ones begin.
    pub fn cut<T>(self, items: Vec<T>) -> (Vec<T>, More) {
        let more = More { next_offset: (self.end() < items.len()).then_some(self.end()) };
        (items.into_iter().skip(self.offset).take(self.limit).collect(), more)
    }
}
