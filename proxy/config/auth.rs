//! The `[auth]` table: who may sign in, and how.

use std::net::SocketAddr;

use super::section::Section;
use crate::access::Subject;
use crate::names::{Email, PublicUrl};

pub struct Auth {
    pub dev_mode: bool,
    pub allow: Vec<Subject>,
}

impl Auth {
    pub const DEV_PROVIDER: &str = "dev";

    pub(super) fn read(
        mut section: Section<'_>,
        url: Option<&PublicUrl>,
        listen: SocketAddr,
    ) -> Self {
        let auth = Self {
            dev_mode: section.flag("dev_mode", false),
            allow: section.list_with("allow", str::parse),
        };
        if auth.dev_mode {
            let refuse = |unless: &str| {
                let why = "lets anyone sign in as anyone";
                section.problem("dev_mode", format!("{why}, so it needs {unless}; or turn it off"));
            };
            if url.is_some_and(|url| url.is_https() || !url.is_local()) {
                refuse("a public_url like http://localhost:8080");
            }
            if !listen.ip().is_loopback() {
                refuse("a loopback listen address like 127.0.0.1:8080");
            }
        }
        auth
    }

    /// The people whom the dev picker offers.
    pub fn dev_people(&self) -> impl Iterator<Item = &Email> {
        self.allow.iter().filter(|_| self.dev_mode).filter_map(|subject| match subject {
            Subject::Email(email) => Some(email),
            _ => None,
        })
    }

    /// A session ends with the way in that made it, so none from dev mode reaches production.
    pub fn offers(&self, provider: &str) -> bool {
        self.dev_mode && provider == Self::DEV_PROVIDER
    }

    pub fn ensure_a_way_in(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.dev_mode,
            "auth: nobody could sign in; set auth.dev_mode = true to try Ottergate on localhost"
        );
        Ok(())
    }
}
