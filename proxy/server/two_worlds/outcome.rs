//! What came of a step, or of one write in it.

use http::StatusCode;

use super::model::Diff;
use crate::server::harness::Answer;

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Done,
    Refused,
    /// The wiki had nothing that the step could work on.
    Skipped,
    /// A race went one way in the first world and the other way in the second, so the case ends.
    Undecided,
}

impl Outcome {
    pub fn done_if(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Refused }
    }

    pub fn of(answer: &Answer) -> Self {
        Self::done_if(answer.status < StatusCode::BAD_REQUEST)
    }
}

/// The first world's answer to a write, and what the write did.
pub struct Written {
    pub answer: Answer,
    pub diff: Diff,
}

impl Written {
    pub fn outcome(&self) -> Outcome {
        Outcome::of(&self.answer)
    }
}
