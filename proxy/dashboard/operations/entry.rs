//! An entry in the table of management operations: its route, its callers and its arguments.

use http::{Method, StatusCode};
use serde_json::Value;

use super::Context;
use crate::web::operation::{Callable, Operation};
use crate::web::schema::{Object, Parameters};

pub struct Entry {
    pub callers: Callers,
    pub method: Method,
    pub path: &'static str,
    /// The name by which forms and the OpenAPI document know the operation.
    pub id: &'static str,
    pub summary: &'static str,
    /// The status of a success.
    pub status: StatusCode,
    pub callable: Callable<Context>,
}

/// Who may call an operation. Whatever yields a credential or a page's text is for people alone.
#[derive(PartialEq)]
pub enum Callers {
    /// Only people who are signed in may call it.
    People,
    /// Scripts with a management token may call it too.
    Scripts,
}

/// An entry's id is the name of its operation's type. For `InWiki<Undo>`, it is `Undo`.
pub fn entry<O: Operation<Context>>(
    method: Method,
    path: &'static str,
    callers: Callers,
    summary: &'static str,
) -> Entry {
    let last_name = std::any::type_name::<O>().rsplit("::").next().unwrap_or_default();
    let id = last_name.trim_end_matches('>');
    let callable = Callable::of::<O>();
    Entry { callers, method, path, id, summary, status: StatusCode::OK, callable }
}

impl Entry {
    pub(super) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Makes arguments of the names and texts in a path, a query or a form. A name that is repeated
    /// keeps its last value, unless its argument is a list.
    pub fn arguments<'a>(&self, texts: impl IntoIterator<Item = (&'a str, &'a str)>) -> Object {
        let parameters = Parameters::of(&(self.callable.input)());
        let mut arguments = Object::new();
        for (name, text) in texts {
            let value = match parameters.type_of(name) {
                Some("integer" | "boolean") if text.is_empty() => continue,
                Some("integer" | "boolean") => text.parse().unwrap_or_else(|_| text.into()),
                Some("array") => {
                    let mut items = match arguments.remove(name) {
                        Some(Value::Array(earlier)) => earlier,
                        _ => Vec::new(),
                    };
                    items.push(text.into());
                    Value::Array(items)
                }
                _ => text.into(),
            };
            arguments.insert(name.into(), value);
        }
        arguments
    }
}
