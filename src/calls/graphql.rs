//! The mutations in a GraphQL request: their root fields, with aliases, fragments and variables
//! resolved.

mod document;

use std::borrow::Cow::{self, Borrowed, Owned};
use std::cell::LazyCell;

use http::Method;

use self::document::Budget;
use super::{MAX_CALLS, Request, is_one_of, json, too_large, unreadable};
use crate::crypto;
use crate::policy::{Call, parameters};
use crate::refusal::{Refusal, Result};
use crate::text::json::{Json, Object};

const FIELDS: [&str; 4] = ["query", "operationName", "variables", "extensions"];
/// With these, a server runs a document that it has stored, and that we cannot see.
const STORED: [&str; 9] = [
    "id",
    "documentId",
    "document_id",
    "doc_id",
    "queryId",
    "query_id",
    "operationId",
    "hash",
    "operations",
];

pub fn read(request: Request<'_>) -> Result<Vec<Call>> {
    let in_url = read_query(request.query)?;
    let is_read = [Method::GET, Method::HEAD, Method::OPTIONS].contains(request.method);
    let operations = match (in_url.is_empty(), request.body.is_empty()) {
        (true, true) if is_read => return Ok(Vec::new()),
        (_, true) => vec![Json::Object(in_url)],
        (false, false) => {
            return Err(unreadable(
                "both its URL and its body have GraphQL's fields",
            ));
        }
        (true, false) => match request.text(is_field)? {
            (text, kind) if kind == "application/graphql" => {
                vec![Json::Object(Object::of_one(
                    "query",
                    Json::String(text.into()),
                ))]
            }
            (text, _) => match json::parse(text)?.value {
                Json::Array(many) => many.into_vec(),
                one => vec![one],
            },
        },
    };
    if operations.len() > MAX_CALLS {
        return Err(too_large("has more than 100 operations"));
    }
    let mut budget = Budget::default();
    let mut calls = Vec::new();
    for operation in &operations {
        read_operation(operation, &mut budget, &mut calls)?;
    }
    Ok(calls)
}

fn is_field(name: &str) -> bool {
    is_one_of(&FIELDS, name) || is_one_of(&STORED, name)
}

fn read_query(query: &str) -> Result<Object> {
    let mut fields = Object::default();
    for (name, value) in parameters(query).filter(|(name, _)| is_field(name)) {
        let is_doubtful = query.contains(';') || value.contains(char::REPLACEMENT_CHARACTER);
        if is_doubtful || fields.contains_key(&name) {
            return Err(unreadable(
                "its URL has a `;`, a parameter twice, or text that is not UTF-8",
            ));
        }
        fields.insert(&name, Json::String(value.into()));
    }
    Ok(fields)
}

fn read_operation(operation: &Json, budget: &mut Budget, calls: &mut Vec<Call>) -> Result<()> {
    let is_known = |key: &str| FIELDS.contains(&key);
    let fields = operation
        .as_object()
        .filter(|fields| fields.keys().all(is_known));
    let query = fields
        .and_then(|fields| fields.get("query")?.as_str())
        .ok_or_else(not_graphql)?;

    let digest = LazyCell::new(|| crypto::sha256_hex(query));
    let is_query = |hash: &Json| hash.as_str() == Some(digest.as_str());
    for (name, extension) in object_in(&operation["extensions"])?.iter() {
        let is_stored = name.to_lowercase().contains("persisted") || is_one_of(&STORED, name);
        if is_stored && !extension.get("sha256Hash").is_some_and(is_query) {
            return Err(not_graphql());
        }
    }
    let name = match &operation["operationName"] {
        Json::Null => None,
        name => Some(name.as_str().ok_or_else(not_graphql)?),
    };
    document::mutations(
        query,
        name,
        &*object_in(&operation["variables"])?,
        budget,
        calls,
    )
}

/// In a URL, and from some clients, an object comes as its JSON text.
fn object_in(value: &Json) -> Result<Cow<'_, Object>> {
    match value {
        Json::Object(fields) => Ok(Borrowed(fields)),
        Json::Null => Ok(Owned(Object::default())),
        Json::String(text) if text.is_empty() => Ok(Owned(Object::default())),
        Json::String(text) => match json::parse(text)?.value {
            Json::Object(fields) => Ok(Owned(fields)),
            Json::Null => Ok(Owned(Object::default())),
            _ => Err(not_graphql()),
        },
        _ => Err(not_graphql()),
    }
}

fn not_graphql() -> Refusal {
    unreadable(
        "it needs the document as `query`, with no stored query and no other field than GraphQL's \
         four. If this URL is not for GraphQL, an operator can narrow the rule's `paths`",
    )
}
