//! A sandbox as Landlock rules. An older kernel enforces those that it knows.

use std::io;

use anyhow::Result;
use landlock::{
    ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, NetPort, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, Scope, path_beneath_rules,
};

use super::{SYSTEM, Sandbox};

const NEWEST: ABI = ABI::V6;

pub struct Rules(RulesetCreated);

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
        Ok(Self(rules))
    }

    /// On this thread, and on all that it starts.
    pub fn enforce(self) -> io::Result<()> {
        // Linux 5.13 to 5.18 would forbid moving a file to another folder, as every commit does.
        if !knows(|ruleset| ruleset.handle_access(AccessFs::Refer)) {
            return Ok(());
        }
        self.0.restrict_self().map(drop).map_err(|_| io::ErrorKind::PermissionDenied.into())
    }
}

fn knows(feature: fn(Ruleset) -> Result<Ruleset, RulesetError>) -> bool {
    feature(Ruleset::default().set_compatibility(CompatLevel::HardRequirement)).is_ok()
}

/// What this kernel cannot enforce.
pub fn shortfall() -> Option<&'static str> {
    if !knows(|ruleset| ruleset.handle_access(AccessFs::Refer)) {
        Some("this system has no Landlock (Linux 5.19 or newer), so wikis are not confined")
    } else if !knows(|ruleset| ruleset.handle_access(AccessNet::ConnectTcp)) {
        Some("wikis are confined to their folders, but before Linux 6.7 they can use TCP")
    } else {
        None
    }
}
