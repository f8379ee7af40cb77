//! One wiki's passages and their embeddings: a SQLite file of its own, apart from the index, since
//! making it again costs calls to the endpoint.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use rusqlite::{Connection, Row, params};

use crate::base::secret::Digest;
use crate::store::{Error, Json, Queries, Result};

/// Raise it when the schema changes, or the way that pages are split.
const FORMAT: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE state (head TEXT NOT NULL, model TEXT NOT NULL);
    INSERT INTO state VALUES ('', '');
    CREATE TABLE pages (file TEXT PRIMARY KEY, blob TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE passages (
        file TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
        section TEXT NOT NULL, text_id INTEGER NOT NULL, PRIMARY KEY (file, start)
    ) WITHOUT ROWID;
    CREATE INDEX passages_by_text ON passages (text_id);
    -- A vector is NULL until it is embedded, and empty if the endpoint would not take the text.
    CREATE TABLE texts (id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB NOT NULL UNIQUE, vector BLOB);
    CREATE INDEX waiting ON texts (id) WHERE vector IS NULL;
    CREATE INDEX refused ON texts (id) WHERE vector = x'';
";

pub struct Vectors(Connection);

pub struct Passage {
    pub file: String,
    /// In bytes of the page's text.
    pub span: Range<usize>,
    pub section: Vec<String>,
}

impl Vectors {
    /// One of another format is emptied.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA page_size = 16384")?;
        match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
            FORMAT => {}
            0 => connection.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT"
            ))?,
            _ => {
                let open = |error: std::io::Error| Error::Open {
                    path: path.into(),
                    cause: error.to_string(),
                };
                std::fs::remove_file(path).map_err(open)?;
                return Self::open(path);
            }
        }
        Ok(Self(connection))
    }

    /// Runs `split` in a transaction, unless the passages are those of `head` already. Embeddings
    /// of another model are forgotten.
    pub fn reach<E: From<Error>>(
        &self,
        head: &str,
        model: &str,
        split: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let read = |row: &Row<'_>| Ok((row.get::<_, String>(0)?, row.get::<_, String>(1)?));
        let (old_head, old_model) =
            self.0.one("SELECT * FROM state", [], read)?.unwrap_or_default();
        if (&*old_head, &*old_model) == (head, model) {
            return Ok(());
        }
        let transaction = self.0.unchecked_transaction().map_err(Error::from)?;
        if old_model != model {
            self.forget_vectors()?;
        }
        split()?;
        // Only now, so that a text that has moved keeps its vector.
        let sql = "DELETE FROM texts WHERE id IN
                       (SELECT id FROM texts EXCEPT SELECT text_id FROM passages)";
        self.0.run(sql, [])?;
        self.0.run("UPDATE state SET head = ?, model = ?", [head, model])?;
        Ok(transaction.commit().map_err(Error::from)?)
    }

    /// Each page's file, and the blob that was split.
    pub fn pages(&self) -> Result<HashMap<String, String>> {
        self.0.all("SELECT * FROM pages", [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn remove_page(&self, file: &str) -> Result<()> {
        self.0.run("DELETE FROM pages WHERE file = ?", [file])?;
        self.0.run("DELETE FROM passages WHERE file = ?", [file]).map(drop)
    }

    pub fn add_page(&self, file: &str, blob: &str) -> Result<()> {
        self.0.run("INSERT INTO pages VALUES (?, ?)", [file, blob]).map(drop)
    }

    pub fn add_passage(
        &self,
        Passage { file, span, section }: &Passage,
        text: Digest,
    ) -> Result<()> {
        self.0.run("INSERT OR IGNORE INTO texts (digest) VALUES (?)", [text])?;
        let sql = "INSERT INTO passages SELECT ?, ?, ?, ?, id FROM texts WHERE digest = ?";
        let values = params![file, span.start as i64, span.end as i64, Json(section), text];
        self.0.run(sql, values).map(drop)
    }

    /// The ids of texts that have no vector yet, the newest first.
    pub fn waiting(&self, limit: usize) -> Result<Vec<i64>> {
        let sql = "SELECT id FROM texts WHERE vector IS NULL ORDER BY id DESC LIMIT ?";
        self.0.all(sql, [limit as i64], |row| row.get(0))
    }

    /// The texts that are waiting, the newest first, and then some that were refused.
    pub fn lacking(&self, limit: i64) -> Result<Vec<Digest>> {
        let sql = "SELECT * FROM (SELECT digest FROM texts WHERE vector IS NULL ORDER BY id DESC LIMIT ?1)
                   UNION ALL SELECT * FROM (SELECT digest FROM texts WHERE vector = x'' LIMIT ?1)";
        self.0.all(sql, [limit], |row| row.get(0))
    }

    pub fn digests(&self) -> Result<Vec<Digest>> {
        self.0.all("SELECT digest FROM texts", [], |row| row.get(0))
    }

    /// How many texts are waiting, and how many the endpoint would not take.
    pub fn count_missing(&self) -> Result<(u32, u32)> {
        let sql = "SELECT (SELECT count(*) FROM texts WHERE vector IS NULL),
                          (SELECT count(*) FROM texts WHERE vector = x'')";
        Ok(self.0.one(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?.unwrap_or_default())
    }

    pub fn forget_refusals(&self) -> Result<()> {
        self.0.run("UPDATE texts SET vector = NULL WHERE vector = x''", []).map(drop)
    }

    pub fn passages_of(&self, text: i64, limit: usize) -> Result<Vec<Passage>> {
        let sql = "SELECT * FROM passages WHERE text_id = ? LIMIT ?";
        self.0.all(sql, [text, limit as i64], |row| {
            let span = row.get::<_, u32>(1)? as usize..row.get::<_, u32>(2)? as usize;
            Ok(Passage { file: row.get(0)?, span, section: row.get::<_, Json<_>>(3)?.0 })
        })
    }

    pub fn store(&self, vectors: &[(Digest, Vec<u8>)]) -> Result<()> {
        let transaction = self.0.unchecked_transaction()?;
        if let Some((_, one)) = vectors.iter().find(|(_, vector)| !vector.is_empty()) {
            self.expect_size(one.len())?;
        }
        for (text, vector) in vectors {
            self.0.run("UPDATE texts SET vector = ? WHERE digest = ?", params![vector, text])?;
        }
        Ok(transaction.commit()?)
    }

    /// Vectors of another size are another model's, whatever it is called. Returns whether any
    /// were forgotten.
    pub fn expect_size(&self, bytes: usize) -> Result<bool> {
        let sql = "SELECT length(vector) FROM texts WHERE length(vector) > 0 LIMIT 1";
        match self.0.one(sql, [], |row| row.get::<_, u32>(0))? {
            Some(stored) if stored as usize != bytes => self.forget_vectors().map(|()| true),
            _ => Ok(false),
        }
    }

    fn forget_vectors(&self) -> Result<()> {
        self.0.run("UPDATE texts SET vector = NULL", []).map(drop)
    }

    /// Every text that has a vector, with what `measure` makes of it.
    pub fn scan(&self, measure: impl Fn(&[u8]) -> f32) -> Result<Vec<(f32, i64)>> {
        let sql = "SELECT vector, id FROM texts WHERE length(vector) > 0";
        self.0.all(sql, [], |row| Ok((measure(row.get_ref(0)?.as_blob()?), row.get(1)?)))
    }
}
