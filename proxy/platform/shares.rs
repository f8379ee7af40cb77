//! Links that show one page to someone with no account.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Serialize;

use super::protection::Survey;
use super::{ActorContext, Error, Result, holders, subjects};
use crate::access::{Rule, Subject, Subtree};
use crate::base::clock::{Time, days};
use crate::base::names::Invalid;
use crate::base::secret::{Secret, hex, random};
use crate::config::Config;
use crate::markdown::names;
use crate::store::{Share, Wiki};

const MAX_LINKS_PER_WIKI: usize = 500;
const MAX_DAYS: u64 = 36_500;

/// Where a wiki is at the platform's own address, these words begin the platform's routes.
const PLATFORM_ROUTES: [&str; 7] = ["api", "app", "auth", "healthz", "oauth", "readyz", "scim"];
/// Otterwiki answers these after a page's address, though not with a page.
const PAGE_ACTIONS: [&str; 6] = ["save", "diff", "discard", "inline_attachment", "a", "t"];

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_');

#[derive(Serialize, JsonSchema)]
pub struct ShareRow {
    pub id: String,
    pub page: String,
    pub subpages: bool,
    /// Who made it. Null for the command line.
    pub user: Option<String>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    /// Not once it has expired, while its maker is no owner, or while a later rule hides its page.
    pub works: bool,
}

/// Lists a wiki's share links, without their secrets.
pub fn list(act: &ActorContext<'_>, wiki: &Wiki) -> Result<Vec<ShareRow>> {
    let mut rows = Vec::new();
    for share in &wiki.shares {
        let user = match share.user {
            Some(id) => Some(subjects::label(act.db, &Subject::User(id))?),
            None => None,
        };
        rows.push(ShareRow {
            id: share.id.clone(),
            page: share.page.clone(),
            subpages: share.subpages,
            user,
            created_at: share.created_at,
            expires_at: share.expires_at,
            works: works(act.config, wiki, share, act.now),
        });
    }
    Ok(rows)
}

pub struct CreatedShare {
    pub share: Share,
    /// The link's whole address, which holds its secret.
    pub address: Secret,
}

/// Makes a share link. Returns it together with its address, which is not stored.
pub fn create(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    survey: &Survey,
    page: &Subtree,
    subpages: bool,
    lifetime_days: Option<u64>,
) -> Result<CreatedShare> {
    if !act.config.share_links {
        return Err(Error::Refused("the operator has switched share links off".into()));
    }
    if lifetime_days.is_some_and(|count| !(1..=MAX_DAYS).contains(&count)) {
        return Err(Invalid("a link can expire in 1 to 36,500 days".into()).into());
    }
    make_room(act, wiki)?;
    survey.require_current(act, wiki)?;
    let stem = require_stem(survey, page)?;
    let secret = Secret::new(format!("{}{}", Share::PREFIX, hex(&random::<24>())));
    let share = Share {
        id: hex(&random::<4>()),
        secret: secret.digest(),
        user: act.actor.map(|user| user.id),
        passes: wiki
            .policy
            .rules_covering(&stem)
            .filter(|rule| rule.limits_reading())
            .map(Rule::id)
            .collect(),
        page: stem,
        subpages,
        created_at: act.now,
        expires_at: lifetime_days.map(|count| act.now + days(count)),
        is_held: false,
        maker: None,
    };
    act.db.insert_share(wiki.id, &share)?;
    let scope = if subpages { " and its subpages" } else { "" };
    let detail = format!("Made the link {} to {}{scope}", share.id, share.page);
    act.audit_wiki_change(wiki, "share.create", detail)?;
    let link = format!("{}{}", act.config.wiki_url(&wiki.slug), address_of(&share, &secret));
    Ok(CreatedShare { share, address: Secret::new(link) })
}

/// Refuses one link too many. Expired links are deleted only when their places are needed.
fn make_room(act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
    let (expired, live): (Vec<_>, Vec<_>) =
        wiki.shares.iter().partition(|share| share.expires_at.is_some_and(|end| end <= act.now));
    if live.len() >= MAX_LINKS_PER_WIKI {
        return Err(Error::Conflict(format!(
            "a wiki may have {MAX_LINKS_PER_WIKI} share links; revoke one"
        )));
    }
    if wiki.shares.len() >= MAX_LINKS_PER_WIKI {
        for share in expired {
            act.db.delete_share(&share.id)?;
        }
    }
    Ok(())
}

/// Returns the stem of the file that holds `page`. Fails if a link could not show that page.
fn require_stem(survey: &Survey, page: &Subtree) -> Result<String> {
    let missing = || Error::NotFound(format!("there is no page {page}; check the spelling"));
    let findings = survey.findings.as_ref().ok_or_else(missing)?;
    let stem = findings.page_stem.clone().ok_or_else(missing)?;
    if findings.retains_case && names::is_a_route(&stem) {
        return Err(Error::Conflict(format!(
            "the address of {page} means something else, so no link can show it; rename it first"
        )));
    }
    Ok(stem)
}

/// Whether a link shows its page at present. It does not while its maker is no owner, or while a
/// rule that came later hides the page.
pub fn works(config: &Config, wiki: &Wiki, share: &Share, now: Time) -> bool {
    is_in_force(config, wiki, share, now)
        && share.access_limits(&wiki.policy).read_limits.shows(&format!("{}.md", share.page))
}

/// Whether a link is valid at present, whatever the wiki's rules say of its page.
pub fn is_in_force(config: &Config, wiki: &Wiki, share: &Share, now: Time) -> bool {
    let is_an_owner = |maker: &_| holders::is_an_owner(wiki, maker, now);
    config.share_links
        && !share.is_held
        && share.expires_at.is_none_or(|end| now < end)
        && (share.user.is_none() || share.maker.as_deref().is_some_and(is_an_owner))
}

/// Returns the path of a link's page. Routes are in lower case, so capitals keep `company/history`
/// and `mcp` from being taken for one.
pub fn path_of(share: &Share) -> String {
    let parts: Vec<&str> = share.page.split('/').collect();
    let may_be_a_route = names::is_a_route(&share.page)
        || PLATFORM_ROUTES.contains(&parts[0])
        || parts[1..].iter().any(|part| PAGE_ACTIONS.contains(part));
    if !may_be_a_route || share.page.contains(char::is_uppercase) {
        return format!("/{}", share.page);
    }
    let capitalized = |part: &&str| match part.split_at_checked(1) {
        Some((first, rest)) => format!("/{}{rest}", first.to_ascii_uppercase()),
        None => format!("/{part}"),
    };
    parts.iter().map(capitalized).collect()
}

/// Returns a link's path and query, which follow the address of its wiki.
pub fn address_of(share: &Share, secret: &Secret) -> String {
    let path = path_of(share);
    format!("{}?share={}", utf8_percent_encode(&path, ESCAPED_IN_PATH), secret.expose())
}

/// Deletes the link that has this id or this address, and returns it.
pub fn revoke(act: &ActorContext<'_>, wiki: &Wiki, id_or_link: &str) -> Result<Share> {
    let secret_start = id_or_link.rfind(Share::PREFIX);
    let digest = secret_start.map(|start| Secret::new(id_or_link[start..].trim()).digest());
    let is_meant = |share: &&Share| share.id == id_or_link.trim() || Some(share.secret) == digest;
    let Some(share) = wiki.shares.iter().find(is_meant) else {
        return Err(Error::NotFound("there is no such link; check its id".into()));
    };
    act.db.delete_share(&share.id)?;
    act.audit_wiki_change(
        wiki,
        "share.revoke",
        format!("Revoked the link {} to {}", share.id, share.page),
    )?;
    Ok(share.clone())
}
