//! Decides who may do what in a wiki. Nothing here does I/O or reads the clock.
//!
//! A request's rights are worked out in three stages:
//!
//! 1. [`Admission::judge`] says whether a person is a member, a guest or out.
//! 2. [`decide`] applies a wiki's [`Policy`] to a [`Caller`], and gives their [`Flags`].
//! 3. [`Outlook::of`] applies the wiki's protection [`Rule`]s, and gives the parts of the wiki at
//!    which those flags count.

mod admission;
mod area;
mod audience;
mod bound;
mod caller;
mod decision;
mod flags;
pub mod groups;
pub mod invitees;
mod past_moves;
pub mod plans;
mod policy;
mod protection;
mod rule;
mod scope;
mod seals;
mod sight;
mod subject;

pub use admission::{Admission, Admitter, Exclusion, Person, Standing, Status, TimeLimit};
pub use area::{Area, Key};
pub use audience::{Audience, Shown};
pub use bound::{Bound, ExactFolder, SharedPage};
pub use caller::{Caller, Someone};
pub use decision::{Step, decide, explain, needs_seat};
pub use flags::{Flags, Level, Role, Visibility};
pub use past_moves::{Departure, MoveRecord, PastMove, PastMoves};
pub use policy::{Grant, Levels, Policy};
pub use protection::{Cut, Outlook, hides_addresses};
pub use rule::{FreedName, PastRename, Protected, Rule, RuleNames};
pub use scope::Scope;
pub use seals::Seals;
pub use sight::Sight;
pub use subject::{Group, Subject, Team, is_a_providers_id};

#[cfg(test)]
mod tests;
