//! What happens around every operation: its arguments are put right, and its result is kept short
//! enough for a model.

use serde_json::{Value, json};

use super::{WikiCall, addresses};
use crate::access::Flags;
use crate::web::operation::{Callable, Operation};
use crate::web::schema::{Object as Arguments, Parameters};
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, Result};

/// A result is sent twice, as data and as text.
const JSON_BYTES_FOR_A_MODEL: usize = 45_000;

/// An operation as a REST route or an MCP tool offers it.
pub struct Endpoint {
    callable: Callable<WikiCall>,
    pub parameters: Parameters,
}

impl Endpoint {
    pub fn of<O: Operation<WikiCall>>() -> Self {
        Self::new(Callable::of::<O>())
    }

    pub fn new(callable: Callable<WikiCall>) -> Self {
        Self { parameters: Parameters::of(&(callable.input)()), callable }
    }

    pub fn needs(&self) -> Flags {
        self.callable.needs
    }

    pub fn input(&self) -> Arguments {
        (self.callable.input)()
    }

    /// Any result may have `warnings`.
    pub fn output(&self) -> Arguments {
        let mut schema = (self.callable.output)();
        addresses::describe_urls(&mut schema);
        if let Some(Value::Object(fields)) = schema.get_mut("properties") {
            fields
                .entry("warnings")
                .or_insert(json!({ "type": "array", "items": { "type": "string" } }));
        }
        schema
    }

    pub async fn call(&self, call: &WikiCall, mut arguments: Arguments) -> Result<Value> {
        let permit = &call.permit;
        let consumer = call.consumer;
        permit.require(self.needs())?;
        self.parameters.convert(&mut arguments).map_err(Error::Invalid)?;
        let unknown = self.parameters.describe_unknown(&arguments);
        // A model that guesses `append` would wipe the page.
        if let Some(unknown) =
            unknown.as_ref().filter(|_| consumer == Consumer::Model && self.needs() != Flags::READ)
        {
            return Err(Error::Invalid(format!("{unknown} Nothing was changed.")));
        }
        let offset = arguments.get("offset").and_then(Value::as_u64).unwrap_or(0);
        addresses::take_urls(call, &mut arguments).await?;
        let asked_of = self
            .parameters
            .type_of("path")
            .and(arguments.get("path"))
            .and_then(Value::as_str)
            .map(str::to_owned);
        let mut result = (self.callable.call)(call, arguments).await?;
        let site = call.services.config().wiki_url(&permit.wiki().slug);
        addresses::add_urls(&site, &mut result);
        if let Some(path) = asked_of.filter(|_| result.get("url").is_none()) {
            result["url"] =
                addresses::url_of(&site, &crate::markdown::names::sanitize(&path)).into();
        }
        if consumer == Consumer::Model
            && let Some(kept) = shorten_lists(&mut result)
        {
            match self.parameters.type_of("limit") {
                Some(_) => result["next_offset"] = (offset + kept as u64).into(),
                None => {
                    warn(&mut result, format!("Each list was cut to {kept} items, for its size."))
                }
            }
        }
        if let Some(unknown) = unknown {
            warn(&mut result, format!("An argument was ignored. {unknown}"));
        }
        Ok(result)
    }
}

fn warn(result: &mut Value, warning: String) {
    match &mut result["warnings"] {
        Value::Array(warnings) => warnings.push(warning.into()),
        none => *none = json!([warning]),
    }
}

/// Returns how many items each list keeps, if that is not all.
fn shorten_lists(result: &mut Value) -> Option<usize> {
    let mut size = result.to_string().len();
    let fields = result.as_object_mut()?.iter_mut().filter(|(name, _)| *name != "warnings");
    let mut lists: Vec<&mut Vec<Value>> =
        fields.filter_map(|(_, value)| value.as_array_mut()).collect();
    let longest = lists.iter().map(|list| list.len()).max()?;
    let mut kept = longest;
    while size > JSON_BYTES_FOR_A_MODEL && kept > 1 {
        kept -= 1;
        let dropped =
            lists.iter_mut().filter(|list| list.len() > kept).filter_map(|list| list.pop());
        size -= dropped.map(|item| item.to_string().len() + 1).sum::<usize>();
    }
    (kept < longest).then_some(kept)
}
