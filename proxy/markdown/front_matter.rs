//! Reads a page's front matter: the block of YAML between two `---` lines at its top.

use std::collections::HashMap;

use serde_json::{Map, Value};
use yaml_rust2::parser::Parser;
use yaml_rust2::{Event, Yaml, YamlLoader};

const MAX_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 32;
/// This limits the size with every alias expanded, since aliases can make a few lines stand for
/// billions of values.
const MAX_EXPANDED_BYTES: usize = 1 << 20;
/// Each value counts for this much of the expanded size, besides its text.
const BYTES_PER_VALUE: usize = 8;
const MAX_TAGS: usize = 100;
const MAX_SCALAR_CHARS: usize = 300;

#[derive(Default)]
pub struct FrontMatter {
    pub fields: Option<Map<String, Value>>,
    /// The reason why the page's front matter was not read, as a warning for the user.
    pub warning: Option<String>,
    /// The offset at which the rest of the page begins. It is zero if there is no front matter.
    pub end: usize,
}

impl FrontMatter {
    pub fn of(content: &str) -> Self {
        let Some(Block { yaml, end }) = find_block(content) else {
            return Self::default();
        };
        match parse(yaml) {
            Ok(Some(fields)) => Self { fields: Some(fields), warning: None, end },
            Ok(None) => Self::default(),
            Err(reason) => {
                let warning = Some(format!("The front matter was not read: {reason}."));
                Self { fields: None, warning, end }
            }
        }
    }

    /// Returns a field's value as text, unless it is missing, empty or not a scalar.
    pub fn text(&self, key: &str) -> Option<String> {
        self.get(key).and_then(scalar_text).filter(|text| !text.is_empty())
    }

    /// Returns the page's tags, which may be written as a list or as one text with commas in it.
    pub fn tags(&self) -> Vec<String> {
        let tags: Vec<String> = match self.get("tags") {
            Some(Value::Array(items)) => items.iter().filter_map(scalar_text).collect(),
            Some(value) => {
                let text = scalar_text(value).unwrap_or_default();
                text.split(',').map(|tag| tag.trim().into()).collect()
            }
            None => Vec::new(),
        };
        tags.into_iter().filter(|tag| !tag.is_empty()).take(MAX_TAGS).collect()
    }

    fn get(&self, key: &str) -> Option<&Value> {
        let fields = self.fields.as_ref()?;
        let (_, value) = fields.iter().find(|(name, _)| name.eq_ignore_ascii_case(key))?;
        Some(value)
    }
}

struct Block<'a> {
    /// The text between the two `---` lines.
    yaml: &'a str,
    /// The offset after the second `---` line.
    end: usize,
}

fn find_block(content: &str) -> Option<Block<'_>> {
    let is_delimiter = |line: &str| line.trim_end() == "---";
    let mut lines = content.split_inclusive('\n');
    let first = lines.next()?;
    if !is_delimiter(first) {
        return None;
    }
    let mut position = first.len();
    for line in lines {
        if is_delimiter(line) {
            let yaml = &content[first.len()..position];
            return Some(Block { yaml, end: position + line.len() });
        }
        position += line.len();
    }
    None
}

fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().chars().take(MAX_SCALAR_CHARS).collect()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// Returns `None` if the YAML is not a mapping. Such a block is ordinary text between two
/// horizontal rules, and no front matter at all.
fn parse(yaml: &str) -> Result<Option<Map<String, Value>>, String> {
    if yaml.len() > MAX_BYTES {
        return Err("it is over 64 KiB".into());
    }
    check_limits(yaml)?;
    let documents = YamlLoader::load_from_str(yaml).map_err(|error| error.to_string())?;
    match documents.into_iter().next().map(to_json) {
        Some(Value::Object(fields)) => Ok(Some(fields)),
        _ => Ok(None),
    }
}

/// A sequence or a mapping whose end the parser has not reached.
struct OpenCollection {
    anchor: usize,
    /// The expanded size of everything before the collection.
    bytes_before: usize,
    /// The deepest level that has been seen in the collection, counted from the document's top.
    deepest_level: usize,
}

/// What an alias of a value adds to the document.
#[derive(Clone, Copy, Default)]
struct Expansion {
    bytes: usize,
    depth: usize,
}

/// Refuses YAML that would be too deep or too large with its aliases expanded. It only walks the
/// parser's events, so that nothing has been built from them yet.
fn check_limits(yaml: &str) -> Result<(), String> {
    let mut parser = Parser::new_from_str(yaml);
    let mut open: Vec<OpenCollection> = Vec::new();
    let mut expansions: HashMap<usize, Expansion> = HashMap::new();
    let mut total_bytes = 0;
    loop {
        let mut level = open.len();
        let (event, _) = parser.next_token().map_err(|error| error.to_string())?;
        match event {
            Event::StreamEnd => return Ok(()),
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push(OpenCollection {
                    anchor,
                    bytes_before: total_bytes,
                    deepest_level: level,
                });
                total_bytes += BYTES_PER_VALUE;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some(ended) = open.pop() {
                    let bytes = total_bytes - ended.bytes_before;
                    let depth = ended.deepest_level - open.len();
                    expansions.insert(ended.anchor, Expansion { bytes, depth });
                    level = ended.deepest_level;
                }
            }
            Event::Scalar(text, _, anchor, _) => {
                let bytes = text.len() + BYTES_PER_VALUE;
                expansions.insert(anchor, Expansion { bytes, depth: 0 });
                total_bytes += bytes;
            }
            Event::Alias(anchor) => {
                let expansion = expansions.get(&anchor).copied().unwrap_or_default();
                total_bytes += expansion.bytes;
                level += expansion.depth;
            }
            _ => {}
        }
        if let Some(innermost) = open.last_mut() {
            innermost.deepest_level = innermost.deepest_level.max(level);
        }
        if level > MAX_DEPTH {
            return Err(format!("it is nested over {MAX_DEPTH} deep"));
        }
        if total_bytes > MAX_EXPANDED_BYTES {
            return Err("its aliases stand for over 1 MiB".into());
        }
    }
}

fn to_json(yaml: Yaml) -> Value {
    match yaml {
        Yaml::String(text) => text.into(),
        Yaml::Integer(number) => number.into(),
        Yaml::Real(text) => match text.parse() {
            Ok(number) => Value::Number(number),
            // JSON has no number for some of YAML's, such as `.inf`.
            Err(_) => text.into(),
        },
        Yaml::Boolean(flag) => flag.into(),
        Yaml::Array(items) => items.into_iter().map(to_json).collect(),
        Yaml::Hash(fields) => {
            let mut object = Map::new();
            for (key, value) in fields {
                if let Some(key) = scalar_text(&to_json(key)) {
                    object.insert(key, to_json(value));
                }
            }
            Value::Object(object)
        }
        _ => Value::Null,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_are_a_list_or_a_text_with_commas() {
        for tags in ["tags: [a, 2]", "Tags: a, 2", "x: &t [a, 2]\ntags: *t"] {
            assert_eq!(FrontMatter::of(&format!("---\n{tags}\n---\n")).tags(), ["a", "2"]);
        }
    }

    #[test]
    fn text_between_two_rules_is_part_of_the_page() {
        let found = FrontMatter::of("---\nJust a sentence\n---\nMore");
        assert_eq!(found.end, 0);
        assert_eq!(found.warning, None);
    }

    #[test]
    fn a_block_that_is_broken_or_would_explode_is_reported() {
        let chain = |wrap: fn(usize) -> String| {
            let lines = (1..60).map(|n| format!("k{n}: &k{n} {}\n", wrap(n - 1)));
            format!("k0: &k0 [x]\n{}", lines.collect::<String>())
        };
        for (yaml, cause) in [
            ("a: [1\n".to_owned(), "expected"),
            (format!("{}x\n", "- ".repeat(20_000)), "nested"),
            (chain(|n| format!("[*k{n}, *k{n}, *k{n}]")), "aliases"),
            (chain(|n| format!("[[*k{n}]]")), "nested"),
        ] {
            let fault = FrontMatter::of(&format!("---\n{yaml}---\n")).warning.unwrap();
            assert!(fault.contains(cause), "{fault}");
        }
    }
}
