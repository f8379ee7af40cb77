//! Who may do what in a wiki. Pure: no I/O and no clock.

mod admission;
mod area;
mod audience;
mod flags;
mod past_moves;
pub mod plans;
mod protection;
mod rule;
mod scope;
mod subject;

pub use admission::{Admission, Standing};
pub use area::{Area, Key};
pub use audience::{Audience, Seals, Shown};
pub use flags::{Flags, Level, Role, Visibility};
use foldhash::HashMap;
pub use past_moves::{Departure, MoveRecord, PastMove, PastMoves};
pub use protection::{Bound, Cut, ExactFolder, Outlook, SharedPage, Sight};
pub use rule::{FreedName, PastRename, Protected, Rule, RuleNames};
pub use scope::Scope;
pub use subject::{Group, Subject, Team};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grant {
    pub flags: Flags,
    pub approved: bool,
}

impl Grant {
    pub fn makes_owner(self) -> bool {
        self.approved && self.flags.contains(Flags::ADMIN)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Levels {
    pub read: Level,
    pub write: Level,
    pub attachments: Level,
}

impl Default for Levels {
    fn default() -> Self {
        Self { read: Level::Approved, write: Level::Approved, attachments: Level::Approved }
    }
}

/// Everything about one wiki that decides access to it.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub levels: Levels,
    pub grants: HashMap<Subject, Grant>,
    pub rules: Vec<Rule>,
    /// Whether those who can only read are kept from the history.
    pub history_for_editors: bool,
}

/// A signed-in person is the list of subjects that they match.
#[derive(Clone, Copy, Debug)]
pub enum Caller<'a> {
    Anonymous,
    Person(&'a [Subject]),
    /// The holder of the internal API key.
    Platform,
    /// Acts for a person, with at most the rights in `limit`.
    Token {
        person: &'a [Subject],
        limit: Flags,
    },
}

impl Caller<'_> {
    /// The same caller, as if no group, domain or `everyone` had a grant.
    pub fn without_shared_grants(self) -> Self {
        match self {
            Self::Person(all) => Self::Person(&all[..all.len().min(1)]),
            Self::Token { person, limit } => {
                Self::Token { person: &person[..person.len().min(1)], limit }
            }
            other => other,
        }
    }
}

/// Whether a user has something from a grant to many, and has no grant of their own.
pub fn needs_seat(policy: &Policy, subjects: &[Subject]) -> bool {
    let person = Caller::Person(subjects);
    subjects.first().is_some_and(|user| !policy.grants.contains_key(user))
        && decide(policy, person) != decide(policy, person.without_shared_grants())
}

/// One rule that had a say in a decision.
#[derive(Debug, PartialEq)]
pub enum Step<'a> {
    Granted(&'a Subject, Grant),
    Owner,
    EverybodyReads,
    LevelTook { flag: Flags, level: Level },
    LostWithRead(Flags),
}

pub fn decide(policy: &Policy, caller: Caller<'_>) -> Flags {
    explain(policy, caller, |_| {})
}

/// Decides, and reports each rule on the way, so that an explanation cannot differ from the
/// decision.
pub fn explain<'a>(policy: &Policy, caller: Caller<'a>, mut report: impl FnMut(Step<'a>)) -> Flags {
    let (subjects, limit) = match caller {
        Caller::Platform => return Flags::OWNER,
        Caller::Anonymous => (None, Flags::OWNER),
        Caller::Person(subjects) => (Some(subjects), Flags::OWNER),
        Caller::Token { person, limit } => (Some(person), limit - Flags::ADMIN),
    };

    let (mut flags, mut approved) = (Flags::READ, Flags::empty());
    for subject in subjects.unwrap_or_default() {
        if let Some(&grant) = policy.grants.get(subject) {
            report(Step::Granted(subject, grant));
            flags |= grant.flags;
            if grant.approved {
                approved |= grant.flags;
            }
        }
    }
    if approved.contains(Flags::ADMIN) {
        report(Step::Owner);
        return within(Flags::OWNER, limit);
    }
    // No level governs ADMIN, so a suspended owner would otherwise keep it.
    flags -= Flags::ADMIN;
    report(Step::EverybodyReads);

    let Levels { read, write, attachments } = policy.levels;
    for (flag, level) in [
        (Flags::READ, read),
        (Flags::WRITE, write),
        (Flags::PROPOSE, write),
        (Flags::UPLOAD, attachments),
    ] {
        let kept = match level {
            Level::Anonymous => true,
            Level::Registered => subjects.is_some(),
            Level::Approved => approved.contains(flag),
        };
        if !kept && flags.contains(flag) {
            report(Step::LevelTook { flag, level });
            flags -= flag;
        }
    }
    if !flags.contains(Flags::READ) && !flags.is_empty() {
        report(Step::LostWithRead(flags));
        return Flags::empty();
    }
    within(flags, limit)
}

/// Whoever may write may propose, and has no need to.
fn within(flags: Flags, limit: Flags) -> Flags {
    let widened =
        |flags: Flags| if flags.contains(Flags::WRITE) { flags | Flags::PROPOSE } else { flags };
    let both = widened(flags) & widened(limit);
    if both.contains(Flags::WRITE) { both - Flags::PROPOSE } else { both }
}

#[cfg(test)]
mod tests;
