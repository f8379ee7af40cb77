//! What someone may do in a wiki, and why, in words.

use super::{ActorContext, Result, protection, seats, users};
use crate::access::{self, Area, Caller, Flags, Level, Outlook, Step, Subject};
use crate::store::{User, Wiki};

pub struct Explanation {
    pub flags: Flags,
    pub rules: Vec<String>,
}

/// `None` is a visitor who is not signed in.
pub fn for_subject(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    who: Option<&Subject>,
    at: Option<&Area>,
) -> Result<Explanation> {
    let db = act.db;
    let Some(who) = who else { return in_words(act, (wiki, at), Caller::Anonymous, "") };
    let mut subjects = vec![who.clone(), Subject::Everyone];
    match (db.user_named(who)?, who) {
        (None, Subject::Email(email)) => subjects.push(Subject::Domain(email.domain())),
        (None, Subject::Handle(_) | Subject::Did(_)) => {}
        _ => return for_user(act, wiki, &users::find(db, who)?, at),
    }
    let mut explanation = in_words(act, (wiki, at), Caller::Person(&subjects), "")?;
    explanation
        .rules
        .insert(0, "They have no account yet: this is what they get once they sign in.".into());
    Ok(explanation)
}

pub fn for_user(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    user: &User,
    at: Option<&Area>,
) -> Result<Explanation> {
    let nothing = |why: &str| Ok(Explanation { flags: Flags::empty(), rules: vec![why.into()] });
    if user.disabled {
        return nothing("Their account is disabled.");
    }
    let person = Caller::Person(&user.subjects);
    if access::needs_seat(&wiki.policy, &user.subjects) && !act.db.has_seat(wiki.id, user.id)? {
        let taken = seats::count(act.db, wiki)?;
        if let Err(exceeded) = act.config.plan_of(wiki).check_collaborators(taken, taken + 1) {
            let mut explanation = in_words(act, (wiki, at), person.without_shared_grants(), "")?;
            let why = format!("A grant to many covers them, but has no room. {}.", exceeded.limit);
            explanation.rules.insert(0, why);
            return Ok(explanation);
        }
    }
    in_words(act, (wiki, at), person, &user.label())
}

fn in_words(
    act: &ActorContext<'_>,
    (wiki, at): (&Wiki, Option<&Area>),
    caller: Caller<'_>,
    user: &str,
) -> Result<Explanation> {
    if wiki.disabled {
        return Ok(Explanation {
            flags: Flags::empty(),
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
            Step::EverybodyReads => {
                format!("The wiki is {}: reading it takes no grant.", wiki.visibility())
            }
            Step::LevelTook { flag, level } => {
                let activity = match flag {
                    Flags::READ => format!("The wiki is {}: reading", wiki.visibility()),
                    Flags::WRITE => "Writing".into(),
                    Flags::PROPOSE => "Proposing".into(),
                    _ => "Uploading".into(),
                };
                let needs =
                    if level == Level::Approved { "an approved grant" } else { "signing in" };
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
    Ok(Explanation { flags: at.map_or(flags, |at| outlook.flags_at(at.as_str(), flags)), rules })
}
