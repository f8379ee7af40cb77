//! One request for a dashboard page, as its template sees it.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use futures_util::future::BoxFuture;
use http::StatusCode;

use super::confirmations;
use super::report::Report;
use crate::base::secret::{hex, random};
use crate::dashboard::operations::Context;
use crate::guard::own_routes::Fields;
use crate::guard::route::Target;
use crate::web::operation::Operation;
use crate::web::{Refusal, render};

/// A function that renders one of the dashboard's pages.
pub type Page = for<'a> fn(&'a View) -> BoxFuture<'a, Result<Response, Refusal>>;

pub struct View {
    pub context: Context,
    /// The slug in the page's address, if the page is about one wiki.
    pub slug: Option<String>,
    pub fields: Fields,
    /// Why the form that was just sent did nothing.
    pub refusal: Option<Refusal>,
    /// What the form that was just sent did.
    pub report: Report,
    /// A random id that tells this page's forms from those of any other time that it was opened.
    pub form_id: String,
    target: Arc<Target>,
}

impl View {
    pub fn new(
        context: Context,
        target: Arc<Target>,
        slug: Option<String>,
        fields: Fields,
    ) -> Self {
        let form_id = hex(&random::<12>());
        Self { context, slug, fields, refusal: None, report: Report::default(), form_id, target }
    }

    /// Runs an operation as the person who asked for the page.
    pub async fn get<O: Operation<Context>>(&self, operation: O) -> Result<O::Output, Refusal> {
        operation.run(&self.context).await
    }

    /// Renders `page`. If a form was just refused, the response has the status of that refusal.
    pub fn show(&self, page: &impl Template) -> Result<Response, Refusal> {
        let status = self.refusal.as_ref().map_or(StatusCode::OK, |refusal| refusal.status);
        Ok(render(status, page))
    }

    pub fn slug(&self) -> String {
        self.slug.clone().unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        self.target.path.encoded()
    }

    pub fn csrf_token(&self) -> &str {
        self.context.session().map_or("", |session| session.csrf_token().expose())
    }

    /// Returns a field of the posted form or of the query. It is empty if neither has one.
    pub fn field(&self, name: &str) -> &str {
        self.fields.get(name).unwrap_or_default()
    }

    pub fn was_posted(&self) -> bool {
        !self.fields.posted().is_empty()
    }

    /// Returns what was typed into the form of `operation` if that form was just refused, so that
    /// it need not be typed again.
    pub fn typed<'a>(&'a self, operation: &str, name: &str, otherwise: &'a str) -> &'a str {
        if !self.was_refused(operation) {
            return otherwise;
        }
        let field = self.fields.posted().iter().find(|(posted, _)| posted == name);
        field.map_or(otherwise, |(_, text)| text)
    }

    /// Does as `typed`, where each row of a list has a form. The row that was sent is the one whose
    /// `key` field holds `row`.
    pub fn typed_in_row<'a>(
        &'a self,
        operation: &str,
        key: &str,
        row: impl ToString,
        name: &str,
        otherwise: &'a str,
    ) -> &'a str {
        let is_this_row = self.field(key) == row.to_string();
        if is_this_row { self.typed(operation, name, otherwise) } else { otherwise }
    }

    /// Does as `typed` for a checkbox, which sends nothing unless it is ticked.
    pub fn ticked(&self, operation: &str, name: &str, otherwise: bool) -> bool {
        if self.was_refused(operation) { self.fields.get(name).is_some() } else { otherwise }
    }

    fn was_refused(&self, operation: &str) -> bool {
        self.refusal.is_some() && self.fields.get("do") == Some(operation)
    }

    /// Returns a link to this page with `name` set. It keeps the search and the place in the list.
    pub fn link_with(&self, name: &str, value: impl ToString) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        for kept in ["search", "offset"] {
            if kept != name
                && let Some(kept_value) = self.fields.get(kept)
            {
                query.append_pair(kept, kept_value);
            }
        }
        query.append_pair(name, &value.to_string());
        format!("{}?{}", self.path(), query.finish())
    }

    /// Returns the words that confirm a form which has just redirected here.
    pub fn confirmation(&self) -> Option<&'static str> {
        if self.was_posted() {
            return None;
        }
        confirmations::words_for(self.fields.get("done")?)
    }
}
