//! Lists, disables and enables wikis, for an operator.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::filter::{Filter, PAGE_SIZE};
use crate::access::{Subject, Visibility};
use crate::base::erased::spawn_blocking;
use crate::base::names::{DisplayName, Slug};
use crate::dashboard::operations::wikis::DeletedWiki;
use crate::dashboard::operations::{Context, DONE, Done};
use crate::otterwiki::supervisor::Supervisor;
use crate::platform::{self, ActorContext, grants, wikis};
use crate::repository::WikiSize;
use crate::store::{CertificateFailure, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct AllWikis(pub Filter);

#[derive(Serialize, JsonSchema)]
pub struct Wikis {
    pub wikis: Vec<WikiRow>,
    /// Those that can still be restored: the latest 50 that match.
    pub deleted: Vec<DeletedWiki>,
    pub next_offset: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct WikiRow {
    pub slug: Slug,
    pub name: DisplayName,
    pub owner: String,
    pub plan: String,
    pub visibility: Visibility,
    /// Null for an upstream wiki.
    pub disk_bytes: Option<u64>,
    /// Whether it has a worker running.
    pub awake: bool,
    /// Its hosts for which the last order from the ACME authority failed.
    pub certificate_failures: Vec<CertificateFailure>,
    pub disabled: bool,
}

impl Operation<Context> for AllWikis {
    type Output = Wikis;

    async fn run(self, context: &Context) -> Result<Wikis, Refusal> {
        context.require_operator()?;
        let Self(filter) = self;
        let supervisor = context.services.supervisor.clone();
        let list = move |act: &ActorContext<'_>, _: &User| {
            let page =
                filter.fetch(|text, offset, limit| act.db.search_wikis(text, offset, limit))?;
            let deleted = search_deleted(act, filter.text())?;
            let mut rows = Vec::new();
            for wiki in &page.items {
                rows.push(UnmeasuredRow::of(act, &supervisor, wiki)?);
            }
            Ok((rows, deleted, page.next_offset))
        };
        let (rows, deleted, next_offset) = context.read(list).await?;
        // Measuring walks every folder, so it is done outside the transaction.
        let wikis = spawn_blocking(move || rows.into_iter().map(UnmeasuredRow::measure).collect());
        Ok(Wikis { wikis: wikis.await.map_err(anyhow::Error::from)?, deleted, next_offset })
    }
}

/// Returns the first page of the wikis that can be restored, and have `text` in a name.
fn search_deleted(act: &ActorContext<'_>, text: &str) -> platform::Result<Vec<DeletedWiki>> {
    let text = text.to_lowercase();
    let mut deleted = act.db.deleted_wikis(None)?;
    deleted.retain(|wiki| {
        let names = format!("{} {}", wiki.slug, wiki.name).to_lowercase();
        wikis::is_restorable(wiki, act.now) && names.contains(&text)
    });
    deleted.truncate(PAGE_SIZE as usize);
    Ok(deleted.into_iter().filter_map(DeletedWiki::of).collect())
}

/// A row whose `disk_bytes` has yet to be measured.
struct UnmeasuredRow {
    row: WikiRow,
    /// This is `None` for an upstream wiki.
    size: Option<WikiSize>,
}

impl UnmeasuredRow {
    fn of(act: &ActorContext<'_>, supervisor: &Supervisor, wiki: &Wiki) -> platform::Result<Self> {
        let owner = match wiki.holder {
            Some(id) => grants::label(act.db, &Subject::User(id))?,
            None => String::new(),
        };
        let size = match wiki.upstream {
            None => Some(act.folders().size(act.db, wiki)?),
            Some(_) => None,
        };
        let row = WikiRow {
            slug: wiki.slug.clone(),
            name: wiki.name.clone(),
            owner,
            plan: act.config.plan_of(wiki).name.clone(),
            visibility: wiki.visibility(),
            disk_bytes: None,
            awake: supervisor.is_awake(wiki.id),
            certificate_failures: wikis::certificate_failures(act.db, act.config, wiki)?,
            disabled: wiki.disabled,
        };
        Ok(Self { row, size })
    }

    fn measure(self) -> WikiRow {
        WikiRow { disk_bytes: self.size.map(WikiSize::measure), ..self.row }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DisableWiki {
    slug: String,
    disabled: bool,
}

impl Operation<Context> for DisableWiki {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.require_operator()?;
        let Self { slug, disabled } = self;
        context
            .change_wiki(slug, move |act, wiki| wikis::set_disabled(act, wiki, disabled))
            .await?;
        Ok(DONE)
    }
}
