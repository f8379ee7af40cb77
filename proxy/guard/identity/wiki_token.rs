//! Verifies wiki tokens.
//!
//! bcrypt runs once for each right token and never for a wrong one: a token's row also keeps 32
//! bits of the secret's SHA-256 (its `hash_prefix`), and a guess that misses them is turned away.
//! So a flood of guesses, even at a known id, takes no time from anyone. The secret has 160 random
//! bits, so the 32 give away nothing of use.

use std::sync::Arc;

use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::base::secret::Digest;
use crate::base::wiki_token::{TokenParts, hash_prefix, split};
use crate::store::{LiveToken, View};
use crate::web::Refusal;

pub(super) struct WikiTokens {
    /// The results of bcrypt. The key covers both the stored hash and the secret, so a result
    /// cannot outlive either.
    verdicts: Cache<Digest, bool>,
    /// These permits keep bcrypt to half of the cores.
    bcrypt_permits: Arc<Semaphore>,
}

impl WikiTokens {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            verdicts: Cache::new(20_000),
            bcrypt_permits: Arc::new(Semaphore::new(cores.div_ceil(2))),
        }
    }

    pub async fn verify(
        &self,
        view: View<'_>,
        wiki: WikiId,
        token: &str,
    ) -> Result<Arc<LiveToken>, Refusal> {
        let TokenParts { id, secret } = split(token).ok_or(Refusal::INVALID_TOKEN)?;
        let live = view.token(id).await?.ok_or(Refusal::INVALID_TOKEN)?;
        if live.token.wiki != wiki
            || live.token.hash_prefix != hash_prefix(secret)
            || !self.matches_hash(secret, &live.token.bcrypt_hash).await?
        {
            return Err(Refusal::INVALID_TOKEN);
        }
        Ok(live)
    }

    /// Requests that arrive together with the same token share one run of bcrypt.
    async fn matches_hash(&self, secret: &str, hash: &str) -> anyhow::Result<bool> {
        let key = Digest::of([hash, secret].concat());
        if let Some(verdict) = self.verdicts.get(&key) {
            return Ok(verdict);
        }
        let run_bcrypt = async {
            let permit = self.bcrypt_permits.clone().acquire_owned().await?;
            tracing::debug!("running bcrypt");
            let secret = secret.to_owned();
            let hash = hash.to_owned();
            let verify = move || {
                // The permit is held until bcrypt ends, even if the request is dropped first.
                let _permit = permit;
                bcrypt::verify(secret, &hash).unwrap_or(false)
            };
            Ok(spawn_blocking(verify).await?)
        };
        Box::pin(self.verdicts.get_or_insert_async(&key, run_bcrypt)).await
    }
}
