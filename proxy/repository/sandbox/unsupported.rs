//! Where there is no Landlock, only the resource limits hold.

use super::Sandbox;

pub struct Rules;

impl Rules {
    pub fn of(_: &Sandbox, _: bool) -> anyhow::Result<Self> {
        Ok(Self)
    }

    pub fn enforce(self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn shortfall() -> Option<&'static str> {
    Some("this system has no Landlock, so wikis are not confined")
}

pub fn call_filter() -> Vec<(u16, u8, u8, u32)> {
    Vec::new()
}
