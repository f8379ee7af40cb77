//! Stands in for `landlock.rs` on systems other than Linux, where only the resource limits hold.

use std::io;
use std::os::fd::OwnedFd;

use anyhow::Result;

use super::Sandbox;

pub struct Rules;

impl Rules {
    pub fn for_thread(_: &Sandbox) -> Result<Self> {
        Ok(Self)
    }

    pub fn for_program(_: &Sandbox) -> Result<Self> {
        Ok(Self)
    }

    pub fn enforce(self) -> io::Result<()> {
        Ok(())
    }

    pub fn into_ruleset(self) -> Result<Option<OwnedFd>> {
        Ok(None)
    }
}

pub fn missing_isolation_warning() -> Option<&'static str> {
    Some("this system has no Landlock, so wikis are not confined")
}

pub fn call_filter() -> Vec<u8> {
    Vec::new()
}
