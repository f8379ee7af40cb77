//! The list of a person's wikis, and the form for a new one.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::dashboard::operations::held::ListHeld;
use crate::dashboard::operations::wikis::{DeletedWiki, ListWikis, Summary};
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "wikis.html")]
struct ListPage<'a> {
    view: &'a View,
    mine: Vec<Summary>,
    shared: Vec<Summary>,
    deleted: Vec<DeletedWiki>,
    can_create: bool,
    /// How many of their credentials wait to be confirmed after a restore.
    held_count: usize,
}

pub async fn list(view: &View) -> Result<Response, Refusal> {
    let listed = view.get(ListWikis {}).await?;
    let (mine, shared) = listed.wikis.into_iter().partition(Summary::is_mine);
    view.show(&ListPage {
        view,
        mine,
        shared,
        deleted: listed.deleted,
        can_create: listed.can_create,
        held_count: view.get(ListHeld {}).await?.held.len(),
    })
}

#[derive(Template)]
#[template(path = "new.html")]
struct NewPage<'a> {
    view: &'a View,
}

pub async fn new(view: &View) -> Result<Response, Refusal> {
    view.show(&NewPage { view })
}
