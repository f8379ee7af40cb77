//! `/app`: the wikis that a person has been given.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use http::StatusCode;

use crate::access::{self, Visibility};
use crate::config::{Config, Protocol, Provider};
use crate::identity::SignedIn;
use crate::names::{DisplayName, PublicUrl};
use crate::store::{Store, Wiki};
use crate::web::{On, OwnRoutes, Refusal, Visit, render};

pub struct Dashboard {
    pub config: Arc<Config>,
    pub store: Store,
}

pub fn add_routes(routes: &mut OwnRoutes, dashboard: Dashboard) -> anyhow::Result<()> {
    routes.add(On::Platform, "/app", get(my_wikis).with_state(Arc::new(dashboard)))
}

#[derive(Template)]
#[template(path = "wikis.html")]
struct WikisPage<'a> {
    session: &'a SignedIn,
    wikis: Vec<Row>,
    providers: &'a [Provider],
}

struct Row {
    name: DisplayName,
    url: PublicUrl,
    role: String,
    visibility: Visibility,
}

async fn my_wikis(
    State(dashboard): State<Arc<Dashboard>>,
    visit: Visit,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    let user = session.user().clone();
    let granted = dashboard.store.read(move |db| db.wikis_granted_to(&user.subjects)).await?;
    let row = |wiki: Wiki| {
        let flags = access::decide(&wiki.policy, visit.principal.caller());
        (!flags.is_empty()).then(|| Row {
            url: dashboard.config.wiki_url(&wiki.slug),
            role: flags.describe(),
            visibility: wiki.visibility(),
            name: wiki.name,
        })
    };
    Ok(render(
        StatusCode::OK,
        &WikisPage {
            session,
            wikis: granted.into_iter().filter_map(row).collect(),
            providers: &dashboard.config.auth.providers,
        },
    ))
}
