//! Ties a sign-in to the browser that began it, by a random cookie whose hash travels with it.
//!
//! A browser reuses the cookie that it has, so any number of tabs share one. Tabs that start in
//! the same instant, before there is one, would overwrite each other's: they are given different
//! names, from a small fixed set.

use std::sync::atomic::{AtomicUsize, Ordering};

use http::{HeaderMap, HeaderValue};

use crate::base::clock::HOUR;
use crate::base::names::PublicUrl;
use crate::base::secret::{Digest, Secret};
use crate::guard::identity::cookies;
use crate::store::Store;
use crate::web::Refusal;

const NAMES: [&str; 4] = ["login_a", "login_b", "login_c", "login_d"];

/// Returns the browser's mark, and the `Set-Cookie` value that keeps it.
pub async fn mark(
    store: &Store,
    headers: &HeaderMap,
    site: &PublicUrl,
) -> Result<(String, HeaderValue), Refusal> {
    let own = held(headers, site).next();
    let (name, secret) = match own {
        Some((name, secret)) => (name, Secret::new(secret)),
        None => (NAMES[next_turn(store).await? % NAMES.len()], Secret::generate()),
    };
    Ok((secret.digest().to_base64(), cookies::set(site, name, secret.expose(), HOUR)?))
}

async fn next_turn(store: &Store) -> anyhow::Result<usize> {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    match store.shared() {
        Some(shared) => shared.ask(|db| db.count_sign_in()).await,
        None => Ok(TURN.fetch_add(1, Ordering::Relaxed)),
    }
}

pub fn bears(mark: &str, headers: &HeaderMap, site: &PublicUrl) -> bool {
    let mark = Digest::from_base64(mark);
    held(headers, site).any(|(_, secret)| Some(Digest::of(secret)) == mark)
}

fn held<'a>(
    headers: &'a HeaderMap,
    site: &'a PublicUrl,
) -> impl Iterator<Item = (&'static str, &'a str)> {
    let named = |name| cookies::values(headers, site, name).map(move |secret| (name, secret));
    NAMES.into_iter().flat_map(named).filter(|(_, secret)| Digest::from_base64(secret).is_some())
}
