//! Takes typed values out of the file and the environment, and collects every problem on the way.
//!
//! A value that has a problem is read as `None` or as its default, so that reading can go on. A key
//! that nobody asked for is a problem too, and is reported when its section is dropped.
//!
//! The `figment` and `config` crates are not used: they deserialize with serde, which stops at the
//! first problem.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::bail;
use toml::{Table, Value};

use super::{Roots, text};
use crate::base::secret::Secret;

const VARIABLE_PREFIX: &str = "OTTERGATE_";
/// A known key is suggested for an unknown one if their Jaro-Winkler similarity is above this.
const MIN_SIMILARITY: f64 = 0.85;

/// The state that all sections share while one config is read.
pub struct Reader {
    /// The folder of the config file, where relative paths start.
    folder: PathBuf,
    /// The `OTTERGATE_*` variables that no key has taken yet.
    environment: RefCell<BTreeMap<String, String>>,
    problems: RefCell<Vec<String>>,
}

impl Reader {
    pub fn new(folder: &Path, environment: Vec<(String, String)>) -> Self {
        let our_variables = environment
            .into_iter()
            .filter(|(name, _)| name.starts_with(VARIABLE_PREFIX) && name != "OTTERGATE_CONFIG");
        let environment = RefCell::new(our_variables.collect());
        Self { folder: folder.into(), environment, problems: RefCell::default() }
    }

    pub fn root(&self, table: Table) -> Section<'_> {
        Section::new(self, String::new(), table)
    }

    /// Fails with every problem, or returns the variables that named no key.
    pub fn finish(self) -> anyhow::Result<Vec<String>> {
        match self.problems.into_inner().as_slice() {
            [] => Ok(self.environment.into_inner().into_keys().collect()),
            [problem] => bail!("{problem}"),
            problems => bail!("{} problems\n  {}", problems.len(), problems.join("\n  ")),
        }
    }
}

/// One table of the config. Reading a key takes it out, so each key can be read only once.
pub struct Section<'a> {
    reader: &'a Reader,
    /// The table's name with a final dot, such as `auth.`. For the root table it is empty.
    prefix: String,
    /// The file's keys that have not been read yet.
    table: Table,
    /// Each key that was asked for, with the variable that set it, if one did.
    asked: BTreeMap<String, Option<String>>,
}

impl<'a> Section<'a> {
    fn new(reader: &'a Reader, prefix: String, table: Table) -> Self {
        Self { reader, prefix, table, asked: BTreeMap::new() }
    }

    /// Records a problem with `key`. The message follows the key's full name and a colon.
    pub fn problem(&self, key: &str, message: impl Display) {
        let source = match self.asked.get(key) {
            Some(Some(variable)) => format!(" (set by {variable})"),
            _ => String::new(),
        };
        self.reader.problems.borrow_mut().push(format!("{}{key}{source}: {message}", self.prefix));
    }

    /// Returns the value of `result`, or records its error as a problem with `key`.
    pub fn ok_or_problem<T>(&self, key: &str, result: Result<T, impl Display>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => self.reject(key, error),
        }
    }

    /// Returns the table `key`. It is empty if the file has none, and variables can still fill it.
    pub fn section(&mut self, key: &str) -> Section<'a> {
        self.asked.insert(key.to_owned(), None);
        let table = match self.table.remove(key) {
            Some(Value::Table(table)) => table,
            None => Table::new(),
            Some(_) => {
                self.problem(key, format!("must be a table; start it with [{}{key}]", self.prefix));
                Table::new()
            }
        };
        Section::new(self.reader, format!("{}{key}.", self.prefix), table)
    }

    /// Reads a text, and trims it. An empty one counts as none, so that a variable can unset a key.
    pub fn text(&mut self, key: &str) -> Option<String> {
        match self.take(key)? {
            Value::String(text) if text.trim().is_empty() => None,
            Value::String(text) => Some(text.trim().to_owned()),
            _ => self.reject(key, "must be a text in quotes"),
        }
    }

    pub fn parsed<T: FromStr<Err: Display>>(&mut self, key: &str) -> Option<T> {
        self.parsed_with(key, str::parse)
    }

    pub fn parsed_with<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let text = self.text(key)?;
        self.ok_or_problem(key, parse(&text))
    }

    /// Reads a key that must be set. If it is not, the problem says "set it to `description`".
    pub fn required<T: FromStr<Err: Display>>(
        &mut self,
        key: &str,
        description: &str,
    ) -> Option<T> {
        self.required_with(key, description, str::parse)
    }

    pub fn required_with<T, E: Display>(
        &mut self,
        key: &str,
        description: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.require(key, description, |section| section.parsed_with(key, parse))
    }

    /// Reads a secret from the environment, or else from the file that `KEY_file` names. A secret
    /// in the config file itself is a problem.
    pub fn secret(&mut self, key: &str) -> Option<Secret> {
        let file_key = format!("{key}_file");
        if self.table.remove(key).is_some() {
            let variable = self.variable_for(key);
            self.problem(
                key,
                format!("does not belong in this file; use {file_key}, or the variable {variable}"),
            );
        }
        // Both keys are taken, so that the one that goes unused is not reported as unknown.
        let from_environment = self.text(key);
        let file = self.path(&file_key);
        if let Some(secret) = from_environment {
            return Some(Secret::new(secret.trim()));
        }
        match text::read(&file?) {
            Ok(secret) if secret.trim().is_empty() => self.reject(&file_key, "names an empty file"),
            Ok(secret) => Some(Secret::new(secret.trim())),
            Err(error) => self.reject(&file_key, format!("{error:#}")),
        }
    }

    pub fn required_secret(&mut self, key: &str) -> Option<Secret> {
        self.require(&format!("{key}_file"), "a file that holds the secret", |section| {
            section.secret(key)
        })
    }

    /// Reads an array of tables. In messages and variables, each table is named by its `id`, or
    /// else by its position, counted from 1.
    pub fn tables(&mut self, key: &str) -> Vec<Section<'a>> {
        let items = match self.take(key).map(parse_inline_array) {
            None => return Vec::new(),
            Some(Value::Array(items)) if items.iter().all(Value::is_table) => items,
            Some(_) => {
                self.problem(key, format!("start each with [[{}{key}]]", self.prefix));
                return Vec::new();
            }
        };
        let mut sections = Vec::new();
        for (index, table) in items.iter().filter_map(Value::as_table).enumerate() {
            let name = match table.get("id") {
                Some(Value::String(id)) => id.clone(),
                _ => (index + 1).to_string(),
            };
            let prefix = format!("{}{key}.{name}.", self.prefix);
            sections.push(Section::new(self.reader, prefix, table.clone()));
        }
        sections
    }

    /// Returns the names of the tables below this one: those that the file has, and those in which
    /// a variable sets one of `keys`. `OTTERGATE_PLANS_FREE_PAGES`, for example, makes `free`.
    pub fn names_of_tables(&self, keys: &[&str]) -> Vec<String> {
        let mut names: Vec<String> = self.table.keys().cloned().collect();
        let variable_prefix = self.variable_for("");
        for variable in self.reader.environment.borrow().keys() {
            let Some(name_and_key) = variable.strip_prefix(&variable_prefix) else { continue };
            let name_and_key = name_and_key.to_lowercase();
            let name =
                keys.iter().find_map(|key| name_and_key.strip_suffix(key)?.strip_suffix('_'));
            let Some(name) = name else { continue };
            // A variable spells `Free-Tier` and `free_tier` alike, so names are compared that way.
            if !names.iter().any(|known| self.variable_for(known) == self.variable_for(name)) {
                names.push(name.to_owned());
            }
        }
        names
    }

    /// Whether the file or a variable sets `key`, even to nothing. Ask before the key is read.
    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
            || self.reader.environment.borrow().contains_key(&self.variable_for(key))
    }

    /// Keeps the remaining keys from being reported as unknown. It is for when a problem, such as a
    /// provider's missing `kind`, leaves open which keys the table may have.
    pub fn ignore_remaining_keys(&mut self) {
        self.table.clear();
    }

    pub fn path(&mut self, key: &str) -> Option<PathBuf> {
        self.text(key).map(|path| self.resolve(&path))
    }

    /// Reads the certificates in the file that `key` names.
    pub fn roots(&mut self, key: &str) -> Roots {
        let Some(file) = self.path(key) else { return Roots::default() };
        let roots = Roots::read(&file).map_err(|error| format!("{error:#}"));
        self.ok_or_problem(key, roots).unwrap_or_default()
    }

    /// Resolves a path, which is relative to the config file unless it starts with `/` or `~/`.
    pub fn resolve(&self, path: &str) -> PathBuf {
        if let Some(below_home) = path.strip_prefix("~/")
            && let Some(home) = std::env::home_dir()
        {
            return home.join(below_home);
        }
        // Collecting the components drops each `.` and any final slash.
        self.reader.folder.join(path).components().collect()
    }

    pub fn flag(&mut self, key: &str, default: bool) -> bool {
        let Some(value) = self.take(key) else { return default };
        let flag = parse_flag(&value).ok_or("must be true or false");
        self.ok_or_problem(key, flag).unwrap_or(default)
    }

    pub fn number(&mut self, key: &str, range: RangeInclusive<u64>, default: u64) -> u64 {
        self.optional_number(key, range).unwrap_or(default)
    }

    pub fn seconds(&mut self, key: &str, range: RangeInclusive<u64>, default: u64) -> Duration {
        Duration::from_secs(self.number(key, range, default))
    }

    /// Reads a size in MiB, and returns it in bytes. `range` and `default` are in MiB.
    pub fn mib_as_bytes(&mut self, key: &str, range: RangeInclusive<u64>, default: u64) -> u64 {
        self.number(key, range, default) << 20
    }

    pub fn optional_number(&mut self, key: &str, range: RangeInclusive<u64>) -> Option<u64> {
        let number = match self.take(key)? {
            Value::Integer(number) => number.try_into().ok(),
            Value::String(text) => text.trim().parse().ok(),
            _ => None,
        };
        if number.is_some_and(|number| range.contains(&number)) {
            return number;
        }
        self.reject(
            key,
            format!("must be a whole number from {} to {}", range.start(), range.end()),
        )
    }

    /// Reads a TOML array of texts, or one text with commas between the items.
    pub fn list_with<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Vec<T> {
        let items = match self.take(key).map(parse_inline_array) {
            None => Vec::new(),
            Some(Value::Array(items)) => items,
            Some(Value::String(text)) => {
                text.split(',').filter(|item| !item.trim().is_empty()).map(Value::from).collect()
            }
            Some(other) => vec![other],
        };
        let mut values = Vec::new();
        for item in items {
            let Value::String(text) = item else {
                self.problem(key, "must be a list of texts, like [\"a\", \"b\"]");
                continue;
            };
            match parse(text.trim()) {
                Ok(value) => values.push(value),
                Err(error) => self.problem(key, error),
            }
        }
        values
    }

    /// Runs `read`, and reports `key` as missing if that gave neither a value nor a problem.
    fn require<T>(
        &mut self,
        key: &str,
        description: &str,
        read: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let problems_before = self.reader.problems.borrow().len();
        let value = read(self);
        if value.is_none() && self.reader.problems.borrow().len() == problems_before {
            self.problem(key, format!("is missing; set it to {description}"));
        }
        value
    }

    /// Returns the name of the environment variable that sets `key`.
    fn variable_for(&self, key: &str) -> String {
        format!("{VARIABLE_PREFIX}{}{key}", self.prefix).replace(['.', '-'], "_").to_uppercase()
    }

    /// Takes `key` out of both the environment and the file. The environment's value wins.
    fn take(&mut self, key: &str) -> Option<Value> {
        let variable = self.variable_for(key);
        let from_environment = self.reader.environment.borrow_mut().remove(&variable);
        let set_by = from_environment.is_some().then_some(variable);
        self.asked.insert(key.to_owned(), set_by);
        let from_file = self.table.remove(key);
        from_environment.map(Value::String).or(from_file)
    }

    /// Records a problem with `key`, and returns `None` in place of its value.
    fn reject<T>(&self, key: &str, message: impl Display) -> Option<T> {
        self.problem(key, message);
        None
    }

    /// Suggests the known key that is most like `unknown_key`, or else lists the known keys.
    fn advice_for(&self, unknown_key: &str) -> String {
        let unknown_key = unknown_key.to_lowercase();
        let similarity = |known: &str| strsim::jaro_winkler(known, &unknown_key);
        let known_keys: Vec<&str> = self.asked.keys().map(String::as_str).collect();
        let closest = known_keys.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        match closest {
            Some(known) if similarity(known) > MIN_SIMILARITY => {
                format!("did you mean {}{known}?", self.prefix)
            }
            _ => format!("remove or move it; the keys here are {}", known_keys.join(", ")),
        }
    }
}

/// Whatever is left in the table was never asked for, and so is an unknown key.
impl Drop for Section<'_> {
    fn drop(&mut self) {
        for key in self.table.keys() {
            self.problem(key, format!("is not a known key; {}", self.advice_for(key)));
        }
    }
}

fn parse_flag(value: &Value) -> Option<bool> {
    if let Value::Boolean(flag) = value {
        return Some(*flag);
    }
    match value.as_str()?.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Parses a text that holds an array as TOML writes it, which a variable can. Any other value is
/// returned as it is.
fn parse_inline_array(value: Value) -> Value {
    if let Value::String(text) = &value
        && text.trim().starts_with('[')
        && let Ok(array) = text.trim().parse()
    {
        return array;
    }
    value
}
