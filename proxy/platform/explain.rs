//! Says in words what someone may do in a wiki, and why.

use super::standings::{self, SignInProspects};
use super::{ActorContext, Result, claims, protection, seats, users};
use crate::access::{
    self, AccessLimits, AdmissionStatus, Caller, DecisionStep, Flags, Level, Standing, Subject,
    Subtree,
};
use crate::base::names::Invalid;
use crate::store::{Db, User, Wiki};

pub struct Explanation {
    pub flags: Flags,
    /// The person's standing. It is `None` for a visitor who is not signed in.
    pub standing: Option<Standing>,
    /// The sentences that say how `flags` came about.
    pub reasons: Vec<String>,
}

/// Where the question is asked: in a wiki, and perhaps at one of its pages.
#[derive(Clone, Copy)]
struct Place<'a> {
    wiki: &'a Wiki,
    page: Option<&'a Subtree>,
}

/// Parses whom an explanation is asked for. Returns `None` for the word `anonymous`.
pub fn parse_who(text: &str) -> std::result::Result<Option<Subject>, Invalid> {
    if text.eq_ignore_ascii_case("anonymous") {
        return Ok(None);
    }
    Ok(Some(text.parse()?))
}

/// Explains the access of `who`, or that of a visitor who is not signed in if `who` is `None`.
pub fn for_subject(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    who: Option<&Subject>,
    page: Option<&Subtree>,
) -> Result<Explanation> {
    let db = act.db;
    let place = Place { wiki, page };
    let Some(who) = who else { return explain_rights(act, place, Caller::Anonymous, "") };
    let user = db.user_named(who)?;
    let grantee = user.as_ref().map_or(who.clone(), |user| Subject::User(user.id));
    let claimant = claims::claimants_in(db, wiki, who)?.into_iter().next();
    // An address that has no grant and no account in use can only mean the account that claims it.
    let is_unused = !wiki.policy.grants.contains_key(&grantee)
        && user.as_ref().is_none_or(|user| !user.has_signed_in);
    if is_unused && let Some(claimant) = claimant {
        return for_user(act, wiki, &claimant, page);
    }
    let mut explanation = match user {
        Some(user) => for_user(act, wiki, &user, page)?,
        None if who.is_invitation() => for_newcomer(act, place, who)?,
        None => for_user(act, wiki, &users::find(db, who)?, page)?,
    };
    if let Some(caution) = claims::warning_about(db, wiki, who)? {
        explanation.reasons.push(caution);
    }
    Ok(explanation)
}

fn for_newcomer(act: &ActorContext<'_>, place: Place<'_>, who: &Subject) -> Result<Explanation> {
    let status = act.db.status_of_newcomer(who)?;
    let prospects = SignInProspects::of(act, who, None)?;
    let mut explanation = explain_standing_and_rights(act, place, &status, prospects, "")?;
    let opening = if !status.is_admitted() {
        "They have no account."
    } else if act.config.auth.needs_a_link_to_get_in() {
        "They have no account yet: this is what they get once a link has let them in."
    } else {
        "They have no account yet: this is what they get once they sign in."
    };
    explanation.reasons.insert(0, opening.into());
    Ok(explanation)
}

pub fn for_user(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    user: &User,
    page: Option<&Subtree>,
) -> Result<Explanation> {
    let place = Place { wiki, page };
    let standing = user.status.standing(act.now);
    if !matches!(standing, Standing::Out(_))
        && let Some(why) = why_no_seat(act, wiki, user)?
    {
        let mut explanation =
            explain_rights(act, place, user.caller().without_shared_grants(), "")?;
        explanation.reasons.insert(0, why);
        return Ok(Explanation { standing: Some(standing), ..explanation });
    }
    let prospects = SignInProspects::of(act, &Subject::User(user.id), Some(user))?;
    let mut explanation =
        explain_standing_and_rights(act, place, &user.status, prospects, &user.label())?;
    if user.status.is_a_service_account() && act.db.has_tokens(user.id)? {
        // Its tokens are the only way in which a service account acts.
        let rights = explain_rights(act, place, user.caller(), &user.label())?;
        explanation.flags = rights.flags;
        explanation.reasons = vec!["This is a service account: only its tokens work.".into()];
        explanation.reasons.extend(rights.reasons);
    }
    Ok(explanation)
}

/// Returns a sentence that says so, if `user` needs a seat and the wiki's plan has none left.
fn why_no_seat(act: &ActorContext<'_>, wiki: &Wiki, user: &User) -> Result<Option<String>> {
    if !access::needs_seat(&wiki.policy, user.status.as_grantee())
        || act.db.has_seat(wiki.id, user.id)?
    {
        return Ok(None);
    }
    let taken = seats::count(act.db, wiki)?;
    let Err(exceeded) = act.config.plan_of(wiki).check_collaborators(taken, taken + 1) else {
        return Ok(None);
    };
    Ok(Some(format!("A grant to many covers them, but has no room. {}.", exceeded.limit)))
}

/// Explains a person's standing, and then their rights. Someone who is out has the rights of a
/// visitor who is not signed in.
fn explain_standing_and_rights(
    act: &ActorContext<'_>,
    place: Place<'_>,
    status: &AdmissionStatus,
    prospects: SignInProspects,
    user_label: &str,
) -> Result<Explanation> {
    let standing = status.standing(act.now);
    let mut explanation = match standing {
        Standing::Out(_) => {
            let mut anonymous = explain_rights(act, place, Caller::Anonymous, "")?;
            if anonymous.flags.is_empty() {
                anonymous.reasons.clear();
            }
            anonymous
        }
        _ => explain_rights(act, place, Caller::Person(status.as_grantee()), user_label)?,
    };
    let opening = prospects.obstacle.unwrap_or_else(|| standings::in_words(standing).into());
    explanation.reasons.insert(0, opening);
    Ok(Explanation { standing: Some(standing), ..explanation })
}

/// Explains what the wiki's grants, levels and rules leave to `caller`. `user_label` is how a grant
/// to the caller's own account is named.
fn explain_rights(
    act: &ActorContext<'_>,
    place: Place<'_>,
    caller: Caller<'_>,
    user_label: &str,
) -> Result<Explanation> {
    let wiki = place.wiki;
    if wiki.disabled {
        return Ok(Explanation {
            flags: Flags::empty(),
            standing: None,
            reasons: vec!["The wiki is disabled.".into()],
        });
    }
    let mut reasons = Vec::new();
    let flags = access::explain(&wiki.policy, caller, |step| {
        if let Some(sentence) = describe_step(wiki, caller, user_label, step) {
            reasons.push(sentence);
        }
    });
    let access_limits = AccessLimits::of(&wiki.policy, caller, flags, None);
    if !flags.is_empty() {
        reasons.extend(describe_protections(act.db, place, &access_limits)?);
        if access_limits.read_limits.hides_history {
            reasons.push("The history is for editors only.".into());
        }
    }
    let flags = match place.page {
        Some(page) => access_limits.flags_at(page.as_str(), flags),
        None => flags,
    };
    Ok(Explanation { flags, standing: None, reasons })
}

/// Puts one step of the access decision into a sentence. Returns `None` if it needs no mention.
fn describe_step(
    wiki: &Wiki,
    caller: Caller<'_>,
    user_label: &str,
    step: DecisionStep<'_>,
) -> Option<String> {
    let sentence = match step {
        DecisionStep::Granted(subject, grant) => {
            let grantee = match subject {
                Subject::User(_) => user_label.to_owned(),
                _ => subject.to_string(),
            };
            let approval = if grant.approved { "" } else { ", but is not approved" };
            format!("The grant to {grantee} gives {}{approval}.", grant.flags.describe())
        }
        DecisionStep::Owner => "An owner loses nothing to the levels.".into(),
        DecisionStep::EverybodyReads => match wiki.policy.levels.read {
            Level::Approved => return None,
            Level::Registered => "The wiki is internal: members read it with no grant.".into(),
            Level::Anonymous => "The wiki is public: reading it takes no grant.".into(),
        },
        DecisionStep::LevelTook { flag, level } => {
            let activity = match flag {
                Flags::READ => format!("The wiki is {}: reading", wiki.visibility()),
                Flags::WRITE => "Writing".into(),
                Flags::PROPOSE => "Proposing".into(),
                _ => "Uploading".into(),
            };
            let needs = if level == Level::Approved {
                "an approved grant"
            } else if matches!(caller, Caller::Anonymous) {
                "signing in"
            } else {
                "a grant, or being a member"
            };
            format!("{activity} needs {needs} (level {level}).")
        }
        DecisionStep::LostWithRead(_) => "Who cannot read cannot write or upload either.".into(),
    };
    Some(sentence)
}

/// Describes each rule that covers the page. With no page, it describes each rule that takes
/// something from the caller.
fn describe_protections(
    db: &Db<'_>,
    place: Place<'_>,
    access_limits: &AccessLimits,
) -> Result<Vec<String>> {
    let mut sentences = Vec::new();
    for rule in &place.wiki.policy.rules {
        let verdict = if access_limits.read_limits.hiding_rules.contains(&rule.names) {
            "They cannot read it."
        } else if access_limits.locking_rules.contains(&rule.names) {
            "They cannot change it."
        } else if place.page.is_some() {
            "That takes nothing from them."
        } else {
            continue;
        };
        for subtree in &rule.names.covered {
            if place.page.is_none_or(|page| subtree.covers(page.key())) {
                let words = protection::in_words(db, &rule.readers, &rule.writers)?;
                sentences.push(format!("{subtree} is protected: {words}. {verdict}"));
            }
        }
    }
    Ok(sentences)
}
