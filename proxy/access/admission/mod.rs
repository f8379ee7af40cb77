//! Decides who may be on the platform at all, and whether as a member or as a guest.
//!
//! `Admission::judge` is the one answer. The gate, sign-in, links, `explain` and every list of
//! people read the `AdmissionStatus` that it gives, so no screen can say what the gate does not do.

use std::time::Duration;

use foldhash::HashSet;

use super::groups::{GroupSources, Membership};
use super::{Grantee, Subject, Team};
use crate::base::clock::Time;

/// The part of the config that says who gets in.
#[derive(Clone, Default)]
pub struct Admission {
    /// The subjects of `auth.allow`. Whoever matches one is a member.
    pub allow: HashSet<Subject>,
    /// The subjects of `auth.operators`. Whoever matches one is a member, and runs the platform.
    pub operators: HashSet<Subject>,
    /// Whether a grant in some wiki makes its person a guest.
    pub allows_invited: bool,
    /// Whether anyone who proves who they are is a member.
    pub has_open_signup: bool,
    pub groups: GroupSources,
    /// The authorities of the providers that people can sign in through.
    pub providers: Vec<String>,
    /// How long a person's credentials work after they last signed in.
    pub pause_after: Option<TimeLimit>,
}

/// A limit on how long a sign-in counts.
#[derive(Clone, Copy, Debug)]
pub struct TimeLimit {
    pub length: Duration,
    /// Whether the config leaves the limit out. Earlier releases had no default limit, so an
    /// upgrade must not end old sign-ins at once.
    pub is_the_default: bool,
}

impl TimeLimit {
    /// Returns when the limit runs out. A default limit starts no earlier than the upgrade that
    /// brought it.
    pub fn end(self, start: Time, upgraded_at: Option<Time>) -> Time {
        match upgraded_at {
            Some(upgrade) if self.is_the_default => start.max(upgrade) + self.length,
            _ => start + self.length,
        }
    }

    /// Returns the limit's length, or `None` if `now` is too soon after the upgrade for the limit
    /// to have run out for anyone.
    pub fn length_at(self, now: Time, upgraded_at: Option<Time>) -> Option<Duration> {
        let can_have_run_out = self.end(now - self.length, upgraded_at) <= now;
        can_have_run_out.then_some(self.length)
    }
}

/// The stored facts about a person, which do not depend on the config.
#[derive(Clone, Debug)]
pub struct Person {
    /// The subject of their own grants: their user, or the name on an invitation.
    pub subject: Subject,
    /// The addresses, domains, handles and DIDs that have been proved to be theirs.
    pub proven_names: Vec<Subject>,
    pub teams: Vec<Team>,
    pub groups: Vec<Membership>,
    /// The last sign-in through each of their accounts.
    pub sign_ins: Vec<SignIn>,
    /// Whether a wiki has an approved grant to them or to one of their teams. Owning a wiki that
    /// can still be restored counts too.
    pub has_a_grant: bool,
    /// Whether a copied invitation is all that has ever let them in.
    pub is_unproven: bool,
    /// Whether the operator invited or promoted them.
    pub is_made_a_member: bool,
    pub is_disabled: bool,
    /// Whether any config has admitted them.
    pub was_admitted: bool,
    /// The time of the upgrade that brought the default time limits, if their account is older.
    pub upgraded_at: Option<Time>,
}

#[derive(Clone, Debug)]
pub struct SignIn {
    /// The authority of the account that was used.
    pub authority: String,
    pub at: Time,
}

impl Person {
    /// Returns a person of whom only one name is known, such as the address on an invitation.
    pub fn named(subject: Subject) -> Self {
        let mut proven_names = Vec::new();
        if subject.is_invitation() {
            proven_names.push(subject.clone());
        }
        if let Subject::Email(email) = &subject {
            proven_names.push(Subject::Domain(email.domain()));
        }
        Self {
            subject,
            proven_names,
            teams: Vec::new(),
            groups: Vec::new(),
            sign_ins: Vec::new(),
            has_a_grant: false,
            is_unproven: false,
            is_made_a_member: false,
            is_disabled: false,
            was_admitted: false,
            upgraded_at: None,
        }
    }

    /// Whether a grant to `subject` would be this person's under some config. Removals that cannot
    /// be undone go by this, since the config that is in force may be a mistake.
    pub fn could_match(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Everyone => true,
            Subject::Team(team) => self.teams.contains(team),
            Subject::Domain(_) => self.proven_names.contains(subject),
            Subject::Group(name) | Subject::ProviderGroup { name, .. } => {
                self.groups.iter().any(|membership| membership.group == *name)
            }
            _ => *subject == self.subject,
        }
    }
}

/// Whether a person is a member of the platform, a guest, or out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// A member has every grant that they match, reads the internal wikis, and may create wikis.
    Member(MembershipReason),
    /// A guest has the grants to them and to their teams, and nothing else.
    Guest,
    Out(Exclusion),
}

/// What makes someone a member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MembershipReason {
    /// `auth.allow` or `auth.operators` has one of their names.
    List,
    /// `auth.open_signup` is on.
    OpenSignup,
    /// The operator invited or promoted them.
    Operator,
}

/// Why someone is out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exclusion {
    /// Their account has been disabled.
    Disabled,
    /// Nothing makes them a member or a guest.
    NotAdmitted,
    /// They have not signed in for too long.
    Paused,
}

impl Standing {
    /// Returns the word for this standing in lists of people.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Member(_) => "member",
            Self::Guest => "guest",
            Self::Out(Exclusion::Disabled) => "disabled",
            Self::Out(Exclusion::NotAdmitted) => "not admitted",
            Self::Out(Exclusion::Paused) => "paused",
        }
    }
}

/// The result of judging one person by one config: their standing, and the subjects they match.
#[derive(Clone, Debug)]
pub struct AdmissionStatus {
    /// Their standing just after a sign-in, when they cannot be paused.
    standing: Standing,
    pauses_at: Option<Time>,
    is_operator: bool,
    was_admitted: bool,
    /// Every subject that they match, in three runs: their own subject and their teams; then
    /// `everyone`, their domains and their groups; then their addresses, handles and DIDs.
    names: Vec<Subject>,
    /// Where the first run of `names` ends. A guest has only the grants to those subjects.
    guest_name_count: usize,
    /// Where the second run of `names` ends. A wiki knows the person by these subjects only: there,
    /// an address or a handle is an invitation that waits for a sign-in, and a handle may have
    /// changed hands by then.
    wiki_name_count: usize,
}

impl Admission {
    pub fn judge(&self, person: &Person) -> AdmissionStatus {
        let mut names = vec![person.subject.clone()];
        names.extend(person.teams.iter().cloned().map(Subject::Team));
        let guest_name_count = names.len();
        names.push(Subject::Everyone);
        names.extend(person.proven_names.iter().filter(|name| name.is_shared()).cloned());
        names.extend(self.groups.subjects_of(&person.groups));
        let wiki_name_count = names.len();
        names.extend(person.proven_names.iter().filter(|name| !name.is_shared()).cloned());

        AdmissionStatus {
            standing: self.standing_of(person, &names),
            pauses_at: self.pause_time_of(person),
            is_operator: names.iter().any(|name| self.operators.contains(name)),
            was_admitted: person.was_admitted,
            names,
            guest_name_count,
            wiki_name_count,
        }
    }

    /// Returns the standing of a person who matches `names`, leaving any pause aside.
    fn standing_of(&self, person: &Person, names: &[Subject]) -> Standing {
        if person.is_disabled {
            Standing::Out(Exclusion::Disabled)
        } else if names.iter().any(|name| self.lists(name)) {
            Standing::Member(MembershipReason::List)
        } else if self.has_open_signup && !person.is_unproven {
            Standing::Member(MembershipReason::OpenSignup)
        } else if person.is_made_a_member {
            Standing::Member(MembershipReason::Operator)
        } else if person.has_a_grant && self.takes_guests() {
            Standing::Guest
        } else {
            Standing::Out(Exclusion::NotAdmitted)
        }
    }

    /// Returns when a person is paused unless they sign in again, or `None` if they never are. A
    /// service account never signs in, and so is never paused.
    fn pause_time_of(&self, person: &Person) -> Option<Time> {
        let limit = self.pause_after?;
        // If the person has a provider, only a sign-in through one counts: a passkey would go on
        // working for someone who has left.
        let at_providers =
            person.sign_ins.iter().filter(|sign_in| self.providers.contains(&sign_in.authority));
        let last_at_a_provider = at_providers.map(|sign_in| sign_in.at).max();
        let last_anywhere = person.sign_ins.iter().map(|sign_in| sign_in.at).max();
        let last_sign_in = last_at_a_provider.or(last_anywhere)?;
        Some(limit.end(last_sign_in, person.upgraded_at))
    }

    /// Whether a grant in some wiki is enough to get in, as a guest.
    pub fn takes_guests(&self) -> bool {
        self.allows_invited || self.has_open_signup
    }

    /// Whether `auth.allow` or `auth.operators` has `name`.
    pub fn lists(&self, name: &Subject) -> bool {
        self.allow.contains(name) || self.operators.contains(name)
    }

    /// Whether a group can make a member of someone, which is known only once they sign in.
    pub fn lists_a_group(&self) -> bool {
        self.allow.iter().chain(&self.operators).any(Subject::is_a_group)
    }

    /// Whether everyone who matches a shared subject, such as a group, can use a grant to it. If
    /// not, only the members among them can.
    pub fn admits_all_of(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Everyone => true,
            Subject::Team(_) if self.takes_guests() => true,
            _ => self.has_open_signup || self.lists(subject),
        }
    }
}

impl AdmissionStatus {
    pub fn standing(&self, now: Time) -> Standing {
        if self.is_admitted() && self.has_paused(now) {
            return Standing::Out(Exclusion::Paused);
        }
        self.standing
    }

    pub fn has_paused(&self, now: Time) -> bool {
        self.pauses_at.is_some_and(|pause| pause <= now)
    }

    /// Whether they may sign in. Someone who is paused may, and that ends the pause.
    pub fn is_admitted(&self) -> bool {
        !matches!(self.standing, Standing::Out(_))
    }

    pub fn is_member(&self) -> bool {
        matches!(self.standing, Standing::Member(_))
    }

    pub fn is_operator(&self) -> bool {
        self.is_operator
    }

    /// Someone whom the operator added, and no config ever admitted, is a service account. They
    /// cannot sign in, but their tokens have the rights of a guest.
    pub fn is_a_service_account(&self) -> bool {
        self.standing == Standing::Out(Exclusion::NotAdmitted) && !self.was_admitted
    }

    /// Returns every name of theirs that a list in the config could hold.
    pub fn names(&self) -> &[Subject] {
        &self.names
    }

    /// Returns the person as a wiki's grants and rules see them while they are not out.
    pub fn as_grantee(&self) -> Grantee<'_> {
        let granted_count =
            if self.is_member() { self.wiki_name_count } else { self.guest_name_count };
        Grantee {
            grant_subjects: &self.names[..granted_count],
            rule_subjects: &self.names[..self.wiki_name_count],
            is_member: self.is_member(),
        }
    }
}

#[cfg(test)]
mod tests;
