//! The platform's keys. They are rows, encrypted with a key that is in the bucket, so a copy of
//! either alone gives none away.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Shared;
use super::bucket::{Bucket, MASTER_KEY};
use crate::base::key_ring::KeyStore;
use crate::base::secret::Secret;
use crate::base::vault::{Cipher, Sealed};
use crate::store::sql::params;
use crate::store::{self, Db};

/// The keys that are kept in memory, so that signing waits for nothing. Certificates, whose names
/// have a folder in them, are not kept here.
#[derive(Default)]
pub(super) struct KeyCache {
    master: Option<Vec<u8>>,
    /// The platform's `keys_version` when `keys` were loaded, or `None` before that.
    version: Option<i64>,
    keys: BTreeMap<String, Vec<u8>>,
}

pub(super) fn make_master_key(bucket: &Bucket) -> Result<()> {
    Ok(bucket.put(MASTER_KEY, Secret::generate().expose().into())?)
}

impl Shared {
    fn cipher(&self) -> Result<Cipher> {
        let cached = self.keys.lock().master.clone();
        let place = format!("{}/{MASTER_KEY}", self.opened()?.platform);
        let master = match cached {
            Some(master) => master,
            None => self.bucket()?.get(MASTER_KEY)?.with_context(|| {
                format!("storage.url has no {place}; name the bucket that goes with this database")
            })?,
        };
        let cipher = Cipher::new(&master, place)?;
        self.keys.lock().master = Some(master);
        Ok(cipher)
    }

    pub(super) fn has_keys_of(&self, version: i64) -> bool {
        self.keys.lock().version == Some(version)
    }

    /// Reads the keys, but not the certificates, into memory. This blocks.
    pub fn load_keys(&self) -> Result<()> {
        // The version comes first, so that keys are never taken for newer than they are.
        let version = self.ask_blocking(|db| {
            db.0.one("SELECT keys_version FROM platform", [], |row| row.get(0))
        })?;
        let keys = self.keys_where("name NOT LIKE ?", "%/%")?;
        let mut cache = self.keys.lock();
        cache.version = version;
        cache.keys = keys;
        Ok(())
    }

    /// Returns the keys and the certificates by name, for a backup.
    pub fn all_keys(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        self.keys_where("name LIKE ?", "%")
    }

    /// Returns the decrypted keys that meet `condition`, which has one parameter.
    fn keys_where(&self, condition: &str, parameter: &str) -> Result<BTreeMap<String, Vec<u8>>> {
        let cipher = self.cipher()?;
        let sql = format!("SELECT name, content FROM keys WHERE {condition}");
        let rows: Vec<(String, String)> =
            self.ask_blocking(|db| db.0.all(&sql, [parameter], |row| row.pair()))?;
        let mut keys = BTreeMap::new();
        for (name, sealed) in rows {
            let base64: String = cipher.open(&Sealed(sealed))?;
            keys.insert(name, STANDARD.decode(base64)?);
        }
        Ok(keys)
    }

    pub fn seal_key(&self, content: &[u8]) -> Result<Sealed> {
        self.cipher()?.seal(&STANDARD.encode(content))
    }
}

impl Db<'_> {
    /// Returns whether the key was stored, which it is not if it exists and may not be replaced.
    pub fn put_key(&self, name: &str, key: &Sealed, may_replace: bool) -> store::Result<bool> {
        let sql = "INSERT INTO keys VALUES (?, ?)
                   ON CONFLICT (name) DO UPDATE SET content = excluded.content WHERE ?";
        Ok(self.0.run(sql, params![name, key.0, may_replace])? > 0)
    }
}

impl KeyStore for Shared {
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let cached = self.keys.lock().keys.get(name).cloned();
        match cached {
            Some(key) => Ok(Some(key)),
            None => Ok(self.keys_where("name = ?", name)?.remove(name)),
        }
    }

    fn read_again(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.read(name)
    }

    fn write(&self, name: &str, content: &[u8], may_replace: bool) -> Result<bool> {
        let sealed = self.seal_key(content)?;
        let is_stored = self.ask_blocking(|db| db.put_key(name, &sealed, may_replace))?;
        self.load_keys()?;
        Ok(is_stored)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.ask_blocking(|db| db.0.run("DELETE FROM keys WHERE name = ?", [name]))?;
        Ok(())
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        if !folder.is_empty() {
            let sql = "SELECT substr(name, length(?1) + 1) FROM keys WHERE starts_with(name, ?1)";
            return self.ask_blocking(|db| db.0.all(sql, [format!("{folder}/")], |row| row.get(0)));
        }
        if self.version().is_none() {
            self.load_keys()?;
        }
        Ok(self.keys.lock().keys.keys().cloned().collect())
    }

    fn version(&self) -> Option<i64> {
        self.keys.lock().version
    }

    fn place_of(&self, name: &str) -> String {
        format!("{name} in the table keys")
    }
}
