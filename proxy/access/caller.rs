//! Who is asking, reduced to what a wiki's grants and rules need to know.

use super::{Flags, Policy, Subject};

/// Whoever makes a request.
#[derive(Clone, Copy, Debug)]
pub enum Caller<'a> {
    Anonymous,
    Person(Grantee<'a>),
    /// The holder of the internal API key.
    InternalApiKey,
    /// A token that acts for a person, with at most the rights in `limit`.
    Token {
        person: Grantee<'a>,
        limit: Flags,
    },
}

/// A signed-in person, as the subjects that they match: their user, their teams, their groups and
/// so on. The default value matches no subject, and so stands for an anonymous visitor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Grantee<'a> {
    /// The subjects whose grants count for this person. Their own subject comes first.
    pub grant_subjects: &'a [Subject],
    /// The subjects by which a protection rule can list this person. For a guest these are more
    /// than `grant_subjects`, since grants to a guest's domain and groups do not count.
    pub rule_subjects: &'a [Subject],
    /// Whether this person is a member of the platform, and so reads internal wikis.
    pub is_member: bool,
}

impl<'a> Caller<'a> {
    /// Returns the same caller, as if no group, team, domain or `everyone` had a grant.
    pub fn without_shared_grants(self) -> Self {
        match self {
            Self::Person(person) => Self::Person(person.without_shared_subjects()),
            Self::Token { person, limit } => {
                Self::Token { person: person.without_shared_subjects(), limit }
            }
            Self::Anonymous | Self::InternalApiKey => self,
        }
    }

    /// Returns the person whom the caller is or acts for. If there is none, it returns a person
    /// who matches no subject.
    pub(super) fn person(self) -> Grantee<'a> {
        match self {
            Self::Person(person) | Self::Token { person, .. } => person,
            Self::Anonymous | Self::InternalApiKey => Grantee::default(),
        }
    }
}

impl Grantee<'_> {
    /// Whether the wiki has a grant, even a suspended one, to one of this person's subjects.
    pub fn has_a_grant_in(self, policy: &Policy) -> bool {
        self.grant_subjects.iter().any(|subject| policy.grants.contains_key(subject))
    }

    /// Returns the same person with only their own subject: no group, team, domain or `everyone`.
    pub(super) fn without_shared_subjects(self) -> Self {
        let own_subject = self.grant_subjects.get(..1).unwrap_or_default();
        Self { grant_subjects: own_subject, rule_subjects: own_subject, ..self }
    }
}
