//! Works out a caller's flags in a wiki. Grants give flags, and the wiki's levels and a token's
//! limit take them away.

use super::{Caller, Flags, Grant, Grantee, Level, Levels, Policy, Subject};

/// One thing that had a say in a decision. `ottergate explain` prints these.
#[derive(Debug, PartialEq)]
pub enum DecisionStep<'a> {
    /// The wiki has this grant to one of the caller's subjects.
    Granted(&'a Subject, Grant),
    /// The caller is an owner, whom no level restricts.
    Owner,
    /// Every caller starts with `READ`, which the reading level may then take away.
    EverybodyReads,
    /// The caller does not meet `level`, and so lost `flag`.
    LevelTook { flag: Flags, level: Level },
    /// The caller cannot read, and so lost these other flags too.
    LostWithRead(Flags),
}

/// Returns the caller's flags in the wiki as a whole. Protection rules are not applied here.
pub fn decide(policy: &Policy, caller: Caller<'_>) -> Flags {
    explain(policy, caller, |_| {})
}

/// Decides a caller's flags, and reports each step on the way. One function does both, so that an
/// explanation cannot differ from the decision.
pub fn explain<'a>(
    policy: &Policy,
    caller: Caller<'a>,
    mut report: impl FnMut(DecisionStep<'a>),
) -> Flags {
    let limit = match caller {
        Caller::InternalApiKey => return Flags::OWNER,
        Caller::Anonymous | Caller::Person(_) => Flags::OWNER,
        Caller::Token { limit, .. } => limit - Flags::ADMIN,
    };
    let person = caller.person();

    let mut granted = Flags::empty();
    let mut approved = Flags::empty();
    for subject in person.grant_subjects {
        if let Some(&grant) = policy.grants.get(subject) {
            report(DecisionStep::Granted(subject, grant));
            granted |= grant.flags;
            if grant.approved {
                approved |= grant.flags;
            }
        }
    }
    if approved.contains(Flags::ADMIN) {
        report(DecisionStep::Owner);
        return apply_limit(Flags::OWNER, limit);
    }
    // No level governs ADMIN, so a suspended owner would otherwise keep it.
    let mut flags = (granted | Flags::READ) - Flags::ADMIN;
    report(DecisionStep::EverybodyReads);

    let Levels { read, write, attachments } = policy.levels;
    for (flag, level) in [
        (Flags::READ, read),
        (Flags::WRITE, write),
        (Flags::PROPOSE, write),
        (Flags::UPLOAD, attachments),
    ] {
        let meets_level = match level {
            Level::Anonymous => true,
            Level::Registered => person.is_member || !approved.is_empty(),
            Level::Approved => approved.contains(flag),
        };
        if !meets_level && flags.contains(flag) {
            report(DecisionStep::LevelTook { flag, level });
            flags -= flag;
        }
    }
    if !flags.contains(Flags::READ) && !flags.is_empty() {
        report(DecisionStep::LostWithRead(flags));
        return Flags::empty();
    }
    apply_limit(flags, limit)
}

/// Returns what both `flags` and `limit` allow. `WRITE` counts as including `PROPOSE`, so that an
/// editor with a contributor's token may propose.
fn apply_limit(flags: Flags, limit: Flags) -> Flags {
    let allowed = with_implied_propose(flags) & with_implied_propose(limit);
    // Whoever may write has no need to propose.
    if allowed.contains(Flags::WRITE) { allowed - Flags::PROPOSE } else { allowed }
}

fn with_implied_propose(flags: Flags) -> Flags {
    if flags.contains(Flags::WRITE) { flags | Flags::PROPOSE } else { flags }
}

/// Whether a person must take a seat, which counts towards the plan's limit on collaborators. They
/// must if they have no grant of their own, and gain something from a grant to a group, a team, a
/// domain or `everyone`.
pub fn needs_seat(policy: &Policy, person: Grantee<'_>) -> bool {
    let alone = person.without_shared_subjects();
    !alone.has_a_grant_in(policy)
        && decide(policy, Caller::Person(person)) != decide(policy, Caller::Person(alone))
}
