//! Works out what an OpenID provider's claims prove of a person: their address, groups and name.

use std::iter;

use serde_json::{Value, json};

use crate::access::Group;
use crate::base::names::{DisplayName, Email};
use crate::config::{self, GOOGLE, Preset};
use crate::outbound::issuer::texts;
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

/// All that a provider has said about a person. Where the two sources differ, the ID token wins.
pub struct Claims<'a> {
    pub settings: &'a config::Oidc,
    pub id_token: &'a Value,
    pub userinfo: Userinfo,
}

/// What came of asking the provider's userinfo endpoint.
pub enum Userinfo {
    NotAsked,
    Answered(Value),
    /// The endpoint refused or was down, and the sign-in goes on without it.
    Failed {
        why: String,
    },
}

/// An address that the provider names, whether or not it has verified it.
struct ClaimedAddress<'a> {
    email: Email,
    /// The name of the claim that has the address.
    claim: &'a str,
    is_in_id_token: bool,
}

impl Userinfo {
    fn claims(&self) -> Option<&Value> {
        match self {
            Self::Answered(claims) => Some(claims),
            Self::NotAsked | Self::Failed { .. } => None,
        }
    }
}

impl Claims<'_> {
    pub fn need_userinfo(&self) -> bool {
        let wants_groups = self.is_generic_provider() && self.groups_claim().is_none();
        wants_groups || !self.token_settles_the_address()
    }

    /// Whether the ID token says enough of the address that userinfo could add nothing but groups.
    pub fn token_settles_the_address(&self) -> bool {
        let says_if_verified = flag(self.id_token, "email_verified").is_some();
        self.has_address()
            && (says_if_verified
                || !self.is_generic_provider()
                || self.settings.trust_unverified_email)
    }

    pub fn has_address(&self) -> bool {
        self.address().is_some()
    }

    /// Returns `identity` together with all that the claims prove of it.
    pub fn vouch_for(&self, identity: Identity) -> VerifiedIdentity {
        let mut vouched = VerifiedIdentity::new(identity);
        vouched.name = self.name();
        self.add_address(&mut vouched);
        match self.groups() {
            Ok(groups) => vouched.identity.groups = groups,
            Err(why) => vouched.unknown_groups = Some(why),
        }
        if self.groups_claim().is_none() {
            vouched.answered_only_for = Some(Vec::new());
        }
        vouched
    }

    /// Adds the person's address to `vouched`, or the reason why it does not count in full.
    fn add_address(&self, vouched: &mut VerifiedIdentity) {
        let Some(address) = self.address() else {
            vouched.doubts.push(
                "Your provider sent no email address. If it is in another claim, the operator can \
                 name that in email_claim."
                    .into(),
            );
            return;
        };
        if let Some(advice) = self.advice_if_unverified(&address) {
            let email = &address.email;
            vouched.doubts.push(format!(
                "Your provider has verified no email address for it, only named {email}. {advice}"
            ));
            return;
        }
        let email = address.email;
        match self.proves_domain(&email) {
            Ok(proves_domain) => vouched.identity.proves_domain = proves_domain,
            Err(why) => vouched.refusal = Some(why),
        }
        if !vouched.identity.proves_domain {
            vouched.doubts.push(format!(
                "This is a personal Google account, so it does not show that you belong to {}. \
                 Only an entry for {email} itself admits it.",
                email.domain()
            ));
        }
        vouched.identity.email = Some(email);
    }

    fn is_generic_provider(&self) -> bool {
        matches!(self.settings.preset, Preset::Generic)
    }

    /// Returns the claims of the ID token, and then those of userinfo if it answered.
    fn sources(&self) -> impl Iterator<Item = &Value> {
        iter::once(self.id_token).chain(self.userinfo.claims())
    }

    /// Looks for an address in the claim that the operator has named, and then in `email`.
    fn address(&self) -> Option<ClaimedAddress<'_>> {
        let configured_claim = self.settings.email_claim.as_deref();
        for claim in configured_claim.into_iter().chain(["email"]) {
            if let Some(email) = email_at(self.id_token, claim) {
                return Some(ClaimedAddress { email, claim, is_in_id_token: true });
            }
            if let Some(userinfo) = self.userinfo.claims()
                && let Some(email) = email_at(userinfo, claim)
            {
                return Some(ClaimedAddress { email, claim, is_in_id_token: false });
            }
        }
        None
    }

    /// Returns `None` if the address counts as verified, and otherwise what can be done about it.
    fn advice_if_unverified(&self, address: &ClaimedAddress<'_>) -> Option<&'static str> {
        let settings = self.settings;
        // `xms_edov` is Entra's word on whether the owner of the address's domain is verified.
        let verified_by_entra = self.flag_about(address, "xms_edov");
        // Any tenant's administrator can type any address, for a guest's account too.
        if let Preset::Microsoft { tenant } = &settings.preset {
            let is_our_member = tenant.is_some() && self.is_tenant_member(verified_by_entra);
            if verified_by_entra == Some(true) || is_our_member {
                return None;
            }
            return Some(
                "Microsoft vouches for it only for a member of the operator's tenant, or by the \
                 optional claim xms_edov.",
            );
        }
        // Under any other preset, Entra's word can only count against the address.
        let mut is_verified = self.flag_about(address, "email_verified");
        if is_verified.is_none() && verified_by_entra == Some(false) {
            is_verified = Some(false);
        }
        match is_verified {
            Some(true) => None,
            _ if !self.is_generic_provider() => Some("Verify yours there, or use another account."),
            _ if settings.trust_unverified_email => None,
            Some(false) => Some(
                "Verify it there. If the provider sends email_verified: false for everyone, and \
                 people cannot choose their address, the operator can set trust_unverified_email.",
            ),
            None if settings.trust_email => None,
            None => Some(
                "It sends no email_verified. If people cannot choose their address there, the \
                 operator can set trust_email.",
            ),
        }
    }

    /// Returns what the flag `name` says about `address`. A flag speaks only for the `email` claim
    /// beside it, or for the ID token's if userinfo has none.
    fn flag_about(&self, address: &ClaimedAddress<'_>, name: &str) -> Option<bool> {
        let is_about_address = |source: &&Value| match source["email"].as_str() {
            Some(text) => Email::from_provider(text).as_ref() == Ok(&address.email),
            None => address.claim == "email" && address.is_in_id_token,
        };
        self.sources().filter(is_about_address).find_map(|source| flag(source, name))
    }

    /// Whether a Microsoft account is a member of the token's tenant, and not a guest there.
    fn is_tenant_member(&self, verified_by_entra: Option<bool>) -> bool {
        match flag(self.id_token, "acct") {
            Some(is_guest) => !is_guest,
            None => verified_by_entra.is_none() && !self.is_from_another_directory(),
        }
    }

    /// In `idp`, Entra names the directory that signed a person in, if that is not the token's own.
    fn is_from_another_directory(&self) -> bool {
        let Some(idp) = self.id_token["idp"].as_str() else { return false };
        let tenant_of_idp = idp.strip_prefix("https://sts.windows.net/");
        let is_same_tenant =
            tenant_of_idp.is_some_and(|id| self.id_token["tid"] == id.trim_end_matches('/'));
        self.id_token["iss"] != idp && !is_same_tenant
    }

    /// Whether a verified address also shows that the person belongs to its domain. An error is the
    /// reason to refuse the account outright.
    ///
    /// Anyone can make a Google account with an address that they once received mail at. Google
    /// answers for the address only if it is Gmail's, or the account is a Workspace's.
    fn proves_domain(&self, email: &Email) -> Result<bool, String> {
        let hosted_domain = match &self.settings.preset {
            Preset::Google { hosted_domain } => hosted_domain.as_ref(),
            _ if self.settings.issuer.as_str().trim_end_matches('/') == GOOGLE => None,
            _ => return Ok(true),
        };
        let domain = email.domain();
        let workspace = self.id_token["hd"].as_str();
        let is_in_that_workspace =
            workspace.is_some_and(|name| name.eq_ignore_ascii_case(domain.as_str()));
        if hosted_domain == Some(&domain) && !is_in_that_workspace {
            return Err(format!("{email} is not an account of the Google Workspace of {domain}"));
        }
        Ok(workspace.is_some_and(|name| !name.is_empty()) || domain.as_str() == "gmail.com")
    }

    fn groups_claim(&self) -> Option<&Value> {
        let name = self.settings.groups_claim.as_ref()?;
        self.sources().find_map(|source| claim_at(source, name))
    }

    /// An error says why the person's groups are not known, which is not the same as having none.
    fn groups(&self) -> Result<Vec<Group>, String> {
        let Some(name) = &self.settings.groups_claim else { return Ok(Vec::new()) };
        if let Some(claim) = self.groups_claim() {
            return Ok(group_names(claim)
                .into_iter()
                .filter_map(|name| name.parse().ok())
                .collect());
        }
        let says_groups_are_left_out = |source: &Value| {
            source["_claim_names"].get(name).is_some()
                || (name == "groups" && flag(source, "hasgroups") == Some(true))
        };
        if self.sources().any(says_groups_are_left_out) {
            return Err(format!(
                "Your provider left your {name} out, as Entra does past 200 groups (an overage, \
                 with _claim_names in their place). The operator can have it send only the groups \
                 that are assigned to this application."
            ));
        }
        if let Userinfo::Failed { why } = &self.userinfo {
            return Err(format!("Your provider did not list your groups: {why}."));
        }
        Ok(Vec::new())
    }

    fn name(&self) -> Option<DisplayName> {
        let real_name = self.sources().find_map(|source| {
            name_from(source, &["name"])
                .or_else(|| name_from(source, &["given_name", "family_name"]))
        });
        if real_name.is_some() {
            return real_name;
        }
        // The first part of a verified address serves as the name until the provider has a real
        // one.
        if self.address().is_some_and(|address| self.advice_if_unverified(&address).is_none()) {
            return None;
        }
        self.sources().find_map(|source| {
            name_from(source, &["preferred_username"]).or_else(|| name_from(source, &["email"]))
        })
    }
}

/// Reads a claim that is true or false, which some providers send as a text or a number. Returns
/// `None` if the claim is absent.
fn flag(source: &Value, name: &str) -> Option<bool> {
    let value = source.get(name).filter(|value| !value.is_null())?;
    let is_the_word_true = value.as_str().is_some_and(|word| word.eq_ignore_ascii_case("true"));
    Some(is_the_word_true || [json!(true), json!(1), json!("1")].contains(value))
}

/// Finds a claim by its exact name, or else by a path such as `realm_access.roles`.
fn claim_at<'a>(source: &'a Value, name: &str) -> Option<&'a Value> {
    let found = source.get(name).or_else(|| name.split('.').try_fold(source, Value::get));
    found.filter(|value| !value.is_null())
}

/// Reads the address in a claim, or the first address if the claim is a list.
fn email_at(source: &Value, name: &str) -> Option<Email> {
    let addresses = texts(claim_at(source, name)?);
    Email::from_provider(addresses.first()?).ok()
}

/// Reads the names in a groups claim. It may be a text, an object with a key for each group as
/// Zitadel sends, or a list of either.
fn group_names(claim: &Value) -> Vec<&str> {
    match claim {
        Value::Array(items) => items.iter().flat_map(group_names_in_list_item).collect(),
        Value::Object(roles) => {
            let mut names = Vec::new();
            for (name, value) in roles {
                let is_held = value.is_object() || value.is_array() || *value == true;
                if is_held {
                    names.push(name.as_str());
                }
            }
            names
        }
        other => texts(other),
    }
}

/// An object in a list may also describe one group, as SCIM has it.
fn group_names_in_list_item(item: &Value) -> Vec<&str> {
    match ["display", "name", "value"].into_iter().find_map(|key| item.get(key)?.as_str()) {
        Some(name) => vec![name],
        None => group_names(item),
    }
}

/// Joins the claims that are called `parts` into one name.
pub fn name_from(source: &Value, parts: &[&str]) -> Option<DisplayName> {
    let words: Vec<&str> =
        parts.iter().map(|part| source[part].as_str().unwrap_or_default()).collect();
    DisplayName::clean(&words.join(" "))
}
