//! A wiki's custom domains, which are first claimed and then verified.

use url::Url;

use super::{ActorContext, Error, Result};
use crate::access::plans::Feature;
use crate::base::names::{CustomAddress, Invalid};
use crate::base::secret::{hex, random};
use crate::store::Wiki;

const MAX_DOMAINS_PER_WIKI: usize = 10;

/// Returns the name of the TXT record that proves a domain.
pub fn proof_record(domain: &CustomAddress) -> String {
    format!("_ottergate.{}", domain.host())
}

/// Parses an address as people paste it: perhaps with its scheme, or in another script.
pub fn parse(text: &str) -> std::result::Result<CustomAddress, Invalid> {
    let text = text.trim();
    let Some(address) = domain_and_path(text) else {
        return Err(Invalid(format!(
            "{text:?} is not a domain like wiki.example.com or example.com/notes"
        )));
    };
    address.parse()
}

/// Returns `None` unless `text` names a domain of at least two labels, with no port and no query.
fn domain_and_path(text: &str) -> Option<String> {
    let with_scheme = if text.contains("://") { text.into() } else { format!("https://{text}") };
    let url = Url::parse(&with_scheme).ok()?;
    if url.port().is_some() || url.query().is_some() {
        return None;
    }
    let domain = url.domain()?;
    if !domain.trim_end_matches('.').contains('.') {
        return None;
    }
    Some(format!("{domain}{}", url.path()))
}

/// Adds a domain to a wiki. The domain serves nothing until it is verified.
pub fn claim(act: &ActorContext<'_>, wiki: &Wiki, name: &CustomAddress) -> Result<()> {
    act.config.plan_of(wiki).require(Feature::CustomDomain)?;
    let platform = act.config.public_url.host();
    if name.host() == platform || name.host().ends_with(&format!(".{platform}")) {
        return Err(Invalid(format!("{name} is the platform's; use a domain of your own")).into());
    }
    if wiki.upstream.is_some() && !name.path().is_empty() {
        return Err(Invalid("an upstream wiki needs a domain with no path".into()).into());
    }
    let claimed = act.db.domains(wiki.id)?;
    if claimed.iter().any(|domain| domain.name == *name) {
        return Ok(());
    }
    if claimed.len() >= MAX_DOMAINS_PER_WIKI {
        return Err(Error::Conflict(format!(
            "a wiki may have {MAX_DOMAINS_PER_WIKI} domains; remove one"
        )));
    }
    let proof = format!("ottergate-{}", hex(&random::<16>()));
    act.db.claim_domain(wiki.id, name, &proof)?;
    Ok(act.audit_wiki_change(wiki, "domain.add", format!("Added {name}"))?)
}

/// Marks a domain as verified. The caller has seen the proof, or is the operator. A domain that has
/// changed hands leaves the wikis that had it, at any path.
pub fn verify(act: &ActorContext<'_>, wiki: &Wiki, name: &CustomAddress) -> Result<()> {
    claim(act, wiki, name)?;
    for (address, other_wiki) in act.db.wikis_at(name.host())? {
        let is_same_address = address == *name;
        if is_same_address && other_wiki.id == wiki.id {
            return Ok(());
        }
        let has_changed_hands = other_wiki.holder != wiki.holder && !act.is_operator();
        if is_same_address || has_changed_hands {
            remove(act, &other_wiki, &address)?;
        }
    }
    act.db.verify_domain(wiki.id, name)?;
    Ok(act.audit_wiki_change(wiki, "domain.verify", format!("Verified {name}"))?)
}

pub fn remove(act: &ActorContext<'_>, wiki: &Wiki, name: &CustomAddress) -> Result<()> {
    if !act.db.delete_domain(wiki.id, name)? {
        return Err(Error::NotFound(format!("{name} is not a domain of {}", wiki.slug)));
    }
    Ok(act.audit_wiki_change(wiki, "domain.remove", format!("Removed {name}"))?)
}
