//! Who takes the steps.

use crate::access::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Actor {
    Owner,
    /// An editor whom the rules name.
    Insider,
    /// An editor who may read no secret.
    Outsider,
    InsideContributor,
    OutsideContributor,
    Anonymous,
    /// The owner's token for `AGENTS_FOLDER`.
    Agent,
    /// One of the outsider's tokens for one folder.
    FolderToken(usize),
    /// A second owner, who will leave.
    Leaver(usize),
}

pub const AGENTS_FOLDER: &str = "notes";
pub const MAX_LEAVERS: usize = 3;

pub const EDITORS: [Actor; 3] = [Actor::Owner, Actor::Insider, Actor::Outsider];
pub const INSIDE_EDITORS: [Actor; 2] = [Actor::Owner, Actor::Insider];
pub const CONTRIBUTORS: [Actor; 2] = [Actor::InsideContributor, Actor::OutsideContributor];

/// The people who are there from a wiki's first step to its last.
pub const MEMBERS: [(Actor, Role); 5] = [
    (Actor::Owner, Role::Owner),
    (Actor::Insider, Role::Editor),
    (Actor::Outsider, Role::Editor),
    (Actor::InsideContributor, Role::Contributor),
    (Actor::OutsideContributor, Role::Contributor),
];

impl Actor {
    /// Returns the address of the person whom this actor acts as.
    pub fn email(self) -> String {
        match self {
            Self::Owner | Self::Agent => "owner@example.com".into(),
            Self::Insider => "insider@example.com".into(),
            Self::Outsider | Self::FolderToken(_) => "outsider@example.com".into(),
            Self::InsideContributor => "inside-contributor@example.com".into(),
            Self::OutsideContributor => "outside-contributor@example.com".into(),
            Self::Leaver(number) => format!("leaver{number}@example.com"),
            Self::Anonymous => panic!("an anonymous visitor has no address"),
        }
    }

    /// Whether all that this actor is told must be the same in both worlds.
    pub fn is_outside(self) -> bool {
        matches!(
            self,
            Self::Outsider | Self::OutsideContributor | Self::Anonymous | Self::FolderToken(_)
        )
    }

    pub fn is_an_owner(self) -> bool {
        matches!(self, Self::Owner | Self::Agent | Self::Leaver(_))
    }
}

/// Returns the addresses of all who may sign in.
pub fn everyone() -> Vec<String> {
    let members = MEMBERS.into_iter().map(|(actor, _)| actor);
    members.chain((0..MAX_LEAVERS).map(Actor::Leaver)).map(Actor::email).collect()
}
