//! Where the platform's keys and certificates are kept, each under a name like a file's.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::private_files::{write_new_private, write_private};

pub type KeyRing = Arc<dyn KeyStore>;

/// A store of keys, such as a folder or the shared database. All of its methods block.
pub trait KeyStore: Send + Sync {
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Reads a key that the caller has read before, in case another gateway has stored it since.
    /// Returns `None` if no other gateway writes here.
    fn read_again(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Returns whether the key was stored. It is not if one of that name exists, and `may_replace`
    /// is false.
    fn write(&self, name: &str, content: &[u8], may_replace: bool) -> Result<bool>;

    fn remove(&self, name: &str) -> Result<()>;

    fn names_in(&self, folder: &str) -> Result<Vec<String>>;

    /// Returns a number that changes whenever any key does, if the store keeps such a number.
    fn version(&self) -> Option<i64> {
        None
    }

    /// Returns where a key is kept, in words for an error message.
    fn place_of(&self, name: &str) -> String;
}

impl dyn KeyStore {
    /// Reads a key, and makes it first if there is none. If several callers make it at the same
    /// time, all get the one that was stored first.
    pub fn read_or_make(
        &self,
        name: &str,
        make: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        if let Some(key) = self.read(name)? {
            return Ok(key);
        }
        self.write(name, &make()?, false)?;
        self.require(name)
    }

    /// Reads a key that must exist.
    pub fn require(&self, name: &str) -> Result<Vec<u8>> {
        self.read(name)?.with_context(|| format!("cannot read {}", self.place_of(name)))
    }
}

/// Keeps each key in a file below one folder.
pub struct KeyFolder(pub PathBuf);

impl KeyStore for KeyFolder {
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match fs::read(self.0.join(name)) {
            Ok(key) => Ok(Some(key)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => {
                Err(error).with_context(|| format!("cannot read {}", self.place_of(name)))
            }
        }
    }

    fn read_again(&self, _name: &str) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn write(&self, name: &str, content: &[u8], may_replace: bool) -> Result<bool> {
        let path = self.0.join(name);
        if may_replace {
            write_private(&path, content)?;
        } else if let Err(error) = write_new_private(&path, content) {
            return if path.exists() { Ok(false) } else { Err(error) };
        }
        // The file's name is on the disk only once its folder has been flushed.
        File::open(path.parent().unwrap_or(&self.0))?.sync_all()?;
        Ok(true)
    }

    fn remove(&self, name: &str) -> Result<()> {
        Ok(fs::remove_file(self.0.join(name))?)
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        let entries = match fs::read_dir(self.0.join(folder)) {
            Ok(entries) => entries,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            Err(error) => return Err(error.into()),
        };
        Ok(entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect())
    }

    fn place_of(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }
}
