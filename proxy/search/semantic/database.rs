//! Stores one wiki's passages and their embeddings. They are in a SQLite file of their own, apart
//! from the index, since making them again costs calls to the endpoint.
//!
//! A *text* is what is embedded for a passage. It is known by its digest, and passages with the
//! same text share one vector. A text is *waiting* until it is embedded, and *refused* if the
//! endpoint would not take it.

use std::collections::HashMap;
use std::fs;
use std::ops::Range;
use std::path::Path;

use rusqlite::{Connection, params};

use crate::base::secret::Digest;
use crate::store::{Error, Json, Queries, Result};

/// Raise this number when the schema changes, or the way that pages are split.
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
    CREATE TABLE texts (id INTEGER PRIMARY KEY AUTOINCREMENT, digest BLOB NOT NULL UNIQUE, \
        vector BLOB);
    CREATE INDEX waiting ON texts (id) WHERE vector IS NULL;
    CREATE INDEX refused ON texts (id) WHERE vector = x'';
";

pub struct Vectors {
    connection: Connection,
}

/// What the database was last brought up to.
#[derive(Default)]
struct State {
    /// The commit whose pages were split into passages.
    head: String,
    /// The model that the vectors are from.
    model: String,
}

pub struct Passage {
    pub file: String,
    /// The range of bytes that the passage covers in the page's text.
    pub span: Range<usize>,
    /// The headings that the passage is under.
    pub section: Vec<String>,
}

impl Vectors {
    /// Opens the database at `path`. A database of another format is replaced by an empty one.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA page_size = 16384")?;
        match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
            FORMAT => {}
            0 => connection.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT"
            ))?,
            _ => {
                fs::remove_file(path).map_err(|error| Error::opening(path, error.into()))?;
                return Self::open(path);
            }
        }
        Ok(Self { connection })
    }

    /// Brings the database up to `head` and `model` in one transaction, unless it is there already.
    /// `split` must update the pages and passages. The vectors of another model are forgotten.
    pub fn reach<E: From<Error>>(
        &self,
        head: &str,
        model: &str,
        split: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let old = self.state()?;
        if old.head == head && old.model == model {
            return Ok(());
        }
        let transaction = self.connection.unchecked_transaction().map_err(Error::from)?;
        if old.model != model {
            self.forget_vectors()?;
        }
        split()?;
        // Unused texts are deleted only after the split, so that a text that has moved to another
        // page keeps its vector.
        let sql = "DELETE FROM texts WHERE id IN
                       (SELECT id FROM texts EXCEPT SELECT text_id FROM passages)";
        self.connection.run(sql, [])?;
        self.connection.run("UPDATE state SET head = ?, model = ?", [head, model])?;
        Ok(transaction.commit().map_err(Error::from)?)
    }

    fn state(&self) -> Result<State> {
        let state = self.connection.one("SELECT * FROM state", [], |row| {
            Ok(State { head: row.get(0)?, model: row.get(1)? })
        })?;
        Ok(state.unwrap_or_default())
    }

    /// Maps each page's file to the id of the blob that was split into its passages.
    pub fn pages(&self) -> Result<HashMap<String, String>> {
        self.connection.all("SELECT * FROM pages", [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn remove_page(&self, file: &str) -> Result<()> {
        self.connection.run("DELETE FROM pages WHERE file = ?", [file])?;
        self.connection.run("DELETE FROM passages WHERE file = ?", [file])?;
        Ok(())
    }

    pub fn add_page(&self, file: &str, blob: &str) -> Result<()> {
        self.connection.run("INSERT INTO pages VALUES (?, ?)", [file, blob])?;
        Ok(())
    }

    pub fn add_passage(&self, passage: &Passage, text: Digest) -> Result<()> {
        let Passage { file, span, section } = passage;
        self.connection.run("INSERT OR IGNORE INTO texts (digest) VALUES (?)", [text])?;
        let sql = "INSERT INTO passages SELECT ?, ?, ?, ?, id FROM texts WHERE digest = ?";
        let values = params![file, span.start as i64, span.end as i64, Json(section), text];
        self.connection.run(sql, values)?;
        Ok(())
    }

    /// Returns the ids of up to `limit` waiting texts, the newest first.
    pub fn waiting(&self, limit: usize) -> Result<Vec<i64>> {
        let sql = "SELECT id FROM texts WHERE vector IS NULL ORDER BY id DESC LIMIT ?";
        self.connection.all(sql, [limit as i64], |row| row.get(0))
    }

    /// Returns the digests of up to `limit` waiting texts, the newest first, and then those of up
    /// to `limit` refused texts.
    pub fn lacking(&self, limit: i64) -> Result<Vec<Digest>> {
        let sql = "SELECT * FROM (SELECT digest FROM texts WHERE vector IS NULL \
                                  ORDER BY id DESC LIMIT ?1)
                   UNION ALL SELECT * FROM (SELECT digest FROM texts WHERE vector = x'' LIMIT ?1)";
        self.connection.all(sql, [limit], |row| row.get(0))
    }

    pub fn digests(&self) -> Result<Vec<Digest>> {
        self.connection.all("SELECT digest FROM texts", [], |row| row.get(0))
    }

    /// Returns the number of waiting texts, and the number of refused texts.
    pub fn count_missing(&self) -> Result<(u32, u32)> {
        let sql = "SELECT (SELECT count(*) FROM texts WHERE vector IS NULL),
                          (SELECT count(*) FROM texts WHERE vector = x'')";
        let counts = self.connection.one(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(counts.unwrap_or_default())
    }

    /// Makes the refused texts wait again, so that they get another try.
    pub fn forget_refusals(&self) -> Result<()> {
        self.connection.run("UPDATE texts SET vector = NULL WHERE vector = x''", [])?;
        Ok(())
    }

    pub fn passages_of(&self, text_id: i64, limit: usize) -> Result<Vec<Passage>> {
        let sql = "SELECT * FROM passages WHERE text_id = ? LIMIT ?";
        self.connection.all(sql, [text_id, limit as i64], |row| {
            let start: u32 = row.get(1)?;
            let end: u32 = row.get(2)?;
            let file = row.get(0)?;
            let Json(section) = row.get(3)?;
            Ok(Passage { file, span: start as usize..end as usize, section })
        })
    }

    /// Stores the vector of each text. An empty vector marks its text as refused.
    pub fn store(&self, vectors: &[(Digest, Vec<u8>)]) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        if let Some((_, vector)) = vectors.iter().find(|(_, vector)| !vector.is_empty()) {
            self.expect_size(vector.len())?;
        }
        for (text, vector) in vectors {
            self.connection
                .run("UPDATE texts SET vector = ? WHERE digest = ?", params![vector, text])?;
        }
        Ok(transaction.commit()?)
    }

    /// Forgets the stored vectors if their size is not `bytes`, and returns whether it did. Vectors
    /// of another size are from another model, even if that model has the same name.
    pub fn expect_size(&self, bytes: usize) -> Result<bool> {
        let sql = "SELECT length(vector) FROM texts WHERE length(vector) > 0 LIMIT 1";
        let stored_size: Option<u32> = self.connection.one(sql, [], |row| row.get(0))?;
        let has_another_size = stored_size.is_some_and(|size| size as usize != bytes);
        if has_another_size {
            self.forget_vectors()?;
        }
        Ok(has_another_size)
    }

    fn forget_vectors(&self) -> Result<()> {
        self.connection.run("UPDATE texts SET vector = NULL", [])?;
        Ok(())
    }

    /// Returns, for each text that has a vector, what `measure` makes of that vector and the text's
    /// id.
    pub fn scan(&self, measure: impl Fn(&[u8]) -> f32) -> Result<Vec<(f32, i64)>> {
        let sql = "SELECT vector, id FROM texts WHERE length(vector) > 0";
        self.connection.all(sql, [], |row| {
            let vector = row.get_ref(0)?.as_blob()?;
            Ok((measure(vector), row.get(1)?))
        })
    }
}
