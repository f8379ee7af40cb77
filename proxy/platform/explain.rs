//! What someone may do in a wiki, and why, in words.

use super::standings::{self, Welcome};
use super::{ActorContext, Result, claims, protection, seats, users};
use crate::access::{self, Area, Caller, Flags, Level, Outlook, Standing, Status, Step, Subject};
use crate::store::{User, Wiki};

pub struct Explanation {
    pub flags: Flags,
    /// `None` for a visitor who is not signed in.
    pub standing: Option<Standing>,
    pub rules: Vec<String>,
}

/// Where the question is asked: in a wiki, and perhaps at one of its pages.
#[derive(Clone, Copy)]
struct Place<'a> {
    wiki: &'a Wiki,
    at: Option<&'a Area>,
}

/// `None` is a visitor who is not signed in.
pub fn for_subject(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    who: Option<&Subject>,
    at: Option<&Area>,
) -> Result<Explanation> {
    let db = act.db;
    let place = Place { wiki, at };
    let Some(who) = who else { return in_words(act, place, Caller::Anonymous, "") };
    let user = db.user_named(who)?;
    let own_subject = user.as_ref().map_or(who.clone(), |user| Subject::User(user.id));
    let claimant = claims::claimants_in(db, wiki, who)?.into_iter().next();
    let is_only_claimed = !wiki.policy.grants.contains_key(&own_subject)
        && user.as_ref().is_none_or(|user| !user.has_signed_in);
    let mut explanation = match (user, claimant) {
        (_, Some(claimant)) if is_only_claimed => return for_user(act, wiki, &claimant, at),
        (Some(user), _) => for_user(act, wiki, &user, at)?,
        (None, _) if who.is_invitation() => for_newcomer(act, place, who)?,
        (None, _) => for_user(act, wiki, &users::find(db, who)?, at)?,
    };
    explanation.rules.extend(claims::caution_about(db, wiki, who)?);
    Ok(explanation)
}

fn for_newcomer(act: &ActorContext<'_>, place: Place<'_>, who: &Subject) -> Result<Explanation> {
    let status = act.db.status_of_newcomer(who)?;
    let mut explanation = with_standing(act, place, &status, Welcome::of(act, who, None)?, "")?;
    let first = match act.config.auth.needs_a_link_to_get_in() {
        _ if !status.is_admitted() => "They have no account.",
        true => "They have no account yet: this is what they get once a link has let them in.",
        false => "They have no account yet: this is what they get once they sign in.",
    };
    explanation.rules.insert(0, first.into());
    Ok(explanation)
}

pub fn for_user(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    user: &User,
    at: Option<&Area>,
) -> Result<Explanation> {
    let place = Place { wiki, at };
    let standing = user.status.standing(act.now);
    if !matches!(standing, Standing::Out(_))
        && access::needs_seat(&wiki.policy, user.status.someone())
        && !act.db.has_seat(wiki.id, user.id)?
    {
        let taken = seats::count(act.db, wiki)?;
        if let Err(exceeded) = act.config.plan_of(wiki).check_collaborators(taken, taken + 1) {
            let mut explanation = in_words(act, place, user.caller().without_shared_grants(), "")?;
            let why = format!("A grant to many covers them, but has no room. {}.", exceeded.limit);
            explanation.rules.insert(0, why);
            return Ok(Explanation { standing: Some(standing), ..explanation });
        }
    }
    let welcome = Welcome::of(act, &Subject::User(user.id), Some(user))?;
    let mut explanation = with_standing(act, place, &user.status, welcome, &user.label())?;
    if user.status.is_a_service_account() && act.db.has_tokens(user.id)? {
        // Its tokens are the only way in which a service account acts.
        let rights = in_words(act, place, user.caller(), &user.label())?;
        explanation.flags = rights.flags;
        explanation.rules = vec!["This is a service account: only its tokens work.".into()];
        explanation.rules.extend(rights.rules);
    }
    Ok(explanation)
}

/// Someone who is out gets what a visitor does who is not signed in.
fn with_standing(
    act: &ActorContext<'_>,
    place: Place<'_>,
    status: &Status,
    welcome: Welcome,
    label: &str,
) -> Result<Explanation> {
    let standing = status.standing(act.now);
    let mut explanation = match standing {
        Standing::Out(_) => {
            let mut anonymous = in_words(act, place, Caller::Anonymous, "")?;
            if anonymous.flags.is_empty() {
                anonymous.rules.clear();
            }
            anonymous
        }
        _ => in_words(act, place, Caller::Person(status.someone()), label)?,
    };
    let first = welcome.obstacle.unwrap_or_else(|| standings::in_words(standing).into());
    explanation.rules.insert(0, first);
    Ok(Explanation { standing: Some(standing), ..explanation })
}

fn in_words(
    act: &ActorContext<'_>,
    Place { wiki, at }: Place<'_>,
    caller: Caller<'_>,
    user: &str,
) -> Result<Explanation> {
    if wiki.disabled {
        return Ok(Explanation {
            flags: Flags::empty(),
            standing: None,
            rules: vec!["The wiki is disabled.".into()],
        });
    }
    let mut rules = Vec::new();
    let flags = access::explain(&wiki.policy, caller, |step| {
        rules.push(match step {
            Step::Granted(subject, grant) => {
                let to = if let Subject::User(_) = subject {
                    user.to_owned()
                } else {
                    subject.to_string()
                };
                let approval = if grant.approved { "" } else { ", but is not approved" };
                format!("The grant to {to} gives {}{approval}.", grant.flags.describe())
            }
            Step::Owner => "An owner loses nothing to the levels.".into(),
            Step::EverybodyReads if wiki.policy.levels.read == Level::Approved => return,
            Step::EverybodyReads if wiki.policy.levels.read == Level::Registered => {
                "The wiki is internal: members read it with no grant.".into()
            }
            Step::EverybodyReads => "The wiki is public: reading it takes no grant.".into(),
            Step::LevelTook { flag, level } => {
                let activity = match flag {
                    Flags::READ => format!("The wiki is {}: reading", wiki.visibility()),
                    Flags::WRITE => "Writing".into(),
                    Flags::PROPOSE => "Proposing".into(),
                    _ => "Uploading".into(),
                };
                let needs = match (level, caller) {
                    (Level::Approved, _) => "an approved grant",
                    (_, Caller::Anonymous) => "signing in",
                    _ => "a grant, or being a member",
                };
                format!("{activity} needs {needs} (level {level}).")
            }
            Step::LostWithRead(_) => "Who cannot read cannot write or upload either.".into(),
        });
    });
    let outlook = Outlook::of(&wiki.policy, caller, flags, None);
    for rule in wiki.policy.rules.iter().filter(|_| !flags.is_empty()) {
        let verdict = match rule {
            _ if outlook.cut.hidden.contains(&rule.names) => "They cannot read it.",
            _ if outlook.locked.contains(&rule.names) => "They cannot change it.",
            _ if at.is_some() => "That takes nothing from them.",
            _ => continue,
        };
        for area in rule.names.held.iter().filter(|area| at.is_none_or(|at| area.covers(at.key())))
        {
            let words = protection::in_words(act.db, &rule.readers, &rule.writers)?;
            rules.push(format!("{area} is protected: {words}. {verdict}"));
        }
    }
    if outlook.cut.lacks_history && !flags.is_empty() {
        rules.push("The history is for editors only.".into());
    }
    let flags = at.map_or(flags, |at| outlook.flags_at(at.as_str(), flags));
    Ok(Explanation { flags, standing: None, rules })
}
