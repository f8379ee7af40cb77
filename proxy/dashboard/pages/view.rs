//! One request for a dashboard page, as its template sees it.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use super::forms::{self, Report};
use crate::base::secret::{hex, random};
use crate::dashboard::operations::Context;
use crate::guard::own_routes::Fields;
use crate::guard::route::Target;
use crate::web::operation::Operation;
use crate::web::{Refusal, render};

pub struct View {
    pub context: Context,
    pub slug: Option<String>,
    pub fields: Fields,
    /// Why the form that was just sent did nothing.
    pub refusal: Option<Refusal>,
    /// What the form that was just sent did.
    pub report: Report,
    /// Tells this page's forms from those of any other time that it was opened.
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

    pub async fn get<O: Operation<Context>>(&self, operation: O) -> Result<O::Output, Refusal> {
        operation.run(&self.context).await
    }

    pub fn slug(&self) -> String {
        self.slug.clone().unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        self.target.path.encoded()
    }

    pub fn show(&self, page: &impl Template) -> Result<Response, Refusal> {
        Ok(render(self.refusal.as_ref().map_or(StatusCode::OK, |refusal| refusal.status), page))
    }

    pub fn csrf_token(&self) -> &str {
        self.context.session().map_or("", |session| session.csrf_token().expose())
    }

    pub fn query(&self, name: &str) -> &str {
        self.fields.get(name).unwrap_or_default()
    }

    pub fn was_posted(&self) -> bool {
        !self.fields.posted().is_empty()
    }

    /// What was typed into a form that was refused, so that it need not be typed again.
    pub fn typed<'a>(&'a self, operation: &str, name: &str, otherwise: &'a str) -> &'a str {
        let field = self.fields.posted().iter().find(|(posted, _)| posted == name);
        field.filter(|_| self.was_refused(operation)).map_or(otherwise, |(_, text)| text)
    }

    /// The same, for the form of one row of a list: the row whose `key` field holds `row`.
    pub fn typed_in_row<'a>(
        &'a self,
        operation: &str,
        key: &str,
        row: impl ToString,
        name: &str,
        otherwise: &'a str,
    ) -> &'a str {
        match self.query(key) == row.to_string() {
            true => self.typed(operation, name, otherwise),
            false => otherwise,
        }
    }

    /// The same, for a checkbox, which sends nothing unless it is ticked.
    pub fn ticked(&self, operation: &str, name: &str, otherwise: bool) -> bool {
        if self.was_refused(operation) { self.fields.get(name).is_some() } else { otherwise }
    }

    fn was_refused(&self, operation: &str) -> bool {
        self.refusal.is_some() && self.fields.get("do") == Some(operation)
    }

    /// This page, with its search and its place in the list, and with `name` set.
    pub fn link_with(&self, name: &str, value: impl ToString) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        for kept in ["search", "offset"].into_iter().filter(|kept| *kept != name) {
            query.extend_pairs(self.fields.get(kept).map(|value| (kept, value)));
        }
        format!("{}?{}", self.path(), query.append_pair(name, &value.to_string()).finish())
    }

    pub fn done(&self) -> Option<&'static str> {
        forms::words_for(self.fields.get("done").filter(|_| !self.was_posted())?)
    }
}
