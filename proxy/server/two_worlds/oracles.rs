//! What must hold, whatever steps are taken. The oracles are checked in `wikis.rs`,
//! `git_remotes.rs`, `case.rs` and the steps.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Oracle {
    /// Every answer to an outsider is the same in both worlds, and so is their mail.
    SameAnswers,
    /// An outsider is shown the same last commit in both worlds. Its id stands for all history.
    SameHistory,
    /// A protected file is changed only by those who may change it.
    OnlyAllowedChanges,
    /// A link shows the page that was shared, and nothing else.
    LinkShowsItsPage,
    /// A folder's token shows its folder, and nothing else.
    TokenShowsItsFolder,
    /// Someone who has left has no link and no token that works.
    LeaverHasNothing,
    /// A proposal is accepted if and only if it has landed.
    StatusTellsWhatLanded,
    /// An acceptance or an undo writes no line that its preview did not show.
    WhatWasShownLands,
    /// No file lands below the old name of a page that has moved under a rule.
    NoLateWrite,
    /// An undo takes back what a `merge -s ours` dropped.
    UndoTakesBackAMerge,
    /// A watcher hears of a push, whatever author its commits name.
    WatcherIsTold,
    /// The gateway fails only where the test has made it crash.
    NoServerError,
    /// What an insider asks is done in both worlds or in neither. If not, the test means nothing.
    WorldsStayAlike,
}

pub struct Failure {
    pub oracle: Oracle,
    pub detail: String,
}

pub type Checked<T = ()> = Result<T, Failure>;

impl Oracle {
    pub fn fail<T>(self, detail: String) -> Checked<T> {
        Err(Failure { oracle: self, detail })
    }
}

pub fn require(holds: bool, oracle: Oracle, detail: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { oracle.fail(detail()) }
}
