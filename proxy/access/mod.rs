//! Who may do what in a wiki. Pure: no I/O and no clock.

mod admission;
mod area;
mod audience;
mod flags;
pub mod groups;
pub mod invitees;
mod past_moves;
pub mod plans;
mod protection;
mod rule;
mod scope;
mod subject;

pub use admission::{Admission, Admitter, Exclusion, Person, Standing, Status, TimeLimit};
pub use area::{Area, Key};
pub use audience::{Audience, Seals, Shown};
pub use flags::{Flags, Level, Role, Visibility};
use foldhash::HashMap;
pub use past_moves::{Departure, MoveRecord, PastMove, PastMoves};
pub use protection::{Bound, Cut, ExactFolder, Outlook, SharedPage, Sight, hides_addresses};
pub use rule::{FreedName, PastRename, Protected, Rule, RuleNames};
pub use scope::Scope;
pub use subject::{Group, Subject, Team, is_a_providers_id};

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

/// A person who is signed in, as a wiki's grants and rules see them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Someone<'a> {
    /// The subjects whose grants they have. Their own comes first.
    pub granted: &'a [Subject],
    /// All their names, by which a rule can list them.
    pub listed: &'a [Subject],
    /// Whether they read internal wikis.
    pub is_member: bool,
}

impl Someone<'_> {
    /// Whether one of their subjects has a grant there, even a suspended one.
    pub fn has_a_grant_in(self, policy: &Policy) -> bool {
        self.granted.iter().any(|subject| policy.grants.contains_key(subject))
    }

    /// The same person, as if they matched no subject for many.
    fn alone(self) -> Self {
        let own = &self.granted[..self.granted.len().min(1)];
        Self { granted: own, listed: own, ..self }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Caller<'a> {
    Anonymous,
    Person(Someone<'a>),
    /// The holder of the internal API key.
    Platform,
    /// Acts for a person, with at most the rights in `limit`.
    Token {
        person: Someone<'a>,
        limit: Flags,
    },
}

impl Caller<'_> {
    /// The same caller, as if no group, team, domain or `everyone` had a grant.
    pub fn without_shared_grants(self) -> Self {
        match self {
            Self::Person(person) => Self::Person(person.alone()),
            Self::Token { person, limit } => Self::Token { person: person.alone(), limit },
            other => other,
        }
    }
}

/// Whether a user has something from a grant to many, and has no grant of their own.
pub fn needs_seat(policy: &Policy, person: Someone<'_>) -> bool {
    !person.alone().has_a_grant_in(policy)
        && decide(policy, Caller::Person(person)) != decide(policy, Caller::Person(person.alone()))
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
    let (person, limit) = match caller {
        Caller::Platform => return Flags::OWNER,
        Caller::Anonymous => (Someone::default(), Flags::OWNER),
        Caller::Person(person) => (person, Flags::OWNER),
        Caller::Token { person, limit } => (person, limit - Flags::ADMIN),
    };

    let mut granted = Flags::empty();
    let mut approved = Flags::empty();
    for subject in person.granted {
        if let Some(&grant) = policy.grants.get(subject) {
            report(Step::Granted(subject, grant));
            granted |= grant.flags;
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
    let mut flags = (granted | Flags::READ) - Flags::ADMIN;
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
            Level::Registered => person.is_member || !approved.is_empty(),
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
