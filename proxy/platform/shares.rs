//! Links that show one page to someone with no account.

use super::protection::Survey;
use super::{ActorContext, Error, Result, holders};
use crate::access::{Area, Rule};
use crate::base::clock::{Time, days};
use crate::base::names::Invalid;
use crate::base::secret::{Secret, hex, random};
use crate::config::Config;
use crate::markdown::names;
use crate::store::{Share, Wiki};

const MOST: usize = 500;

/// Returns it with its address, which is not stored.
pub fn create(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    page: &Area,
    subpages: bool,
    lasts_days: Option<u64>,
) -> Result<(Share, Secret)> {
    if !act.config.share_links {
        return Err(Error::Refused("the operator has switched share links off".into()));
    }
    if lasts_days.is_some_and(|count| !(1..=36_500).contains(&count)) {
        return Err(Invalid("a link can expire in 1 to 36,500 days".into()).into());
    }
    let (ended, live): (Vec<_>, Vec<_>) =
        wiki.shares.iter().partition(|one| one.expires_at.is_some_and(|end| end <= act.now));
    if live.len() >= MOST {
        return Err(Error::Conflict(format!("a wiki may have {MOST} share links; revoke one")));
    }
    if wiki.shares.len() >= MOST {
        ended.iter().try_for_each(|one| act.db.delete_share(&one.id))?;
    }
    survey.hold(act, wiki)?;
    let found = survey.found.as_ref();
    let missing = || Error::NotFound(format!("there is no page {page}; check the spelling"));
    let stem = found.and_then(|found| found.page.clone()).ok_or_else(missing)?;
    if found.is_some_and(|found| found.retains_case) && names::is_a_route(&stem) {
        return Err(Error::Conflict(format!(
            "the address of {page} means something else, so no link can show it; rename it first"
        )));
    }
    let secret = Secret::new(format!("{}{}", Share::PREFIX, hex(&random::<24>())));
    let share = Share {
        id: hex(&random::<4>()),
        secret: secret.digest(),
        user: act.actor.map(|user| user.id),
        passes: wiki.policy.rules_over(&stem).filter(|rule| rule.hides()).map(Rule::id).collect(),
        page: stem,
        subpages,
        created_at: act.now,
        expires_at: lasts_days.map(|count| act.now + days(count)),
        is_held: false,
        maker: None,
    };
    act.db.insert_share(wiki.id, &share)?;
    let more = if subpages { " and its subpages" } else { "" };
    act.record(
        wiki,
        "share.create",
        format!("Made the link {} to {}{more}", share.id, share.page),
    )?;
    let link = format!("{}{}", act.config.wiki_url(&wiki.slug), address_of(&share, &secret));
    Ok((share, Secret::new(link)))
}

/// Whether it shows its page at present. It does not while its maker is no owner, or while a rule
/// that came later hides the page.
pub fn works(config: &Config, wiki: &Wiki, share: &Share, now: Time) -> bool {
    is_in_force(config, wiki, share, now)
        && share.outlook(&wiki.policy).cut.shows(&format!("{}.md", share.page))
}

/// The same, but for the rules.
pub fn is_in_force(config: &Config, wiki: &Wiki, share: &Share, now: Time) -> bool {
    let is_an_owners = |maker: &_| holders::is_an_owner(wiki, maker, now);
    config.share_links
        && !share.is_held
        && share.expires_at.is_none_or(|end| now < end)
        && (share.user.is_none() || share.maker.as_deref().is_some_and(is_an_owners))
}

/// The path of a link's page. Routes are in lower case, so capitals keep `company/history` and
/// `mcp` from being taken for one.
pub fn path_of(share: &Share) -> String {
    // Where a wiki is at the platform's own address, these words begin the platform's routes.
    const OURS: [&str; 7] = ["api", "app", "auth", "healthz", "oauth", "readyz", "scim"];
    // Otterwiki answers these after a page's address, though not with a page.
    const ACTIONS: [&str; 4] = ["save", "diff", "discard", "inline_attachment"];
    let parts: Vec<&str> = share.page.split('/').collect();
    let may_be_a_route = names::is_a_route(&share.page)
        || OURS.contains(&parts[0])
        || parts[1..].iter().any(|part| ACTIONS.contains(part) || matches!(*part, "a" | "t"));
    if !may_be_a_route || share.page.contains(char::is_uppercase) {
        return format!("/{}", share.page);
    }
    let capitalized = |part: &&str| match part.split_at_checked(1) {
        Some((first, rest)) => format!("/{}{rest}", first.to_ascii_uppercase()),
        None => format!("/{part}"),
    };
    parts.iter().map(capitalized).collect()
}

/// The link, on its wiki's host.
pub fn address_of(share: &Share, secret: &Secret) -> String {
    const ESCAPED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_');
    let path = path_of(share);
    format!("{}?share={}", percent_encoding::utf8_percent_encode(&path, ESCAPED), secret.expose())
}

/// `which` is its id, or the link itself.
pub fn revoke(act: &ActorContext<'_>, wiki: &Wiki, which: &str) -> Result<Share> {
    let secret =
        which.rfind(Share::PREFIX).map(|start| Secret::new(which[start..].trim()).digest());
    let share = wiki.shares.iter().find(|one| one.id == which.trim() || Some(one.secret) == secret);
    let share =
        share.ok_or_else(|| Error::NotFound("there is no such link; check its id".into()))?;
    act.db.delete_share(&share.id)?;
    act.record(wiki, "share.revoke", format!("Revoked the link {} to {}", share.id, share.page))?;
    Ok(share.clone())
}
