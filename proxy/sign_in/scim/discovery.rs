//! The three endpoints at which the server describes itself and its schemas.

use serde_json::{Value, json};

use super::schema::{self, Attribute, CORE, ValueType};
use super::{MAX_RESULTS, list_response};
use crate::store::ResourceKind;

#[derive(Clone, Copy)]
pub enum Endpoint {
    ServiceProviderConfig,
    ResourceTypes,
    Schemas,
}

impl Endpoint {
    pub fn named(collection: &str) -> Option<Self> {
        match collection {
            "ServiceProviderConfig" => Some(Self::ServiceProviderConfig),
            "ResourceTypes" => Some(Self::ResourceTypes),
            "Schemas" => Some(Self::Schemas),
            _ => None,
        }
    }

    /// Returns all that the endpoint has, or its document with this `id` if there is one.
    pub fn document(self, base_url: &str, id: Option<&str>) -> Option<Value> {
        let describe = match self {
            Self::ServiceProviderConfig if id.is_some() => return None,
            Self::ServiceProviderConfig => return Some(service_provider_config(base_url)),
            Self::ResourceTypes => describe_resource_type,
            Self::Schemas => describe_schema,
        };
        let mut documents = ResourceKind::ALL.iter().map(|kind| describe(base_url, *kind));
        match id {
            Some(id) => documents.find(|document| document["id"] == id),
            None => Some(list_response(documents.collect(), ResourceKind::ALL.len(), 1)),
        }
    }
}

fn service_provider_config(base_url: &str) -> Value {
    let fields = json!({
        "patch": { "supported": true },
        "filter": { "supported": true, "maxResults": MAX_RESULTS },
        "bulk": { "supported": false, "maxOperations": 0, "maxPayloadSize": 0 },
        "changePassword": { "supported": false },
        "sort": { "supported": false },
        "etag": { "supported": false },
        "authenticationSchemes": [{
            "type": "oauthbearertoken",
            "name": "Bearer",
            "description": "The key in scim.key_file.",
        }],
    });
    with_meta(fields, "ServiceProviderConfig", &format!("{base_url}/ServiceProviderConfig"))
}

fn describe_resource_type(base_url: &str, kind: ResourceKind) -> Value {
    let fields = json!({
        "id": kind,
        "name": kind,
        "endpoint": format!("/{kind}s"),
        "schema": format!("{CORE}:{kind}"),
    });
    with_meta(fields, "ResourceType", &format!("{base_url}/ResourceTypes/{kind}"))
}

fn describe_schema(base_url: &str, kind: ResourceKind) -> Value {
    let mut attributes = Vec::new();
    for attribute in schema::attributes(kind) {
        // Every resource has an externalId, so no schema lists it.
        if attribute.name != "externalId" {
            let is_the_name = attribute.name == schema::naming_attribute(kind);
            attributes.push(describe_attribute(attribute, is_the_name));
        }
    }
    let id = format!("{CORE}:{kind}");
    let fields = json!({ "id": id, "name": kind, "attributes": attributes });
    with_meta(fields, "Schema", &format!("{base_url}/Schemas/{id}"))
}

fn describe_attribute(attribute: &Attribute, is_the_name: bool) -> Value {
    let mut description = json!({
        "name": attribute.name,
        "multiValued": matches!(attribute.value_type, ValueType::List(_)),
        "required": is_the_name,
        "caseExact": false,
        "mutability": "readWrite",
        "returned": "default",
        "uniqueness": if is_the_name { "server" } else { "none" },
    });
    match attribute.value_type {
        ValueType::Text if attribute.name == "$ref" => {
            description["type"] = "reference".into();
            description["referenceTypes"] = json!(["User"]);
        }
        ValueType::Text => description["type"] = "string".into(),
        ValueType::Boolean => description["type"] = "boolean".into(),
        ValueType::Object(sub_attributes) | ValueType::List(sub_attributes) => {
            description["type"] = "complex".into();
            description["subAttributes"] =
                sub_attributes.iter().map(|sub| describe_attribute(sub, false)).collect();
        }
    }
    description
}

/// Adds the `schemas` and `meta` that every document has.
fn with_meta(mut fields: Value, resource_type: &str, location: &str) -> Value {
    fields["schemas"] = json!([format!("{CORE}:{resource_type}")]);
    fields["meta"] = json!({ "resourceType": resource_type, "location": location });
    fields
}
