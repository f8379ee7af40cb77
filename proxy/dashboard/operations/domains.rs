//! A wiki's custom domains.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::base::names::{CustomAddress, Invalid};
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
    pub domains: Vec<DomainRow>,
    /// What each domain's CNAME record should point at.
    pub cname: String,
}

#[derive(Serialize, JsonSchema)]
pub struct DomainRow {
    pub domain: CustomAddress,
    pub url: String,
    pub verified: bool,
    /// The name of the TXT record that proves it.
    pub txt_name: String,
    pub txt_value: String,
}

fn list(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Domains> {
    let mut rows = Vec::new();
    for CustomDomain { name, proof, verified } in act.db.domains(wiki.id)? {
        rows.push(DomainRow {
            url: act.config.public_url.at(name.host(), name.path()).to_string(),
            txt_name: domains::proof_record(&name),
            txt_value: proof,
            domain: name,
            verified,
        });
    }
    Ok(Domains { domains: rows, cname: act.config.own_url_of(&wiki.slug).host().into() })
}

impl Operation<Context> for ListDomains {
    type Output = Domains;

    async fn run(self, context: &Context) -> Result<Domains, Refusal> {
        context.read_wiki(self.slug, list).await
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
        context.change_wiki(self.slug, add).await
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
        let claims = context.read_wiki(self.slug.clone(), list).await?.domains;
        let name = parse_address(&self.domain, self.path.as_deref()).map_err(Error::from)?;
        let Some(claim) = claims.into_iter().find(|claim| claim.domain == name) else {
            let why = format!("{name} is not a domain of this wiki; add it first");
            return Err(Error::NotFound(why).into());
        };
        if self.without_proof == Some(true) {
            context.require_operator()?;
        } else {
            require_txt_record(context, &claim).await?;
        }
        let verify = move |act: &ActorContext<'_>, wiki: &Wiki| {
            if !act.db.domains(wiki.id)?.iter().any(|stored| stored.proof == claim.txt_value) {
                return Err(Error::Conflict("that domain has just been removed".into()));
            }
            domains::verify(act, wiki, &name)?;
            list(act, wiki)
        };
        context.change_wiki(self.slug, verify).await
    }
}

async fn require_txt_record(context: &Context, claim: &DomainRow) -> platform::Result<()> {
    let DomainRow { txt_name, txt_value, .. } = claim;
    let texts = context.services.outbound.dns.texts(txt_name).await.unwrap_or_default();
    if !texts.iter().any(|text| text.trim() == txt_value) {
        return Err(Error::Conflict(format!(
            "the TXT record {txt_name} was not found with that value. DNS can take some minutes, \
             so try again soon"
        )));
    }
    Ok(())
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveDomain {
    slug: String,
    domain: String,
    /// If it has one.
    path: Option<String>,
}

impl Operation<Context> for RemoveDomain {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let remove = move |act: &ActorContext<'_>, wiki: &Wiki| {
            domains::remove(act, wiki, &parse_address(&self.domain, self.path.as_deref())?)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, remove).await
    }
}

/// Joins a domain and its path. They are two arguments because a route's `{domain}` cannot hold a
/// slash.
fn parse_address(domain: &str, path: Option<&str>) -> Result<CustomAddress, Invalid> {
    let domain = domain.trim().trim_end_matches('/');
    let path = path.unwrap_or_default().trim_matches('/');
    domains::parse(&format!("{domain}/{path}"))
}
