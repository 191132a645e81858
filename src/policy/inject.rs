//! How and where a secret is injected into a request.

mod path;
mod spec;

use std::fmt;
use std::sync::LazyLock;

use base64::prelude::*;
use http::header::{self, HeaderName};
use serde::{Deserialize, Serialize};

pub use self::path::PathTemplate;
pub use self::spec::{BasicSpec, FormSpec};
use crate::text::{Pointer, keywords};

keywords! {
    /// Which of the agent's own values a secret takes the place of.
    #[derive(Default)]
    pub enum Replace { #[default] Always, Placeholder }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "FormSpec", into = "FormSpec")]
pub enum InjectAs {
    Header {
        name: HeaderName,
        prefix: String,
    },
    /// The secret is the password, or the user name if there is no `username`.
    Basic {
        username: Option<String>,
    },
    Query {
        name: String,
    },
    Path(PathTemplate),
    Cookie {
        name: String,
    },
    Subprotocol {
        prefix: String,
    },
    Form {
        name: String,
    },
    Json(Pointer),
    WebsocketJson(Pointer),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Location<'a> {
    Header(&'a HeaderName),
    Query(&'a str),
    /// A place that no other form can name.
    Own(&'a InjectAs),
}

impl InjectAs {
    /// `Authorization: Bearer`, the default.
    pub fn bearer() -> &'static [Self] {
        static BEARER: LazyLock<[InjectAs; 1]> = LazyLock::new(|| {
            [InjectAs::Header {
                name: header::AUTHORIZATION,
                prefix: "Bearer ".to_owned(),
            }]
        });
        &*BEARER
    }

    /// This form, except that a token bound to a DPoP key has a scheme of its own.
    pub fn for_token(&self, is_bound: bool) -> &Self {
        static DPOP: LazyLock<InjectAs> = LazyLock::new(|| InjectAs::Header {
            name: header::AUTHORIZATION,
            prefix: "DPoP ".to_owned(),
        });
        match self {
            Self::Header { name, prefix }
                if is_bound
                    && name == header::AUTHORIZATION
                    && prefix.eq_ignore_ascii_case("bearer ") =>
            {
                &DPOP
            }
            _ => self,
        }
    }

    pub fn location(&self) -> Location<'_> {
        static AUTHORIZATION: HeaderName = header::AUTHORIZATION;
        match self {
            Self::Header { name, .. } => Location::Header(name),
            Self::Basic { .. } => Location::Header(&AUTHORIZATION),
            Self::Query { name } => Location::Query(name),
            other => Location::Own(other),
        }
    }

    /// The header that carries `secret`, if this form is a whole header.
    pub fn as_header(&self, secret: &str) -> Option<(HeaderName, String)> {
        match self {
            Self::Header { name, prefix } => Some((name.clone(), [prefix, secret].concat())),
            Self::Basic { username } => {
                let (user, password) = username
                    .as_deref()
                    .map_or((secret, ""), |user| (user, secret));
                let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
                Some((header::AUTHORIZATION, format!("Basic {encoded}")))
            }
            _ => None,
        }
    }

    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Form { .. } | Self::Json(_))
    }
}

impl fmt::Display for InjectAs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header { name, prefix } => write!(f, "{name}: {prefix}<secret>"),
            Self::Basic {
                username: Some(user),
            } => write!(f, "authorization: Basic {user}:<secret>"),
            Self::Basic { username: None } => f.write_str("authorization: Basic <secret>:"),
            Self::Query { name } => write!(f, "?{name}=<secret>"),
            Self::Path(template) => {
                f.write_str(&template.to_string().replace("{secret}", "<secret>"))
            }
            Self::Cookie { name } => write!(f, "cookie: {name}=<secret>"),
            Self::Subprotocol { prefix } => write!(f, "sec-websocket-protocol: {prefix}<secret>"),
            Self::Form { name } => write!(f, "form field {name}=<secret>"),
            Self::Json(pointer) => write!(f, "JSON field {pointer}: <secret>"),
            Self::WebsocketJson(pointer) => write!(f, "WebSocket JSON field {pointer}: <secret>"),
        }
    }
}

/// Whether `text` is a token of RFC 9110, as a cookie's name and a subprotocol must be.
pub fn is_token(text: &str) -> bool {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !text.is_empty() && text.bytes().all(fits)
}
