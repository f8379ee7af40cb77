//! The `[auth]` table: who may sign in, and how.

use std::net::SocketAddr;
use std::time::Duration;

use super::providers::{Protocol, Provider};
use super::section::Section;
use crate::access::groups::{GroupProvider, GroupSources};
use crate::access::{Admission, Subject, TimeLimit};
use crate::base::clock::{HOUR, days};
use crate::base::names::{Email, Invalid, PublicUrl};
use crate::store::{Identity, User};

pub struct Auth {
    pub dev_mode: bool,
    /// The people whom the dev picker offers.
    pub dev_people: Vec<Email>,
    pub admission: Admission,
    /// Who may create wikis in the dashboard, beside the operators.
    creators: Vec<Subject>,
    pub providers: Vec<Provider>,
    pub passkeys: bool,
    /// Whether people may sign in by a mailed link or code.
    pub by_mail: bool,
    pub longest_session: Option<TimeLimit>,
}

impl Auth {
    pub const DEV_PROVIDER: &str = "dev";
    /// These stand where a provider's id would, which has no space.
    pub const BY_PASSKEY: &str = "a passkey";
    pub const BY_LINK: &str = "a link";

    pub(super) fn read(
        mut section: Section<'_>,
        url: Option<&PublicUrl>,
        listen: SocketAddr,
        by_mail: bool,
        has_scim: bool,
    ) -> Self {
        let dev_mode = section.flag("dev_mode", false);
        let allow = section.list_with("allow", listed);
        let email = |subject: &Subject| match subject {
            Subject::Email(email) if dev_mode => Some(email.clone()),
            _ => None,
        };
        let is_set = section.has("wiki_creators");
        let mut creators = section.list_with("wiki_creators", str::parse);
        creators.extend((!is_set).then_some(Subject::Everyone));
        let providers: Vec<Provider> =
            section.tables("providers").into_iter().filter_map(Provider::read).collect();
        let mut authorities: Vec<String> = providers.iter().map(Provider::authority).collect();
        authorities.extend(dev_mode.then(|| Self::DEV_PROVIDER.into()));
        let auth = Self {
            dev_mode,
            dev_people: allow.iter().filter_map(email).collect(),
            admission: Admission {
                allow: allow.into_iter().collect(),
                operators: section.list_with("operators", listed).into_iter().collect(),
                allows_invited: section.flag("allow_invited", false),
                has_open_signup: section.flag("open_signup", false),
                groups: group_sources(&providers, has_scim),
                providers: authorities,
                pause_after: time_limit(&mut section, "pause_after_days", days(1), 90, 3_650),
            },
            creators,
            providers,
            passkeys: section.flag("passkeys", false),
            by_mail,
            longest_session: time_limit(&mut section, "max_session_hours", HOUR, 720, 9_600),
        };
        if auth.passkeys && url.is_some_and(|url| !url.suits_passkeys()) {
            section.problem("passkeys", "browsers allow them only with a public_url that has https and a name, or is on localhost");
        }
        if dev_mode {
            check_dev_mode(&section, url, listen);
        }
        auth.check_providers(&section, url);
        auth
    }

    fn check_providers(&self, section: &Section<'_>, url: Option<&PublicUrl>) {
        for (index, provider) in self.providers.iter().enumerate() {
            if self.providers[..index].iter().any(|earlier| earlier.id == provider.id) {
                section
                    .problem("providers", format!("two have the id {}; rename one", provider.id));
            }
        }
        let has_atproto = self.has_atproto();
        if has_atproto && url.is_some_and(|url| !url.is_https() && !url.is_local()) {
            section.problem("providers", "atproto needs a public_url with https, or on localhost");
        }
    }

    /// A session ends with the way in that made it, so none from dev mode reaches production.
    pub fn offers(&self, provider: &str) -> bool {
        (self.dev_mode && provider == Self::DEV_PROVIDER)
            || (self.passkeys && provider == Self::BY_PASSKEY)
            || (self.by_mail && provider == Self::BY_LINK)
            || self.providers.iter().any(|one| one.id == provider)
    }

    /// Whether people can get in with no provider.
    pub fn has_own_accounts(&self) -> bool {
        self.passkeys || self.by_mail
    }

    /// Whether a newcomer's only way in is a link at which they make a passkey.
    pub fn needs_a_link_to_get_in(&self) -> bool {
        self.providers.is_empty() && !self.dev_mode && !self.by_mail
    }

    pub fn may_create_wikis(&self, user: &User) -> bool {
        let is_named = user.status.names().iter().any(|name| self.creators.contains(name));
        user.status.is_operator() || (user.status.is_member() && is_named)
    }

    /// Every subject that a list of this table holds.
    pub fn listed_subjects(&self) -> impl Iterator<Item = &Subject> {
        self.admission.allow.iter().chain(&self.admission.operators).chain(&self.creators)
    }

    /// Whether people whom the operator has not named, one by one or by their group, may create wikis.
    pub fn lets_many_create(&self) -> bool {
        self.creators.iter().any(|one| matches!(one, Subject::Everyone | Subject::Domain(_)))
    }

    /// The id and name of the way in that an account belongs to, if it is still offered.
    pub fn way_in_for(&self, identity: &Identity) -> Option<(&str, String)> {
        let provider = self.providers.iter().find(|one| one.authority() == identity.provider);
        let is_dev = self.dev_mode && identity.provider == Self::DEV_PROVIDER;
        let dev = is_dev.then(|| (Self::DEV_PROVIDER, "Dev mode".into()));
        provider.map(|one| (one.id.as_str(), one.name.to_string())).or(dev)
    }

    pub fn has_atproto(&self) -> bool {
        self.providers.iter().any(|one| matches!(one.protocol, Protocol::Atproto(_)))
    }

    pub fn ensure_a_way_in(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.dev_mode || self.has_own_accounts() || !self.providers.is_empty(),
            "auth: nobody could sign in; set auth.passkeys = true, add an [[auth.providers]] table, \
             or set auth.dev_mode = true to try Ottergate on localhost"
        );
        Ok(())
    }

    /// Settings that are valid, but unlikely to be what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let admission = &self.admission;
        let has_atproto = self.has_atproto();
        let unusable = |subject: &Subject| match subject {
            Subject::Handle(handle) if !has_atproto => Some(format!(
                "auth lists {handle} as an ATProto handle, but has no such provider; for every \
                 address there, write domain:{handle}"
            )),
            Subject::ProviderGroup { provider, .. }
                if !admission.groups.ids().any(|id| id == provider) =>
            {
                Some(format!("auth lists {subject}, but no provider {provider} lists groups"))
            }
            _ => None,
        };
        let mut warnings: Vec<String> = self.listed_subjects().filter_map(unusable).collect();
        let lists_nobody = admission.allow.is_empty() && admission.operators.is_empty();
        if lists_nobody && !admission.takes_guests() && !self.passkeys {
            warnings.push("nobody is admitted yet; fill in auth.allow".into());
        }
        warnings
    }
}

fn group_sources(providers: &[Provider], has_scim: bool) -> GroupSources {
    let listing = providers.iter().filter(|provider| provider.lists_groups());
    let source = |one: &Provider| GroupProvider { id: one.id.clone(), authority: one.authority() };
    GroupSources {
        providers: listing.map(source).collect(),
        has_scim,
        is_scim_apart: has_scim && providers.len() > 1,
    }
}

/// Reads a key that counts in `unit`s. Zero turns the limit off.
fn time_limit(
    section: &mut Section<'_>,
    key: &str,
    unit: Duration,
    default: u64,
    most: u64,
) -> Option<TimeLimit> {
    let given = section.optional_number(key, 0..=most);
    let count = given.unwrap_or(default);
    (count > 0).then(|| TimeLimit { length: unit * count as u32, is_the_default: given.is_none() })
}

fn check_dev_mode(section: &Section<'_>, url: Option<&PublicUrl>, listen: SocketAddr) {
    let refuse = |unless: &str| {
        let why = "lets anyone sign in as anyone";
        section.problem("dev_mode", format!("{why}, so it needs {unless}; or turn it off"));
    };
    if url.is_some_and(|url| url.is_https() || !url.is_local()) {
        refuse("a public_url like http://localhost:8080");
    }
    if !listen.ip().is_loopback() {
        refuse("a loopback listen address like 127.0.0.1:8080");
    }
}

fn listed(text: &str) -> Result<Subject, Invalid> {
    if text == "*" || text.eq_ignore_ascii_case("everyone") {
        return Err(Invalid("to admit everyone, set auth.open_signup = true instead".into()));
    }
    text.parse()
}
