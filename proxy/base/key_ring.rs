//! Where the platform's keys and certificates are kept, each under a name like a file's.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::private_files::{write_new_private, write_private};

pub type KeyRing = Arc<dyn KeyStore>;

/// Its methods block.
pub trait KeyStore: Send + Sync {
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Says whether it was stored.
    fn write(&self, name: &str, content: &[u8], may_replace: bool) -> Result<bool>;

    fn remove(&self, name: &str) -> Result<()>;

    fn names_in(&self, folder: &str) -> Result<Vec<String>>;

    /// Where it has one, it changes with any key's content.
    fn version(&self) -> Option<i64> {
        None
    }

    /// For a message.
    fn place_of(&self, name: &str) -> String;
}

impl dyn KeyStore {
    /// Of those who make it at the same time, all get the first one's.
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

    pub fn require(&self, name: &str) -> Result<Vec<u8>> {
        self.read(name)?.with_context(|| format!("cannot read {}", self.place_of(name)))
    }
}

pub struct KeyFolder(pub PathBuf);

impl KeyStore for KeyFolder {
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match std::fs::read(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => {
                found.map(Some).with_context(|| format!("cannot read {}", self.place_of(name)))
            }
        }
    }

    fn write(&self, name: &str, content: &[u8], may_replace: bool) -> Result<bool> {
        let file = self.0.join(name);
        match if may_replace {
            write_private(&file, content)
        } else {
            write_new_private(&file, content)
        } {
            Err(_) if !may_replace && file.exists() => Ok(false),
            written => {
                written?;
                Ok(std::fs::File::open(file.parent().unwrap_or(&self.0))?
                    .sync_all()
                    .map(|()| true)?)
            }
        }
    }

    fn remove(&self, name: &str) -> Result<()> {
        Ok(std::fs::remove_file(self.0.join(name))?)
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        match std::fs::read_dir(self.0.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            files => Ok(files?
                .flatten()
                .filter_map(|file| file.file_name().into_string().ok())
                .collect()),
        }
    }

    fn place_of(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }
}
