//! Keeps writers out of a wiki while it is renamed or deleted.
//!
//! The lock is taken before the transaction, which would otherwise be held up. The wiki's slug can
//! pass to another wiki in between, so the transaction must check that it has the same one.

use super::{Error, Result};
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::{WikiFolders, WriteBlock};
use crate::store::Wiki;

pub struct WikiLock {
    wiki: WikiId,
    block: WriteBlock,
}

impl WikiLock {
    /// Waits for a write that has begun, and keeps further ones out. It blocks.
    pub fn take(data_dir: &DataDir, wiki: &Wiki) -> Result<Self> {
        Ok(Self { wiki: wiki.id, block: WikiFolders::of(data_dir).block_writes(wiki)? })
    }

    /// Fails unless `wiki`, which the transaction has found by its slug, is the one that is locked.
    pub fn block_for(&self, wiki: &Wiki) -> Result<&WriteBlock> {
        if wiki.id != self.wiki {
            return Err(Error::Conflict("that wiki has just been deleted or renamed".into()));
        }
        Ok(&self.block)
    }
}
