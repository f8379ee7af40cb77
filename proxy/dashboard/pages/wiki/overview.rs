//! A wiki's first tab: how to connect to it, and how much of its plan it uses.

use askama::Template;
use axum::response::Response;

use crate::access::plans::{self, Feature, Plan};
use crate::dashboard::operations::wikis::{Details, GetWiki, Summary};
use crate::dashboard::pages::View;
use crate::dashboard::pages::connecting::{Snippet, snippets_without_token};
use crate::store::CertificateFailure;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    meters: Vec<Meter>,
    certificate_failures: Vec<CertificateFailure>,
    snippets: Vec<Snippet>,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let details = view.get(GetWiki { slug: view.slug() }).await?;
    view.show(&OverviewPage {
        view,
        meters: meters(&details),
        snippets: snippets_without_token(&details.wiki),
        wiki: details.wiki,
        plan: details.plan,
        certificate_failures: details.certificate_failures,
    })
}

fn meters(details: &Details) -> Vec<Meter> {
    let plan = &details.plan;
    let mut meters =
        vec![Meter::of_count("Collaborators", details.collaborators, plan.collaborators)];
    if let Some(used) = &details.usage {
        meters.push(Meter::of_count("Pages", used.pages, plan.pages));
        meters.push(Meter::of_bytes("Attachments", used.attachments_bytes, plan.attachments_bytes));
        meters.push(Meter::of_bytes("Disk, with history", used.disk_bytes, plan.disk_bytes));
    }
    meters
}

/// How much a wiki uses of one of its plan's limits.
struct Meter {
    title: &'static str,
    used: u64,
    limit: Option<u64>,
    format: fn(u64) -> String,
}

impl Meter {
    fn of_count(title: &'static str, used: u64, limit: Option<u64>) -> Self {
        Self { title, used, limit, format: |count| count.to_string() }
    }

    fn of_bytes(title: &'static str, used: u64, limit: Option<u64>) -> Self {
        Self { title, used, limit, format: plans::format_size }
    }

    fn in_words(&self) -> String {
        let used = (self.format)(self.used);
        match self.limit {
            Some(limit) => format!("{used} of {}", (self.format)(limit)),
            None => used,
        }
    }

    fn is_full(&self) -> bool {
        self.limit.is_some_and(|limit| self.used >= limit)
    }
}
