//! Subjects: the people and sets of people that a grant, a rule or a list in the config can name.

use std::fmt;
use std::str::FromStr;

use crate::base::names::{
    Did, Domain, Email, Handle, Invalid, UserId, text_type, without_invisible_marks,
};

const MAX_GROUP_BYTES: usize = 256;
const MAX_TEAM_BYTES: usize = 64;

/// One person, or a set of people, that a grant, a rule or a list in the config can name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    User(UserId),
    /// An invitation, which becomes a grant to the user who first proves this address.
    Email(Email),
    /// An invitation to whoever first proves this ATProto handle.
    Handle(Handle),
    /// An invitation to whoever first proves this ATProto DID.
    Did(Did),
    /// A group by its bare name, at the one provider that can be meant.
    Group(Group),
    /// A group at the provider with this id.
    ProviderGroup {
        provider: String,
        name: Group,
    },
    Team(Team),
    Domain(Domain),
    /// All members of the platform.
    Everyone,
}

impl Subject {
    /// Whether this subject stands for a set of people, and not for one person.
    pub fn is_shared(&self) -> bool {
        self.is_a_group() || matches!(self, Self::Team(_) | Self::Domain(_) | Self::Everyone)
    }

    pub fn is_a_group(&self) -> bool {
        matches!(self, Self::Group(_) | Self::ProviderGroup { .. })
    }

    pub fn is_invitation(&self) -> bool {
        matches!(self, Self::Email(_) | Self::Handle(_) | Self::Did(_))
    }

    /// Parses a `text` that has the form `kind:name`.
    fn parse_with_kind(text: &str, kind: &str, name: &str) -> Result<Self, Invalid> {
        match kind.to_ascii_lowercase().as_str() {
            "user" => {
                let id = name.parse().map_err(|_| not_a_subject(text))?;
                Ok(Self::User(UserId(id)))
            }
            "did" => text.parse().map(Self::Did),
            "group" => name.parse().map(Self::Group),
            "team" => name.parse().map(Self::Team),
            "domain" => name.trim().trim_start_matches('@').parse().map(Self::Domain),
            other if other.starts_with("group.") => {
                let provider = &kind["group.".len()..];
                if !is_valid_provider_id(provider) {
                    return Err(not_a_subject(text));
                }
                Ok(Self::ProviderGroup { provider: provider.into(), name: name.parse()? })
            }
            _ => Err(not_a_subject(text)),
        }
    }

    /// Parses a `text` that has no colon.
    fn parse_without_kind(text: &str) -> Result<Self, Invalid> {
        if let Some(domain) = text.strip_prefix("*@") {
            domain.parse().map(Self::Domain)
        } else if text.eq_ignore_ascii_case("everyone") {
            Ok(Self::Everyone)
        } else if text.trim_start_matches('@').contains('@') {
            text.parse().map(Self::Email)
        } else {
            text.parse().map(Self::Handle).map_err(|_| not_a_subject(text))
        }
    }
}

impl FromStr for Subject {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // A group's name must stay as its provider spells it, even with invisible marks.
        let is_a_group =
            text.trim().to_ascii_lowercase().starts_with("group") && text.contains(':');
        let visible = without_invisible_marks(text);
        let text = if is_a_group { text.trim() } else { visible.trim() };
        match text.split_once(':') {
            Some((kind, name)) => Self::parse_with_kind(text, kind, name),
            None => Self::parse_without_kind(text),
        }
    }
}

fn not_a_subject(text: &str) -> Invalid {
    Invalid(format!(
        "{text:?} is not a subject: use an email, @handle, DID, user:ID, group:NAME, team:NAME, \
         domain:NAME or everyone"
    ))
}

/// Whether `text` has the form of a sign-in provider's id, as in `group.ID:NAME`.
pub fn is_valid_provider_id(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(is_name_byte)
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

/// Writes the form that is stored, and that `FromStr` reads back.
impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(id) => write!(f, "user:{id}"),
            Self::Email(email) => email.fmt(f),
            Self::Handle(handle) => write!(f, "@{handle}"),
            Self::Did(did) => did.fmt(f),
            Self::Group(group) => write!(f, "group:{group}"),
            Self::ProviderGroup { provider, name } => write!(f, "group.{provider}:{name}"),
            Self::Team(team) => write!(f, "team:{team}"),
            Self::Domain(domain) => write!(f, "domain:{domain}"),
            Self::Everyone => f.write_str("everyone"),
        }
    }
}

text_type! {
    /// A group as its provider spells it. Case counts, since it does at some providers.
    Group
}

impl FromStr for Group {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim();
        if name.is_empty() || name.len() > MAX_GROUP_BYTES || name.contains(char::is_control) {
            return Err(Invalid(format!(
                "{text:?} is not a group: use 1 to 256 bytes on one line"
            )));
        }
        Ok(Self(name.to_owned()))
    }
}

text_type! {
    /// A group of our own, in lower case.
    Team
}

impl FromStr for Team {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim().to_ascii_lowercase();
        let name = name.strip_prefix("team:").unwrap_or(&name);
        if !(1..=MAX_TEAM_BYTES).contains(&name.len()) || !name.bytes().all(is_name_byte) {
            return Err(Invalid(format!(
                "{text:?} is not a team's name: use 1 to 64 of a-z, 0-9, '-' and '_'"
            )));
        }
        Ok(Self(name.to_owned()))
    }
}
