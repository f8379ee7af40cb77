//! The documents by which clients discover us: RFC 9728 for each wiki, and RFC 8414 for the server.

use std::sync::Arc;

use axum::extract::State;
use serde_json::json;

use super::client_metadata::AUTH_METHODS;
use super::{AUTHORIZE, JWKS, OFFLINE_ACCESS, REGISTER, REVOKE, Server, TOKEN_PATH};
use crate::access::Scope;
use crate::guard::own_routes::Visit;
use crate::guard::route::RESOURCE_METADATA;
use crate::web::Refusal;
use crate::web::json::Json;

/// The algorithms with which a client may sign an assertion.
const ALGORITHMS: [&str; 9] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

/// Describes a wiki as an OAuth resource. The document omits the wiki's name, which may be private.
pub async fn of_resource(State(server): State<Arc<Server>>, visit: Visit) -> Result<Json, Refusal> {
    if visit.site().wiki.is_none() {
        return Err(Refusal::NOT_FOUND);
    }
    let oauth = &server.config.oauth;
    let mut issuers: Vec<String> =
        oauth.advertised().map(|outside| outside.issuer.clone()).collect();
    if issuers.is_empty() {
        issuers.push(server.config.public_url.to_string());
    }
    let mut document = json!({
        "resource": resource_url(&visit),
        "authorization_servers": issuers,
        "bearer_methods_supported": ["header"],
    });
    if oauth.advertises_scopes() {
        document["scopes_supported"] = json!(Scope::NAMES);
    }
    Ok(Json(document))
}

/// Describes the MCP endpoint that serves several wikis. Its authorization server is always ours,
/// since an outside one could not ask the person which wikis to connect.
pub async fn of_all_wikis(visit: Visit) -> Json {
    Json(json!({
        "resource": resource_url(&visit),
        "authorization_servers": [visit.site().url.to_string()],
        "bearer_methods_supported": ["header"],
        "scopes_supported": Scope::NAMES,
    }))
}

/// Returns the URL of the resource whose metadata is asked for. Its path follows the well-known
/// one.
fn resource_url(visit: &Visit) -> String {
    let path = &visit.target.path.decoded()[RESOURCE_METADATA.len()..];
    format!("{}{path}", visit.site().url)
}

/// Describes our authorization server. A wiki's host does not, while it advertises an outside one.
pub async fn of_server(State(server): State<Arc<Server>>, visit: Visit) -> Result<Json, Refusal> {
    if !visit.site().is_platform && server.config.oauth.advertised().next().is_some() {
        return Err(Refusal::NOT_FOUND);
    }
    let at = |path| format!("{}{path}", server.config.public_url);
    let mut scopes = Scope::NAMES.to_vec();
    scopes.push(OFFLINE_ACCESS);
    Ok(Json(json!({
        "issuer": at(""),
        "authorization_endpoint": at(AUTHORIZE),
        "token_endpoint": at(TOKEN_PATH),
        "registration_endpoint": at(REGISTER),
        "revocation_endpoint": at(REVOKE),
        "jwks_uri": at(JWKS),
        "scopes_supported": scopes,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": AUTH_METHODS,
        "revocation_endpoint_auth_methods_supported": AUTH_METHODS,
        "token_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "revocation_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": true,
    })))
}

pub async fn jwks(State(server): State<Arc<Server>>) -> Json {
    Json(server.keys.jwks())
}
