//! The tab for a wiki's protected pages and its share links.

use askama::Template;
use axum::response::Response;

use crate::access::Visibility;
use crate::dashboard::operations::protection::ListProtections;
use crate::dashboard::operations::shares::{ListShares, Shares};
use crate::dashboard::operations::wikis::{GetSettings, Settings, Summary};
use crate::dashboard::pages::View;
use crate::dashboard::pages::forms::edits::is_same_subtree;
use crate::platform::protection::Protections;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "protection.html")]
struct ProtectionPage<'a> {
    view: &'a View,
    wiki: Summary,
    settings: Settings,
    rules: Protections,
    links: Shares,
}

impl ProtectionPage<'_> {
    /// Returns the `readers` or the `writers` of the rule that the form was opened for.
    fn stored(&self, list: &str) -> String {
        let path = self.opened_for();
        let rule = self.rules.protections.iter().find(|rule| is_same_subtree(&rule.path, path));
        rule.map(|rule| rule.typed(list)).unwrap_or_default()
    }

    /// Returns the path that the form for a rule was opened for. It is empty if there is none.
    fn opened_for(&self) -> &str {
        let in_the_address = if self.view.was_posted() { "" } else { self.view.field("path") };
        self.view.typed("Protect", "opened_for", in_the_address)
    }
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    view.show(&ProtectionPage {
        view,
        wiki: Summary::find_managed(&view.context, &view.slug()).await?,
        settings: view.get(GetSettings { slug: view.slug() }).await?,
        rules: view.get(ListProtections { slug: view.slug() }).await?,
        links: view.get(ListShares { slug: view.slug() }).await?,
    })
}
