//! The accounts behind a WorkOS user. With them stored, an operator can leave WorkOS for those
//! providers and keep their users.

use http::Method;
use serde::Deserialize;
use url::Url;

use super::{below, oidc};
use crate::base::secret::Secret;
use crate::config::{APPLE, GITHUB, GOOGLE, MICROSOFT};
use crate::outbound::{self, Outbound};
use crate::store::Identity;

#[derive(Deserialize)]
struct Upstream {
    provider: String,
    idp_id: String,
}

/// A failure does not stop the sign-in: the next one asks again.
pub async fn upstream_accounts(
    outbound: &Outbound,
    api: &Url,
    key: &Secret,
    user: &str,
) -> Vec<Identity> {
    let user: String = url::form_urlencoded::byte_serialize(user.as_bytes()).collect();
    let url = below(api, &format!("user_management/users/{user}/identities"));
    let reply =
        outbound::send(outbound.configured(Method::GET, &url).bearer_auth(key.expose())).await;
    match reply.and_then(|reply| reply.json::<Vec<Upstream>>()) {
        Ok(accounts) => {
            accounts.iter().filter(|account| !account.idp_id.is_empty()).map(identity).collect()
        }
        Err(error) => {
            tracing::warn!(error = format!("{error:#}"), "WorkOS did not list a user's identities");
            Vec::new()
        }
    }
}

fn identity(Upstream { provider, idp_id }: &Upstream) -> Identity {
    let authority = match provider.to_ascii_lowercase().as_str() {
        "googleoauth" => GOOGLE.to_owned(),
        "githuboauth" => GITHUB.to_owned(),
        "appleoauth" => APPLE.to_owned(),
        "microsoftoauth" => return oidc::microsoft_account(MICROSOFT, idp_id),
        _ => format!("workos:{provider}"),
    };
    Identity::new(authority, idp_id)
}
