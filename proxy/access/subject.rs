//! Whom a grant is for.

use std::fmt;
use std::str::FromStr;

use crate::base::names::{
    Did, Domain, Email, Handle, Invalid, UserId, text_type, without_invisible_marks,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    User(UserId),
    /// An invitation: it becomes a grant to the user who first proves this address.
    Email(Email),
    /// An invitation too.
    Handle(Handle),
    /// And so is this.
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
    /// All members.
    Everyone,
}

impl Subject {
    /// As opposed to one person.
    pub fn is_shared(&self) -> bool {
        self.is_a_group() || matches!(self, Self::Team(_) | Self::Domain(_) | Self::Everyone)
    }

    pub fn is_a_group(&self) -> bool {
        matches!(self, Self::Group(_) | Self::ProviderGroup { .. })
    }

    pub fn is_invitation(&self) -> bool {
        matches!(self, Self::Email(_) | Self::Handle(_) | Self::Did(_))
    }
}

impl FromStr for Subject {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // A group's name is its provider's, and stays as it is.
        let visible = without_invisible_marks(text);
        let is_a_group = text.trim().to_ascii_lowercase().starts_with("group");
        let text = if is_a_group && text.contains(':') { text.trim() } else { visible.trim() };
        let invalid = || {
            Invalid(format!(
                "{text:?} is not a subject: use an email, @handle, DID, user:ID, group:NAME, \
                 team:NAME, domain:NAME or everyone"
            ))
        };
        match text.split_once(':') {
            Some((kind, name)) => match kind.to_ascii_lowercase().as_str() {
                "user" => name.parse().map(|id| Self::User(UserId(id))).map_err(|_| invalid()),
                "did" => text.parse().map(Self::Did),
                "group" => name.parse().map(Self::Group),
                "team" => name.parse().map(Self::Team),
                "domain" => name.trim().trim_start_matches('@').parse().map(Self::Domain),
                other if other.starts_with("group.") => {
                    let provider = &kind["group.".len()..];
                    if !is_a_providers_id(provider) {
                        return Err(invalid());
                    }
                    Ok(Self::ProviderGroup { provider: provider.into(), name: name.parse()? })
                }
                _ => Err(invalid()),
            },
            None if text.starts_with("*@") => text[2..].parse().map(Self::Domain),
            None if text.eq_ignore_ascii_case("everyone") => Ok(Self::Everyone),
            None if text.trim_start_matches('@').contains('@') => text.parse().map(Self::Email),
            None => text.parse().map(Self::Handle).map_err(|_| invalid()),
        }
    }
}

pub fn is_a_providers_id(text: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    !text.is_empty() && text.bytes().all(is_fit)
}

/// The form that is stored, and that `FromStr` reads back.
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
        if name.is_empty() || name.len() > 256 || name.contains(char::is_control) {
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
        let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=64).contains(&name.len()) || !name.bytes().all(is_fit) {
            return Err(Invalid(format!(
                "{text:?} is not a team's name: use 1 to 64 of a-z, 0-9, '-' and '_'"
            )));
        }
        Ok(Self(name.to_owned()))
    }
}
