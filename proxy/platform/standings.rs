//! Puts a person's standing into words, for every screen that lists people or explains their
//! access.

use super::{ActorContext, Result, groups};
use crate::access::{Exclusion, MembershipReason, Standing, Subject};
use crate::store::User;

pub fn in_words(standing: Standing) -> &'static str {
    match standing {
        Standing::Member(MembershipReason::List) => {
            "They are a member: the operator's list has them."
        }
        Standing::Member(MembershipReason::OpenSignup) => {
            "They are a member: anyone may sign up here."
        }
        Standing::Member(MembershipReason::Operator) => {
            "They are a member: the operator made them one."
        }
        Standing::Guest => "They are a guest: only a grant to them or to their team counts.",
        Standing::Out(Exclusion::Disabled) => "Their account is disabled.",
        Standing::Out(Exclusion::NotAdmitted) => "They are not admitted, so they cannot sign in.",
        Standing::Out(Exclusion::Paused) => {
            "They have not signed in for a long time, so they are paused until they do."
        }
    }
}

/// How far a grant to some subject lets anyone in.
pub struct SignInProspects {
    /// The standing of the person whom the subject names. It is `None` if the subject names many.
    pub standing: Option<Standing>,
    /// Whether all whom the subject names could sign in. It is false if some would be turned away.
    pub can_sign_in: bool,
    /// A sentence that says what keeps them out, if anything does.
    pub obstacle: Option<String>,
}

impl SignInProspects {
    /// `user` is the account that `subject` names, if there is one.
    pub fn of(act: &ActorContext<'_>, subject: &Subject, user: Option<&User>) -> Result<Self> {
        if subject.is_shared() {
            let obstacle = obstacle_for_many(act, subject)?;
            return Ok(Self { standing: None, can_sign_in: obstacle.is_none(), obstacle });
        }
        let status = match user {
            Some(user) => user.status.clone(),
            None => act.db.status_of_newcomer(subject)?,
        };
        let standing = status.standing(act.now);
        let may_be_in_a_group = standing == Standing::Out(Exclusion::NotAdmitted)
            && user.is_none_or(|user| !user.has_signed_in)
            && act.config.auth.admission.lists_a_group();
        let obstacle = if may_be_in_a_group {
            Some("They get in only if their provider has them in an admitted group.".into())
        } else if matches!(standing, Standing::Out(_)) {
            Some(in_words(standing).into())
        } else {
            None
        };
        let can_sign_in = status.is_admitted() || may_be_in_a_group;
        Ok(Self { standing: Some(standing), can_sign_in, obstacle })
    }
}

fn obstacle_for_many(act: &ActorContext<'_>, subject: &Subject) -> Result<Option<String>> {
    let auth = &act.config.auth;
    if let Some(doubt) = groups::problem_with(act.db, auth, subject)? {
        return Ok(Some(format!("It matches nobody, since {doubt}.")));
    }
    if auth.admission.admits_all_of(subject) {
        return Ok(None);
    }
    let only_members = "It admits nobody: it counts only for those whom the operator has admitted.";
    Ok(Some(only_members.into()))
}
