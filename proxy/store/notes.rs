//! Short-lived notes, which a gateway leaves for whichever other gets the next request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::shared::Shared;
use crate::base::clock::Time;
use crate::base::secret::Digest;

#[derive(Clone)]
pub enum Notes {
    /// There is no other gateway, so no note is kept. Each caller remembers what it needs itself.
    OneMachine { sign_ins: Arc<AtomicUsize> },
    /// The notes are rows in the shared database.
    Shared(Arc<Shared>),
}

impl Notes {
    /// Leaves `value` under `key`. Each `holder` has only a limited number of notes at a time.
    pub async fn leave(
        &self,
        holder: Digest,
        key: Digest,
        value: impl Serialize + Send + 'static,
        lifetime: Duration,
    ) -> Result<()> {
        match self {
            Self::OneMachine { .. } => Ok(()),
            Self::Shared(shared) => {
                shared.ask(move |db| db.put_note(holder, key, &value, lifetime)).await
            }
        }
    }

    /// Returns `None` if no note was left under `key`, or if it has expired.
    pub async fn read<T: DeserializeOwned + Send + 'static>(
        &self,
        key: Digest,
    ) -> Result<Option<T>> {
        match self {
            Self::OneMachine { .. } => Ok(None),
            Self::Shared(shared) => shared.ask(move |db| db.note(key)).await,
        }
    }

    /// Returns the next number of one count of sign-ins for the whole platform.
    pub async fn count_sign_in(&self) -> Result<usize> {
        match self {
            Self::OneMachine { sign_ins } => Ok(sign_ins.fetch_add(1, Ordering::Relaxed)),
            Self::Shared(shared) => shared.ask(|db| db.count_sign_in()).await,
        }
    }

    /// Removes the notes that have expired. It blocks.
    pub fn sweep(&self, now: Time) -> Result<()> {
        match self {
            Self::OneMachine { .. } => Ok(()),
            Self::Shared(shared) => shared.ask_blocking(|db| db.sweep_notes(now)),
        }
    }
}
