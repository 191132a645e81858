//! Discovers which authorization server protects an MCP server.

use std::slice;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use serde_json::{Value, json};
use url::Url;

use crate::control::state::Control;
use crate::net::Fetcher;
use crate::oauth::{Challenge, Failure, Resource, Server, is_same_issuer};
use crate::refusal::{Code, Result};

pub const REVISION: &str = "2026-07-28";
pub const EARLIER_REVISION: &str = "2025-11-25";

pub struct ProtectedResource {
    pub trusted_origin: Option<Url>,
    pub resource: String,
    pub server: Server,
    /// The scopes in the challenge or, if it has none, all that the resource lists.
    pub scopes: Vec<String>,
    pub demands_dpop: bool,
}

impl ProtectedResource {
    pub fn has_code_flow(&self) -> bool {
        self.server.grants("authorization_code") && self.server.authorization_endpoint.is_some()
    }
}

pub struct Probe<'a> {
    pub may_be_private: bool,
    pub pinned_issuer: Option<&'a str>,
    pub may_change_issuer: bool,
    /// Whether to assume the usual endpoints of a server that publishes nothing. A server that
    /// takes only keys looks the same, so this is for when an admin has asked to sign in.
    pub may_guess: bool,
}

impl Probe<'_> {
    /// Fetches the server's OAuth metadata. Returns None if it has no authorization server.
    pub async fn send(&self, control: &Control, url: &Url) -> Result<Option<ProtectedResource>> {
        let trusted_origin = self.may_be_private.then(|| url.clone());
        let fetcher = control.fetcher(trusted_origin.as_ref())?;
        let challenge = challenge(&fetcher, url).await?;
        let is_protected = challenge.is_some();
        let challenge = challenge.unwrap_or_default();
        let hint = challenge.resource_metadata.as_ref();
        let (resource, server) = match Resource::discover(&fetcher, url, hint).await? {
            Some(resource) => {
                let server = Server::discover(&fetcher, self.choose(&resource.issuers)?).await?;
                (resource, server)
            }
            // A server that points at its resource metadata is of a later revision.
            None if !is_protected || hint.is_some() => return Ok(None),
            None => match self.own_authorization_server(&fetcher, url).await? {
                Some(server) => (Resource::at(url), server),
                None => return Ok(None),
            },
        };
        Ok(Some(ProtectedResource {
            demands_dpop: resource.demands_dpop || challenge.demands_dpop(),
            scopes: if challenge.scopes.is_empty() {
                resource.scopes
            } else {
                challenge.scopes
            },
            resource: resource.identifier,
            server,
            trusted_origin,
        }))
    }

    /// In revision 2025-03-26, the authorization server is at the MCP server's own origin.
    async fn own_authorization_server(
        &self,
        fetcher: &Fetcher,
        url: &Url,
    ) -> Result<Option<Server>> {
        let server = match Server::at_origin_of(fetcher, url).await {
            Ok(Some(server)) => server,
            Ok(None) if self.may_guess => Server::guess(url),
            Err(failure) if self.may_guess => return Err(failure.into()),
            // A key may still be connected.
            Ok(None) | Err(_) => return Ok(None),
        };
        self.choose(slice::from_ref(&server.issuer))?;
        Ok(Some(server))
    }

    fn choose<'i>(&self, issuers: &'i [String]) -> Result<&'i str> {
        let first = issuers.first().map_or("", String::as_str);
        let Some(pinned) = self.pinned_issuer else {
            return Ok(first);
        };
        match issuers.iter().find(|issuer| is_same_issuer(issuer, pinned)) {
            Some(issuer) => Ok(issuer),
            None if self.may_change_issuer => Ok(first),
            None => Err(Code::IssuerChanged.because(format!(
                "The server no longer names {} as its authorization server. If you expected that, \
                 connect with `accept_new_issuer`.",
                pinned.escape_debug()
            ))),
        }
    }
}

/// Calls the server with no credential. None if it neither answers 401 nor sends a challenge.
async fn challenge(fetcher: &Fetcher, url: &Url) -> Result<Option<Challenge>, Failure> {
    let response = greet(fetcher, url, &HeaderMap::new()).await?;
    let challenge = Challenge::of(response.headers());
    let has_challenge = response.status().is_success() && challenge != Challenge::default();
    Ok((has_challenge || response.status() == StatusCode::UNAUTHORIZED).then_some(challenge))
}

/// Makes a harmless call in the current MCP revision, and then in the earlier one. Returns the first
/// reply that is a success or a 401, or else the last.
pub async fn greet(
    fetcher: &Fetcher,
    url: &Url,
    own: &HeaderMap,
) -> Result<Response<Bytes>, Failure> {
    let mut response = Response::default();
    for (revision, method) in [(REVISION, "tools/list"), (EARLIER_REVISION, "initialize")] {
        let (headers, body) = message(revision, method, json!({}), own.clone());
        response = fetcher.probe(Method::POST, url, headers, body).await?;
        if response.status().is_success() || response.status() == StatusCode::UNAUTHORIZED {
            break;
        }
    }
    Ok(response)
}

/// One message, with what its revision wants a client to say of itself.
pub fn message(
    revision: &'static str,
    method: &'static str,
    mut params: Value,
    mut headers: HeaderMap,
) -> (HeaderMap, Bytes) {
    let client = json!({ "name": "credlane", "version": env!("CARGO_PKG_VERSION") });
    if revision == REVISION {
        params["_meta"] = json!({
            "io.modelcontextprotocol/protocolVersion": revision,
            "io.modelcontextprotocol/clientInfo": client,
            "io.modelcontextprotocol/clientCapabilities": {},
        });
    } else if method == "initialize" {
        params = json!({ "protocolVersion": revision, "capabilities": {}, "clientInfo": client });
    }
    let mut message = json!({ "jsonrpc": "2.0", "method": method, "params": params });
    if !method.starts_with("notifications/") {
        message["id"] = 1.into();
    }
    headers.insert(
        ACCEPT,
        HeaderValue::from_static("application/json, text/event-stream"),
    );
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert("mcp-protocol-version", HeaderValue::from_static(revision));
    headers.insert("mcp-method", HeaderValue::from_static(method));
    (headers, message.to_string().into())
}
