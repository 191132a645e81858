//! The store and the API. These run on SQLite, and on PostgreSQL when the interop script asks.

mod access;
mod activity;
mod approvals;
mod call_policy;
mod cascade;
mod catalog;
mod clients;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod clock;
mod connect;
mod delegation;
mod dpop;
mod durability;
mod input;
mod install;
mod issuers;
mod kinds;
mod large_scopes;
mod lifetimes;
mod model;
mod quotas;
mod readiness;
mod refresh;
mod remote;
mod search;
mod shown_text;
mod sign_in_options;
mod sso;
mod stored_routing;
mod streams;
mod svids;
mod sweeper;
mod tokens;
mod tool_policy;
mod views;
mod vouching;

pub use self::install::mcp_server;
use crate::support::*;

/// A sidecar whose one rule sends the credential named `stored` to api.example.com.
async fn plane(upstream: &Upstream) -> (Server, Api) {
    plane_with(
        upstream,
        "{destination: api.example.com, credentialRef: stored}",
    )
    .await
}

async fn plane_with(upstream: &Upstream, rules: &str) -> (Server, Api) {
    let sidecar = Home::with(&file_with(upstream, rules, ""))
        .on_test_database()
        .await
        .serve()
        .await;
    let api = sidecar.api();
    (sidecar, api)
}

/// The bearer token that a request to `url` reaches `upstream` with, or the refusal's code.
async fn sent(client: &reqwest::Client, upstream: &Upstream, url: &str) -> String {
    let response = in_time(client.get(url).bearer_auth("the-agents-own").send())
        .await
        .unwrap();
    match response.headers().get("credlane-error") {
        Some(code) => code.to_str().unwrap().to_owned(),
        None => upstream.bearer().unwrap_or_default(),
    }
}
