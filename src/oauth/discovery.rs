//! Metadata: a protected resource's (RFC 9728) and an authorization server's (RFC 8414, OIDC).

use bytes::Bytes;
use http::header::{ACCEPT, LOCATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use url::{Position, Url};

use super::{Failure, is_outage};
use crate::net::Fetcher;
use crate::policy::{Origin, PlainPath};
use crate::text::json::read_reply;

const MAX_REDIRECTS: usize = 3;

#[derive(Debug, Clone)]
pub struct Resource {
    /// As the server writes it, for the `resource` parameter.
    pub identifier: String,
    pub issuers: Vec<String>,
    pub scopes: Vec<String>,
    pub demands_dpop: bool,
}

#[derive(Debug, Clone, Default, Deserialize)]
pub struct Server {
    /// Whether it publishes nothing, and its endpoints are the usual ones.
    #[serde(skip)]
    pub is_guessed: bool,
    pub issuer: String,
    pub token_endpoint: Option<Url>,
    pub authorization_endpoint: Option<Url>,
    pub registration_endpoint: Option<Url>,
    pub jwks_uri: Option<Url>,
    #[serde(default, deserialize_with = "if_valid")]
    pub userinfo_endpoint: Option<Url>,
    pub mtls_endpoint_aliases: Option<MtlsAliases>,
    grant_types_supported: Option<Vec<String>>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    code_challenge_methods_supported: Option<Vec<String>>,
    scopes_supported: Option<Vec<String>>,
    pub client_id_metadata_document_supported: Option<bool>,
    pub authorization_response_iss_parameter_supported: Option<bool>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct MtlsAliases {
    pub token_endpoint: Option<Url>,
}

impl Resource {
    /// A resource that publishes no metadata.
    pub fn at(url: &Url) -> Self {
        Self {
            identifier: url[..Position::AfterPath].to_owned(),
            issuers: Vec::new(),
            scopes: Vec::new(),
            demands_dpop: false,
        }
    }

    /// Fetches the resource's metadata. Returns None only if the server answers but names no
    /// authorization server. An outage is an error.
    pub async fn discover(
        fetcher: &Fetcher,
        url: &Url,
        hinted: Option<&Url>,
    ) -> Result<Option<Self>, Failure> {
        let suffix = "oauth-protected-resource";
        let mut locations: Vec<_> = hinted
            .cloned()
            .into_iter()
            .chain([
                well_known(url, suffix, url.path()),
                well_known(url, suffix, ""),
            ])
            .collect();
        locations.dedup();
        for location in locations {
            let Some(document) = get_json(fetcher, &location).await? else {
                continue;
            };
            let strings = |key: &str| {
                document[key]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str)
            };
            let issuers: Vec<_> = strings("authorization_servers")
                .take(8)
                .map(str::to_owned)
                .collect();
            if issuers.is_empty() {
                continue;
            }
            let identifier = document["resource"]
                .as_str()
                .filter(|identifier| identifies(identifier, url));
            let identifier = identifier.ok_or_else(|| {
                Failure::new(format!(
                    "the metadata at {} describes another resource, so it was not used",
                    location.authority()
                ))
            })?;
            return Ok(Some(Self {
                identifier: identifier.to_owned(),
                issuers,
                scopes: super::scopes(strings("scopes_supported")),
                demands_dpop: document["dpop_bound_access_tokens_required"] == true,
            }));
        }
        Ok(None)
    }
}

/// For a field that most callers do not need, and should not fail on.
fn if_valid<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Url>, D::Error> {
    Ok(Value::deserialize(from)?
        .as_str()
        .and_then(|url| url.parse().ok()))
}

impl Server {
    pub async fn discover(fetcher: &Fetcher, issuer: &str) -> Result<Self, Failure> {
        let url = Url::parse(issuer).ok().filter(|url| {
            issuer.len() <= 2048 && url.query().is_none() && url.fragment().is_none()
        });
        let url = url.ok_or_else(|| Failure::new("an issuer is not a plain URL"))?;
        let mut appended = url.clone();
        appended.set_path(&format!(
            "{}/.well-known/openid-configuration",
            url.path().trim_end_matches('/')
        ));
        let mut locations: Vec<_> = ["oauth-authorization-server", "openid-configuration"]
            .map(|suffix| well_known(&url, suffix, url.path()))
            .into();
        locations.push(appended);
        locations.dedup();

        for location in locations {
            if let Some(server) = Self::at(fetcher, &location, issuer).await? {
                return Ok(server);
            }
        }
        Err(Failure::new(format!(
            "{url} publishes no authorization server metadata"
        )))
    }

    /// The metadata of an MCP server that is its own authorization server, as in revision
    /// 2025-03-26.
    pub async fn at_origin_of(fetcher: &Fetcher, url: &Url) -> Result<Option<Self>, Failure> {
        let location = well_known(url, "oauth-authorization-server", "");
        Self::at(fetcher, &location, &url.origin().ascii_serialization()).await
    }

    /// What revision 2025-03-26 assumes of a server with no metadata. Every endpoint is on `url`'s
    /// own origin.
    pub fn guess(url: &Url) -> Self {
        let issuer = url.origin().ascii_serialization();
        let endpoint = |path| format!("{issuer}{path}").parse().ok();
        Self {
            is_guessed: true,
            authorization_endpoint: endpoint("/authorize"),
            token_endpoint: endpoint("/token"),
            registration_endpoint: endpoint("/register"),
            // That revision requires PKCE.
            code_challenge_methods_supported: Some(vec!["S256".to_owned()]),
            issuer,
            ..Self::default()
        }
    }

    async fn at(fetcher: &Fetcher, location: &Url, issuer: &str) -> Result<Option<Self>, Failure> {
        let document = get_json(fetcher, location).await?.unwrap_or_default();
        let Some(named) = document["issuer"].as_str() else {
            return Ok(None);
        };
        let is_expected = is_same_issuer(named, issuer);
        let issuer = issuer.escape_debug();
        if !is_expected {
            return Err(Failure::new(format!(
                "the metadata of {issuer} names another issuer; the two must match exactly"
            )));
        }
        serde_path_to_error::deserialize(document).map_err(|error| {
            let field = error.path();
            Failure::new(format!(
                "the metadata of {issuer} has an unusable `{field}`"
            ))
        })
    }

    pub fn is(&self, issuer: &str) -> bool {
        is_same_issuer(&self.issuer, issuer)
    }

    pub fn endpoint(&self, endpoint: &Option<Url>, name: &str) -> Result<Url, Failure> {
        endpoint.clone().ok_or_else(|| {
            Failure::new(format!(
                "{} publishes no `{name}`",
                self.issuer.escape_debug()
            ))
        })
    }

    // The defaults below are RFC 8414's.

    pub fn grants(&self, grant: &str) -> bool {
        lists(&self.grant_types_supported, grant).unwrap_or(grant == "authorization_code")
    }

    pub fn takes_auth(&self, method: &str) -> bool {
        lists(&self.token_endpoint_auth_methods_supported, method)
            .unwrap_or(method == "client_secret_basic")
    }

    pub fn takes_pkce(&self) -> bool {
        lists(&self.code_challenge_methods_supported, "S256").unwrap_or(false)
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        lists(&self.scopes_supported, scope).unwrap_or(false)
    }
}

/// Fetches the JSON object at `url`, or None if the server answers with anything else. Each
/// redirect goes through the fetcher's address checks.
pub async fn get_json(fetcher: &Fetcher, url: &Url) -> Result<Option<Value>, Failure> {
    let mut url = url.clone();
    for _ in 0..=MAX_REDIRECTS {
        let headers =
            HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("application/json"))]);
        let response = fetcher
            .fetch(Method::GET, &url, headers, Bytes::new())
            .await?;
        let next = response
            .headers()
            .get(LOCATION)
            .and_then(|next| url.join(next.to_str().ok()?).ok());
        match (response.status(), next) {
            (StatusCode::OK, _) => {
                let document = read_reply(response.body()).ok();
                return Ok(document.filter(Value::is_object));
            }
            (status, Some(next)) if status.is_redirection() => url = next,
            (status, _) if is_outage(status) => {
                return Err(Failure::answered(url.authority(), &response, None));
            }
            _ => return Ok(None),
        }
    }
    Err(Failure::new(format!(
        "{} redirects too many times",
        url.authority()
    )))
}

/// Whether two names mean one issuer. Servers disagree on the final slash of a bare origin, where
/// both spellings lead to the same metadata. An `iss` is still compared exactly.
pub fn is_same_issuer(one: &str, other: &str) -> bool {
    let adds_slash = |long: &str, short: &str| {
        let authority = short.split_once("://").map(|(_, rest)| rest);
        long.strip_suffix('/') == Some(short)
            && authority.is_some_and(|authority| !authority.contains(['/', '\\', '?', '#']))
    };
    one == other || adds_slash(one, other) || adds_slash(other, one)
}

/// Whether `identifier` covers `url`. It must have the same origin, and a path that is a
/// whole-segment prefix, which is how MCP servers use it.
fn identifies(identifier: &str, url: &Url) -> bool {
    Url::parse(identifier).is_ok_and(|resource| {
        Origin::of(&resource).is_ok_and(|origin| Origin::of(url) == Ok(origin))
            && resource.fragment().is_none()
            && (resource.path() == "/"
                || PlainPath::new(url.path()).is_ok_and(|path| path.is_within(resource.path())))
    })
}

fn lists(list: &Option<Vec<String>>, word: &str) -> Option<bool> {
    list.as_ref()
        .map(|list| list.iter().any(|listed| listed == word))
}

fn well_known(url: &Url, suffix: &str, path: &str) -> Url {
    let mut location = url.clone();
    location.set_path(&format!(
        "/.well-known/{suffix}{}",
        path.trim_end_matches('/')
    ));
    location.set_query(None);
    location
}
