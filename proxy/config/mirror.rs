//! The `[mirror]` table: the settings that the git mirrors of all wikis share.

use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;

pub struct Mirror {
    /// How often a mirror that pulls looks at its remote.
    pub pull_interval: Duration,
    /// A file of certificates that are trusted for remotes, beside the system's roots.
    pub ca_file: Option<PathBuf>,
    /// A push waits until the wiki has had no write for this long.
    pub quiet_period: Duration,
}

impl Mirror {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        let ca_file = section.path("ca_file");
        if ca_file.as_ref().is_some_and(|file| !file.is_file()) {
            section.problem("ca_file", "names no file");
        }
        let pull_interval = section.seconds("pull_seconds", 1..=86_400, 300);
        let quiet_period = section.seconds("quiet_seconds", 0..=600, 5);
        Self { pull_interval, ca_file, quiet_period }
    }
}
