//! The tab for a wiki's audit log.

use askama::Template;
use axum::response::Response;

use crate::dashboard::operations::audit::{Log, WikiAudit};
use crate::dashboard::operations::wikis::Summary;
use crate::dashboard::pages::View;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    view: &'a View,
    wiki: Summary,
    log: Log,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let before = view.field("before").parse().ok();
    let log = view.get(WikiAudit { slug: view.slug(), before }).await?;
    let wiki = Summary::find_managed(&view.context, &view.slug()).await?;
    view.show(&AuditPage { view, wiki, log })
}
