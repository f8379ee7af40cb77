//! A wiki's protected pages and folders.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Context;
use crate::access::{Subject, Subtree, invitees};
use crate::base::names::Invalid;
use crate::platform::protection::{self, Allowed, Protection, Protections, Purpose, Survey};
use crate::platform::{self, ActorContext};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListProtections {
    pub slug: String,
}

impl Operation<Context> for ListProtections {
    type Output = Protections;

    async fn run(self, context: &Context) -> Result<Protections, Refusal> {
        context.read_wiki(self.slug, |act, wiki| protection::list(act.db, wiki)).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Protect {
    slug: String,
    /// A page or a folder, or a page's address. Its attachments and all below it are covered.
    path: String,
    /// Who may read it, beside owners: subjects as in a grant. `[]` or `["owners"]` is nobody else,
    /// and so is leaving out both lists.
    readers: Option<Vec<String>>,
    /// Who may change it, beside owners. Alone, this leaves it for all to read.
    writers: Option<Vec<String>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Protected {
    path: String,
    notes: Vec<String>,
}

impl Operation<Context> for Protect {
    type Output = Protected;

    async fn run(self, context: &Context) -> Result<Protected, Refusal> {
        let readers = parse_allowed(self.readers)?;
        let writers = parse_allowed(self.writers)?;
        let subtree = parse_subtree(context, &self.slug, &self.path).await?;
        let named: Vec<Subject> = readers.iter().chain(&writers).flatten().cloned().collect();
        context.refresh_handles(&named).await?;
        let protect = move |act: &ActorContext<'_>,
                            wiki: &Wiki,
                            subtree: &Subtree,
                            survey: &Survey| {
            let notes =
                protection::protect(act, wiki, survey, subtree, readers.clone(), writers.clone())?;
            Ok(Protected { notes, path: subtree.to_string() })
        };
        context.change_wiki_at(self.slug, subtree, Purpose::Protect, protect).await
    }
}

/// Parses a rule's readers or writers. Each text may itself be a list.
fn parse_allowed(texts: Option<Vec<String>>) -> platform::Result<Allowed> {
    let Some(texts) = texts else { return Ok(None) };
    // A form's empty field arrives as one blank text. Unlike `[]`, it limits nobody.
    let is_an_empty_field = !texts.is_empty() && texts.iter().all(|text| text.trim().is_empty());
    if is_an_empty_field {
        return Ok(None);
    }
    let names: Vec<&str> = texts
        .iter()
        .flat_map(|text| text.split([',', '\n']))
        .map(str::trim)
        .filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case(Protection::NOBODY_ELSE))
        .collect();
    if names.is_empty() {
        return Ok(Some(Vec::new()));
    }
    let parsed = invitees::parse(&names.join("\n"))?;
    if let Some(ignored) = parsed.ignored.first() {
        return Err(Invalid(format!("{ignored:?} is not an address, a group or a team")).into());
    }
    Ok(Some(parsed.subjects))
}

/// Parses a path in a wiki. Only those who manage the wiki are told what is wrong with the path.
pub(super) async fn parse_subtree(
    context: &Context,
    slug: &str,
    path: &str,
) -> Result<Subtree, Refusal> {
    let path = path.to_owned();
    context.read_wiki(slug.into(), move |_, _| Ok(path.parse()?)).await
}

#[derive(Deserialize, JsonSchema)]
pub struct Unprotect {
    slug: String,
    path: String,
    /// Open its history too, where that would stay hidden.
    history: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct Unprotected {
    ok: bool,
    /// Whether its earlier history stays hidden.
    history_is_hidden: bool,
}

impl Operation<Context> for Unprotect {
    type Output = Unprotected;

    async fn run(self, context: &Context) -> Result<Unprotected, Refusal> {
        let subtree = parse_subtree(context, &self.slug, &self.path).await?;
        let with_history = self.history == Some(true);
        let unprotect =
            move |act: &ActorContext<'_>, wiki: &Wiki, subtree: &Subtree, survey: &Survey| {
                let history_is_hidden =
                    protection::unprotect(act, wiki, survey, subtree, with_history)?;
                Ok(Unprotected { ok: true, history_is_hidden })
            };
        context.change_wiki_at(self.slug, subtree, Purpose::Unprotect, unprotect).await
    }
}
