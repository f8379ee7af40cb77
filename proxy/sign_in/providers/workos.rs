//! Finds the accounts at other providers that are behind a WorkOS user.
//!
//! With those stored, an operator can leave WorkOS for those providers and keep their users.

use http::Method;
use serde::Deserialize;
use url::{Url, form_urlencoded};

use super::{microsoft, url_below};
use crate::base::secret::Secret;
use crate::config::{APPLE, GITHUB, GOOGLE, MICROSOFT};
use crate::outbound::{self, Outbound};
use crate::store::Identity;

/// An account at another provider, as WorkOS's API lists it.
#[derive(Deserialize)]
struct Upstream {
    provider: String,
    idp_id: String,
}

/// Returns nothing if WorkOS fails to answer. That does not stop the sign-in, and the user's next
/// sign-in asks again.
pub async fn upstream_accounts(
    outbound: &Outbound,
    api: &Url,
    key: &Secret,
    user: &str,
) -> Vec<Identity> {
    let user: String = form_urlencoded::byte_serialize(user.as_bytes()).collect();
    let url = url_below(api, &format!("user_management/users/{user}/identities"));
    let reply =
        outbound::send(outbound.configured(Method::GET, &url).bearer_auth(key.expose())).await;
    match reply.and_then(|reply| reply.json::<Vec<Upstream>>()) {
        Ok(accounts) => {
            accounts.iter().filter(|account| !account.idp_id.is_empty()).map(identity_of).collect()
        }
        Err(error) => {
            tracing::warn!(error = format!("{error:#}"), "WorkOS did not list a user's identities");
            Vec::new()
        }
    }
}

fn identity_of(account: &Upstream) -> Identity {
    let Upstream { provider, idp_id } = account;
    let authority = match provider.to_ascii_lowercase().as_str() {
        "googleoauth" => GOOGLE.to_owned(),
        "githuboauth" => GITHUB.to_owned(),
        "appleoauth" => APPLE.to_owned(),
        "microsoftoauth" => return microsoft::identity_by_object_id(MICROSOFT, idp_id),
        _ => format!("workos:{provider}"),
    };
    Identity::new(authority, idp_id)
}
