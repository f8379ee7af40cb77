//! A plain Otterwiki's settings, and what they let each of its users do.

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::access::{Flags, Grant};
use crate::base::programs::{find_program, without_our_secrets};
use crate::config;
use crate::store::copies::Account;
use crate::store::means_on;

/// The settings that a wiki's owners may set here, one a line.
const OWNERS_MAY_SET: &str =
    include_str!("../../../otterwiki-overrides/ottergate_worker/preferences.txt");
const LEVELS: [&str; 3] = ["READ_ACCESS", "WRITE_ACCESS", "ATTACHMENT_ACCESS"];

/// A Python script that prints the literal values in a `settings.cfg`, as JSON.
const READER: &str = include_str!("../../../otterwiki-overrides/read_settings.py");
/// Otterwiki reads these as flags: in the file by Python's rule, and in the database by their
/// words.
const FLAGS: [&str; 6] = [
    "EMAIL_NEEDS_CONFIRMATION",
    "HIDE_LOGO",
    "OPEN_LINKS_IN_NEW_TAB",
    "RETAIN_PAGE_NAME_CASE",
    "SIDEBAR_MENUTREE_IGNORE_CASE",
    "TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES",
];
const MAX_FILE_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Settings {
    /// The values, in the form that Otterwiki's database would hold them in.
    pub values: BTreeMap<String, String>,
    /// The names of the settings whose values only running the file would tell.
    pub unread: Vec<String>,
}

#[derive(Deserialize)]
struct Literal {
    text: Option<String>,
    is_true: bool,
}

impl Settings {
    /// Reads `settings.cfg`, which is Python and is never run. Python's own parser finds its
    /// literals.
    pub fn read(file: &Path, python: Option<&Path>) -> Result<Self> {
        ensure!(file.metadata()?.len() <= MAX_FILE_BYTES, "it is over 256 KiB");
        let mut settings = Self::default();
        for (name, literal) in read_literals(file, python)? {
            let Some(literal) = literal else {
                settings.unread.push(name);
                continue;
            };
            if FLAGS.contains(&name.as_str()) {
                let value = if literal.is_true { "True" } else { "False" };
                settings.values.insert(name, value.into());
            } else if let Some(text) = literal.text {
                settings.values.insert(name, text);
            }
        }
        Ok(settings)
    }

    /// Whether a setting is absent, or has a value that is known to pass `test`.
    pub fn is_absent_or(&self, name: &str, test: impl FnOnce(&str) -> bool) -> bool {
        match self.values.get(name) {
            Some(value) => test(value),
            None => !self.unread.iter().any(|unread| unread == name),
        }
    }

    /// Returns the settings that owners may set here.
    pub fn preferences(&self) -> BTreeMap<String, String> {
        let mut preferences = self.values.clone();
        preferences.retain(|name, _| may_owners_set(name));
        preferences
    }

    /// Returns the names of the settings that are neither preferences nor access levels.
    pub fn dropped_names(&self) -> Vec<&str> {
        let names = self.values.keys().map(String::as_str);
        names.filter(|name| !may_owners_set(name) && !LEVELS.contains(name)).collect()
    }

    /// Returns the names of the access levels that have no value.
    pub fn unknown_levels(&self) -> Vec<&'static str> {
        LEVELS.into_iter().filter(|name| !self.values.contains_key(*name)).collect()
    }

    /// Returns an access level, or APPROVED if it has no value. Otterwiki's default is ANONYMOUS,
    /// but its environment, which we cannot see, may have said otherwise.
    pub fn level(&self, name: &str) -> String {
        match self.values.get(name) {
            None => "APPROVED".into(),
            // Otterwiki minds the case of this one alone.
            Some(level) if name == "ATTACHMENT_ACCESS" => level.clone(),
            Some(level) => level.to_uppercase(),
        }
    }

    /// Returns a grant of what `account` could do in Otterwiki, if it could do anything. The grant
    /// is suspended if the account was not approved, or could not sign in.
    pub fn grant_of(&self, account: &Account) -> Option<Grant> {
        if account.is_admin {
            return Some(Grant { flags: Flags::OWNER, approved: true });
        }
        let flags = self.rights_of(account);
        if flags.is_empty() {
            return None;
        }
        let must_confirm =
            self.values.get("EMAIL_NEEDS_CONFIRMATION").is_none_or(|value| means_on(value));
        let approved = account.is_approved && (account.is_confirmed || !must_confirm);
        Some(Grant { flags, approved })
    }

    fn rights_of(&self, account: &Account) -> Flags {
        let mut flags = Flags::empty();
        let own_rights = [account.may_read, account.may_write, account.may_upload];
        // `LEVELS` and `own_rights` are in this order too.
        for (index, right) in [Flags::READ, Flags::WRITE, Flags::UPLOAD].into_iter().enumerate() {
            let level = self.level(LEVELS[index]);
            let is_for_all_users = matches!(&*level, "ANONYMOUS" | "REGISTERED" | "APPROVED");
            if !own_rights[index] && !is_for_all_users {
                // Each right needs the one before it.
                break;
            }
            flags |= right;
        }
        flags
    }
}

fn may_owners_set(name: &str) -> bool {
    OWNERS_MAY_SET.lines().any(|line| line == name)
}

/// Returns each name that `file` sets, with its value if that is a literal.
fn read_literals(file: &Path, python: Option<&Path>) -> Result<BTreeMap<String, Option<Literal>>> {
    let mut candidates = python.into_iter().chain([Path::new("python3"), Path::new("python")]);
    let python = candidates.find_map(find_program);
    let mut input = tempfile::tempfile()?;
    input.write_all(config::read_text(file)?.as_bytes())?;
    input.rewind()?;
    let mut command = without_our_secrets(python.context("python3 was not found on PATH")?);
    command.args(["-I", "-X", "utf8", "-W", "ignore", "-c", READER]).stdin(input);
    let output = command.output()?;
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        bail!("{}", errors.lines().next_back().unwrap_or("Python failed on it"));
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}
