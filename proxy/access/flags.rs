//! The vocabulary of access: flags, the roles that are presets of them, and levels.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use crate::base::names::{Invalid, word_enum};

bitflags::bitflags! {
    /// A set of permissions in one wiki. The bits are stored in the database, so they must not
    /// change.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct Flags: u8 {
        const READ = 1;
        const WRITE = 2;
        const UPLOAD = 4;
        const ADMIN = 8;
        /// The right to make changes that wait for an editor's review. Whoever has `WRITE` has no
        /// need of it.
        const PROPOSE = 16;
    }
}

impl Flags {
    pub const OWNER: Self = Self::all().difference(Self::PROPOSE);

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter_names().map(|(name, _)| name)
    }

    /// Returns the name of the role that has exactly these flags, or else the flags' own names.
    pub fn describe(self) -> String {
        match Role::of(self) {
            Some(role) => role.to_string(),
            None => self.to_string().to_lowercase(),
        }
    }
}

/// Writes the flags as Otterwiki reads them: `READ,WRITE`.
impl fmt::Display for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().collect::<Vec<_>>().join(","))
    }
}

impl serde::Serialize for Flags {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.names())
    }
}

impl schemars::JsonSchema for Flags {
    fn schema_name() -> Cow<'static, str> {
        "Flags".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let names: Vec<_> = Self::all().names().collect();
        schemars::json_schema!({ "type": "array", "items": { "enum": names } })
    }
}

/// Parses a role, or a list of flags. `admin` brings every other flag with it.
impl FromStr for Flags {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Ok(role) = text.parse::<Role>() {
            return Ok(role.flags());
        }
        let flags = text.split(',').map(|name| Self::from_name(&name.trim().to_ascii_uppercase()));
        match flags.collect::<Option<Self>>() {
            Some(flags) if flags.contains(Self::ADMIN) => Ok(Self::OWNER),
            Some(flags) => Ok(flags),
            None => Err(Invalid(format!(
                "{text:?} is not a role: use viewer, contributor, editor, owner, or flags such \
                 as read,write"
            ))),
        }
    }
}

word_enum!(Role, "a role", {
    Viewer = "viewer",
    Contributor = "contributor",
    Editor = "editor",
    Owner = "owner",
});

impl Role {
    pub fn flags(self) -> Flags {
        match self {
            Self::Viewer => Flags::READ,
            Self::Contributor => Flags::READ | Flags::PROPOSE,
            Self::Editor => Flags::READ | Flags::WRITE | Flags::UPLOAD,
            Self::Owner => Flags::OWNER,
        }
    }

    /// Returns the role that has exactly these flags, if there is one.
    pub fn of(flags: Flags) -> Option<Self> {
        Self::ALL.iter().copied().find(|role| role.flags() == flags)
    }
}

word_enum!(
    /// Whom a wiki lets keep a flag. A level only takes away.
    Level, "a level", { Anonymous = "ANONYMOUS", Registered = "REGISTERED", Approved = "APPROVED" }
);

word_enum!(
    /// Another name for the reading level.
    Visibility, "a visibility", { Private = "private", Internal = "internal", Public = "public" }
);

impl Visibility {
    /// Says who reads a wiki of this visibility, in words that can begin a sentence.
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Private => "Everyone whom this wiki is shared with",
            Self::Internal => "Every member of this server",
            Self::Public => "Anyone on the internet",
        }
    }
}

impl From<Visibility> for Level {
    fn from(visibility: Visibility) -> Self {
        match visibility {
            Visibility::Private => Self::Approved,
            Visibility::Internal => Self::Registered,
            Visibility::Public => Self::Anonymous,
        }
    }
}

impl From<Level> for Visibility {
    fn from(level: Level) -> Self {
        match level {
            Level::Approved => Self::Private,
            Level::Registered => Self::Internal,
            Level::Anonymous => Self::Public,
        }
    }
}
