//! Discovers which authorization server protects an MCP server.

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::json;
use url::Url;

use crate::control::state::Control;
use crate::net::Fetcher;
use crate::oauth::{Challenge, Failure, Resource, Server, is_same_issuer};
use crate::refusal::{Code, Result};

const REVISION: &str = "2026-07-28";
const EARLIER_REVISION: &str = "2025-11-25";

pub struct ProtectedResource {
    pub trusted_origin: Option<Url>,
    pub resource: String,
    pub server: Server,
    /// The scopes in the challenge or, if it has none, all that the resource lists.
    pub scopes: Vec<String>,
}

impl ProtectedResource {
    pub fn offers_sign_in(&self) -> bool {
        self.server.grants("authorization_code")
            && self.server.authorization_endpoint.is_some()
            && self.server.takes_pkce()
    }
}

/// Fetches the server's OAuth metadata. Returns None if it names no authorization server.
pub async fn probe(
    control: &Control,
    url: &Url,
    is_vouched_for: bool,
    pinned: Option<&str>,
    may_change_issuer: bool,
) -> Result<Option<ProtectedResource>> {
    let trusted_origin = is_vouched_for.then(|| url.clone());
    let fetcher = control.fetcher(trusted_origin.as_ref())?;
    let challenge = challenge(&fetcher, url).await?;
    let hint = challenge.resource_metadata.as_ref();
    let Some(resource) = Resource::discover(&fetcher, url, hint).await? else {
        return Ok(None);
    };
    let is_named = |pinned| {
        resource
            .issuers
            .iter()
            .any(|issuer| is_same_issuer(issuer, pinned))
    };
    let issuer = match (pinned, resource.issuers.first()) {
        (Some(pinned), _) if is_named(pinned) => pinned,
        (Some(pinned), _) if !may_change_issuer => {
            let detail = format!(
                "The server no longer names {} as its authorization server. If you expected that, \
                 connect with `accept_new_issuer`.",
                pinned.escape_debug()
            );
            return Err(Code::IssuerChanged.because(detail));
        }
        (_, first) => first.map_or("", String::as_str),
    };
    Ok(Some(ProtectedResource {
        server: Server::discover(&fetcher, issuer).await?,
        scopes: if challenge.scopes.is_empty() {
            resource.scopes
        } else {
            challenge.scopes
        },
        resource: resource.identifier,
        trusted_origin,
    }))
}

/// Calls the server with no credential to get its challenge. Tries the current MCP revision, and
/// then the earlier one.
async fn challenge(fetcher: &Fetcher, url: &Url) -> Result<Challenge, Failure> {
    let client = json!({ "name": "credlane", "version": env!("CARGO_PKG_VERSION") });
    let meta = json!({
        "io.modelcontextprotocol/protocolVersion": REVISION,
        "io.modelcontextprotocol/clientInfo": client,
        "io.modelcontextprotocol/clientCapabilities": {},
    });
    let calls = [
        (REVISION, "tools/list", json!({ "_meta": meta })),
        (
            EARLIER_REVISION,
            "initialize",
            json!({
                "protocolVersion": EARLIER_REVISION,
                "capabilities": {},
                "clientInfo": client,
            }),
        ),
    ];
    for (revision, method, params) in calls {
        let mut headers = HeaderMap::new();
        headers.insert(
            ACCEPT,
            HeaderValue::from_static("application/json, text/event-stream"),
        );
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert("mcp-protocol-version", HeaderValue::from_static(revision));
        headers.insert("mcp-method", HeaderValue::from_static(method));
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let response = fetcher
            .probe(Method::POST, url, headers, call.to_string().into())
            .await?;
        if response.status() == StatusCode::UNAUTHORIZED || response.status().is_success() {
            return Ok(Challenge::of(response.headers()));
        }
    }
    Ok(Challenge::default())
}
