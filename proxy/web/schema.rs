//! JSON Schemas of an operation's types, and reading its arguments.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

pub type Object = Map<String, Value>;

pub fn of_input<T: JsonSchema>() -> Object {
    plain(settings().into_generator().into_root_schema_for::<T>())
}

pub fn of_output<T: JsonSchema>() -> Object {
    plain(settings().for_serialize().into_generator().into_root_schema_for::<T>())
}

/// The error names the argument that is wrong.
pub fn read<T: DeserializeOwned>(arguments: Object) -> Result<T, String> {
    serde_path_to_error::deserialize(Value::Object(arguments)).map_err(|error| {
        let text: String = error.to_string().chars().take(300).collect();
        format!("The arguments are not right: {text}.")
    })
}

/// With no references, which some clients do not follow.
fn settings() -> SchemaSettings {
    SchemaSettings::draft2020_12().with(|settings| {
        (settings.inline_subschemas, settings.meta_schema) = (true, None);
        // Formats such as `uint` are schemars' own, and validators complain of them.
        let drop_format = |schema: &mut Schema| drop(schema.remove("format"));
        settings.transforms.push(Box::new(schemars::transform::RecursiveTransform(drop_format)));
    })
}

fn plain(mut schema: Schema) -> Object {
    let mut schema = std::mem::take(schema.ensure_object());
    schema.remove("title");
    schema.remove("description");
    schema.entry("properties").or_insert_with(|| Map::new().into());
    schema
}
