//! The embeddings of each wiki's passages, so that none is paid for twice.

use crate::base::names::WikiId;
use crate::base::secret::Digest;
use crate::store::sql::params;
use crate::store::{Db, Result, Wiki};

/// A subquery that lists the digests in parameter 3, which `concatenate` makes.
const LISTED_DIGESTS: &str =
    "(SELECT substr(?3::bytea, at, 32) FROM generate_series(1, length(?3::bytea), 32) AS at)";

fn concatenate(digests: &[Digest]) -> Vec<u8> {
    digests.iter().flat_map(|digest| digest.0).collect()
}

impl Db<'_> {
    /// Returns the stored vector of each of the passages with these digests that has one.
    pub fn vectors(
        &self,
        wiki: WikiId,
        model: &str,
        passages: &[Digest],
    ) -> Result<Vec<(Digest, Vec<u8>)>> {
        let sql = format!(
            "SELECT digest, vector FROM vectors
             WHERE wiki_id = ?1 AND model = ?2 AND digest IN {LISTED_DIGESTS}"
        );
        self.sql
            .all(&sql, params![wiki, Digest::of(model), concatenate(passages)], |row| row.pair())
    }

    pub fn put_vectors(
        &self,
        wiki: WikiId,
        model: &str,
        vectors: &[(Digest, Vec<u8>)],
    ) -> Result<()> {
        let sql = "INSERT INTO vectors VALUES (?1, ?3, ?2, ?4)
                   ON CONFLICT (wiki_id, digest) DO UPDATE SET model = ?2, vector = ?4";
        for (passage, vector) in vectors {
            self.sql.run(sql, params![wiki, Digest::of(model), passage, vector])?;
        }
        Ok(())
    }

    /// Returns whether the stored vectors, if there are any, have `bytes` bytes each.
    ///
    /// Vectors of another size are another model's, whatever it is called. Each gateway has copies
    /// of them, so a new embedding round is then begun, as by `wiki embed`.
    pub fn expect_vector_size(&self, wiki: &Wiki, model: &str, bytes: usize) -> Result<bool> {
        let sql = "SELECT length(vector)::bigint FROM vectors
                   WHERE wiki_id = ? AND model = ? AND length(vector) > 0 LIMIT 1";
        let stored: Option<u32> =
            self.sql.one(sql, params![wiki.id, Digest::of(model)], |row| row.get(0))?;
        let fits = stored.is_none_or(|stored| stored as usize == bytes);
        if !fits {
            let sql = "UPDATE wikis SET embedding_round = embedding_round + 1
                       WHERE id = ? AND embedding_round = ?";
            self.sql.run(sql, params![wiki.id, wiki.embedding_round])?;
        }
        Ok(fits)
    }

    /// Removes the vectors of other passages and other models, once they are a fifth of all.
    pub fn keep_vectors(&self, wiki: WikiId, model: &str, passages: &[Digest]) -> Result<()> {
        let sql = "SELECT count(*) FROM vectors WHERE wiki_id = ?";
        let count: u32 = self.sql.one(sql, [wiki], |row| row.get(0))?.unwrap_or(0);
        if count as usize > passages.len() * 5 / 4 {
            let sql = format!(
                "DELETE FROM vectors
                 WHERE wiki_id = ?1 AND (model != ?2 OR digest NOT IN {LISTED_DIGESTS})"
            );
            self.sql.run(&sql, params![wiki, Digest::of(model), concatenate(passages)])?;
        }
        Ok(())
    }
}
