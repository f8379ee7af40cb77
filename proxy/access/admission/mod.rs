//! Who may be on the platform at all, and as what.
//!
//! `Admission::judge` is the one answer. The gate, sign-in, links, `explain` and every list of
//! people read the `Status` that it gives, so no screen can say what the gate does not do.

use std::time::Duration;

use foldhash::HashSet;

use super::groups::{GroupSources, Membership};
use super::{Someone, Subject, Team};
use crate::base::clock::Time;

/// The part of the config that says who gets in.
#[derive(Clone, Default)]
pub struct Admission {
    pub allow: HashSet<Subject>,
    pub operators: HashSet<Subject>,
    /// Whether a grant in some wiki makes its person a guest.
    pub allows_invited: bool,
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
    /// Whether the config leaves the limit out. Earlier releases then had none.
    pub is_the_default: bool,
}

impl TimeLimit {
    /// When the limit runs out. A default one starts no earlier than the upgrade that brought it.
    pub fn end(self, start: Time, upgraded_at: Option<Time>) -> Time {
        match upgraded_at {
            Some(upgrade) if self.is_the_default => start.max(upgrade) + self.length,
            _ => start + self.length,
        }
    }

    /// The limit's length, unless it is too soon after the upgrade for it to have run out.
    pub fn length_at(self, now: Time, upgraded_at: Option<Time>) -> Option<Duration> {
        (self.end(now - self.length, upgraded_at) <= now).then_some(self.length)
    }
}

/// What is known of a person, whatever the config says.
#[derive(Clone, Debug)]
pub struct Person {
    /// The subject of their own grants: their user, or the name on an invitation.
    pub subject: Subject,
    /// The addresses, domains, handles and DIDs that have been proved to be theirs.
    pub proven_names: Vec<Subject>,
    pub teams: Vec<Team>,
    pub groups: Vec<Membership>,
    /// The last sign-in through each of their accounts, with that account's authority.
    pub sign_ins: Vec<(String, Time)>,
    /// Whether a wiki has an approved grant to them or to one of their teams. Owning a wiki that
    /// can still be restored counts too.
    pub has_a_grant: bool,
    /// Whether a copied invitation is all that has ever let them in.
    pub is_unproven: bool,
    pub is_made_a_member: bool,
    pub is_disabled: bool,
    /// Whether any config has admitted them.
    pub was_admitted: bool,
    /// Set for an account that is older than the default time limits.
    pub upgraded_at: Option<Time>,
}

impl Person {
    /// Someone of whom only a name is known.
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

    /// Whether a grant to `subject` would be theirs under some config. What is lost for good goes
    /// by this, since the config that is in force may be a mistake.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// They have their grants, those to `everyone`, the internal wikis, and may create wikis.
    Member(Admitter),
    /// They have the grants to them and to their teams, and nothing else.
    Guest,
    Out(Exclusion),
}

/// What makes someone a member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admitter {
    /// `auth.allow` or `auth.operators` has one of their names.
    List,
    OpenSignup,
    /// The operator invited or promoted them.
    Operator,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exclusion {
    Disabled,
    NotAdmitted,
    /// They have not signed in for too long.
    Paused,
}

impl Standing {
    /// The word for it in listings.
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

/// What one config makes of one person.
#[derive(Clone, Debug)]
pub struct Status {
    /// Their standing just after a sign-in.
    standing: Standing,
    pauses_at: Option<Time>,
    is_operator: bool,
    was_admitted: bool,
    /// Their own subject and their teams, then the subjects for many that they match, then their
    /// addresses and handles.
    names: Vec<Subject>,
    /// How many of `names` are their own subject and their teams.
    own_name_count: usize,
    /// How many of `names` a wiki can know them by. In a wiki, an address or a handle is an
    /// invitation that waits for a sign-in, and a handle may have changed hands by then.
    subject_count: usize,
}

impl Admission {
    pub fn judge(&self, person: &Person) -> Status {
        let mut names = vec![person.subject.clone()];
        names.extend(person.teams.iter().cloned().map(Subject::Team));
        let own_name_count = names.len();
        names.push(Subject::Everyone);
        names.extend(person.proven_names.iter().filter(|name| name.is_shared()).cloned());
        names.extend(self.groups.subjects_of(&person.groups));
        let subject_count = names.len();
        names.extend(person.proven_names.iter().filter(|name| !name.is_shared()).cloned());

        let standing = if person.is_disabled {
            Standing::Out(Exclusion::Disabled)
        } else if names.iter().any(|name| self.lists(name)) {
            Standing::Member(Admitter::List)
        } else if self.has_open_signup && !person.is_unproven {
            Standing::Member(Admitter::OpenSignup)
        } else if person.is_made_a_member {
            Standing::Member(Admitter::Operator)
        } else if person.has_a_grant && self.takes_guests() {
            Standing::Guest
        } else {
            Standing::Out(Exclusion::NotAdmitted)
        };
        Status {
            standing,
            pauses_at: self.pause_of(person),
            is_operator: names.iter().any(|name| self.operators.contains(name)),
            was_admitted: person.was_admitted,
            names,
            own_name_count,
            subject_count,
        }
    }

    /// If they have a provider, only a sign-in through one counts: a passkey would go on working
    /// for someone who has left. A service account never signs in, and is never paused.
    fn pause_of(&self, person: &Person) -> Option<Time> {
        let at_providers =
            person.sign_ins.iter().filter(|(authority, _)| self.providers.contains(authority));
        let last_at_a_provider = at_providers.map(|(_, at)| *at).max();
        let last = last_at_a_provider.or_else(|| person.sign_ins.iter().map(|(_, at)| *at).max());
        Some(self.pause_after?.end(last?, person.upgraded_at))
    }

    pub fn takes_guests(&self) -> bool {
        self.allows_invited || self.has_open_signup
    }

    pub fn lists(&self, name: &Subject) -> bool {
        self.allow.contains(name) || self.operators.contains(name)
    }

    /// Whether a group can make a member of someone, which is known only once they sign in.
    pub fn lists_a_group(&self) -> bool {
        self.allow.iter().chain(&self.operators).any(Subject::is_a_group)
    }

    /// Whether all who match a subject for many have the use of a grant to it. If not, only the
    /// members among them do.
    pub fn admits_all_of(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Everyone => true,
            Subject::Team(_) if self.takes_guests() => true,
            _ => self.has_open_signup || self.lists(subject),
        }
    }
}

impl Status {
    pub fn standing(&self, now: Time) -> Standing {
        match self.is_admitted() && self.has_paused(now) {
            true => Standing::Out(Exclusion::Paused),
            false => self.standing,
        }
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

    /// Every name of theirs that a list in the config could hold.
    pub fn names(&self) -> &[Subject] {
        &self.names
    }

    /// The person, as a wiki's grants and rules see them while they are not out.
    pub fn someone(&self) -> Someone<'_> {
        let granted_count = if self.is_member() { self.subject_count } else { self.own_name_count };
        Someone {
            granted: &self.names[..granted_count],
            listed: &self.names[..self.subject_count],
            is_member: self.is_member(),
        }
    }
}

#[cfg(test)]
mod tests;
