//! The same generated exchanges, direct and through credlane, in each version of HTTP on each side.
//!
//! `CREDLANE_TEST_SEED` picks another seed. Replies that no HTTP library would write are compared
//! under curl, in `tests/interop/test_as_direct.py`.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;

use crate::support::*;

const CASES: usize = 150;
/// These describe one hop, and each version spells them in its own way.
const OF_ONE_HOP: [&str; 4] = ["connection", "date", "host", "transfer-encoding"];

struct Case {
    method: Method,
    target: String,
    request: Message,
    status: u16,
    reply: Message,
}

#[derive(Default)]
struct Message {
    headers: HeaderMap,
    chunks: Vec<Bytes>,
    states_length: bool,
    trailers: Option<HeaderMap>,
    breaks_off: bool,
}

/// What one end can observe of a message.
#[derive(Debug, PartialEq)]
struct Seen {
    start: String,
    headers: BTreeMap<String, Vec<HeaderValue>>,
    /// The body's length and hash, and its trailers. None if it broke off.
    body: Option<(usize, Vec<u8>, Option<HeaderMap>)>,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn generate(random: &mut Rng) -> Case {
    let methods = [
        "GET", "GET", "HEAD", "POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND",
        "QUERY",
    ];
    let method: Method = pick(random, &methods).parse().unwrap();
    let pieces = [
        "/a", "//", "/%2F", "/../", "/%zz", ";x=1", "/@s", "/{id}", "/é", "/[0]|^", "?",
        "?a=1&a=2", "+%20", "?\\",
    ];
    let target =
        (0..random.usize(..5)).fold("/".to_owned(), |target, _| target + pick(random, &pieces));
    let has_body = method != Method::HEAD && random.u8(..4) > 0;
    let mut request = message(
        random,
        has_body,
        &["accept", "x-a", "x_b", "if-none-match", "user-agent"],
    );
    request
        .headers
        .insert("te", HeaderValue::from_static("trailers"));

    let status = pick(
        random,
        &[
            200, 200, 200, 201, 204, 299, 301, 304, 400, 401, 403, 407, 413, 429, 500, 599,
        ],
    );
    let has_body = method != Method::HEAD && !matches!(status, 204 | 304);
    let mut reply = message(
        random,
        has_body,
        &["set-cookie", "etag", "location", "www-authenticate", "x-a"],
    );
    if has_body && random.bool() {
        let coding = pick(random, &[&CODINGS[..], &["none", "UTF-8"]].concat());
        if CODINGS.contains(&coding) {
            let parts: Vec<_> = reply.chunks.iter().map(|chunk| &chunk[..]).collect();
            reply.chunks = compress(coding, &parts)
                .into_iter()
                .map(Bytes::from)
                .collect();
        }
        reply.headers.insert(
            "content-encoding",
            coding.trim_start_matches("raw ").parse().unwrap(),
        );
    }
    reply.breaks_off = has_body && !reply.states_length && random.u8(..6) == 0;
    Case {
        method,
        target,
        request,
        status,
        reply,
    }
}

fn message(random: &mut Rng, has_body: bool, names: &[&'static str]) -> Message {
    let long = [b'v'; 2000];
    let values: [&[u8]; 6] = [b"", b"a", b"\"x\", W/\"y\"", b"a\tb  c", b"caf\xe9", &long];
    let mut message = Message {
        states_length: true,
        ..Message::default()
    };
    for _ in 0..random.usize(..6) {
        let value = HeaderValue::from_bytes(pick(random, &values)).unwrap();
        message.headers.append(pick(random, names), value);
    }
    if !has_body {
        return message;
    }
    for _ in 0..random.usize(1..4) {
        let length = pick(random, &[1, 7, 1000, 16_384, 70_000]);
        let mut chunk: Vec<u8> = (0..length).map(|_| pick(random, b"abc \n\0\xff")).collect();
        // The scrubber holds back what could be the start of the key.
        chunk.extend(&KEY.as_bytes()[..random.usize(..4)]);
        message.chunks.push(chunk.into());
    }
    message.states_length = random.bool();
    if !message.states_length && random.bool() {
        let name = HeaderName::from_static("x-sum");
        message.headers.insert("trailer", name.clone().into());
        message.trailers = Some(HeaderMap::from_iter([(name, random.u32(..).into())]));
    }
    message
}

impl Message {
    fn body(&self) -> Body {
        if self.states_length {
            return full(self.chunks.concat());
        }
        let end = match self.breaks_off {
            true => Some(Err(io::Error::other("broken off"))),
            false => self.trailers.clone().map(Frame::trailers).map(Ok),
        };
        let frames: Vec<_> = self.chunks.iter().cloned().map(data).chain(end).collect();
        let paced =
            futures_util::StreamExt::then(futures_util::stream::iter(frames), async |frame| {
                tokio::task::yield_now().await;
                frame
            });
        StreamBody::new(paced).boxed_unsync()
    }
}

async fn observe(start: String, fields: &HeaderMap, body: Incoming) -> Seen {
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in fields {
        // An empty body's length is said by one version and not by the other.
        if !OF_ONE_HOP.contains(&name.as_str()) && (name != "content-length" || value != "0") {
            headers
                .entry(name.to_string())
                .or_default()
                .push(value.clone());
        }
    }
    let body = body.collect().await.ok().map(|body| {
        let trailers = body.trailers().cloned();
        let bytes = body.to_bytes();
        let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &bytes);
        (bytes.len(), hash.as_ref()[..8].to_vec(), trailers)
    });
    Seen {
        start,
        headers,
        body,
    }
}

enum Client {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

impl Client {
    async fn over(wire: Wire, alpn: &str) -> Self {
        let io = TokioIo::new(wire.0);
        if alpn == "h2" {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
            tokio::spawn(connection);
            return Self::Http2(sender);
        }
        let (sender, connection) = http1::handshake(io).await.unwrap();
        tokio::spawn(connection);
        Self::Http1(sender)
    }

    /// None if the reply did not arrive whole.
    async fn send(&mut self, number: usize, case: &Case, key: &str) -> Option<Seen> {
        let mut request = Request::new(case.request.body());
        *request.method_mut() = case.method.clone();
        let headers = request.headers_mut();
        headers.clone_from(&case.request.headers);
        headers.insert("x-case", number.into());
        headers.insert("authorization", format!("Bearer {key}").parse().unwrap());
        let response = match self {
            Self::Http1(sender) => {
                headers.insert("host", HeaderValue::from_static("api.example.com"));
                if !case.request.states_length {
                    headers.insert("transfer-encoding", HeaderValue::from_static("chunked"));
                }
                *request.uri_mut() = case.target.parse().unwrap();
                sender
                    .ready()
                    .await
                    .expect("the connection was closed unannounced");
                sender.send_request(request).await
            }
            Self::Http2(sender) => {
                *request.uri_mut() = format!("{API}{}", case.target).parse().unwrap();
                sender.send_request(request).await
            }
        };
        let (head, body) = response.ok()?.into_parts();
        // A reply that breaks off at once may take its head with it, and is then our 502.
        let is_ours = case.reply.breaks_off && head.headers.contains_key("credlane-error");
        let seen = observe(head.status.as_str().to_owned(), &head.headers, body).await;
        Some(seen).filter(|seen| seen.body.is_some() && !is_ours)
    }
}

async fn compare(upstream_alpn: &'static str) {
    let seed = std::env::var("CREDLANE_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let cases: Arc<Vec<_>> = Arc::new((0..CASES).map(|_| generate(&mut random)).collect());
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let known = cases.clone();
    let log = arrivals.clone();
    let upstream = Upstream::answering(tls(&[upstream_alpn]), move |request| {
        let cases = known.clone();
        let log = log.clone();
        async move {
            let (head, body) = request.into_parts();
            let case = &cases[head.headers["x-case"]
                .to_str()
                .unwrap()
                .parse::<usize>()
                .unwrap()];
            let start = format!("{} {}", head.method, head.uri.path_and_query().unwrap());
            let seen = observe(start, &head.headers, body).await;
            log.lock().push(seen);
            let mut response = Response::builder()
                .status(case.status)
                .body(case.reply.body())
                .unwrap();
            response.headers_mut().clone_from(&case.reply.headers);
            response
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let connect = async |alpn: Option<&str>| match alpn {
        Some(alpn) => Client::over(sidecar.secure_wire(alpn).await, alpn).await,
        None => {
            let name = "api.example.com";
            let wire = Wire::to(upstream.address).await;
            let wire = wire
                .secure(CA.pem().as_bytes(), name, name, upstream_alpn)
                .await;
            Client::over(wire.unwrap(), upstream_alpn).await
        }
    };

    let mut direct = Vec::new();
    for proxied in [None, Some("http/1.1"), Some("h2")] {
        let key = proxied.map_or(KEY, |_| "credlane-placeholder");
        let mut client = connect(proxied).await;
        for (number, case) in cases.iter().enumerate() {
            let reply = in_time(client.send(number, case, key)).await;
            assert_eq!(
                reply.is_none(),
                case.reply.breaks_off,
                "seed {seed}, case {number}, {proxied:?}"
            );
            let mut requests = std::mem::take(&mut *arrivals.lock());
            if case.reply.breaks_off {
                client = connect(proxied).await;
                // As curl does, credlane tries an idempotent request again that got no reply at all.
                requests.truncate(if case.method.is_idempotent() {
                    1
                } else {
                    usize::MAX
                });
            }
            match proxied {
                None => direct.push((requests, reply)),
                Some(alpn) => assert_eq!(
                    (requests, reply),
                    direct[number],
                    "seed {seed}, case {number}, {alpn}"
                ),
            }
        }
    }
}

#[tokio::test]
async fn an_http1_upstream_and_its_client_see_what_they_would_direct() {
    compare("http/1.1").await;
}

#[tokio::test]
async fn an_http2_upstream_and_its_client_see_what_they_would_direct() {
    compare("h2").await;
}
