//! Takes typed values out of the file and the environment, and collects every problem on the way.
//!
//! A key that nobody asked for is a problem too, reported when its section is dropped.
//!
//! Not `figment` or `config`: they deserialize with serde, which stops at the first problem.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::{Table, Value};

use crate::base::secret::Secret;

const PREFIX: &str = "OTTERGATE_";

pub struct Reader {
    folder: PathBuf,
    environment: RefCell<BTreeMap<String, String>>,
    problems: RefCell<Vec<String>>,
}

impl Reader {
    pub fn new(folder: &Path, environment: Vec<(String, String)>) -> Self {
        let ours = environment
            .into_iter()
            .filter(|(name, _)| name.starts_with(PREFIX) && name != "OTTERGATE_CONFIG")
            .map(|(name, value)| (name.replace("__", "_"), value));
        let environment = RefCell::new(ours.collect());
        Self { folder: folder.into(), environment, problems: RefCell::default() }
    }

    pub fn root(&self, table: Table) -> Section<'_> {
        Section::new(self, String::new(), table)
    }

    /// Fails with every problem, or returns the variables that named no key.
    pub fn finish(self) -> anyhow::Result<Vec<String>> {
        match self.problems.into_inner().as_slice() {
            [] => Ok(self.environment.into_inner().into_keys().collect()),
            [only] => anyhow::bail!("{only}"),
            all => anyhow::bail!("{} problems\n  {}", all.len(), all.join("\n  ")),
        }
    }
}

pub struct Section<'a> {
    reader: &'a Reader,
    /// Empty, or ends in a dot.
    prefix: String,
    table: Table,
    /// Each key that was asked for, with the variable that set it, if one did.
    asked: BTreeMap<String, Option<String>>,
}

impl<'a> Section<'a> {
    fn new(reader: &'a Reader, prefix: String, table: Table) -> Self {
        Self { reader, prefix, table, asked: BTreeMap::new() }
    }

    pub fn problem(&self, key: &str, what: impl Display) {
        let variable = self.asked.get(key).cloned().flatten();
        let source = variable.map(|name| format!(" (set by {name})")).unwrap_or_default();
        self.reader.problems.borrow_mut().push(format!("{}{key}{source}: {what}", self.prefix));
    }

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

    /// An empty text counts as none, so that a variable can unset a key.
    pub fn text(&mut self, key: &str) -> Option<String> {
        match self.take(key)? {
            Value::String(text) => Some(text.trim().to_owned()).filter(|text| !text.is_empty()),
            _ => self.refuse(key, "must be a text in quotes"),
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
        parse(&self.text(key)?).map_err(|error| self.problem(key, error)).ok()
    }

    pub fn required<T: FromStr<Err: Display>>(&mut self, key: &str, what: &str) -> Option<T> {
        self.required_with(key, what, str::parse)
    }

    pub fn required_with<T, E: Display>(
        &mut self,
        key: &str,
        what: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.require(key, what, |section| section.parsed_with(key, parse))
    }

    /// From the environment, or from the file that `KEY_file` names.
    pub fn secret(&mut self, key: &str) -> Option<Secret> {
        let file_key = format!("{key}_file");
        if self.table.remove(key).is_some() {
            self.problem(
                key,
                format!(
                    "does not belong in this file; use {file_key}, or the variable {}",
                    self.variable(key)
                ),
            );
        }
        let (given, file) = (self.text(key), self.path(&file_key));
        let text = given.or_else(|| match super::text::read(&file?) {
            Ok(text) if text.trim().is_empty() => self.refuse(&file_key, "names an empty file"),
            Ok(text) => Some(text),
            Err(error) => self.refuse(&file_key, format!("{error:#}")),
        });
        text.map(|text| Secret::new(text.trim()))
    }

    pub fn required_secret(&mut self, key: &str) -> Option<Secret> {
        self.require(&format!("{key}_file"), "a file that holds the secret", |section| {
            section.secret(key)
        })
    }

    /// An array of tables. Each is named by its `id`, or else by its position.
    pub fn tables(&mut self, key: &str) -> Vec<Section<'a>> {
        let items = match self.take(key).map(inline_array) {
            None => Vec::new(),
            Some(Value::Array(items)) if items.iter().all(Value::is_table) => items,
            Some(_) => self
                .refuse(key, format!("start each with [[{}{key}]]", self.prefix))
                .unwrap_or_default(),
        };
        let section = |(position, table): (usize, &Table)| {
            let name =
                table.get("id").and_then(Value::as_str).map_or(position.to_string(), str::to_owned);
            Section::new(self.reader, format!("{}{key}.{name}.", self.prefix), table.clone())
        };
        (1..).zip(items.iter().filter_map(Value::as_table)).map(section).collect()
    }

    /// The tables below this one that the file has, or that a variable sets one of `keys` in.
    pub fn names_of_tables(&self, keys: &[&str]) -> Vec<String> {
        let mut names: Vec<String> = self.table.keys().cloned().collect();
        for variable in self.reader.environment.borrow().keys() {
            let rest = variable.strip_prefix(&self.variable("")).map(str::to_lowercase);
            let name =
                keys.iter().find_map(|key| rest.as_ref()?.strip_suffix(key)?.strip_suffix('_'));
            let is_new =
                |name: &&str| names.iter().all(|one| self.variable(one) != self.variable(name));
            names.extend(name.filter(is_new).map(str::to_owned));
        }
        names
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
            || self.reader.environment.borrow().contains_key(&self.variable(key))
    }

    /// Leaves the other keys unjudged, when a problem has hidden which are known.
    pub fn abandon(&mut self) {
        self.table.clear();
    }

    pub fn path(&mut self, key: &str) -> Option<PathBuf> {
        self.text(key).map(|path| self.resolve(&path))
    }

    /// The certificates in the file that it names.
    pub fn roots(&mut self, key: &str) -> super::Roots {
        let Some(file) = self.path(key) else { return Default::default() };
        super::Roots::read(&file)
            .map_err(|error| self.problem(key, format!("{error:#}")))
            .unwrap_or_default()
    }

    /// Paths are relative to the config file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        match path.strip_prefix("~/").zip(std::env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.reader.folder.join(path).components().collect(),
        }
    }

    pub fn flag(&mut self, key: &str, default: bool) -> bool {
        let Some(value) = self.take(key) else { return default };
        match (value.as_bool(), value.as_str().map(str::to_ascii_lowercase).as_deref()) {
            (Some(flag), _) => flag,
            (_, Some("true" | "yes" | "on" | "1")) => true,
            (_, Some("false" | "no" | "off" | "0")) => false,
            _ => self.refuse(key, "must be true or false").unwrap_or(default),
        }
    }

    pub fn number(&mut self, key: &str, range: RangeInclusive<u64>, default: u64) -> u64 {
        self.optional_number(key, range).unwrap_or(default)
    }

    pub fn optional_number(&mut self, key: &str, range: RangeInclusive<u64>) -> Option<u64> {
        let number = match self.take(key)? {
            Value::Integer(number) => number.try_into().ok(),
            Value::String(text) => text.trim().parse().ok(),
            _ => None,
        };
        number.filter(|number| range.contains(number)).or_else(|| {
            self.refuse(
                key,
                format!("must be a whole number from {} to {}", range.start(), range.end()),
            )
        })
    }

    /// A TOML array of texts, or one text with commas between the items.
    pub fn list_with<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Vec<T> {
        let items = match self.take(key).map(inline_array) {
            None => Vec::new(),
            Some(Value::Array(items)) => items,
            Some(Value::String(text)) => {
                text.split(',').filter(|item| !item.trim().is_empty()).map(Value::from).collect()
            }
            Some(other) => vec![other],
        };
        let read = |item: &Value| match item.as_str() {
            Some(text) => parse(text.trim()).map_err(|error| self.problem(key, error)).ok(),
            None => self.refuse(key, "must be a list of texts, like [\"a\", \"b\"]"),
        };
        items.iter().filter_map(read).collect()
    }

    fn require<T>(
        &mut self,
        key: &str,
        what: &str,
        read: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let known_problems = self.reader.problems.borrow().len();
        let value = read(self);
        if value.is_none() && self.reader.problems.borrow().len() == known_problems {
            self.problem(key, format!("is missing; set it to {what}"));
        }
        value
    }

    fn variable(&self, key: &str) -> String {
        format!("{PREFIX}{}{key}", self.prefix).replace(['.', '-'], "_").to_uppercase()
    }

    fn take(&mut self, key: &str) -> Option<Value> {
        let variable = self.variable(key);
        let from_environment = self.reader.environment.borrow_mut().remove(&variable);
        self.asked.insert(key.to_owned(), from_environment.is_some().then_some(variable));
        let from_file = self.table.remove(key);
        from_environment.map(Value::String).or(from_file)
    }

    fn refuse<T>(&self, key: &str, what: impl Display) -> Option<T> {
        self.problem(key, what);
        None
    }
}

/// A variable can hold an array as TOML writes it.
fn inline_array(value: Value) -> Value {
    let text = value.as_str().map(str::trim).filter(|text| text.starts_with('['));
    text.and_then(|text| text.parse().ok()).unwrap_or(value)
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        for key in self.table.keys() {
            let likeness = |known: &&String| strsim::jaro_winkler(known, &key.to_lowercase());
            let closest = self.asked.keys().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let fix = match closest.filter(|known| likeness(known) > 0.85) {
                Some(known) => format!("did you mean {}{known}?", self.prefix),
                None => {
                    let known: Vec<&str> = self.asked.keys().map(String::as_str).collect();
                    format!("remove or move it; the keys here are {}", known.join(", "))
                }
            };
            self.problem(key, format!("is not a known key; {fix}"));
        }
    }
}
