//! Locks by which a gateway waits for the others. Its own tasks need a lock of their own.

use std::sync::Arc;

use super::shared::{Shared, Turn};

pub enum GatewayLocks {
    /// There is no other gateway to wait for.
    OneMachine,
    /// The locks are PostgreSQL's advisory ones.
    Shared(Arc<Shared>),
}

impl GatewayLocks {
    /// Waits for the gateways that are ahead for `key`, and keeps later ones waiting until the
    /// result is dropped. This only spares work, so the caller goes on even if it got no lock.
    pub async fn wait_for(&self, key: i64) -> Option<Turn> {
        match self {
            Self::OneMachine => None,
            Self::Shared(shared) => shared.turn(key).await.ok(),
        }
    }
}
