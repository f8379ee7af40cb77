//! The attributes of users and groups that are kept.
//!
//! Any others are accepted and dropped, since providers send many more unless told not to.

use serde_json::Value;

use super::{Error, Object, field, items_of};
use crate::store::ResourceKind;

/// The name of each of SCIM's core schemas starts with this.
pub const CORE: &str = "urn:ietf:params:scim:schemas:core:2.0";
const MAX_TEXT_BYTES: usize = 1024;

pub struct Attribute {
    pub name: &'static str,
    pub value_type: ValueType,
}

pub enum ValueType {
    Text,
    Boolean,
    /// An object with these sub-attributes.
    Object(&'static [Attribute]),
    /// A list of objects with these sub-attributes.
    List(&'static [Attribute]),
}

const USER: &[Attribute] = &[
    text("userName"),
    text("externalId"),
    text("displayName"),
    object("name", &[text("formatted"), text("givenName"), text("familyName")]),
    list("emails", &[text("value"), text("type"), boolean("primary")]),
    boolean("active"),
];
const GROUP: &[Attribute] =
    &[text("displayName"), text("externalId"), list("members", &[text("value"), text("$ref")])];

const fn text(name: &'static str) -> Attribute {
    Attribute { name, value_type: ValueType::Text }
}

const fn boolean(name: &'static str) -> Attribute {
    Attribute { name, value_type: ValueType::Boolean }
}

const fn object(name: &'static str, sub_attributes: &'static [Attribute]) -> Attribute {
    Attribute { name, value_type: ValueType::Object(sub_attributes) }
}

const fn list(name: &'static str, sub_attributes: &'static [Attribute]) -> Attribute {
    Attribute { name, value_type: ValueType::List(sub_attributes) }
}

pub fn attributes(kind: ResourceKind) -> &'static [Attribute] {
    match kind {
        ResourceKind::User => USER,
        ResourceKind::Group => GROUP,
    }
}

/// Returns the attribute that holds a resource's name, which is required and unique.
pub fn naming_attribute(kind: ResourceKind) -> &'static str {
    match kind {
        ResourceKind::User => "userName",
        ResourceKind::Group => "displayName",
    }
}

pub fn find<'a>(known: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    known.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
}

/// Returns the `known` attributes of `sent`, each in its proper spelling and type.
pub fn clean(known: &[Attribute], sent: &Object) -> Result<Object, Error> {
    let mut kept = Object::new();
    for attribute in known {
        if let Some(value) = field(sent, attribute.name)
            && let Some(value) = attribute.read(value)?
        {
            kept.insert(attribute.name.to_owned(), value);
        }
    }
    Ok(kept)
}

impl Attribute {
    /// Checks a value that was sent for this attribute, and returns it as it is kept. Returns
    /// `None` for a value that counts as absent: null, a blank text, or an empty object or list.
    pub fn read(&self, value: &Value) -> Result<Option<Value>, Error> {
        if value.is_null() {
            return Ok(None);
        }
        match self.value_type {
            ValueType::Text => self.read_text(value),
            ValueType::Boolean => Ok(Some(self.read_boolean(value)?.into())),
            ValueType::Object(sub_attributes) => self.read_object(sub_attributes, value),
            ValueType::List(sub_attributes) => self.read_list(sub_attributes, value),
        }
    }

    fn read_text(&self, value: &Value) -> Result<Option<Value>, Error> {
        match value.as_str() {
            Some(text) if text.len() <= MAX_TEXT_BYTES => {
                Ok(if text.trim().is_empty() { None } else { Some(value.clone()) })
            }
            _ => Err(self.must_be("a text of up to 1,024 bytes")),
        }
    }

    fn read_boolean(&self, value: &Value) -> Result<bool, Error> {
        let boolean = match value {
            Value::Bool(boolean) => Some(*boolean),
            // Entra sends the text "False".
            Value::String(word) => word.to_ascii_lowercase().parse().ok(),
            _ => None,
        };
        boolean.ok_or_else(|| self.must_be("true or false"))
    }

    fn read_object(&self, known: &[Attribute], value: &Value) -> Result<Option<Value>, Error> {
        let sent = value.as_object().ok_or_else(|| self.must_be("an object"))?;
        let kept = clean(known, sent)?;
        Ok(if kept.is_empty() { None } else { Some(kept.into()) })
    }

    fn read_list(&self, known: &[Attribute], value: &Value) -> Result<Option<Value>, Error> {
        let mut kept = Vec::new();
        for item in items_of(value) {
            if let Some(item) = self.read_object(known, item)? {
                kept.push(item);
            }
        }
        Ok(if kept.is_empty() { None } else { Some(kept.into()) })
    }

    fn must_be(&self, wanted: &str) -> Error {
        Error::invalid_value(format!("{} must be {wanted}.", self.name))
    }
}
