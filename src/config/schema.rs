//! The file's JSON Schema.

use serde_json::{Map, Value, json};

/// The keywords whose value maps names to schemas.
const MAPS_OF_SCHEMAS: [&str; 3] = ["properties", "patternProperties", "definitions"];

pub fn schema() -> anyhow::Result<Value> {
    let mut schema = serde_saphyr::from_str(include_str!("schema.yaml"))?;
    allow_snake_case(&mut schema);
    Ok(schema)
}

/// The reader takes each key in snake_case too.
fn allow_snake_case(schema: &mut Value) {
    match schema {
        Value::Array(schemas) => schemas.iter_mut().for_each(allow_snake_case),
        Value::Object(keywords) => {
            for (keyword, value) in keywords.iter_mut() {
                match value.as_object_mut() {
                    Some(named) if MAPS_OF_SCHEMAS.contains(&&**keyword) => {
                        named.values_mut().for_each(allow_snake_case);
                    }
                    _ => allow_snake_case(value),
                }
            }
            respell_properties(keywords);
            respell_required(keywords);
        }
        _ => {}
    }
}

/// Where it can be, the other spelling is a pattern, which editors do not offer to complete.
fn respell_properties(keywords: &mut Map<String, Value>) {
    let is_closed = keywords.get("additionalProperties") == Some(&json!(false));
    let properties = keywords.get("properties").and_then(Value::as_object);
    for (key, schema) in properties.cloned().unwrap_or_default() {
        let Some(snake) = snake_case(&key) else {
            continue;
        };
        let (keyword, name) = match is_closed {
            true => ("patternProperties", format!("^{snake}$")),
            false => ("properties", snake),
        };
        keywords.entry(keyword).or_insert(json!({}))[name] = schema;
    }
}

fn respell_required(keywords: &mut Map<String, Value>) {
    let Some(Value::Array(required)) = keywords.get_mut("required") else {
        return;
    };
    let mut either = Vec::new();
    required.retain(|key| {
        let snake = key.as_str().and_then(snake_case);
        either.extend(
            snake
                .iter()
                .map(|snake| json!({ "anyOf": [{ "required": [key] }, { "required": [snake] }] })),
        );
        snake.is_none()
    });
    if !either.is_empty()
        && let Value::Array(all) = keywords.entry("allOf").or_insert(json!([]))
    {
        all.extend(either);
    }
}

/// None if the key is one word.
fn snake_case(key: &str) -> Option<String> {
    let mut snake = String::new();
    for letter in key.chars() {
        if letter.is_ascii_uppercase() {
            snake.push('_');
        }
        snake.push(letter.to_ascii_lowercase());
    }
    (snake != key).then_some(snake)
}
