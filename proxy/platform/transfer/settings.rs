//! A plain Otterwiki's settings, and what they let each of its users do.

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::access::{Flags, Grant};
use crate::base::programs::{find_program, without_our_secrets};
use crate::config;
use crate::store::copies::Account;
use crate::store::means_on;

const OWNERS_MAY_SET: &str =
    include_str!("../../../otterwiki-overrides/ottergate_worker/preferences.txt");
const LEVELS: [&str; 3] = ["READ_ACCESS", "WRITE_ACCESS", "ATTACHMENT_ACCESS"];

const READER: &str = include_str!("../../../otterwiki-overrides/read_settings.py");
/// Otterwiki reads these as flags: in the file by Python's rule, and in the database by their words.
const FLAGS: [&str; 6] = [
    "EMAIL_NEEDS_CONFIRMATION",
    "HIDE_LOGO",
    "OPEN_LINKS_IN_NEW_TAB",
    "RETAIN_PAGE_NAME_CASE",
    "SIDEBAR_MENUTREE_IGNORE_CASE",
    "TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES",
];
const MAX_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Settings {
    /// As the database would hold them.
    pub values: BTreeMap<String, String>,
    /// Those whose values only running the file would tell.
    pub unread: Vec<String>,
}

#[derive(Deserialize)]
struct Literal {
    text: Option<String>,
    is_true: bool,
}

impl Settings {
    /// `settings.cfg` is Python, and is never run. Python's own parser finds its literals.
    pub fn read(file: &Path, python: Option<&Path>) -> Result<Self> {
        ensure!(file.metadata()?.len() <= MAX_BYTES, "it is over 256 KiB");
        let python =
            python.into_iter().chain(["python3", "python"].map(Path::new)).find_map(find_program);
        let mut input = tempfile::tempfile()?;
        input.write_all(config::read_text(file)?.as_bytes()).and_then(|()| input.rewind())?;
        let mut command = without_our_secrets(python.context("python3 was not found on PATH")?);
        let done = command
            .args(["-I", "-X", "utf8", "-W", "ignore", "-c", READER])
            .stdin(input)
            .output()?;
        ensure!(
            done.status.success(),
            "{}",
            String::from_utf8_lossy(&done.stderr)
                .lines()
                .next_back()
                .unwrap_or("Python failed on it")
        );
        let mut settings = Self::default();
        for (name, literal) in
            serde_json::from_slice::<BTreeMap<String, Option<Literal>>>(&done.stdout)?
        {
            match literal {
                None => settings.unread.push(name),
                Some(flag) if FLAGS.contains(&&*name) => drop(
                    settings
                        .values
                        .insert(name, if flag.is_true { "True" } else { "False" }.into()),
                ),
                Some(other) => settings.values.extend(other.text.map(|text| (name, text))),
            }
        }
        Ok(settings)
    }

    /// Whether it is absent, or known to pass the test.
    pub fn is_plainly(&self, name: &str, usual: impl FnOnce(&str) -> bool) -> bool {
        self.values
            .get(name)
            .map_or(!self.unread.iter().any(|one| one == name), |value| usual(value))
    }

    /// Those that owners may set here, and the names of the others.
    pub fn for_owners(&self) -> (BTreeMap<String, String>, Vec<&str>) {
        let is_kept = |name: &&str| OWNERS_MAY_SET.lines().any(|one| one == *name);
        let kept = self.values.iter().filter(|(name, _)| is_kept(&name.as_str()));
        let others = self
            .values
            .keys()
            .map(String::as_str)
            .filter(|name| !is_kept(name) && !LEVELS.contains(name));
        (kept.map(|(name, value)| (name.clone(), value.clone())).collect(), others.collect())
    }

    pub fn unknown_levels(&self) -> Vec<&'static str> {
        LEVELS.into_iter().filter(|name| !self.values.contains_key(*name)).collect()
    }

    /// Otterwiki's default is ANONYMOUS, but its environment, which we cannot see, may have said
    /// otherwise.
    pub fn level(&self, name: &str) -> String {
        match self.values.get(name) {
            None => "APPROVED".into(),
            // Otterwiki minds the case of this one alone.
            Some(level) if name == "ATTACHMENT_ACCESS" => level.clone(),
            Some(level) => level.to_uppercase(),
        }
    }

    /// What they could do there. It is suspended if they were not approved, or could not sign in.
    pub fn grant_of(&self, account: &Account) -> Option<Grant> {
        if account.is_admin {
            return Some(Grant { flags: Flags::OWNER, approved: true });
        }
        let rights =
            [Flags::READ, Flags::WRITE, Flags::UPLOAD].into_iter().zip(LEVELS).zip(account.allowed);
        // Each right needs the one before it.
        let held = rights.take_while(|((_, level), is_allowed)| {
            *is_allowed || matches!(&*self.level(level), "ANONYMOUS" | "REGISTERED" | "APPROVED")
        });
        let flags: Flags = held.map(|((flag, _), _)| flag).collect();
        let confirms = self.values.get("EMAIL_NEEDS_CONFIRMATION");
        let must_confirm = confirms.is_none_or(|value| means_on(value));
        let approved = account.is_approved && (account.is_confirmed || !must_confirm);
        (!flags.is_empty()).then_some(Grant { flags, approved })
    }
}
