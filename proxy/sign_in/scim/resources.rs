//! Reads and changes the resources at `/Users` and `/Groups`.

use std::collections::BTreeSet;
use std::slice;

use http::StatusCode;
use serde_json::{Value, json};

use super::filter::{Filter, Path};
use super::schema::{self, CORE};
use super::{Error, MAX_RESULTS, Object, field, items_of, list_response, patch};
use crate::base::secret::{hex, random};
use crate::outbound::issuer::texts;
use crate::platform::{ActorContext, provisioning};
use crate::store::{Resource, ResourceKind};
use crate::web::Refusal;

/// A resource's attributes are kept small, since every request of a user may read theirs.
const MAX_STORED_BYTES: usize = 16 << 10;

/// The users and groups, as one request sees them.
pub struct Resources<'a> {
    pub act: &'a ActorContext<'a>,
    /// The URL below which the SCIM endpoints are.
    pub base_url: &'a str,
    /// The parameters in the URL's query, or in a search's body.
    pub query: &'a Object,
}

impl Resources<'_> {
    /// Returns one page of the resources that match the query, with one kind after the other.
    pub fn list(&self, kinds: &[ResourceKind]) -> Result<Value, Error> {
        let start_index = self.number("startIndex").unwrap_or(1).clamp(1, u32::MAX.into()) as usize;
        let page_size = match self.number("count") {
            Some(count) => count.clamp(0, MAX_RESULTS as i64) as usize,
            None => MAX_RESULTS,
        };
        let filter = match field(self.query, "filter") {
            Some(Value::String(text)) => Some(Filter::parse(text)?),
            _ => None,
        };
        let db = self.act.db;
        let mut page = Vec::new();
        let mut total = 0;
        for &kind in kinds {
            let offset = (start_index - 1).saturating_sub(total);
            let limit = page_size - page.len();
            if let Some(filter) = &filter {
                let matching = self.matching(kind, filter)?;
                total += matching.len();
                page.extend(matching.into_iter().skip(offset).take(limit));
            } else {
                page.extend(db.scim_resources(kind, offset as u32, limit as u32)?);
                total += db.count_scim_resources(kind)? as usize;
            }
        }
        let documents =
            page.iter().map(|resource| self.show(resource)).collect::<Result<_, _>>()?;
        Ok(list_response(documents, total, start_index))
    }

    pub fn get(&self, kind: ResourceKind, id: &str) -> Result<Value, Error> {
        self.show(&self.find(kind, id)?)
    }

    pub fn create(&self, kind: ResourceKind, sent: &Object) -> Result<Value, Error> {
        self.put(kind, None, sent)
    }

    pub fn replace(&self, kind: ResourceKind, id: &str, sent: &Object) -> Result<Value, Error> {
        self.put(kind, Some(&self.find(kind, id)?), sent)
    }

    pub fn patch(&self, kind: ResourceKind, id: &str, request: &Object) -> Result<Value, Error> {
        let before = self.find(kind, id)?;
        let mut document = self.full_document(&before)?;
        patch::apply(kind, &mut document, request)?;
        self.put(kind, Some(&before), &document)
    }

    pub fn delete(&self, kind: ResourceKind, id: &str) -> Result<(), Error> {
        let resource = self.find(kind, id)?;
        match kind {
            ResourceKind::User => provisioning::delete_user(self.act, &resource)?,
            ResourceKind::Group => provisioning::delete_group(self.act, &resource)?,
        }
        Ok(())
    }

    /// Reads a parameter that is a number in a search's body, and a text in a URL's query.
    fn number(&self, name: &str) -> Option<i64> {
        let value = field(self.query, name)?;
        value.as_i64().or_else(|| value.as_str()?.parse().ok())
    }

    fn matching(&self, kind: ResourceKind, filter: &Filter) -> Result<Vec<Resource>, Error> {
        // The store can look a resource up by these attributes. Any other filter must read them
        // all.
        let indexed = ["id", "externalId", schema::naming_attribute(kind)];
        let candidates = match filter.text_required_of(&indexed) {
            Some(text) => self.act.db.scim_resources_called(kind, text)?,
            None => self.act.db.scim_resources(kind, 0, u32::MAX)?,
        };
        let mut matching = Vec::new();
        for resource in candidates {
            if filter.matches(&self.full_document(&resource)?.into()) {
                matching.push(resource);
            }
        }
        Ok(matching)
    }

    fn find(&self, kind: ResourceKind, id: &str) -> Result<Resource, Error> {
        let Some(resource) = self.act.db.scim_resource(kind, id)? else {
            let hint = format!("There is no {kind} with that id.");
            return Err(Refusal::new(StatusCode::NOT_FOUND, "Not found", hint).into());
        };
        Ok(resource)
    }

    /// Stores `sent` as a new resource, or in place of `before`, and returns what was stored.
    fn put(
        &self,
        kind: ResourceKind,
        before: Option<&Resource>,
        sent: &Object,
    ) -> Result<Value, Error> {
        let mut attributes = schema::clean(schema::attributes(kind), sent)?;
        // A group's members are stored apart from its attributes.
        let members = attributes.remove("members").unwrap_or_default();
        if json!(attributes).to_string().len() > MAX_STORED_BYTES {
            return Err(Error::invalid_value("The attributes may hold 16 KiB."));
        }
        let text_of = |name: &str| Some(attributes.get(name)?.as_str()?.to_owned());
        let naming_attribute = schema::naming_attribute(kind);
        let Some(name) = text_of(naming_attribute) else {
            return Err(Error::invalid_value(format!("{naming_attribute} is required.")));
        };
        let now = self.act.now;
        let resource = Resource {
            id: match before {
                Some(before) => before.id.clone(),
                None => hex(&random::<16>()),
            },
            kind,
            name,
            external_id: text_of("externalId"),
            user: before.and_then(|before| before.user),
            attributes,
            created_at: before.map_or(now, |before| before.created_at),
            changed_at: now,
        };
        match kind {
            ResourceKind::User => provisioning::put_user(self.act, before, resource.clone())?,
            ResourceKind::Group => {
                provisioning::put_group(self.act, before, &resource, &member_ids(&members))?;
            }
        }
        self.show(&resource)
    }

    /// Returns a resource's document with every attribute.
    fn full_document(&self, resource: &Resource) -> Result<Object, Error> {
        let Resource { id, kind, .. } = resource;
        let base_url = self.base_url;
        let mut document = resource.attributes.clone();
        let member_ids = self.act.db.scim_members(id)?;
        if *kind == ResourceKind::Group {
            let member = |id| json!({ "$ref": format!("{base_url}/Users/{id}"), "value": id });
            document.insert("members".into(), member_ids.into_iter().map(member).collect());
        }
        let meta = json!({
            "resourceType": kind,
            "created": resource.created_at,
            "lastModified": resource.changed_at,
            "location": format!("{base_url}/{kind}s/{id}"),
        });
        document.insert("schemas".into(), json!([format!("{CORE}:{kind}")]));
        document.insert("id".into(), json!(id));
        document.insert("meta".into(), meta);
        Ok(document)
    }

    /// Returns a resource's document with only the attributes that the query asks for.
    fn show(&self, resource: &Resource) -> Result<Value, Error> {
        let selection = Selection {
            included: self.paths_in("attributes")?,
            excluded: self.paths_in("excludedAttributes")?,
        };
        let mut shown = Object::new();
        for (name, mut value) in self.full_document(resource)? {
            selection.drop_hidden_sub_attributes(&name, &mut value);
            let is_always_shown = name == "id" || name == "schemas";
            if is_always_shown || has_sub_attributes(&value) || selection.shows(&name, None) {
                shown.insert(name, value);
            }
        }
        Ok(shown.into())
    }

    /// Reads a parameter that lists paths, with commas between them or as a JSON list.
    fn paths_in(&self, parameter: &str) -> Result<Vec<Path>, Error> {
        let lists = field(self.query, parameter).map(texts).unwrap_or_default();
        let paths = lists.into_iter().flat_map(|list| list.split(','));
        paths.filter(|path| !path.trim().is_empty()).map(Path::parse).collect()
    }
}

/// The attributes that a request asks to see.
struct Selection {
    /// If this is empty, every attribute is included.
    included: Vec<Path>,
    excluded: Vec<Path>,
}

impl Selection {
    /// Whether to show a whole attribute, or one `sub_attribute` of it.
    fn shows(&self, attribute: &str, sub_attribute: Option<&str>) -> bool {
        let covers = |path: &Path| path.covers(attribute, sub_attribute);
        let is_included = self.included.is_empty() || self.included.iter().any(covers);
        is_included && !self.excluded.iter().any(covers)
    }

    fn drop_hidden_sub_attributes(&self, attribute: &str, value: &mut Value) {
        let items = match value {
            Value::Array(items) => items.as_mut_slice(),
            other => slice::from_mut(other),
        };
        for object in items.iter_mut().filter_map(Value::as_object_mut) {
            object.retain(|sub_attribute, _| self.shows(attribute, Some(sub_attribute)));
        }
    }
}

fn has_sub_attributes(value: &Value) -> bool {
    items_of(value).iter().filter_map(Value::as_object).any(|object| !object.is_empty())
}

fn member_ids(members: &Value) -> BTreeSet<String> {
    let ids = items_of(members).iter().filter_map(|member| member["value"].as_str());
    ids.map(str::to_owned).collect()
}
