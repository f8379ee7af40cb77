//! The `[[auth.providers]]` tables: the outside services that people sign in through.

use url::Url;

use super::section::Section;
use super::server_url;
use crate::access::is_valid_provider_id;
use crate::base::es256::Es256Key;
use crate::base::names::{Domain, Invalid, word_enum};
use crate::base::secret::Secret;
use crate::store::Identity;

pub const GOOGLE: &str = "https://accounts.google.com";
pub const APPLE: &str = "https://appleid.apple.com";
pub const GITHUB: &str = "https://github.com";
pub const MICROSOFT: &str = "https://login.microsoftonline.com";

/// The id and the authority of dev mode's sign-in. No configured provider may have this id.
pub(super) const DEV_PROVIDER: &str = "dev";

#[derive(Clone)]
pub struct Provider {
    pub id: String,
    /// The provider's name on the sign-in page.
    pub name: String,
    pub protocol: Protocol,
    /// Whether an account here may join, by its email address alone, a user who has so far signed
    /// in some other way.
    pub joins_by_email: bool,
}

#[derive(Clone)]
pub enum Protocol {
    Oidc(Box<Oidc>),
    Github(Github),
    Atproto(Atproto),
}

#[derive(Clone)]
pub struct Oidc {
    pub preset: Preset,
    pub issuer: Url,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// The scopes to ask for, separated by spaces.
    pub scopes: String,
    pub groups_claim: Option<String>,
    /// A claim that is looked at for a person's address before `email` is.
    pub email_claim: Option<String>,
    /// Whether an address counts when `email_verified` is absent.
    pub trust_email: bool,
    /// Whether an address counts even when `email_verified` is false.
    pub trust_unverified_email: bool,
    /// Whether the provider is asked to send its answer by POST (`response_mode=form_post`).
    pub form_post: bool,
}

/// Which OpenID Connect provider this is, with the settings that only that provider has.
#[derive(Clone)]
pub enum Preset {
    Generic,
    Google {
        hosted_domain: Option<Domain>,
    },
    /// With no tenant, an account of any organization can sign in.
    Microsoft {
        tenant: Option<String>,
    },
    Apple {
        team_id: String,
        key_id: String,
        key: Es256Key,
    },
    Workos {
        api_url: Url,
        api_key: Option<Secret>,
    },
}

#[derive(Clone)]
pub struct Github {
    pub url: Url,
    pub api_url: Url,
    pub client_id: String,
    pub client_secret: Secret,
    /// The organizations whose members and teams count as groups. They must be listed, since anyone
    /// can found an organization of any name.
    pub organizations: Vec<String>,
}

#[derive(Clone)]
pub struct Atproto {
    pub plc_url: Url,
    /// A server to ask about handles, in place of DNS and HTTPS.
    pub handle_resolver: Option<Url>,
}

word_enum!(Kind, "a kind of provider", {
    Oidc = "oidc", Google = "google", Github = "github", Microsoft = "microsoft", Apple = "apple",
    Workos = "workos", Atproto = "atproto",
});

impl Provider {
    pub(super) fn read(mut section: Section<'_>) -> Option<Self> {
        let id = section.required::<String>("id", "a short name of your choice, like company");
        if id.as_ref().is_some_and(|id| !is_valid_provider_id(id) || id == DEV_PROVIDER) {
            section.problem("id", "use letters, digits, '-' and '_', and a name other than dev");
        }
        let name = section.text("name");
        let joins_by_email = section.flag("join_by_email", false);
        let Some(kind) =
            section.required("kind", "oidc, google, github, microsoft, apple, workos or atproto")
        else {
            section.ignore_remaining_keys();
            return None;
        };
        let protocol = match kind {
            Kind::Github => Github::read(&mut section).map(Protocol::Github),
            Kind::Atproto => Atproto::read(&mut section).map(Protocol::Atproto),
            _ => Oidc::read(&mut section, kind).map(Box::new).map(Protocol::Oidc),
        };
        let default_name = match kind {
            Kind::Oidc => id.as_deref()?,
            Kind::Google => "Google",
            Kind::Github => "GitHub",
            Kind::Microsoft => "Microsoft",
            Kind::Apple => "Apple",
            Kind::Workos => "WorkOS",
            Kind::Atproto => "Bluesky or ATProto",
        };
        Some(Self {
            name: name.unwrap_or_else(|| default_name.to_owned()),
            id: id?,
            protocol: protocol?,
            joins_by_email,
        })
    }

    pub fn lists_groups(&self) -> bool {
        match &self.protocol {
            Protocol::Oidc(oidc) => oidc.groups_claim.is_some(),
            Protocol::Github(github) => !github.organizations.is_empty(),
            Protocol::Atproto(_) => false,
        }
    }

    /// Returns who vouches for this provider's accounts, which is usually its issuer's URL.
    /// Identities are stored under this and not under the id, so an id that is pointed at another
    /// issuer inherits nobody.
    pub fn authority(&self) -> String {
        match &self.protocol {
            Protocol::Oidc(oidc) if matches!(oidc.preset, Preset::Microsoft { .. }) => {
                oidc.issuer.origin().ascii_serialization()
            }
            Protocol::Oidc(oidc) => oidc.issuer.as_str().trim_end_matches('/').to_owned(),
            Protocol::Github(github) => github.url.as_str().trim_end_matches('/').to_owned(),
            Protocol::Atproto(_) => Identity::ATPROTO.to_owned(),
        }
    }
}

impl Oidc {
    fn read(section: &mut Section<'_>, kind: Kind) -> Option<Self> {
        let PresetKeys { preset, default_issuer } = PresetKeys::read(section, kind);
        let issuer = match default_issuer {
            Some(default) => read_url_or(section, "issuer", &default),
            None => section.required_with("issuer", "the provider's issuer URL", issuer_url),
        };
        let client_id = section.required("client_id", "the id that the provider gave this client");
        let client_secret = match kind {
            Kind::Apple => None,
            Kind::Google | Kind::Microsoft => section.required_secret("client_secret"),
            _ => section.secret("client_secret"),
        };
        let scopes = read_scopes(section, kind);
        let has_no_tenant = matches!(preset, Some(Preset::Microsoft { tenant: None }));

        let mut groups_claim = section.text("groups_claim");
        if groups_claim.is_some() && has_no_tenant {
            section
                .problem("groups_claim", "any organization could name your groups; set tenant too");
        }
        if groups_claim.is_none() && kind == Kind::Oidc {
            groups_claim = Some("groups".into());
        }

        // A key that a kind of provider does not have is left unread, and so is an unknown key.
        let trust_email = kind == Kind::Oidc && section.flag("trust_email", false);
        let trust_unverified_email =
            kind == Kind::Oidc && section.flag("trust_unverified_email", false);
        let email_claim = match kind {
            Kind::Oidc | Kind::Microsoft => {
                section.text("email_claim").filter(|claim| claim != "email")
            }
            _ => None,
        };
        if email_claim.is_some() {
            let report_need_for = |key: &str| {
                let message = format!("no provider verifies that claim; set {key} too");
                section.problem("email_claim", message);
            };
            if has_no_tenant {
                report_need_for("tenant");
            } else if kind == Kind::Oidc && !trust_email && !trust_unverified_email {
                report_need_for("trust_email");
            }
        }

        let form_post = kind == Kind::Apple || section.flag("form_post", false);
        Some(Self {
            preset: preset?,
            issuer: issuer?,
            client_id: client_id?,
            client_secret,
            scopes,
            groups_claim,
            email_claim,
            trust_email,
            trust_unverified_email,
            form_post,
        })
    }
}

/// The result of reading the keys that only one kind of OpenID Connect provider has.
struct PresetKeys {
    /// The preset, or `None` if one of its keys has a problem.
    preset: Option<Preset>,
    /// The issuer to use if the table names none. Without a default, `issuer` is required.
    default_issuer: Option<String>,
}

impl PresetKeys {
    fn read(section: &mut Section<'_>, kind: Kind) -> Self {
        match kind {
            Kind::Google => {
                let preset = Preset::Google { hosted_domain: section.parsed("hosted_domain") };
                Self { preset: Some(preset), default_issuer: Some(GOOGLE.into()) }
            }
            Kind::Microsoft => Self::read_microsoft(section),
            Kind::Apple => Self { preset: read_apple(section), default_issuer: Some(APPLE.into()) },
            Kind::Workos => Self { preset: read_workos(section), default_issuer: None },
            _ => Self { preset: Some(Preset::Generic), default_issuer: None },
        }
    }

    fn read_microsoft(section: &mut Section<'_>) -> Self {
        let tenant = match section.parsed::<Domain>("tenant") {
            Some(tenant) => tenant.to_string(),
            None => "common".into(),
        };
        let issuer = format!("{MICROSOFT}/{tenant}/v2.0");
        // These names stand where a tenant would, but are not one organization.
        let is_many_tenants = matches!(tenant.as_str(), "common" | "organizations" | "consumers");
        let tenant = if is_many_tenants { None } else { Some(tenant) };
        Self { preset: Some(Preset::Microsoft { tenant }), default_issuer: Some(issuer) }
    }
}

fn read_apple(section: &mut Section<'_>) -> Option<Preset> {
    let team_id = section.required("team_id", "your Apple developer team's id");
    let key_id = section.required("key_id", "the id of your Sign in with Apple key");
    let pem = section.required_secret("private_key")?;
    let Ok(key) = Es256Key::from_pem(pem.expose()) else {
        section.problem("private_key", "is not a P-256 key; use Apple's .p8 file");
        return None;
    };
    Some(Preset::Apple { team_id: team_id?, key_id: key_id?, key })
}

fn read_workos(section: &mut Section<'_>) -> Option<Preset> {
    let api_key = section.secret("api_key");
    let api_url = read_url_or(section, "api_url", "https://api.workos.com")?;
    Some(Preset::Workos { api_url, api_key })
}

/// Reads `scopes`, and makes sure that `openid` is among them.
fn read_scopes(section: &mut Section<'_>, kind: Kind) -> String {
    let scopes = section.list_with("scopes", str::parse::<String>).join(" ");
    if scopes.is_empty() {
        let default =
            if kind == Kind::Apple { "openid email name" } else { "openid email profile" };
        return default.into();
    }
    if scopes.split(' ').any(|scope| scope == "openid") {
        return scopes;
    }
    format!("openid {scopes}")
}

impl Github {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let url = read_url_or(section, "url", GITHUB);
        let default_api_url = match url.as_ref().map(|url| url.as_str().trim_end_matches('/')) {
            Some(GITHUB) | None => "https://api.github.com".into(),
            Some(enterprise) => format!("{enterprise}/api/v3"),
        };
        let api_url = read_url_or(section, "api_url", &default_api_url);
        let client_id = section.required("client_id", "the client id of your GitHub OAuth app");
        let client_secret = section.required_secret("client_secret");
        let organizations = section.list_with("organizations", github_organization);
        Some(Self {
            url: url?,
            api_url: api_url?,
            client_id: client_id?,
            client_secret: client_secret?,
            organizations,
        })
    }
}

fn github_organization(name: &str) -> Result<String, &'static str> {
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
        return Err("write each as in its address, like acme-corp");
    }
    Ok(name.to_owned())
}

impl Atproto {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let handle_resolver = section.parsed_with("handle_resolver", server_url);
        let plc_url = read_url_or(section, "plc_url", "https://plc.directory")?;
        Some(Self { plc_url, handle_resolver })
    }
}

fn read_url_or(section: &mut Section<'_>, key: &str, default: &str) -> Option<Url> {
    section.parsed_with(key, issuer_url).or_else(|| default.parse().ok())
}

/// Parses an issuer's URL. People often paste the address of its discovery document instead, so
/// that is accepted too.
fn issuer_url(text: &str) -> Result<Url, Invalid> {
    server_url(text.strip_suffix("/.well-known/openid-configuration").unwrap_or(text))
}
