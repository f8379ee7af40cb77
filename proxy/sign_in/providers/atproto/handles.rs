//! Keeps the handles that we have stored true to who holds them.

use anyhow::{Context, Result};

use super::resolver::Resolver;
use crate::access::Subject;
use crate::base::names::Did;
use crate::config::{Config, Protocol};
use crate::outbound::Outbound;
use crate::store::Store;

/// If `subject` is a handle, takes it from any user who no longer holds it. Call this before giving
/// anything to a handle: the user who last signed in with it may have given it up.
pub async fn refresh_handle(
    config: &Config,
    outbound: &Outbound,
    store: &Store,
    subject: &Subject,
) -> Result<()> {
    let Subject::Handle(handle) = subject.clone() else { return Ok(()) };
    let settings = config.auth.providers.iter().find_map(|provider| match &provider.protocol {
        Protocol::Atproto(settings) => Some(settings.clone()),
        _ => None,
    });
    let Some(settings) = settings else { return Ok(()) };
    let subject = subject.clone();
    if store.read(move |db| db.user_named(&subject)).await?.is_none() {
        return Ok(());
    }
    let resolver = Resolver { settings, outbound: outbound.clone() };
    let holder = resolver.did_of(&handle).await.with_context(|| {
        format!("cannot find who holds @{handle} now; try again, or name them by their DID")
    })?;
    Ok(store.write(move |db| db.release_handle(&handle, holder.as_ref().map(Did::as_str))).await?)
}
