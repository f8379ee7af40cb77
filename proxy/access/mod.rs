//! Decides who may do what in a wiki. Nothing here does I/O or reads the clock.
//!
//! A request's rights are worked out in three stages:
//!
//! 1. [`Admission::judge`] says whether a person is a member, a guest or out.
//! 2. [`decide`] applies a wiki's [`Policy`] to a [`Caller`], and gives their [`Flags`].
//! 3. [`AccessLimits::of`] applies the wiki's protection [`Rule`]s, and gives the parts of the wiki
//!    at which those flags count.

mod admission;
mod caller;
mod confinement;
mod coverage;
mod decision;
mod flags;
pub mod groups;
pub mod invitees;
mod past_moves;
pub mod plans;
mod policy;
mod protection;
mod readership;
mod rule;
mod scope;
mod seals;
mod subject;
mod subtree;

pub use admission::{
    Admission, AdmissionStatus, Exclusion, MembershipReason, Person, SignIn, Standing, TimeLimit,
};
pub use caller::{Caller, Grantee};
pub use confinement::{Confinement, ExactFolder, SharedPage};
pub use coverage::Coverage;
pub use decision::{DecisionStep, decide, explain, needs_seat};
pub use flags::{Flags, Level, Role, Visibility};
pub use past_moves::{HidingMove, MoveRecord, PastMove, PastMoves};
pub use policy::{Grant, Levels, Policy};
pub use protection::{AccessLimits, ReadLimits, hides_author_emails};
pub use readership::{Readership, VisibleName};
pub use rule::{FreedName, PastRename, Protected, Rule, RuleNames};
pub use scope::Scope;
pub use seals::Seals;
pub use subject::{Group, Subject, Team, is_valid_provider_id};
pub use subtree::{PathKey, Subtree};

#[cfg(test)]
mod tests;
