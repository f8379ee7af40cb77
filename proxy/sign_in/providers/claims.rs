//! What an OpenID provider's claims prove of a person: their address, groups and name.

use serde_json::{Value, json};

use crate::access::Group;
use crate::base::names::{DisplayName, Email};
use crate::config::{self, GOOGLE, Preset};
use crate::outbound::issuer::texts;
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

pub struct Claims<'a> {
    pub settings: &'a config::Oidc,
    pub token: &'a Value,
    /// Userinfo: null if it was not asked, or what it said when it refused.
    pub info: Result<Value, String>,
}

/// `None` if the claim is absent.
fn says(source: &Value, name: &str) -> Option<bool> {
    let word = source.get(name).filter(|word| !word.is_null())?;
    let is_true = word.as_str().is_some_and(|word| word.eq_ignore_ascii_case("true"));
    Some(is_true || [json!(true), json!(1), json!("1")].contains(word))
}

impl Claims<'_> {
    pub fn need_userinfo(&self) -> bool {
        let is_generic = matches!(self.settings.preset, Preset::Generic);
        let wants_groups = is_generic && self.groups_claim().is_none();
        wants_groups || !self.token_settles_the_address()
    }

    /// Whether userinfo could add nothing but groups.
    pub fn token_settles_the_address(&self) -> bool {
        let is_generic = matches!(self.settings.preset, Preset::Generic);
        let has_a_verdict = says(self.token, "email_verified").is_some();
        self.has_address() && (has_a_verdict || !is_generic || self.settings.trust_unverified_email)
    }

    pub fn has_address(&self) -> bool {
        self.address().is_some()
    }

    pub fn prove(&self, account: Identity) -> VerifiedIdentity {
        let mut vouched = VerifiedIdentity::of(account);
        vouched.name = self.name();
        if let Some((email, claim, source)) = self.address() {
            match self.doubt_about(&email, claim, source) {
                Some(doubt) => vouched.doubts.push(doubt),
                None => {
                    match self.proves_domain(&email) {
                        Ok(does) => vouched.identity.proves_domain = does,
                        Err(why) => vouched.bar = Some(why),
                    }
                    vouched.doubts.extend((!vouched.identity.proves_domain).then(|| {
                        format!(
                            "This is a personal Google account, so it does not show that you belong \
                             to {}. Only an entry for {email} itself admits it.",
                            email.domain()
                        )
                    }));
                    vouched.identity.email = Some(email);
                }
            }
        } else {
            vouched.doubts.push(
                "Your provider sent no email address. If it is in another claim, the operator can \
                 name that in email_claim."
                    .into(),
            );
        }
        match self.groups() {
            Ok(groups) => vouched.identity.groups = groups,
            Err(why) => vouched.unknown_groups = Some(why),
        }
        vouched.answered_only_for = self.groups_claim().is_none().then(Vec::new);
        vouched
    }

    fn sources(&self) -> impl Iterator<Item = &Value> {
        std::iter::once(self.token).chain(self.info.as_ref().ok())
    }

    /// With the claim that it is in, and the document that has that.
    fn address(&self) -> Option<(Email, &str, &Value)> {
        let claims = self.settings.email_claim.as_deref().into_iter().chain(["email"]);
        let mut places = claims.flat_map(|claim| self.sources().map(move |source| (claim, source)));
        places.find_map(|(claim, source)| {
            Some((Email::vouched_for(texts(at(source, claim)?).first()?).ok()?, claim, source))
        })
    }

    /// Why the address does not count.
    fn doubt_about(&self, email: &Email, claim: &str, source: &Value) -> Option<String> {
        let settings = self.settings;
        // A flag speaks only for the `email` beside it, or for the token's if userinfo has none.
        let speaks_for_it = |one: &&Value| match one["email"].as_str() {
            Some(text) => Email::vouched_for(text).as_ref() == Ok(email),
            None => claim == "email" && std::ptr::eq(source, self.token),
        };
        let verdict = |name| self.sources().filter(speaks_for_it).find_map(|one| says(one, name));
        let (is_believed, advice) = match (&settings.preset, verdict("xms_edov")) {
            // Any tenant's administrator can type any address, for a guest's account too.
            (Preset::Microsoft { tenant }, is_verified) => {
                let is_member = match says(self.token, "acct") {
                    Some(is_guest) => !is_guest,
                    None => is_verified.is_none() && !self.is_from_another_directory(),
                };
                (
                    is_verified == Some(true) || (tenant.is_some() && is_member),
                    "Microsoft vouches for it only for a member of the operator's tenant, or by the \
                     optional claim xms_edov.",
                )
            }
            (preset, of_entra) => {
                match (verdict("email_verified").or(of_entra.filter(|is| !is)), preset) {
                    (Some(true), _) => return None,
                    (Some(false), Preset::Generic) => (
                        settings.trust_unverified_email,
                        "Verify it there. If the provider sends email_verified: false for everyone, and \
                     people cannot choose their address, the operator can set trust_unverified_email.",
                    ),
                    (None, Preset::Generic) => (
                        settings.trust_email || settings.trust_unverified_email,
                        "It sends no email_verified. If people cannot choose their address there, the \
                     operator can set trust_email.",
                    ),
                    _ => (false, "Verify yours there, or use another account."),
                }
            }
        };
        (!is_believed).then(|| {
            format!(
                "Your provider has verified no email address for it, only named {email}. {advice}"
            )
        })
    }

    /// Entra names the directory that signed a person in, when that is not the token's own.
    fn is_from_another_directory(&self) -> bool {
        let is_tenant = |part: &str| self.token["tid"] == part;
        let is_own = |idp: &str| {
            let at_entra = idp.strip_prefix("https://sts.windows.net/");
            self.token["iss"] == idp
                || at_entra.is_some_and(|id| is_tenant(id.trim_end_matches('/')))
        };
        self.token["idp"].as_str().is_some_and(|idp| !is_own(idp))
    }

    /// Anyone can make a Google account with an address that they once received mail at. Google
    /// answers for the address only if it is Gmail's, or the account is a Workspace's.
    fn proves_domain(&self, email: &Email) -> Result<bool, String> {
        let (domain, workspace) = (email.domain(), self.token["hd"].as_str());
        let hosted_domain = match &self.settings.preset {
            Preset::Google { hosted_domain } => hosted_domain.as_ref(),
            _ if self.settings.issuer.as_str().trim_end_matches('/') == GOOGLE => None,
            _ => return Ok(true),
        };
        let is_there = workspace.is_some_and(|name| name.eq_ignore_ascii_case(domain.as_str()));
        if hosted_domain == Some(&domain) && !is_there {
            return Err(format!("{email} is not an account of the Google Workspace of {domain}"));
        }
        Ok(workspace.is_some_and(|name| !name.is_empty()) || domain.as_str() == "gmail.com")
    }

    fn groups_claim(&self) -> Option<&Value> {
        let name = self.settings.groups_claim.as_ref()?;
        self.sources().find_map(|source| at(source, name))
    }

    /// An error says why they are not known, which is not the same as having none.
    fn groups(&self) -> Result<Vec<Group>, String> {
        let Some(name) = &self.settings.groups_claim else { return Ok(Vec::new()) };
        let is_elsewhere = |source: &Value| {
            source["_claim_names"].get(name).is_some()
                || (name == "groups" && says(source, "hasgroups") == Some(true))
        };
        match (self.groups_claim(), &self.info) {
            (Some(claim), _) => {
                Ok(names_in(claim).into_iter().filter_map(|name| name.parse().ok()).collect())
            }
            _ if self.sources().any(is_elsewhere) => Err(format!(
                "Your provider left your {name} out, as Entra does past 200 groups (an overage, with \
                 _claim_names in their place). The operator can have it send only the groups that \
                 are assigned to this application."
            )),
            (None, Err(said)) => Err(format!("Your provider did not list your groups: {said}.")),
            (None, Ok(_)) => Ok(Vec::new()),
        }
    }

    fn name(&self) -> Option<DisplayName> {
        let whole = self.sources().find_map(|claims| {
            full_name(claims, ["name"]).or_else(|| full_name(claims, ["given_name", "family_name"]))
        });
        // With an address, its first part serves until the provider has a real name.
        let has_address = self.address().is_some_and(|(email, claim, source)| {
            self.doubt_about(&email, claim, source).is_none()
        });
        let login =
            |claims| full_name(claims, ["preferred_username"]).or(full_name(claims, ["email"]));
        whole.or_else(|| self.sources().find_map(login).filter(|_| !has_address))
    }
}

/// A claim by its exact name, or else by a path such as `realm_access.roles`.
fn at<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    let found = claims.get(name).or_else(|| name.split('.').try_fold(claims, Value::get));
    found.filter(|value| !value.is_null())
}

/// A text, an object with a key for each as Zitadel sends, or a list of either. An object in a list
/// may also be one group, as SCIM has it.
fn names_in(claim: &Value) -> Vec<&str> {
    let of_item = |item| match ["display", "name", "value"]
        .iter()
        .find_map(|key| Value::get(item, key)?.as_str())
    {
        Some(name) => vec![name],
        None => names_in(item),
    };
    match claim {
        Value::Array(items) => items.iter().flat_map(of_item).collect(),
        Value::Object(roles) => {
            let is_held = |value: &Value| value.is_object() || value.is_array() || *value == true;
            roles
                .iter()
                .filter(|(_, value)| is_held(value))
                .map(|(name, _)| name.as_str())
                .collect()
        }
        other => texts(other),
    }
}

pub fn full_name<const N: usize>(claims: &Value, parts: [&str; N]) -> Option<DisplayName> {
    DisplayName::clean(&parts.map(|part| claims[part].as_str().unwrap_or_default()).join(" "))
}
