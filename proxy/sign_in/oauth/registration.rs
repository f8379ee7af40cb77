//! Dynamic client registration (RFC 7591), which is open to anyone.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::State;
use http::StatusCode;
use serde_json::json;

use super::Server;
use super::client_metadata::{
    AUTH_METHODS, MAX_METADATA_BYTES, Metadata, PRIVATE_KEY_JWT, invalid_metadata,
};
use super::error::Error;
use crate::base::clock::Time;
use crate::base::secret::{Secret, hex, random};
use crate::guard::own_routes::Visit;
use crate::web::json::Json;
use crate::web::{Refusal, client_network, spool};

pub async fn register(
    State(server): State<Arc<Server>>,
    visit: Visit,
    body: Body,
) -> Result<(StatusCode, Json), Error> {
    let sender = client_network(visit.target.client.address);
    let limit = server.config.limits.registrations_per_minute;
    server.registrations.spend(&sender, limit, Instant::now())?;

    let body = spool::collect(body, MAX_METADATA_BYTES).await.map_err(Refusal::from)?;
    let metadata: Metadata = serde_json::from_slice(&body)
        .map_err(|_| invalid_metadata("The body must be a JSON object, as RFC 7591 has it."))?;
    let mut client = metadata.to_client(hex(&random::<16>()), "Unnamed client")?;
    let method = metadata.token_endpoint_auth_method.as_deref().unwrap_or("client_secret_basic");
    let signs_assertions = method == PRIVATE_KEY_JWT;
    if signs_assertions {
        client.keys = metadata.keys(true);
    }
    if !AUTH_METHODS.contains(&method) || (signs_assertions && client.keys.is_none()) {
        let error = invalid_metadata(
            "token_endpoint_auth_method must be none, client_secret_post, client_secret_basic, or \
             private_key_jwt with jwks or jwks_uri.",
        );
        return Err(error.into());
    }

    let now = Time::now();
    let mut answer = json!({
        "client_id": client.id,
        "client_id_issued_at": now.0,
        "client_name": client.name,
        "redirect_uris": client.redirect_uris,
        "token_endpoint_auth_method": method,
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
    });
    if method.starts_with("client_secret") {
        let secret = Secret::generate();
        client.secret = Some(secret.digest());
        answer["client_secret"] = secret.expose().into();
        answer["client_secret_expires_at"] = 0.into();
    }
    server.store.write(move |db| db.insert_client(&client, now)).await?;
    Ok((StatusCode::CREATED, Json(answer)))
}
