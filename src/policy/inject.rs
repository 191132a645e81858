//! How and where a secret is injected into a request.

use std::fmt;
use std::sync::LazyLock;

use http::header::{self, HeaderName};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::Invalid;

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
}

#[derive(Debug, PartialEq, Eq)]
pub enum Location<'a> {
    Header(&'a HeaderName),
    Query(&'a str),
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
        }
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
        }
    }
}

/// Where a secret goes: exactly one of `header` (with an optional `prefix`), `basic` and `query`.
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
        match spec {
            FormSpec {
                header: Some(name),
                prefix,
                basic: None,
                query: None,
            } => header_form(&name, prefix),
            FormSpec {
                header: None,
                prefix: None,
                basic: Some(BasicSpec { username }),
                query: None,
            } => {
                if username
                    .as_ref()
                    .is_some_and(|user| user.contains(|c: char| c == ':' || c.is_control()))
                {
                    return Err("a Basic user name cannot hold `:` or a control character".into());
                }
                Ok(Self::Basic { username })
            }
            FormSpec {
                header: None,
                prefix: None,
                basic: None,
                query: Some(name),
            } => {
                if name.is_empty() || name.contains(char::is_control) {
                    return Err("`query` is the name of a query parameter".into());
                }
                Ok(Self::Query { name })
            }
            _ => Err(
                "give exactly one of `header` (with an optional `prefix`), `basic` and `query`"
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

impl From<InjectAs> for FormSpec {
    fn from(form: InjectAs) -> Self {
        match form {
            InjectAs::Header { name, prefix } => Self {
                header: Some(name.to_string()),
                prefix: Some(prefix).filter(|prefix| !prefix.is_empty()),
                ..Self::default()
            },
            InjectAs::Basic { username } => Self {
                basic: Some(BasicSpec { username }),
                ..Self::default()
            },
            InjectAs::Query { name } => Self {
                query: Some(name),
                ..Self::default()
            },
        }
    }
}
