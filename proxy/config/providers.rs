//! `[[auth.providers]]`: the outside accounts that people sign in with.

use url::Url;

use super::section::Section;
use super::server_url;
use crate::access::is_a_providers_id;
use crate::base::es256::Es256Key;
use crate::base::names::{Domain, Invalid, word_enum};
use crate::base::secret::Secret;

pub const GOOGLE: &str = "https://accounts.google.com";
pub const APPLE: &str = "https://appleid.apple.com";
pub const GITHUB: &str = "https://github.com";
pub const MICROSOFT: &str = "https://login.microsoftonline.com";

#[derive(Clone)]
pub struct Provider {
    pub id: String,
    /// What the sign-in page calls it.
    pub name: String,
    pub protocol: Protocol,
    /// Whether its addresses may open accounts that have so far signed in some other way.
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
    pub scopes: String,
    pub groups_claim: Option<String>,
    /// Looked at before `email`.
    pub email_claim: Option<String>,
    /// Whether an address counts when `email_verified` is absent.
    pub trust_email: bool,
    /// Whether it counts even when that is false.
    pub trust_unverified_email: bool,
    pub form_post: bool,
}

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
    /// Those whose members and teams are groups. Anyone can found one of any name, so not all are.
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
        if id.as_ref().is_some_and(|id| !is_a_providers_id(id) || id == super::Auth::DEV_PROVIDER) {
            section.problem("id", "use letters, digits, '-' and '_', and a name other than dev");
        }
        let name = section.text("name");
        let joins_by_email = section.flag("join_by_email", false);
        let Some(kind) =
            section.required("kind", "oidc, google, github, microsoft, apple, workos or atproto")
        else {
            section.abandon();
            return None;
        };
        let protocol = match kind {
            Kind::Github => Github::read(&mut section).map(Protocol::Github),
            Kind::Atproto => Atproto::read(&mut section).map(Protocol::Atproto),
            _ => Oidc::read(&mut section, kind).map(Box::new).map(Protocol::Oidc),
        };
        let usual_name = match kind {
            Kind::Oidc => id.as_deref()?,
            Kind::Google => "Google",
            Kind::Github => "GitHub",
            Kind::Microsoft => "Microsoft",
            Kind::Apple => "Apple",
            Kind::Workos => "WorkOS",
            Kind::Atproto => "Bluesky or ATProto",
        };
        Some(Self {
            name: name.unwrap_or_else(|| usual_name.to_owned()),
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

    /// Who vouches for its subjects. Identities are stored under this and not under the id, so
    /// an id that is pointed at another issuer inherits nobody.
    pub fn authority(&self) -> String {
        match &self.protocol {
            Protocol::Oidc(oidc) if matches!(oidc.preset, Preset::Microsoft { .. }) => {
                oidc.issuer.origin().ascii_serialization()
            }
            Protocol::Oidc(oidc) => oidc.issuer.as_str().trim_end_matches('/').to_owned(),
            Protocol::Github(github) => github.url.as_str().trim_end_matches('/').to_owned(),
            Protocol::Atproto(_) => crate::store::Identity::ATPROTO.to_owned(),
        }
    }
}

impl Oidc {
    fn read(section: &mut Section<'_>, kind: Kind) -> Option<Self> {
        let (preset, usual_issuer) = match kind {
            Kind::Google => (
                Some(Preset::Google { hosted_domain: section.parsed("hosted_domain") }),
                Some(GOOGLE.into()),
            ),
            Kind::Microsoft => {
                let tenant = section
                    .parsed::<Domain>("tenant")
                    .map_or("common".into(), |tenant| tenant.to_string());
                let issuer = format!("{MICROSOFT}/{tenant}/v2.0");
                let is_shared = matches!(&*tenant, "common" | "organizations" | "consumers");
                (Some(Preset::Microsoft { tenant: (!is_shared).then_some(tenant) }), Some(issuer))
            }
            Kind::Apple => (read_apple(section), Some(APPLE.into())),
            Kind::Workos => {
                let api_key = section.secret("api_key");
                let api_url = url_or(section, "api_url", "https://api.workos.com");
                (api_url.map(|api_url| Preset::Workos { api_url, api_key }), None)
            }
            _ => (Some(Preset::Generic), None),
        };
        let issuer = match usual_issuer {
            Some(usual) => url_or(section, "issuer", &usual),
            None => section.required_with("issuer", "the provider's issuer URL", issuer_url),
        };
        let client_id = section.required("client_id", "the id that the provider gave this client");
        let client_secret = match kind {
            Kind::Apple => None,
            Kind::Google | Kind::Microsoft => section.required_secret("client_secret"),
            _ => section.secret("client_secret"),
        };

        let mut scopes = section.list_with("scopes", str::parse::<String>).join(" ");
        if scopes.is_empty() {
            scopes = if kind == Kind::Apple { "openid email name" } else { "openid email profile" }
                .into();
        } else if !scopes.split(' ').any(|scope| scope == "openid") {
            scopes.insert_str(0, "openid ");
        }
        let groups_claim = section.text("groups_claim");
        if groups_claim.is_some() && matches!(preset, Some(Preset::Microsoft { tenant: None })) {
            section
                .problem("groups_claim", "any organization could name your groups; set tenant too");
        }
        let [trust_email, trust_unverified_email] = ["trust_email", "trust_unverified_email"]
            .map(|key| kind == Kind::Oidc && section.flag(key, false));
        let email_claim = matches!(kind, Kind::Oidc | Kind::Microsoft)
            .then(|| section.text("email_claim").filter(|claim| claim != "email"))
            .flatten();
        let needs = match &preset {
            Some(Preset::Microsoft { tenant }) => tenant.is_none().then_some("tenant"),
            _ => (!trust_email && !trust_unverified_email).then_some("trust_email"),
        };
        if let Some(key) = needs.filter(|_| email_claim.is_some()) {
            section
                .problem("email_claim", format!("no provider verifies that claim; set {key} too"));
        }
        Some(Self {
            email_claim,
            trust_email,
            trust_unverified_email,
            form_post: kind == Kind::Apple || section.flag("form_post", false),
            groups_claim: groups_claim.or_else(|| (kind == Kind::Oidc).then(|| "groups".into())),
            preset: preset?,
            issuer: issuer?,
            client_id: client_id?,
            client_secret,
            scopes,
        })
    }
}

fn read_apple(section: &mut Section<'_>) -> Option<Preset> {
    let team_id = section.required("team_id", "your Apple developer team's id");
    let key_id = section.required("key_id", "the id of your Sign in with Apple key");
    let key = Es256Key::from_pem(section.required_secret("private_key")?.expose());
    let key =
        key.map_err(|_| section.problem("private_key", "is not a P-256 key; use Apple's .p8 file"));
    Some(Preset::Apple { team_id: team_id?, key_id: key_id?, key: key.ok()? })
}

impl Github {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let url = url_or(section, "url", GITHUB);
        let usual_api = match url.as_ref().map(|url| url.as_str().trim_end_matches('/')) {
            Some(GITHUB) | None => "https://api.github.com".into(),
            Some(enterprise) => format!("{enterprise}/api/v3"),
        };
        let api_url = url_or(section, "api_url", &usual_api);
        let client_id = section.required("client_id", "the client id of your GitHub OAuth app");
        let client_secret = section.required_secret("client_secret");
        let organizations = section.list_with("organizations", |name| {
            let is_login =
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            is_login.then(|| name.to_owned()).ok_or("write each as in its address, like acme-corp")
        });
        Some(Self {
            organizations,
            url: url?,
            api_url: api_url?,
            client_id: client_id?,
            client_secret: client_secret?,
        })
    }
}

impl Atproto {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let handle_resolver = section.parsed_with("handle_resolver", server_url);
        Some(Self {
            plc_url: url_or(section, "plc_url", "https://plc.directory")?,
            handle_resolver,
        })
    }
}

fn url_or(section: &mut Section<'_>, key: &str, default: &str) -> Option<Url> {
    section.parsed_with(key, issuer_url).or_else(|| default.parse().ok())
}

/// People often paste the discovery document's address.
pub(super) fn issuer_url(text: &str) -> Result<Url, Invalid> {
    server_url(text.strip_suffix("/.well-known/openid-configuration").unwrap_or(text))
}
