//! The tab for a wiki's webhooks.

use askama::Template;
use axum::response::Response;

use crate::dashboard::operations::webhooks::{ListWebhooks, Webhooks};
use crate::dashboard::operations::wikis::Summary;
use crate::dashboard::pages::View;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "webhooks.html")]
struct WebhooksPage<'a> {
    view: &'a View,
    wiki: Summary,
    list: Webhooks,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let wiki = Summary::find_managed(&view.context, &view.slug()).await?;
    let list = view.get(ListWebhooks { slug: view.slug() }).await?;
    view.show(&WebhooksPage { view, wiki, list })
}
