//! The OAuth 2.1 authorization server that MCP clients sign in through.
//!
//! A client finds the server by its `metadata`, and becomes known by `registration` or by one of
//! the `client_documents`. A person consents in `authorize`, which gives the client a `code`, and
//! the client swaps that for tokens in `token`.

mod authentication;
mod authorization_request;
mod authorize;
mod client_documents;
mod client_metadata;
mod code;
mod error;
mod metadata;
mod redirect_uri;
mod registration;
mod token;

use std::net::IpAddr;
use std::sync::Arc;

use axum::routing::{MethodRouter, get, post};
use client_documents::ClientDocuments;
use quick_cache::sync::Cache;
use url::Url;

use crate::config::Config;
use crate::guard::identity::{AccessTokens, Keys};
use crate::guard::own_routes::{Fields, Hosts, OwnRoutes};
use crate::guard::route::{ALL_WIKIS, CredentialUse, RESOURCE_METADATA, SERVER_METADATA};
use crate::outbound::Outbound;
use crate::outbound::issuer::KeySet;
use crate::store::{Directory, Store};
use crate::web::rate_limit::RateLimiter;

const AUTHORIZE: &str = "/oauth/authorize";
pub const TOKEN_PATH: &str = "/oauth/token";
const REGISTER: &str = "/oauth/register";
const REVOKE: &str = "/oauth/revoke";
const JWKS: &str = "/.well-known/jwks.json";

/// Every client gets a refresh token, but some look for this scope before they will use one.
const OFFLINE_ACCESS: &str = "offline_access";

/// What the authorization server needs from the rest of the gateway.
pub struct OAuthDependencies {
    pub config: Arc<Config>,
    pub store: Store,
    pub directory: Arc<Directory>,
    pub keys: Arc<Keys>,
    pub access_tokens: Arc<AccessTokens>,
    pub outbound: Outbound,
}

struct Server {
    config: Arc<Config>,
    store: Store,
    directory: Arc<Directory>,
    keys: Arc<Keys>,
    access_tokens: Arc<AccessTokens>,
    client_documents: ClientDocuments,
    outbound: Outbound,
    /// The keys that clients sign their assertions with, by their `jwks_uri`.
    client_keys: Cache<Url, Arc<KeySet>>,
    registrations: RateLimiter<IpAddr>,
}

pub fn add_routes(routes: &mut OwnRoutes, parts: OAuthDependencies) -> anyhow::Result<()> {
    let OAuthDependencies { config, store, directory, keys, access_tokens, outbound } = parts;
    let server = Arc::new(Server {
        config,
        store,
        directory,
        keys,
        access_tokens,
        client_documents: ClientDocuments::new(outbound.clone()),
        outbound,
        client_keys: Cache::new(256),
        registrations: RateLimiter::default(),
    });
    let consent = get(authorize::consent_page).post(authorize::decide).with_state(server.clone());
    routes.add(Hosts::PlatformOnly, AUTHORIZE, consent)?;

    let mut add_for_any_origin = |on, path: &str, handler: MethodRouter<Arc<Server>>| {
        routes.add_with(CredentialUse::AnyOrigin, on, path, handler.with_state(server.clone()))
    };
    for suffix in ["", "/mcp", "/mcp/"] {
        let path = format!("{RESOURCE_METADATA}{suffix}");
        add_for_any_origin(Hosts::All, &path, get(metadata::of_resource))?;
        // Clients of MCP's revision 2025-03-26 look for the server's metadata on the wiki's host.
        let path = format!("{SERVER_METADATA}{suffix}");
        add_for_any_origin(Hosts::All, &path, get(metadata::of_server))?;
    }
    for suffix in ["", "/"] {
        let path = format!("{RESOURCE_METADATA}{ALL_WIKIS}{suffix}");
        add_for_any_origin(Hosts::PlatformOnly, &path, get(metadata::of_all_wikis))?;
    }
    add_for_any_origin(Hosts::PlatformOnly, JWKS, get(metadata::jwks))?;
    add_for_any_origin(Hosts::PlatformOnly, REGISTER, post(registration::register))?;
    add_for_any_origin(Hosts::PlatformOnly, TOKEN_PATH, post(token::issue))?;
    add_for_any_origin(Hosts::PlatformOnly, REVOKE, post(token::revoke))
}

fn asks_for_offline_access(fields: &Fields) -> bool {
    fields.get("scope").is_some_and(|names| names.split(' ').any(|name| name == OFFLINE_ACCESS))
}
