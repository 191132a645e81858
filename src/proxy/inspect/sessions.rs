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

const MAX_ENDPOINTS: usize = 1024;
const MAX_FOR_AN_ORIGIN: usize = 64;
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

struct Endpoint {
    origin: Origin,
    /// Its path. None stands for a session's id.
    segments: Vec<Option<String>>,
    stream_path: String,
    /// What tells that stream's policies from others.
    policies: String,
}

impl Endpoint {
    fn covers(&self, path: &LoosePath) -> bool {
        let mut own = path.segments();
        let prefix = self.segments.iter().map(|segment| {
            let own = own.next().unwrap_or("*");
            format!("/{}", segment.as_deref().unwrap_or(own))
        });
        path.is_within(&String::from_iter(prefix))
    }

    /// Widens this to cover `other` too, if that is the same server's next session.
    fn absorb(&mut self, other: &Self) -> bool {
        let is_same = (&self.origin, &self.policies, self.segments.len())
            == (&other.origin, &other.policies, other.segments.len());
        for (own, theirs) in self.segments.iter_mut().zip(&other.segments) {
            own.take_if(|own| is_same && Some(&*own) != theirs.as_ref());
        }
        is_same
    }
}

impl Sessions {
    /// Notes the URL that a stream named. Returns where its refusals arrive, or None if policy could
    /// not be made to hold there.
    pub fn learn(
        &self,
        origin: &Origin,
        (stream_path, policies): (&str, String),
        named: &[u8],
    ) -> Option<mpsc::Receiver<Bytes>> {
        // Checked first too, since a URL grows as it is parsed.
        if named.len() > 2 * MAX_URL_BYTES {
            return None;
        }
        let stream = Url::parse(&format!("{origin}{stream_path}")).ok()?;
        let url = stream.join(&String::from_utf8_lossy(named)).ok()?;
        let there = Origin::of(&url).ok()?;
        let is_same_origin = there == *origin || there.secured() == *origin;
        if !is_same_origin || url.as_str().len().max(stream_path.len()) > MAX_URL_BYTES {
            return None;
        }
        let path = LoosePath::new(&PlainPath::new(url.path()).ok()?);
        let literal = |segment: &str| (segment.len() < ID_BYTES).then(|| segment.to_owned());
        let endpoint = Endpoint {
            origin: origin.clone(),
            segments: path.segments().map(literal).collect(),
            stream_path: stream_path.to_owned(),
            policies,
        };
        let mut endpoints = self.endpoints.lock();
        if !endpoints.iter_mut().any(|known| known.absorb(&endpoint)) {
            let of_origin = endpoints.iter().filter(|known| known.origin == *origin);
            let has_room = of_origin.count() < MAX_FOR_AN_ORIGIN && endpoints.len() < MAX_ENDPOINTS;
            has_room.then(|| endpoints.push(endpoint))?;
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
            if endpoint.covers(&LoosePath::new(&PlainPath::new(path)?)) {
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
