//! Makes the JSON Schemas of an operation's types, and reads an operation's arguments.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

/// How much of serde's message an error quotes.
const MAX_QUOTED_CHARS: usize = 300;
/// How many unknown arguments a message names.
const MAX_UNKNOWN_NAMES: usize = 10;
/// How much of each unknown argument's name a message quotes.
const MAX_QUOTED_NAME_BYTES: usize = 50;

pub type Object = Map<String, Value>;

/// Returns the schema of `T` as a client must send it.
pub fn of_input<T: JsonSchema>() -> Object {
    into_bare_object(settings().into_generator().into_root_schema_for::<T>())
}

/// Returns the schema of `T` as a client receives it.
pub fn of_output<T: JsonSchema>() -> Object {
    into_bare_object(settings().for_serialize().into_generator().into_root_schema_for::<T>())
}

fn settings() -> SchemaSettings {
    let mut settings = SchemaSettings::draft2020_12();
    // Some clients do not follow references.
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    // Formats such as `uint` are schemars' own, and validators complain of them.
    let remove_format = |schema: &mut Schema| {
        schema.remove("format");
    };
    settings.transforms.push(Box::new(RecursiveTransform(remove_format)));
    settings
}

/// Drops the Rust type's own name and doc comment, and makes sure that there are `properties`.
fn into_bare_object(mut schema: Schema) -> Object {
    let mut schema = std::mem::take(schema.ensure_object());
    schema.remove("title");
    schema.remove("description");
    schema.entry("properties").or_insert_with(|| Map::new().into());
    schema
}

/// Rewrites each list of types in a schema, for clients that take only one `type` at a time.
///
/// An argument that may be null may as well be left out, so in an input the null is dropped. In a
/// result it stays, as a branch of `anyOf`.
pub fn with_single_types(schema: Object, is_input: bool) -> Object {
    let split_types = |schema: &mut Schema| {
        let Some(Value::Array(types)) = schema.get("type").cloned() else { return };
        schema.remove("type");
        if is_input
            && let [kind, null] = &types[..]
            && null == "null"
        {
            schema.insert("type".into(), kind.clone());
        } else {
            let branches = types.iter().map(|kind| json!({ "type": kind })).collect();
            schema.insert("anyOf".into(), branches);
        }
    };
    let mut schema = Schema::from(schema);
    RecursiveTransform(split_types).transform(&mut schema);
    std::mem::take(schema.ensure_object())
}

/// Returns a schema's `type`. Of a list such as `["string", "null"]`, it returns the first.
pub(super) fn main_type(schema: &Value) -> &Value {
    schema["type"].get(0).unwrap_or(&schema["type"])
}

/// Deserializes an operation's arguments. An error names the argument that is wrong.
pub fn read<T: DeserializeOwned>(arguments: Object) -> Result<T, String> {
    serde_path_to_error::deserialize(Value::Object(arguments)).map_err(|error| {
        let problem: String = error.to_string().chars().take(MAX_QUOTED_CHARS).collect();
        wrong_arguments(&problem)
    })
}

fn wrong_arguments(problem: &str) -> String {
    format!("The arguments are not right: {problem}.")
}

/// The names and types of an operation's arguments.
pub struct Parameters(Vec<Parameter>);

struct Parameter {
    name: String,
    /// The argument's type in JSON Schema, such as `integer`. It is empty if the schema has none.
    json_type: String,
}

impl Parameters {
    pub fn of(schema: &Object) -> Self {
        let mut parameters = Vec::new();
        if let Some(Value::Object(properties)) = schema.get("properties") {
            for (name, property) in properties {
                let json_type = main_type(property).as_str().unwrap_or_default().into();
                parameters.push(Parameter { name: name.clone(), json_type });
            }
        }
        Self(parameters)
    }

    pub fn type_of(&self, name: &str) -> Option<&str> {
        let parameter = self.0.iter().find(|parameter| parameter.name == name)?;
        Some(&parameter.json_type)
    }

    /// Converts numbers, flags and lists to their proper types from the forms in which query
    /// strings and language models write them, such as `"5"` and `5.0`.
    pub fn convert(&self, arguments: &mut Object) -> Result<(), String> {
        for (name, value) in arguments {
            match self.type_of(name) {
                Some("array") => {
                    if let Value::String(text) = value {
                        *value = to_array(text);
                    }
                }
                Some("boolean") => *value = to_boolean(name, value)?,
                Some("integer") => *value = to_integer(name, value)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns a message that names the arguments that the operation does not have, and lists
    /// those that it has. Returns `None` if every argument is known or is null.
    pub fn describe_unknown(&self, arguments: &Object) -> Option<String> {
        let unknown: Vec<String> = arguments
            .iter()
            .filter(|(name, value)| self.type_of(name).is_none() && !value.is_null())
            .take(MAX_UNKNOWN_NAMES)
            .map(|(name, _)| {
                format!("{:?}", &name[..name.floor_char_boundary(MAX_QUOTED_NAME_BYTES)])
            })
            .collect();
        if unknown.is_empty() {
            return None;
        }
        let known: Vec<&str> = self.0.iter().map(|parameter| parameter.name.as_str()).collect();
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        Some(format!("There is no argument {}. The arguments are: {known}.", unknown.join(", ")))
    }
}

/// Reads `text` as a JSON array, or else takes it for an array's only item.
fn to_array(text: &str) -> Value {
    match serde_json::from_str(text) {
        Ok(array @ Value::Array(_)) => array,
        _ => json!([text]),
    }
}

fn to_boolean(name: &str, value: &Value) -> Result<Value, String> {
    match scalar_text(value).as_deref() {
        None => Ok(Value::Null),
        Some("true" | "1") => Ok(true.into()),
        Some("false" | "0") => Ok(false.into()),
        Some(_) => Err(wrong_arguments(&format!("{name} must be true or false"))),
    }
}

fn to_integer(name: &str, value: &Value) -> Result<Value, String> {
    let Some(digits) = scalar_text(value) else { return Ok(Value::Null) };
    match digits.parse::<u64>() {
        Ok(number) => Ok(number.into()),
        Err(_) => Err(wrong_arguments(&format!("{name} must be a whole number, 0 or more"))),
    }
}

/// Returns a value as text, without a final `.0`. Returns `None` if it is empty or null.
fn scalar_text(value: &Value) -> Option<String> {
    let text = match value {
        Value::String(text) => text.trim().to_lowercase(),
        other => other.to_string(),
    };
    match text.strip_suffix(".0").unwrap_or(&text) {
        "" | "null" => None,
        text => Some(text.to_owned()),
    }
}
