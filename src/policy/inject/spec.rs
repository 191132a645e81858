//! An inject form as the file, the API, the store and the feed write it.

use http::header::{self, HeaderName};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::InjectAs;
use crate::text::Invalid;

/// Where a secret goes. Give exactly one field, or `header` with a `prefix`.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FormSpec {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basic: Option<BasicSpec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub query: Option<String>,
    /// The start of a path, with `{secret}` in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cookie: Option<String>,
    /// The prefix of a WebSocket subprotocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subprotocol: Option<String>,
    /// A field of a URL-encoded or multipart form.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub form: Option<String>,
    /// A JSON pointer into the body.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub json: Option<String>,
    /// A JSON pointer into a WebSocket's text messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub websocket_json: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BasicSpec {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
}

/// These frame or route the request, so a secret in one would be dropped or would misdirect it.
const RESERVED_HEADERS: [&str; 11] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

impl TryFrom<FormSpec> for InjectAs {
    type Error = Invalid;

    fn try_from(spec: FormSpec) -> Result<Self, Invalid> {
        let has_stray_prefix = spec.prefix.is_some() && spec.header.is_none();
        let given = [
            spec.header.map(|name| header_form(&name, spec.prefix)),
            spec.basic.map(basic_form),
            spec.query.map(|name| {
                Ok(Self::Query {
                    name: field_name("query", name)?,
                })
            }),
            spec.path.map(|template| template.parse().map(Self::Path)),
            spec.cookie.map(|name| {
                Ok(Self::Cookie {
                    name: token("cookie", name)?,
                })
            }),
            spec.subprotocol.map(|prefix| {
                Ok(Self::Subprotocol {
                    prefix: token("subprotocol", prefix)?,
                })
            }),
            spec.form.map(|name| {
                Ok(Self::Form {
                    name: field_name("form", name)?,
                })
            }),
            spec.json.map(|pointer| pointer.parse().map(Self::Json)),
            spec.websocket_json
                .map(|pointer| pointer.parse().map(Self::WebsocketJson)),
        ];
        let mut given = given.into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(form), None) if !has_stray_prefix => form,
            _ => Err(
                "give exactly one of `header` (with an optional `prefix`), `basic`, `query`, \
                 `path`, `cookie`, `subprotocol`, `form`, `json` and `websocket_json`"
                    .into(),
            ),
        }
    }
}

fn header_form(name: &str, prefix: Option<String>) -> Result<InjectAs, Invalid> {
    let name = HeaderName::try_from(name)
        .map_err(|_| "`header` is a header's name alone, such as x-api-key")?;
    if RESERVED_HEADERS.contains(&name.as_str()) {
        return Err(Invalid(format!(
            "`{name}` frames or routes the request; pick another header"
        )));
    }
    let mut prefix = prefix.unwrap_or_default();
    if prefix.contains(char::is_control) {
        return Err("`prefix` cannot hold a line break or control character".into());
    }
    // YAML drops the space from an unquoted `Bearer `, and a scheme is always followed by one.
    let is_scheme = !prefix.contains(' ') && prefix.ends_with(|c: char| c.is_ascii_alphanumeric());
    if name == header::AUTHORIZATION && is_scheme {
        prefix.push(' ');
    }
    Ok(InjectAs::Header { name, prefix })
}

fn basic_form(BasicSpec { username }: BasicSpec) -> Result<InjectAs, Invalid> {
    let is_unfit = |user: &String| user.contains(|c: char| c == ':' || c.is_control());
    if username.as_ref().is_some_and(is_unfit) {
        return Err("a Basic user name cannot hold `:` or a control character".into());
    }
    Ok(InjectAs::Basic { username })
}

fn field_name(key: &str, name: String) -> Result<String, Invalid> {
    if name.is_empty() || name.contains(char::is_control) {
        return Err(Invalid(format!("`{key}` is the name of a {key} parameter")));
    }
    Ok(name)
}

fn token(key: &str, text: String) -> Result<String, Invalid> {
    if !super::is_token(&text) {
        return Err(Invalid(format!(
            "`{key}` takes letters, digits and marks such as `-`, `.` and `_`"
        )));
    }
    Ok(text)
}

impl From<InjectAs> for FormSpec {
    fn from(form: InjectAs) -> Self {
        let mut spec = Self::default();
        match form {
            InjectAs::Header { name, prefix } => {
                spec.header = Some(name.to_string());
                spec.prefix = Some(prefix).filter(|prefix| !prefix.is_empty());
            }
            InjectAs::Basic { username } => spec.basic = Some(BasicSpec { username }),
            InjectAs::Query { name } => spec.query = Some(name),
            InjectAs::Path(template) => spec.path = Some(template.to_string()),
            InjectAs::Cookie { name } => spec.cookie = Some(name),
            InjectAs::Subprotocol { prefix } => spec.subprotocol = Some(prefix),
            InjectAs::Form { name } => spec.form = Some(name),
            InjectAs::Json(pointer) => spec.json = Some(pointer.to_string()),
            InjectAs::WebsocketJson(pointer) => spec.websocket_json = Some(pointer.to_string()),
        }
        spec
    }
}
