//! The tab for a wiki's git mirror.

use askama::Template;
use axum::response::Response;

use crate::access::plans::{Feature, Plan};
use crate::dashboard::operations::mirror::{GetMirror, MirrorDetails};
use crate::dashboard::operations::wikis::Summary;
use crate::dashboard::pages::View;
use crate::store::MirrorState;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "mirror.html")]
struct MirrorPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    mirror: Option<MirrorDetails>,
}

impl MirrorPage<'_> {
    /// Returns what a `field` of the form is filled in with. It is empty if there is no mirror.
    fn stored(&self, field: &str) -> &str {
        self.mirror.as_ref().map_or("", |mirror| mirror.form_value(field))
    }
}

/// The tag that shows a mirror's state.
struct Badge {
    words: &'static str,
    class: &'static str,
}

fn badge(state: &MirrorState) -> Badge {
    match state {
        MirrorState::Waiting => Badge { words: "waiting", class: "" },
        MirrorState::InStep => Badge { words: "in step", class: "strong" },
        MirrorState::Paused => Badge { words: "paused", class: "warn" },
        other => Badge { words: other.as_str(), class: "bad" },
    }
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::find_with_plan(&view.context, &view.slug()).await?;
    let mirror = view.get(GetMirror { slug: view.slug() }).await?.mirror;
    view.show(&MirrorPage { view, wiki, plan, mirror })
}
