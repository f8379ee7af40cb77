//! Parses and evaluates attribute paths, and the filters that providers send: `eq`, joined by
//! `and`.
//!
//! Each `parse_prefix` reads as much as it can from the start of a text, and also returns the rest.

use serde_json::{Deserializer, Value};

use super::schema::CORE;
use super::{Error, ErrorKind, Object, field, items_of};

const MAX_BYTES: usize = 4096;

/// A path to an attribute or a part of one, such as `emails[type eq "work"].value`.
pub struct Path {
    /// The name of an extension's attribute keeps its URN, and so matches none of ours.
    pub attribute: String,
    pub filter: Option<Filter>,
    pub sub_attribute: Option<String>,
}

/// A filter matches if all of its terms do.
pub struct Filter {
    terms: Vec<Term>,
}

struct Term {
    path: Path,
    /// The value that the path must lead to. If this is `None`, any value will do.
    equals: Option<Value>,
}

/// Whether the text being parsed is inside a path's brackets, where no further ones may open.
#[derive(Clone, Copy, PartialEq)]
enum Nesting {
    TopLevel,
    InBrackets,
}

impl Path {
    pub fn parse(text: &str) -> Result<Self, Error> {
        match Self::parse_prefix(text.trim(), Nesting::TopLevel) {
            Some((path, "")) if text.len() <= MAX_BYTES => Ok(path),
            _ => {
                Err(Error::bad_request(ErrorKind::InvalidPath, "That is not an attribute's path."))
            }
        }
    }

    fn parse_prefix(text: &str, nesting: Nesting) -> Option<(Self, &str)> {
        let (name, mut rest) = split_off_word(text);
        let mut path = Self::of_name(name)?;
        let may_have_filter = nesting == Nesting::TopLevel && path.sub_attribute.is_none();
        if may_have_filter && let Some(in_brackets) = rest.strip_prefix('[') {
            let (filter, after_filter) = Filter::parse_prefix(in_brackets, Nesting::InBrackets)?;
            path.filter = Some(filter);
            rest = after_filter.strip_prefix(']')?;
            if let Some(after_dot) = rest.strip_prefix('.') {
                let (sub_attribute, after_sub_attribute) = split_off_word(after_dot);
                path.sub_attribute = Some(sub_attribute.into());
                rest = after_sub_attribute;
            }
        }
        Some((path, rest))
    }

    /// Reads `attribute` or `attribute.sub_attribute`, which may follow the URN of a core schema.
    fn of_name(name: &str) -> Option<Self> {
        let is_core = name.get(..CORE.len()).is_some_and(|start| start.eq_ignore_ascii_case(CORE));
        let name = if is_core { name.rsplit(':').next()? } else { name };
        // The dot in an extension's URN is part of its version.
        let has_urn = name.contains(':');
        let (attribute, sub_attribute) = match name.split_once('.') {
            Some((attribute, sub_attribute)) if !has_urn => (attribute, Some(sub_attribute.into())),
            _ => (name, None),
        };
        if attribute.is_empty() {
            return None;
        }
        Some(Self { attribute: attribute.into(), filter: None, sub_attribute })
    }

    /// Whether an item of the attribute's list passes the path's filter, if it has one.
    pub fn selects(&self, item: &Value) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.matches(item))
    }

    /// Whether this path names the whole of `attribute`, or exactly that `sub_attribute` of it.
    pub fn covers(&self, attribute: &str, sub_attribute: Option<&str>) -> bool {
        if !self.attribute.eq_ignore_ascii_case(attribute) {
            return false;
        }
        let Some(named) = &self.sub_attribute else { return true };
        sub_attribute.is_some_and(|sub_attribute| named.eq_ignore_ascii_case(sub_attribute))
    }

    fn has_attribute_among(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.attribute.eq_ignore_ascii_case(name))
    }

    /// Returns the values that the path leads to. An item that has a `value` stands for that value,
    /// unless the path names another sub-attribute.
    fn values_in<'a>(&self, document: &'a Value) -> Vec<&'a Value> {
        let get = |value: &'a Value, name: &str| field(value.as_object()?, name);
        let Some(attribute) = get(document, &self.attribute) else { return Vec::new() };
        let value_of = |item: &'a Value| match &self.sub_attribute {
            Some(sub_attribute) => get(item, sub_attribute),
            None => get(item, "value").or(Some(item)),
        };
        items_of(attribute).iter().filter(|item| self.selects(item)).filter_map(value_of).collect()
    }
}

impl Filter {
    pub fn parse(text: &str) -> Result<Self, Error> {
        match Self::parse_prefix(text, Nesting::TopLevel) {
            Some((filter, "")) if text.len() <= MAX_BYTES => Ok(filter),
            _ => Err(Error::bad_request(
                ErrorKind::InvalidFilter,
                "A filter may have eq and and, like userName eq \"ann@example.com\".",
            )),
        }
    }

    fn parse_prefix(mut text: &str, nesting: Nesting) -> Option<(Self, &str)> {
        let mut terms = Vec::new();
        loop {
            let (term, rest) = Term::parse_prefix(text.trim_start(), nesting)?;
            terms.push(term);
            match after_keyword(rest, "and") {
                Some(next_terms) => text = next_terms,
                None => return Some((Self { terms }, rest.trim_start())),
            }
        }
    }

    pub fn matches(&self, document: &Value) -> bool {
        self.terms.iter().all(|term| term.matches(document))
    }

    /// Returns the text that the filter's first term about any of these `attributes` requires.
    pub fn text_required_of(&self, attributes: &[&str]) -> Option<&str> {
        let term = self.terms.iter().find(|term| {
            term.path.sub_attribute.is_none() && term.path.has_attribute_among(attributes)
        })?;
        term.equals.as_ref()?.as_str()
    }

    /// Returns an object with the value that the filter requires of each attribute.
    pub fn required_values(&self) -> Object {
        let mut values = Object::new();
        for term in &self.terms {
            if let Some(value) = &term.equals {
                values.insert(term.path.attribute.clone(), value.clone());
            }
        }
        values
    }
}

impl Term {
    fn parse_prefix(text: &str, nesting: Nesting) -> Option<(Self, &str)> {
        let (path, rest) = Path::parse_prefix(text, nesting)?;
        match after_keyword(rest, "eq") {
            Some(literal) => {
                let mut json = Deserializer::from_str(literal).into_iter::<Value>();
                let value = json.next()?.ok()?;
                Some((Self { path, equals: Some(value) }, &literal[json.byte_offset()..]))
            }
            // A path may stand alone only if it has a filter, as in `emails[type eq "work"]`.
            None if path.filter.is_some() => Some((Self { path, equals: None }, rest)),
            None => None,
        }
    }

    fn matches(&self, document: &Value) -> bool {
        self.path.values_in(document).into_iter().any(|found| self.accepts(found))
    }

    /// Texts are compared in any letter case, except for ids.
    fn accepts(&self, found: &Value) -> bool {
        let Some(wanted) = &self.equals else { return true };
        let is_id = self.path.has_attribute_among(&["id", "externalId"]);
        match (found, wanted) {
            (Value::String(found), Value::String(wanted)) if !is_id => {
                found.to_lowercase() == wanted.to_lowercase()
            }
            _ => found == wanted,
        }
    }
}

/// Splits `text` before its first space or bracket.
fn split_off_word(text: &str) -> (&str, &str) {
    text.split_at(text.find([' ', '[', ']']).unwrap_or(text.len()))
}

/// Returns what follows `keyword`, if that is the first word of `text`.
fn after_keyword<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (first_word, rest) = text.trim_start().split_once(' ')?;
    first_word.eq_ignore_ascii_case(keyword).then(|| rest.trim_start())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_filter_picks_as_providers_expect() {
        let ann = json!({
            "id": "a1",
            "userName": "Ann",
            "active": true,
            "emails": [{ "type": "work", "value": "a@x.org" }],
        });
        for (text, expected) in [
            (r#"username EQ "ann""#, Some(true)),
            (
                "urn:ietf:params:scim:schemas:core:2.0:User:userName eq \"ann\" \
                 and active eq true",
                Some(true),
            ),
            (r#"emails[type eq "work"].value eq "A@x.org""#, Some(true)),
            (r#"id eq "a1" and emails[value eq "a@x.org"]"#, Some(true)),
            (r#"emails eq "a@x.org""#, Some(true)),
            (r#"id eq "A1""#, Some(false)),
            (r#"emails[type eq "home"].value eq "a@x.org""#, Some(false)),
            (r#"userName eq "x" or userName eq "ann""#, None),
            (r#"userName co "a""#, None),
            ("userName", None),
        ] {
            assert_eq!(
                Filter::parse(text).ok().map(|filter| filter.matches(&ann)),
                expected,
                "{text}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_can_be_asked_for(text in ".{0,40}") {
            let filter = Filter::parse(&format!("userName eq {}", json!(text))).ok().unwrap();
            prop_assert_eq!(filter.text_required_of(&["userName"]), Some(text.as_str()));
        }
    }
}
