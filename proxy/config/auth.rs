//! The `[auth]` table: who may sign in, and how.

use std::net::SocketAddr;
use std::time::Duration;

use super::providers::{self, Protocol, Provider};
use super::section::Section;
use crate::access::groups::{GroupProvider, GroupSources};
use crate::access::{Admission, Subject, TimeLimit};
use crate::base::clock::{HOUR, days};
use crate::base::names::{Email, Invalid, PublicUrl};
use crate::store::{Identity, User};

pub struct Auth {
    pub dev_mode: bool,
    /// The people whom dev mode's sign-in page offers.
    pub dev_people: Vec<Email>,
    pub admission: Admission,
    /// Who may create wikis in the dashboard, beside the operators.
    wiki_creators: Vec<Subject>,
    pub providers: Vec<Provider>,
    pub passkeys: bool,
    /// Whether people may sign in by a mailed link or code.
    pub by_mail: bool,
    /// How long a session may last, however much it is used.
    pub max_session: Option<TimeLimit>,
}

/// What a provider is called in the config, and what people are shown.
pub struct ProviderName<'a> {
    pub id: &'a str,
    pub name: String,
}

impl Auth {
    pub const DEV_PROVIDER: &str = providers::DEV_PROVIDER;
    /// This stands in place of a provider's id for a sign-in by passkey. No id has a space, so it
    /// cannot be taken for one.
    pub const BY_PASSKEY: &str = "a passkey";
    /// This stands in place of a provider's id for a sign-in by a mailed link.
    pub const BY_LINK: &str = "a link";

    pub(super) fn read(
        mut section: Section<'_>,
        public_url: Option<&PublicUrl>,
        listen: SocketAddr,
        by_mail: bool,
        has_scim: bool,
    ) -> Self {
        let dev_mode = section.flag("dev_mode", false);
        let allow = section.list_with("allow", admitted_subject);
        let dev_people = if dev_mode { emails_among(&allow) } else { Vec::new() };
        let wiki_creators = read_wiki_creators(&mut section);
        let providers: Vec<Provider> =
            section.tables("providers").into_iter().filter_map(Provider::read).collect();
        let mut authorities: Vec<String> = providers.iter().map(Provider::authority).collect();
        if dev_mode {
            authorities.push(Self::DEV_PROVIDER.into());
        }
        let admission = Admission {
            allow: allow.into_iter().collect(),
            operators: section.list_with("operators", admitted_subject).into_iter().collect(),
            allows_invited: section.flag("allow_invited", false),
            has_open_signup: section.flag("open_signup", false),
            groups: group_sources(&providers, has_scim),
            providers: authorities,
            pause_after: read_time_limit(&mut section, "pause_after_days", days(1), 90, 3_650),
        };
        let passkeys = section.flag("passkeys", false);
        let max_session = read_time_limit(&mut section, "max_session_hours", HOUR, 720, 9_600);

        if passkeys && public_url.is_some_and(|url| !url.suits_passkeys()) {
            section.problem(
                "passkeys",
                "browsers allow them only with a public_url that has https and a name, or is on \
                 localhost",
            );
        }
        if dev_mode {
            check_dev_mode(&section, public_url, listen);
        }
        let auth = Self {
            dev_mode,
            dev_people,
            admission,
            wiki_creators,
            providers,
            passkeys,
            by_mail,
            max_session,
        };
        auth.check_providers(&section, public_url);
        auth
    }

    fn check_providers(&self, section: &Section<'_>, public_url: Option<&PublicUrl>) {
        for (index, provider) in self.providers.iter().enumerate() {
            if self.providers[..index].iter().any(|earlier| earlier.id == provider.id) {
                section
                    .problem("providers", format!("two have the id {}; rename one", provider.id));
            }
        }
        if self.has_atproto() && public_url.is_some_and(|url| !url.is_https() && !url.is_local()) {
            section.problem("providers", "atproto needs a public_url with https, or on localhost");
        }
    }

    /// Whether people can sign in the way that `provider_id` names. A session ends once its way in
    /// is not offered, so no session from dev mode reaches production.
    pub fn offers(&self, provider_id: &str) -> bool {
        (self.dev_mode && provider_id == Self::DEV_PROVIDER)
            || (self.passkeys && provider_id == Self::BY_PASSKEY)
            || (self.by_mail && provider_id == Self::BY_LINK)
            || self.providers.iter().any(|provider| provider.id == provider_id)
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
        let is_listed = user.status.names().iter().any(|name| self.wiki_creators.contains(name));
        user.status.is_operator() || (user.status.is_member() && is_listed)
    }

    /// Returns every subject in `allow`, `operators` and `wiki_creators`.
    pub fn listed_subjects(&self) -> impl Iterator<Item = &Subject> {
        self.admission.allow.iter().chain(&self.admission.operators).chain(&self.wiki_creators)
    }

    /// Whether wikis can be created by people whom the operator has not named, either one by one or
    /// by their group.
    pub fn lets_many_create(&self) -> bool {
        self.wiki_creators.iter().any(|name| matches!(name, Subject::Everyone | Subject::Domain(_)))
    }

    /// Returns the provider that an account belongs to, or `None` if that
    /// provider is no longer offered.
    pub fn provider_of(&self, identity: &Identity) -> Option<ProviderName<'_>> {
        for provider in &self.providers {
            if provider.authority() == identity.provider {
                return Some(ProviderName { id: &provider.id, name: provider.name.clone() });
            }
        }
        if self.dev_mode && identity.provider == Self::DEV_PROVIDER {
            return Some(ProviderName { id: Self::DEV_PROVIDER, name: "Dev mode".into() });
        }
        None
    }

    pub fn has_atproto(&self) -> bool {
        self.providers.iter().any(|provider| matches!(provider.protocol, Protocol::Atproto(_)))
    }

    pub fn ensure_a_way_in(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.dev_mode || self.has_own_accounts() || !self.providers.is_empty(),
            "auth: nobody could sign in; set auth.passkeys = true, add an [[auth.providers]] \
             table, or set auth.dev_mode = true to try Ottergate on localhost"
        );
        Ok(())
    }

    /// Returns warnings about settings that are valid, but are unlikely to be what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> =
            self.listed_subjects().filter_map(|subject| self.why_nobody_matches(subject)).collect();
        let admission = &self.admission;
        let lists_nobody = admission.allow.is_empty() && admission.operators.is_empty();
        if lists_nobody && !admission.takes_guests() && !self.passkeys {
            warnings.push("nobody is admitted yet; fill in auth.allow".into());
        }
        warnings
    }

    /// Returns a warning if `subject` needs a provider that the config does not have.
    fn why_nobody_matches(&self, subject: &Subject) -> Option<String> {
        match subject {
            Subject::Handle(handle) if !self.has_atproto() => Some(format!(
                "auth lists {handle} as an ATProto handle, but has no such provider; for every \
                 address there, write domain:{handle}"
            )),
            Subject::ProviderGroup { provider, .. }
                if !self.admission.groups.ids().any(|id| id == provider) =>
            {
                Some(format!("auth lists {subject}, but no provider {provider} lists groups"))
            }
            _ => None,
        }
    }
}

/// Parses an entry of `allow` or `operators`.
fn admitted_subject(text: &str) -> Result<Subject, Invalid> {
    if text == "*" || text.eq_ignore_ascii_case("everyone") {
        return Err(Invalid("to admit everyone, set auth.open_signup = true instead".into()));
    }
    text.parse()
}

fn emails_among(subjects: &[Subject]) -> Vec<Email> {
    let email = |subject: &Subject| match subject {
        Subject::Email(email) => Some(email.clone()),
        _ => None,
    };
    subjects.iter().filter_map(email).collect()
}

/// Reads `wiki_creators`. Leaving it out means every member, and an empty list means none.
fn read_wiki_creators(section: &mut Section<'_>) -> Vec<Subject> {
    let is_set = section.has("wiki_creators");
    // The key is read even if it is not set, so that it can be suggested for a misspelled one.
    let listed = section.list_with("wiki_creators", str::parse);
    if is_set { listed } else { vec![Subject::Everyone] }
}

fn group_sources(providers: &[Provider], has_scim: bool) -> GroupSources {
    let with_groups = providers
        .iter()
        .filter(|provider| provider.lists_groups())
        .map(|provider| GroupProvider { id: provider.id.clone(), authority: provider.authority() });
    GroupSources {
        providers: with_groups.collect(),
        has_scim,
        is_scim_apart: has_scim && providers.len() > 1,
    }
}

/// Reads a key that counts in `unit`s. Zero turns the limit off.
fn read_time_limit(
    section: &mut Section<'_>,
    key: &str,
    unit: Duration,
    default: u64,
    max: u64,
) -> Option<TimeLimit> {
    let given = section.optional_number(key, 0..=max);
    let count = given.unwrap_or(default);
    if count == 0 {
        return None;
    }
    Some(TimeLimit { length: unit * count as u32, is_the_default: given.is_none() })
}

fn check_dev_mode(section: &Section<'_>, public_url: Option<&PublicUrl>, listen: SocketAddr) {
    let report_need_for = |requirement: &str| {
        section.problem(
            "dev_mode",
            format!("lets anyone sign in as anyone, so it needs {requirement}; or turn it off"),
        );
    };
    if public_url.is_some_and(|url| url.is_https() || !url.is_local()) {
        report_need_for("a public_url like http://localhost:8080");
    }
    if !listen.ip().is_loopback() {
        report_need_for("a loopback listen address like 127.0.0.1:8080");
    }
}
