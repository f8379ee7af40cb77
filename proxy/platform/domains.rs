use super::{ActorContext, Error, Result};
use crate::access::plans::Feature;
use crate::base::names::{Domain, Invalid};
use crate::base::secret::{hex, random};
use crate::store::Wiki;

const PER_WIKI: usize = 10;

/// The name of the TXT record that proves a domain.
pub fn proof_record(domain: &Domain) -> String {
    format!("_ottergate.{domain}")
}

/// As people paste it: perhaps with its scheme, or in another script.
pub fn parse(text: &str) -> std::result::Result<Domain, Invalid> {
    let text = text.trim();
    let url = if text.contains("://") { text.parse() } else { format!("https://{text}").parse() };
    let name = url.ok().filter(|url: &url::Url| url.path() == "/" && url.port().is_none());
    let name = name
        .as_ref()
        .and_then(url::Url::domain)
        .filter(|name| name.trim_end_matches('.').contains('.'));
    name.ok_or_else(|| Invalid(format!("{text:?} is not a domain like wiki.example.com")))?.parse()
}

/// It serves nothing until it is verified.
pub fn claim(act: &ActorContext<'_>, wiki: &Wiki, name: &Domain) -> Result<()> {
    act.config.plan_of(wiki).require(Feature::CustomDomain)?;
    let platform = act.config.public_url.host();
    if name.as_str() == platform || name.as_str().ends_with(&format!(".{platform}")) {
        return Err(Invalid(format!("{name} is the platform's; use a domain of your own")).into());
    }
    let claimed = act.db.domains(wiki.id)?;
    if claimed.iter().any(|one| one.name == *name) {
        return Ok(());
    }
    if claimed.len() >= PER_WIKI {
        return Err(Error::Conflict(format!("a wiki may have {PER_WIKI} domains; remove one")));
    }
    act.db.claim_domain(wiki.id, name, &format!("ottergate-{}", hex(&random::<16>())))?;
    Ok(act.record(wiki, "domain.add", format!("Added {name}"))?)
}

/// The caller has seen the proof, or is the operator. A domain that has changed hands leaves the
/// wiki that had it.
pub fn verify(act: &ActorContext<'_>, wiki: &Wiki, name: &Domain) -> Result<()> {
    claim(act, wiki, name)?;
    match act.db.wiki_of_domain(name.as_str())? {
        Some(same) if same.id == wiki.id => return Ok(()),
        Some(other) => remove(act, &other, name)?,
        None => {}
    }
    act.db.verify_domain(wiki.id, name)?;
    Ok(act.record(wiki, "domain.verify", format!("Verified {name}"))?)
}

pub fn remove(act: &ActorContext<'_>, wiki: &Wiki, name: &Domain) -> Result<()> {
    if !act.db.delete_domain(wiki.id, name)? {
        return Err(Error::NotFound(format!("{name} is not a domain of {}", wiki.slug)));
    }
    Ok(act.record(wiki, "domain.remove", format!("Removed {name}"))?)
}
