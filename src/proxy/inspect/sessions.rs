//! MCP's first transport, HTTP with SSE.
//!
//! There, an event stream names the URL to which its client posts, on any path, and every reply
//! comes on that stream. So the stream's policy has to hold at that URL, and a refusal has to go
//! into the stream.

use std::collections::HashMap;

use bytes::Bytes;
use http::Uri;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::mpsc;
use url::{Position, Url};

use super::Form;
use crate::policy::{LoosePath, Origin, PlainPath};
use crate::refusal::Result;

const MAX_ENDPOINTS: usize = 256;
const MAX_URL_BYTES: usize = 2048;
/// A segment this long is taken for a session's id.
const ID_BYTES: usize = 16;
const MAX_UNREAD_REPLIES: usize = 16;

#[derive(Default)]
pub struct Sessions {
    /// Never forgotten, since a server may take calls for a session whose stream has closed.
    endpoints: Mutex<Vec<Endpoint>>,
    /// By the host, the path and the query that their clients post to.
    open: Mutex<HashMap<String, mpsc::Sender<Bytes>>>,
}

#[derive(PartialEq)]
struct Endpoint {
    origin: Origin,
    /// Its path, up to any session's id.
    prefix: String,
    stream_path: String,
}

impl Sessions {
    /// Notes the URL that a stream named. Returns where its refusals arrive, or None if policy could
    /// not be made to hold there.
    pub fn learn(
        &self,
        origin: &Origin,
        stream_path: &str,
        named: &str,
    ) -> Option<mpsc::Receiver<Bytes>> {
        let stream = Url::parse(&format!("{origin}{stream_path}")).ok()?;
        let url = stream.join(named).ok()?;
        let there = Origin::of(&url).ok()?;
        let is_same_origin = there == *origin || there.secured() == *origin;
        if !is_same_origin || url.as_str().len().max(stream_path.len()) > MAX_URL_BYTES {
            return None;
        }
        let segments = url
            .path()
            .split('/')
            .take_while(|segment| segment.len() < ID_BYTES);
        let endpoint = Endpoint {
            origin: origin.clone(),
            prefix: Vec::from_iter(segments).join("/"),
            stream_path: stream_path.to_owned(),
        };
        let mut endpoints = self.endpoints.lock();
        if !endpoints.contains(&endpoint) {
            (endpoints.len() < MAX_ENDPOINTS).then(|| endpoints.push(endpoint))?;
        }

        let (sender, receiver) = mpsc::channel(MAX_UNREAD_REPLIES);
        let mut open = self.open.lock();
        open.retain(|_, sender| !sender.is_closed());
        open.insert(
            key(origin, &url[Position::BeforePath..Position::AfterQuery]),
            sender,
        );
        Some(receiver)
    }

    /// The paths of the streams that have named this one.
    pub fn streams_behind(&self, origin: &Origin, path: &str) -> Result<Vec<String>> {
        let mut streams = Vec::new();
        for endpoint in self
            .endpoints
            .lock()
            .iter()
            .filter(|endpoint| endpoint.origin == *origin)
        {
            if LoosePath::new(&PlainPath::new(path)?).is_within(&endpoint.prefix) {
                streams.push(endpoint.stream_path.clone());
            }
        }
        Ok(streams)
    }

    /// Puts `result` in the stream of the session that posts to `uri`, if there is one.
    pub fn deliver(&self, origin: &Origin, uri: &Uri, result: Value) -> Form {
        let target = uri.path_and_query().map_or("/", |target| target.as_str());
        let open = self.open.lock();
        let Some(stream) = open
            .get(&key(origin, target))
            .filter(|stream| !stream.is_closed())
        else {
            return Form::Result(result);
        };
        match stream.try_send(format!("event: message\ndata: {result}\n\n").into()) {
            Ok(()) => Form::Accepted,
            Err(_) => Form::Problem,
        }
    }
}

/// The same for a request in clear text as for the https one that it becomes.
fn key(origin: &Origin, target: &str) -> String {
    format!("{}{target}", origin.secured())
}
