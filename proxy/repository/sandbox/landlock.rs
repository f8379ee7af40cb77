//! A sandbox as Landlock rules. An older kernel enforces those that it knows.

use std::io;

use anyhow::Result;
use landlock::{
    ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, NetPort, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, Scope, path_beneath_rules,
};

pub use super::seccomp::instructions as call_filter;
use super::{Sandbox, seccomp};
use crate::base::programs::SYSTEM;

const NEWEST: ABI = ABI::V6;

pub struct Rules {
    ruleset: RulesetCreated,
    filter: Option<&'static seccompiler::BpfProgram>,
}

impl Rules {
    /// A program may also send no signal outside. A thread is part of the gateway.
    pub fn of(sandbox: &Sandbox, is_program: bool) -> Result<Self> {
        let mut ruleset = Ruleset::default()
            .handle_access(AccessFs::from_all(NEWEST))?
            .handle_access(AccessNet::from_all(NEWEST))?;
        if is_program {
            ruleset = ruleset.scope(Scope::from_all(NEWEST))?;
        }
        let reading = AccessFs::ReadFile | AccessFs::ReadDir;
        let special = AccessFs::MakeBlock | AccessFs::MakeChar | AccessFs::MakeFifo;
        let writing = reading | (AccessFs::from_write(NEWEST) & !special);
        let rules =
            ruleset
                .create()?
                .add_rules(path_beneath_rules(SYSTEM.iter(), reading | AccessFs::Execute))?
                .add_rules(path_beneath_rules(["/dev/null"], writing))?
                .add_rules(path_beneath_rules(&sandbox.readable, reading))?
                .add_rules(path_beneath_rules(&sandbox.writable, writing))?
                .add_rules(sandbox.port.map(|port| {
                    Ok::<_, RulesetError>(NetPort::new(port, AccessNet::ConnectTcp))
                }))?;
        // One that may connect is a mirror's, and takes no orders from the wiki.
        Ok(Self {
            ruleset: rules,
            filter: (is_program && sandbox.port.is_none()).then(seccomp::filter),
        })
    }

    /// On this thread, and on all that it starts.
    pub fn enforce(self) -> io::Result<()> {
        // A kernel without seccomp leaves Landlock to do what it can.
        let _ = self.filter.map(|filter| seccompiler::apply_filter(filter));
        // Linux 5.13 to 5.18 would forbid moving a file to another folder, as every commit does.
        if !is_usable() {
            return Ok(());
        }
        self.ruleset.restrict_self().map(drop).map_err(|_| io::ErrorKind::PermissionDenied.into())
    }
}

fn is_usable() -> bool {
    let strict = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    strict.handle_access(AccessFs::Refer).is_ok()
}

pub fn shortfall() -> Option<&'static str> {
    let words = "this system has no Landlock (Linux 5.19 or newer), so wikis are not confined";
    (!is_usable()).then_some(words)
}
