//! The YAML block at the top of a page.

use serde_json::{Map, Value};
use yaml_rust2::parser::Parser;
use yaml_rust2::{Event, Yaml, YamlLoader};

const MAX_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 32;
/// Aliases can make a few lines stand for billions of values.
const MAX_ALIASED_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct FrontMatter {
    pub fields: Option<Map<String, Value>>,
    /// Why a block that is there was not read.
    pub fault: Option<String>,
    /// Where the rest of the page begins.
    pub end: usize,
}

impl FrontMatter {
    pub fn of(content: &str) -> Self {
        let mut lines = content.split_inclusive('\n');
        let Some(first) = lines.next().filter(|line| line.trim_end() == "---") else {
            return Self::default();
        };
        let mut position = first.len();
        for line in lines {
            if line.trim_end() == "---" {
                let end = position + line.len();
                return match parse(&content[first.len()..position]) {
                    Ok(None) => Self::default(),
                    Ok(fields) => Self { fields, fault: None, end },
                    Err(why) => {
                        let fault = Some(format!("The front matter was not read: {why}."));
                        Self { fields: None, fault, end }
                    }
                };
            }
            position += line.len();
        }
        Self::default()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.get(key).and_then(scalar).filter(|text| !text.is_empty())
    }

    /// A list, or one text with commas in it.
    pub fn tags(&self) -> Vec<String> {
        let tags: Vec<String> = match self.get("tags") {
            Some(Value::Array(items)) => items.iter().filter_map(scalar).collect(),
            Some(one) => {
                scalar(one).unwrap_or_default().split(',').map(|tag| tag.trim().into()).collect()
            }
            None => Vec::new(),
        };
        tags.into_iter().filter(|tag| !tag.is_empty()).take(100).collect()
    }

    fn get(&self, key: &str) -> Option<&Value> {
        let mut fields = self.fields.iter().flatten();
        fields.find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().chars().take(300).collect()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// `None` for text between two rules, which is no front matter at all.
fn parse(yaml: &str) -> Result<Option<Map<String, Value>>, String> {
    if yaml.len() > MAX_BYTES {
        return Err("it is over 64 KiB".into());
    }
    measure(yaml)?;
    let documents = YamlLoader::load_from_str(yaml).map_err(|error| error.to_string())?;
    Ok(match documents.into_iter().next().map(to_json) {
        Some(Value::Object(fields)) => Some(fields),
        _ => None,
    })
}

/// Walks the events before anything is built from them.
fn measure(yaml: &str) -> Result<(), String> {
    let mut parser = Parser::new_from_str(yaml);
    // Each open collection's anchor, the size before it, and the deepest level seen in it.
    let mut open: Vec<(usize, usize, usize)> = Vec::new();
    let (mut anchors, mut size) = (std::collections::HashMap::new(), 0);
    loop {
        let mut level = open.len();
        match parser.next_token().map_err(|error| error.to_string())?.0 {
            Event::StreamEnd => return Ok(()),
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((anchor, size, level));
                size += 8;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some((anchor, before, deepest)) = open.pop() {
                    anchors.insert(anchor, (size - before, deepest - open.len()));
                    level = deepest;
                }
            }
            Event::Scalar(text, _, anchor, _) => {
                anchors.insert(anchor, (text.len() + 8, 0));
                size += text.len() + 8;
            }
            Event::Alias(anchor) => {
                let (bytes, depth) = anchors.get(&anchor).copied().unwrap_or_default();
                (size, level) = (size + bytes, level + depth);
            }
            _ => {}
        }
        if let Some((.., deepest)) = open.last_mut() {
            *deepest = level.max(*deepest);
        }
        if level > MAX_DEPTH {
            return Err(format!("it is nested over {MAX_DEPTH} deep"));
        }
        if size > MAX_ALIASED_BYTES {
            return Err("its aliases stand for over 1 MiB".into());
        }
    }
}

fn to_json(yaml: Yaml) -> Value {
    match yaml {
        Yaml::String(text) => text.into(),
        Yaml::Integer(number) => number.into(),
        Yaml::Real(text) => text.parse().map_or(text.into(), Value::Number),
        Yaml::Boolean(flag) => flag.into(),
        Yaml::Array(items) => items.into_iter().map(to_json).collect(),
        Yaml::Hash(fields) => {
            let field = |(key, value)| Some((scalar(&to_json(key))?, to_json(value)));
            Value::Object(fields.into_iter().filter_map(field).collect())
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
        assert_eq!((found.end, found.fault), (0, None));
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
            let fault = FrontMatter::of(&format!("---\n{yaml}---\n")).fault.unwrap();
            assert!(fault.contains(cause), "{fault}");
        }
    }
}
