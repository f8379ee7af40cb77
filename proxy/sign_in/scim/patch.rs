//! Applies a PATCH, as RFC 7644 has it and as Entra and Okta send it.
//!
//! Whatever a PATCH removes is left as null, which `schema::clean` drops afterwards.

use std::collections::HashSet;
use std::mem;

use serde_json::Value;

use super::filter::{Filter, Path};
use super::schema::{self, Attribute, ValueType};
use super::{Error, ErrorKind, Object, field};
use crate::store::ResourceKind;

/// A request may have this many operations, and change this many paths in all.
const MAX_OPERATIONS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Add,
    Replace,
    Remove,
}

/// What an operation does at one path. An operation with no `path` has a change for each field of
/// its value.
struct Change<'a> {
    verb: Verb,
    path: &'a str,
    /// The value is null for a remove that names none.
    value: &'a Value,
}

pub fn apply(kind: ResourceKind, document: &mut Object, request: &Object) -> Result<(), Error> {
    let operations = match field(request, "Operations") {
        Some(Value::Array(list)) if (1..=MAX_OPERATIONS).contains(&list.len()) => list,
        _ => return Err(Error::invalid_syntax("Operations must be a list of 1 to 1,000.")),
    };
    let mut change_count = 0;
    for operation in operations {
        let changes = changes_in(operation)?;
        change_count += changes.len();
        if change_count > MAX_OPERATIONS {
            return Err(Error::invalid_syntax("A request may change 1,000 paths at most."));
        }
        for change in changes {
            change.apply(kind, document)?;
        }
    }
    Ok(())
}

fn changes_in(operation: &Value) -> Result<Vec<Change<'_>>, Error> {
    let get = |name| field(operation.as_object()?, name);
    let op = get("op").and_then(Value::as_str).unwrap_or_default();
    let verb = match op.to_ascii_lowercase().as_str() {
        "add" => Verb::Add,
        "replace" => Verb::Replace,
        "remove" => Verb::Remove,
        _ => return Err(Error::invalid_syntax("op must be add, replace or remove.")),
    };
    let path = get("path").and_then(Value::as_str);
    let value = get("value");
    if verb == Verb::Remove {
        let Some(path) = path else {
            return Err(Error::bad_request(ErrorKind::NoTarget, "A remove needs a path."));
        };
        return Ok(vec![Change { verb, path, value: value.unwrap_or(&Value::Null) }]);
    }
    match (path, value) {
        (Some(path), Some(value)) => Ok(vec![Change { verb, path, value }]),
        (None, Some(Value::Object(values))) => {
            Ok(values.iter().map(|(path, value)| Change { verb, path, value }).collect())
        }
        _ => Err(Error::invalid_value("An add or a replace needs a value.")),
    }
}

impl Change<'_> {
    /// A change to an attribute that we do not keep is ignored.
    fn apply(&self, kind: ResourceKind, document: &mut Object) -> Result<(), Error> {
        let path = Path::parse(self.path)?;
        let Some(attribute) = schema::find(schema::attributes(kind), &path.attribute) else {
            return Ok(());
        };
        if self.is_removal() && attribute.name == schema::naming_attribute(kind) {
            let detail = format!("{} is required.", attribute.name);
            return Err(Error::bad_request(ErrorKind::Mutability, detail));
        }
        let current = document.entry(attribute.name).or_insert(Value::Null);
        let is_whole_attribute = path.filter.is_none() && path.sub_attribute.is_none();
        match attribute.value_type {
            ValueType::List(_) if is_whole_attribute => self.change_list(attribute, current)?,
            ValueType::List(known) => self.change_matching_items(known, &path, current)?,
            _ if is_whole_attribute && self.is_removal() => *current = Value::Null,
            ValueType::Object(known) if path.filter.is_none() => {
                self.change_object(known, path.sub_attribute.as_deref(), current)?;
            }
            _ if is_whole_attribute => *current = attribute.read(self.value)?.unwrap_or_default(),
            _ => {
                let detail = format!("{} has no such parts.", attribute.name);
                return Err(Error::bad_request(ErrorKind::InvalidPath, detail));
            }
        }
        Ok(())
    }

    fn is_removal(&self) -> bool {
        self.verb == Verb::Remove
    }

    /// Adds, replaces or removes whole items of a list.
    fn change_list(&self, attribute: &Attribute, list: &mut Value) -> Result<(), Error> {
        let mut items = take_items(list);
        let given = take_items(&mut attribute.read(self.value)?.unwrap_or_default());
        let keeps_other_items = match self.verb {
            Verb::Add => true,
            Verb::Replace => false,
            // Entra names the members to remove in `value`. With no value, all of them go.
            Verb::Remove => !self.value.is_null(),
        };
        if keeps_other_items {
            let given_keys: HashSet<ItemKey> = given.iter().map(ItemKey::of).collect();
            items.retain(|item| !given_keys.contains(&ItemKey::of(item)));
        } else {
            items.clear();
        }
        if !self.is_removal() {
            // A new primary item takes that place from any earlier one.
            if given.iter().any(is_primary) {
                for item in items.iter_mut().filter(|item| is_primary(item)) {
                    item["primary"] = false.into();
                }
            }
            items.extend(given);
        }
        *list = items.into();
        Ok(())
    }

    /// Changes the items of a list that match the path's filter, or all of them if it has none.
    fn change_matching_items(
        &self,
        known: &[Attribute],
        path: &Path,
        list: &mut Value,
    ) -> Result<(), Error> {
        let mut items = take_items(list);
        if self.is_removal() && path.sub_attribute.is_none() {
            items.retain(|item| !path.selects(item));
        } else {
            // Entra replaces `emails[type eq "work"].value` to give someone their first address.
            if !self.is_removal() && !items.iter().any(|item| path.selects(item)) {
                let new_item = path.filter.as_ref().map(Filter::required_values);
                items.push(schema::clean(known, &new_item.unwrap_or_default())?.into());
            }
            for item in items.iter_mut().filter(|item| path.selects(item)) {
                self.change_object(known, path.sub_attribute.as_deref(), item)?;
            }
        }
        *list = items.into();
        Ok(())
    }

    /// Changes one `sub_attribute` of an object, or else each one that the change's value has.
    fn change_object(
        &self,
        known: &[Attribute],
        sub_attribute: Option<&str>,
        object: &mut Value,
    ) -> Result<(), Error> {
        if let Some(name) = sub_attribute {
            let value = if self.is_removal() { &Value::Null } else { self.value };
            return set_sub_attribute(known, object, name, value);
        }
        let Value::Object(values) = self.value else {
            return Err(Error::invalid_value("The value must be an object."));
        };
        for (name, value) in values {
            set_sub_attribute(known, object, name, value)?;
        }
        Ok(())
    }
}

/// A sub-attribute that is not `known` is ignored.
fn set_sub_attribute(
    known: &[Attribute],
    object: &mut Value,
    name: &str,
    value: &Value,
) -> Result<(), Error> {
    if let Some(attribute) = schema::find(known, name) {
        object[attribute.name] = attribute.read(value)?.unwrap_or_default();
    }
    Ok(())
}

/// Two items of a list are the same item if they have the same `value` and `type`.
#[derive(PartialEq, Eq, Hash)]
struct ItemKey {
    value: String,
    item_type: String,
}

impl ItemKey {
    fn of(item: &Value) -> Self {
        Self { value: item["value"].to_string(), item_type: item["type"].to_string() }
    }
}

fn is_primary(item: &Value) -> bool {
    item["primary"] == true
}

/// Takes the items out of `list`. A value that is not a list has none.
fn take_items(list: &mut Value) -> Vec<Value> {
    list.as_array_mut().map(mem::take).unwrap_or_default()
}
