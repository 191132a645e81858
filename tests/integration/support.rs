//! What the tests share: a credlane to drive, and servers for it to reach.

mod api;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod clock;
mod codings;
mod database;
mod dpop;
mod home;
mod issuer;
mod pki;
mod postgres;
mod recorder;
mod server;
mod signals;
mod upstream;
mod wire;

use std::time::Duration;

pub use api::*;
pub use codings::*;
pub use dpop::*;
pub use home::*;
pub use issuer::*;
pub use pki::*;
pub use recorder::*;
pub use server::*;
pub use upstream::*;
pub use wire::*;

pub const KEY: &str = "sk-marker-7f3a9c1e5b2d8046";
pub const API: &str = "https://api.example.com";
pub const HELD: &str = "credlane-placeholder";

/// Only a bound on a hang; no test depends on how fast anything is.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work)
        .await
        .expect("it never happened")
}

pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    in_time(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

/// A file with `rules` (YAML flow items), the credential `key`, and the usual hosts at `upstream`.
pub fn file_with(upstream: &Upstream, rules: &str, egress: &str) -> String {
    let hosts = [
        "api.example.com",
        "other.example.com",
        "a.b.example.com",
        "example.com",
        "api.github.com",
    ];
    let routes = hosts
        .map(|host| format!("'{host}:443': '{}'", upstream.address))
        .join(", ");
    format!(
        "environment: {{credentialRouting: [{rules}]}}\ncredentials: [{{name: key, valueFrom: \
         {{env: KEY}}}}]\negress: {{caFiles: [ca.pem], connectTo: {{{routes}}}, {egress}}}\n"
    )
}

pub const RULE: &str = "{destination: api.example.com, credentialRef: key}";

/// A sidecar that injects [`KEY`] at [`API`].
pub async fn sidecar_for(upstream: &Upstream) -> Server {
    Home::with(&file_with(upstream, RULE, "")).serve().await
}

/// Checks the whole form of a refusal, and returns its `detail`.
pub async fn refused(response: reqwest::Response, status: u16, code: &str) -> String {
    let found = response.status();
    let headers = response.headers().clone();
    let text = response.text().await.unwrap();
    assert_eq!(found, status, "{text}");
    assert_eq!(headers["credlane-error"], code, "{text}");
    assert_eq!(headers["content-type"], "application/problem+json");
    let problem: serde_json::Value = serde_json::from_str(&text).unwrap();
    assert_eq!(problem["code"], code);
    assert!(!text.contains(KEY));
    problem["detail"].as_str().unwrap().to_owned()
}

/// What follows `start` in a page, up to the next quote.
pub fn between(page: &str, start: &str) -> String {
    page.split_once(start)
        .unwrap_or_else(|| panic!("{page}"))
        .1
        .split('"')
        .next()
        .unwrap()
        .to_owned()
}
