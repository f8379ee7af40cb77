//! A wiki's custom domains.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::base::names::CustomAddress;
use crate::platform::{self, ActorContext, Error, domains};
use crate::store::{CustomDomain, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListDomains {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Domains {
    pub domains: Vec<Row>,
    /// What each domain's CNAME record should point at.
    pub cname: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Row {
    pub domain: CustomAddress,
    pub url: String,
    pub verified: bool,
    /// The name of the TXT record that proves it.
    pub txt_name: String,
    pub txt_value: String,
}

fn list(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Domains> {
    let platform = &act.config.public_url;
    let row = |CustomDomain { name, proof, verified }| Row {
        url: platform.at(name.host(), name.path()).to_string(),
        txt_name: domains::proof_record(&name),
        txt_value: proof,
        domain: name,
        verified,
    };
    let domains = act.db.domains(wiki.id)?.into_iter().map(row).collect();
    Ok(Domains { domains, cname: act.config.own_url_of(&wiki.slug).host().into() })
}

impl Operation<Context> for ListDomains {
    type Output = Domains;

    async fn run(self, context: &Context) -> Result<Domains, Refusal> {
        context.look_at(self.slug, list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AddDomain {
    slug: String,
    domain: String,
}

impl Operation<Context> for AddDomain {
    type Output = Domains;

    async fn run(self, context: &Context) -> Result<Domains, Refusal> {
        let add = move |act: &ActorContext<'_>, wiki: &Wiki| {
            domains::claim(act, wiki, &domains::parse(&self.domain)?)?;
            list(act, wiki)
        };
        context.change(self.slug, add).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct VerifyDomain {
    slug: String,
    domain: String,
    /// If it has one.
    path: Option<String>,
    /// For operators: take it as proved, and look for no record.
    without_proof: Option<bool>,
}

impl Operation<Context> for VerifyDomain {
    type Output = Domains;

    async fn run(self, context: &Context) -> Result<Domains, Refusal> {
        let claimed = context.look_at(self.slug.clone(), list).await?.domains;
        let name = joined(&self.domain, self.path.as_deref()).map_err(Error::from)?;
        let Some(Row { txt_name, txt_value, .. }) =
            claimed.into_iter().find(|row| row.domain == name)
        else {
            return Err(Error::NotFound(format!(
                "{name} is not a domain of this wiki; add it first"
            ))
            .into());
        };
        if self.without_proof == Some(true) {
            context.require_operator()?;
        } else {
            let found = context.services.outbound.dns.texts(&txt_name).await;
            if !found.is_ok_and(|texts| texts.iter().any(|text| text.trim() == txt_value)) {
                return Err(Error::Conflict(format!(
                    "the TXT record {txt_name} was not found with that value. DNS can take some \
                     minutes, so try again soon"
                ))
                .into());
            }
        }
        let verify = move |act: &ActorContext<'_>, wiki: &Wiki| {
            if !act.db.domains(wiki.id)?.iter().any(|claim| claim.proof == txt_value) {
                return Err(Error::Conflict("that domain has just been removed".into()));
            }
            domains::verify(act, wiki, &name)?;
            list(act, wiki)
        };
        context.change(self.slug, verify).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveDomain {
    slug: String,
    domain: String,
    /// If it has one.
    path: Option<String>,
}

/// A route's `{domain}` cannot hold a slash.
fn joined(domain: &str, path: Option<&str>) -> Result<CustomAddress, crate::base::names::Invalid> {
    domains::parse(&format!(
        "{}/{}",
        domain.trim().trim_end_matches('/'),
        path.unwrap_or_default().trim_matches('/')
    ))
}

impl Operation<Context> for RemoveDomain {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let remove = move |act: &ActorContext<'_>, wiki: &Wiki| {
            domains::remove(act, wiki, &joined(&self.domain, self.path.as_deref())?)
        };
        context.change(self.slug, remove).await.map(|()| DONE)
    }
}
