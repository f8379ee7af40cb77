//! What happens around every operation: its arguments are put right, and its result is kept short
//! enough for a model.

use serde_json::{Value, json};

use super::{WikiCall, addresses};
use crate::access::Flags;
use crate::markdown::names::sanitize;
use crate::web::operation::{Callable, Operation};
use crate::web::schema::{Object as Arguments, Parameters};
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, Result};

/// This is the limit for one copy of a result, which a model is sent twice: as data and as text.
const MAX_JSON_BYTES_FOR_A_MODEL: usize = 45_000;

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

    /// Returns the JSON Schema of the operation's arguments.
    pub fn input(&self) -> Arguments {
        (self.callable.input)()
    }

    /// Returns the JSON Schema of the operation's result, with the `url` and `warnings` that `call`
    /// may add.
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
        let is_for_a_model = call.consumer == Consumer::Model;
        call.permit.require(self.needs())?;
        self.parameters.convert(&mut arguments).map_err(Error::Invalid)?;
        let unknown_arguments = self.parameters.describe_unknown(&arguments);
        // A write must not ignore a model's argument: one that guesses `append` would wipe the
        // page.
        if let Some(unknown) = &unknown_arguments
            && is_for_a_model
            && self.needs() != Flags::READ
        {
            return Err(Error::Invalid(format!("{unknown} Nothing was changed.")));
        }
        let offset = arguments.get("offset").and_then(Value::as_u64).unwrap_or(0);
        addresses::replace_urls_with_paths(call, &mut arguments).await?;
        let asked_path = self.path_argument(&arguments);

        let mut result = (self.callable.call)(call, arguments).await?;

        let site = call.services.config().wiki_url(&call.permit.wiki().slug);
        addresses::add_urls(&site, &mut result);
        // A result that names no page gets the address of the page that was asked about.
        if let Some(path) = asked_path
            && result.get("url").is_none()
        {
            result["url"] = addresses::url_of(&site, &sanitize(&path)).into();
        }
        if is_for_a_model {
            self.shorten_for_a_model(&mut result, offset);
        }
        if let Some(unknown) = unknown_arguments {
            add_warning(&mut result, format!("An argument was ignored. {unknown}"));
        }
        Ok(result)
    }

    /// Returns the `path` among `arguments`, if the operation takes one.
    fn path_argument(&self, arguments: &Arguments) -> Option<String> {
        if !self.takes("path") {
            return None;
        }
        Some(arguments.get("path")?.as_str()?.to_owned())
    }

    fn takes(&self, argument: &str) -> bool {
        self.parameters.type_of(argument).is_some()
    }

    /// Cuts the lists of a result that is too large, and tells the model so. `offset` is where
    /// those lists begin.
    fn shorten_for_a_model(&self, result: &mut Value, offset: u64) {
        let Some(kept) = shorten_lists(result) else { return };
        if self.takes("limit") {
            result["next_offset"] = (offset + kept as u64).into();
        } else {
            add_warning(result, format!("Each list was cut to {kept} items, for its size."));
        }
    }
}

fn add_warning(result: &mut Value, warning: String) {
    match &mut result["warnings"] {
        Value::Array(warnings) => warnings.push(warning.into()),
        absent => *absent = json!([warning]),
    }
}

/// Drops items from the ends of a result's longest lists until it fits, though each list keeps its
/// first. Returns how many items the longest lists keep, or `None` if nothing was dropped.
fn shorten_lists(result: &mut Value) -> Option<usize> {
    let mut size = result.to_string().len();
    let fields = result.as_object_mut()?.iter_mut().filter(|(name, _)| *name != "warnings");
    let mut lists: Vec<&mut Vec<Value>> =
        fields.filter_map(|(_, value)| value.as_array_mut()).collect();
    let longest = lists.iter().map(|list| list.len()).max()?;
    let mut kept = longest;
    while size > MAX_JSON_BYTES_FOR_A_MODEL && kept > 1 {
        kept -= 1;
        for list in &mut lists {
            if list.len() > kept
                && let Some(item) = list.pop()
            {
                size -= item.to_string().len() + ",".len();
            }
        }
    }
    (kept < longest).then_some(kept)
}
