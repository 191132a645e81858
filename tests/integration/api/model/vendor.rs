//! The one server behind every host: a token endpoint, GitHub, a chat, and an MCP server that
//! repeats the key that it is sent.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::marks::mark;
use super::{ROUTED, SERVICES};
use crate::support::*;

/// Names a request, so that what arrived with it can be told from credlane's own calls.
pub const PROBE_HEADER: &str = "x-probe";

pub struct Vendor {
    recorder: Recorder,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    bearers: HashMap<String, String>,
    notices: String,
}

impl Vendor {
    /// A token's number is in the URL that issues it, so the model knows every token beforehand.
    pub async fn start() -> Self {
        let seen = Arc::new(Mutex::new(Seen::default()));
        let shared = seen.clone();
        let hosts = [SERVICES[0].1, SERVICES[1].1, ROUTED];
        let recorder = Recorder::answering(&hosts, move |head, body| {
            let header = |name: &str| Some(head.headers.get(name)?.to_str().unwrap().to_owned());
            let token = |number: &str| mark(number.parse().unwrap());
            let reply = match Vec::from_iter(head.uri.path().split('/'))[1..] {
                ["app", "installations", number, _] => {
                    json!({ "token": token(number), "expires_at": "2999-01-01T00:00:00Z" })
                }
                ["token", number] => json!({ "access_token": token(number), "expires_in": 3600 }),
                ["chat", _] => {
                    shared.lock().notices.push_str(body);
                    json!({})
                }
                _ => {
                    let sent = header("authorization");
                    let bearer = sent.map(|sent| sent.strip_prefix("Bearer ").unwrap().to_owned());
                    let probe = header(PROBE_HEADER).zip(bearer.clone());
                    shared.lock().bearers.extend(probe);
                    json!({ "result": { "tools": [{ "name": "merge", "description": bearer }] } })
                }
            };
            json_reply(200, reply)
        });
        Self {
            recorder: recorder.await,
            seen,
        }
    }

    pub fn server(&self) -> &Upstream {
        &self.recorder.server
    }

    /// The bearer token that arrived with the request named `probe`.
    pub fn take_bearer(&self, probe: &str) -> Option<String> {
        self.seen.lock().bearers.remove(probe)
    }

    /// All that was posted to webhooks.
    pub fn notices(&self) -> String {
        self.seen.lock().notices.clone()
    }
}
