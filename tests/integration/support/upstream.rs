//! Servers that stand where an API would, and remember what reached them.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use http::request::Parts;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;

use super::{CA, Wire, server_tls, usual_names};

pub type Body = UnsyncBoxBody<Bytes, io::Error>;
pub type Pipe = mpsc::Sender<io::Result<Frame<Bytes>>>;
pub const HTTP1: &[&str] = &["http/1.1"];
pub const HTTP2: &[&str] = &["h2", "http/1.1"];

pub struct Upstream {
    pub address: SocketAddr,
    seen: Arc<Mutex<Vec<Parts>>>,
    connections: Arc<AtomicUsize>,
}

pub fn tls(alpn: &[&str]) -> Option<Arc<ServerConfig>> {
    Some(server_tls(&usual_names(), &CA, alpn))
}

pub fn full(content: impl Into<Bytes>) -> Body {
    Full::new(content.into())
        .map_err(|never| match never {})
        .boxed_unsync()
}

/// A body that is sent frame by frame, and ends when the sender is dropped.
pub fn piped() -> (Pipe, Body) {
    let (sender, mut frames) = mpsc::channel(1);
    (
        sender,
        StreamBody::new(futures_util::stream::poll_fn(move |context| {
            frames.poll_recv(context)
        }))
        .boxed_unsync(),
    )
}

pub fn data(content: impl Into<Bytes>) -> io::Result<Frame<Bytes>> {
    Ok(Frame::data(content.into()))
}

/// Sends the request's body back as it arrives, trailers and all.
pub async fn echo(request: Request<Incoming>) -> Response<Body> {
    Response::new(request.into_body().map_err(io::Error::other).boxed_unsync())
}

impl Upstream {
    pub async fn start() -> Self {
        Self::answering(tls(HTTP2), echo).await
    }

    pub async fn answering<F: Future<Output = Response<Body>> + Send + 'static>(
        tls: Option<Arc<ServerConfig>>,
        answer: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let answer = Arc::new(answer);
        let log = seen.clone();
        let upstream = Self::speaking(tls, move |wire| {
            let log = log.clone();
            let answer = answer.clone();
            let service = hyper::service::service_fn(move |request: Request<Incoming>| {
                let (head, body) = request.into_parts();
                log.lock().push(head.clone());
                answer(Request::from_parts(head, body)).map(Ok::<_, Infallible>)
            });
            async move {
                let mut builder =
                    hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                builder.http2().max_concurrent_streams(100);
                // On a busy machine, a flood that credlane sheds would pass for a rapid reset attack.
                builder.http2().max_pending_accept_reset_streams(usize::MAX);
                let _ = builder
                    .serve_connection_with_upgrades(TokioIo::new(wire.0), service)
                    .await;
            }
        });
        Self {
            seen,
            ..upstream.await
        }
    }

    /// Hands each connection to `speak`, for servers that no HTTP library would be.
    pub async fn speaking<F: Future<Output = ()> + Send + 'static>(
        tls: Option<Arc<ServerConfig>>,
        speak: impl Fn(Wire) -> F + Send + Sync + 'static,
    ) -> Self {
        let speak: Arc<dyn Fn(Wire) -> BoxFuture<'static, ()> + Send + Sync> =
            Arc::new(move |wire| speak(wire).boxed());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let connections = Arc::new(AtomicUsize::new(0));
        let count = connections.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                count.fetch_add(1, Ordering::SeqCst);
                stream.set_nodelay(true).unwrap();
                let tls = tls.clone();
                let speak = speak.clone();
                tokio::spawn(async move {
                    let Some(tls) = tls else {
                        return speak(Wire::new(stream)).await;
                    };
                    if let Ok(stream) = TlsAcceptor::from(tls).accept(stream).await {
                        speak(Wire::new(stream)).await;
                    }
                });
            }
        });
        Self {
            address,
            seen: Arc::default(),
            connections,
        }
    }

    pub fn seen(&self) -> Vec<Parts> {
        self.seen.lock().clone()
    }

    pub fn last(&self) -> Parts {
        self.seen.lock().last().expect("no request arrived").clone()
    }

    /// Every value of a header on the last request.
    pub fn header(&self, name: &str) -> Vec<String> {
        self.last()
            .headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap().to_owned())
            .collect()
    }

    /// The bearer token on the last request.
    pub fn bearer(&self) -> Option<String> {
        let values = self.header("authorization");
        assert!(values.len() <= 1, "{values:?}");
        values
            .first()
            .map(|value| value.strip_prefix("Bearer ").unwrap().to_owned())
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}

/// A body that never sends anything, and never ends.
pub fn silent() -> Body {
    StreamBody::new(futures_util::stream::pending()).boxed_unsync()
}
