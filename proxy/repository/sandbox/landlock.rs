//! Turns a sandbox into Landlock rules. An older kernel enforces those rules that it knows.

use std::io;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use landlock::{
    ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, NetPort, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, Scope, path_beneath_rules,
};
use seccompiler::BpfProgram;

pub use super::seccomp::filter_bytes as call_filter;
use super::{Sandbox, seccomp};
use crate::base::programs::SYSTEM_PATHS;

/// The newest version of Landlock whose restrictions are asked for.
const NEWEST_ABI: ABI = ABI::V6;

pub struct Rules {
    ruleset: RulesetCreated,
    call_filter: Option<&'static BpfProgram>,
}

impl Rules {
    /// A thread is part of the gateway, so only its files and its TCP are restricted.
    pub fn for_thread(sandbox: &Sandbox) -> Result<Self> {
        Ok(Self { ruleset: allow(sandbox, deny_files_and_tcp()?)?, call_filter: None })
    }

    /// A program can also send no signal out of its sandbox, and reach no abstract socket outside.
    pub fn for_program(sandbox: &Sandbox) -> Result<Self> {
        let denied = deny_files_and_tcp()?.scope(Scope::from_all(NEWEST_ABI))?;
        let ruleset = allow(sandbox, denied)?;
        // The filter refuses every socket. A program that may connect is a mirror's, and takes no
        // orders from the wiki.
        let call_filter = if sandbox.port.is_none() { Some(seccomp::filter()) } else { None };
        Ok(Self { ruleset, call_filter })
    }

    /// Confines the calling thread, and all that it starts. This allocates nothing.
    pub fn enforce(self) -> io::Result<()> {
        if let Some(filter) = self.call_filter {
            // A kernel without seccomp leaves Landlock to do what it can.
            let _ = seccompiler::apply_filter(filter);
        }
        if is_usable() && self.ruleset.restrict_self().is_err() {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        Ok(())
    }

    /// Returns the ruleset for another process to enter, or `None` if Landlock cannot be used.
    pub fn into_ruleset(self) -> Result<Option<OwnedFd>> {
        if !is_usable() {
            return Ok(None);
        }
        let descriptor: Option<OwnedFd> = self.ruleset.into();
        Ok(Some(descriptor.context("Landlock made no ruleset")?))
    }
}

fn deny_files_and_tcp() -> Result<Ruleset> {
    Ok(Ruleset::default()
        .handle_access(AccessFs::from_all(NEWEST_ABI))?
        .handle_access(AccessNet::from_all(NEWEST_ABI))?)
}

/// Makes the exceptions that `sandbox` names to a ruleset that denies everything.
fn allow(sandbox: &Sandbox, denied: Ruleset) -> Result<RulesetCreated> {
    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let run = read | AccessFs::Execute;
    // The gateway would hang on a pipe that had a file's name.
    let make_special_files =
        AccessFs::MakeBlock | AccessFs::MakeChar | AccessFs::MakeFifo | AccessFs::MakeSock;
    let write = read | (AccessFs::from_write(NEWEST_ABI) & !make_special_files);
    let use_null_device = AccessFs::ReadFile | AccessFs::WriteFile | AccessFs::Truncate;

    let mut ruleset = denied
        .create()?
        .add_rules(path_beneath_rules(SYSTEM_PATHS.iter(), run))?
        .add_rules(path_beneath_rules(["/dev/null"], use_null_device))?
        .add_rules(path_beneath_rules(&sandbox.runnable, run))?
        .add_rules(path_beneath_rules(&sandbox.readable, read))?
        .add_rules(path_beneath_rules(&sandbox.writable, write))?;
    if let Some(port) = sandbox.port {
        ruleset = ruleset.add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
    }
    Ok(ruleset)
}

/// The Landlock of Linux 5.13 to 5.18 does not count, since it would forbid moving a file to
/// another folder, as every commit does.
fn is_usable() -> bool {
    let strict = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    strict.handle_access(AccessFs::Refer).is_ok()
}

/// Returns a warning for the operator, if this system cannot confine wikis.
pub fn missing_isolation_warning() -> Option<&'static str> {
    if is_usable() {
        return None;
    }
    Some("this system has no Landlock (Linux 5.19 or newer), so wikis are not confined")
}
