//! Teams: groups that the operator keeps here. Grants name one as `team:NAME`, which no provider
//! can put anyone in.

use super::removals::{self, AffectedUsers};
use super::subjects::require_team;
use super::{ActingAs, ActorContext, Error, Result, grants, users};
use crate::access::{Subject, Team};
use crate::store::{Db, User};

pub fn members(db: &Db<'_>, team: &Team) -> Result<Vec<User>> {
    db.team_members(team)?.into_iter().map(|id| users::find(db, &Subject::User(id))).collect()
}

pub fn create(act: &ActorContext<'_>, team: &Team) -> Result<()> {
    if act.db.has_team(team)? {
        return Err(Error::Conflict(format!("there is a team {team} already")));
    }
    act.db.insert_team(team, act.now)?;
    Ok(act.audit(None, ActingAs::Operator, "team.create", format!("Created the team {team}"))?)
}

pub fn delete(act: &ActorContext<'_>, team: &Team) -> Result<()> {
    require_team(act.db, team)?;
    let subject = Subject::Team(team.clone());
    for wiki in act.db.wikis_granted_to(std::slice::from_ref(&subject))? {
        grants::revoke(act, &wiki, &subject)?;
    }
    // The config may list the team, which then is what admits its members.
    let members = AffectedUsers::users(act.db.team_members(team)?);
    removals::apply_change(act, &members, || Ok(act.db.delete_team(team)?))?;
    Ok(act.audit(None, ActingAs::Operator, "team.delete", format!("Deleted the team {team}"))?)
}

/// Adds a user to a team. `who` may be the address of someone who has yet to sign in.
pub fn add(act: &ActorContext<'_>, team: &Team, who: &Subject) -> Result<()> {
    require_team(act.db, team)?;
    let user = users::find_or_add_named(act.db, who, act.now)?;
    removals::end_leftovers(act, &AffectedUsers::user(user.id))?;
    if act.db.insert_team_member(team, user.id)? {
        act.audit(
            None,
            ActingAs::Operator,
            "team.add",
            format!("Added {} to the team {team}", user.label()),
        )?;
    }
    Ok(())
}

pub fn remove(act: &ActorContext<'_>, team: &Team, who: &Subject) -> Result<()> {
    require_team(act.db, team)?;
    let user = users::find_or_claimant(act.db, who)?;
    let take_out = || Ok(act.db.delete_team_member(team, user.id)?);
    let was_a_member = removals::apply_change(act, &AffectedUsers::user(user.id), take_out)?;
    if !was_a_member {
        return Err(Error::NotFound(format!("{} is not in the team {team}", user.label())));
    }
    let detail = format!("Removed {} from the team {team}", user.label());
    Ok(act.audit(None, ActingAs::Operator, "team.remove", detail)?)
}
