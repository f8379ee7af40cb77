//! Teams, which operators keep.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sharing::Person;
use super::{Context, DONE, Done};
use crate::access::{Team, invitees};
use crate::platform::{self, ActorContext, Error, teams};
use crate::store::User;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct AllTeams {}

#[derive(Serialize, JsonSchema)]
pub struct Teams {
    pub teams: Vec<TeamRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct TeamRow {
    /// A grant names it as `team:NAME`.
    pub name: Team,
    pub members: Vec<Person>,
}

impl Operation<Context> for AllTeams {
    type Output = Teams;

    async fn run(self, context: &Context) -> Result<Teams, Refusal> {
        context.require_operator()?;
        let list = |act: &ActorContext<'_>, _: &User| {
            let mut rows = Vec::new();
            for name in act.db.teams()? {
                let users = teams::members(act.db, &name)?;
                let members = users.iter().map(|user| Person::of(user, act.now)).collect();
                rows.push(TeamRow { name, members });
            }
            Ok(Teams { teams: rows })
        };
        context.read(list).await
    }
}

/// Runs `job` on the team called `name`, and refuses anyone but an operator.
async fn change_team(
    context: &Context,
    name: String,
    job: impl FnOnce(&ActorContext<'_>, &Team) -> platform::Result<()> + Send + 'static,
) -> Result<Done, Refusal> {
    context.require_operator()?;
    context.write(move |act, _| job(act, &name.parse()?)).await?;
    Ok(DONE)
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateTeam {
    /// 1 to 64 of a-z, 0-9, `-` and `_`.
    name: String,
}

impl Operation<Context> for CreateTeam {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        change_team(context, self.name, teams::create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DeleteTeam {
    name: String,
}

impl Operation<Context> for DeleteTeam {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        change_team(context, self.name, teams::delete).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AddToTeam {
    name: String,
    /// An email, `@handle` or `user:ID`; or a list of them with commas or line breaks.
    who: String,
}

impl Operation<Context> for AddToTeam {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.require_operator()?;
        let subjects = invitees::parse(&self.who).map_err(Error::from)?.subjects;
        context.refresh_handles(&subjects).await?;
        let add = move |act: &ActorContext<'_>, team: &Team| {
            for who in &subjects {
                teams::add(act, team, who)?;
            }
            Ok(())
        };
        change_team(context, self.name, add).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveFromTeam {
    name: String,
    who: String,
}

impl Operation<Context> for RemoveFromTeam {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let Self { name, who } = self;
        change_team(context, name, move |act, team| teams::remove(act, team, &who.parse()?)).await
    }
}
