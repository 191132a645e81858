//! Listening sockets, and the HTTP/1.1 server for the control plane and the status port.

mod occupancy;

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::occupancy::Capacity;
use self::occupancy::{Occupancy, Occupant};
use super::Io;
use crate::files::modified_at;
use crate::refusal::Refusal;

const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

pub fn bind(address: std::net::SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| {
        format!("cannot listen on {address}; stop what is there, or pass another {flag}")
    })
}

/// Accepts one connection. After an error, such as running out of file descriptors, it logs once
/// and keeps retrying.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    let mut reported = false;
    loop {
        match listener.accept().await {
            Ok((stream, _)) if super::socket::tune(&stream).is_ok() => return stream,
            Ok(_) => {}
            Err(error) if !std::mem::replace(&mut reported, true) => {
                tracing::error!(%error, "cannot accept connections; they wait until that passes");
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// Serves until `stopping` is cancelled. Each connection is tracked in `tasks`, and then closes
/// after its current request.
pub async fn serve(
    routes: impl FnOnce() -> axum::Router,
    listener: TcpListener,
    tls: Option<ServerTls>,
    capacity: Capacity,
    stopping: CancellationToken,
    tasks: TaskTracker,
) {
    // Build the router on first use: it takes megabytes, and most sidecars' API is never called.
    let router = LazyLock::new(routes);
    let occupancy = Occupancy::new(capacity.within_file_limit());
    while let Some(stream) = stopping.run_until_cancelled(accept(&listener)).await {
        let occupant = match occupancy.admit() {
            Ok(occupant) => occupant,
            Err(_) if tls.is_some() => continue,
            Err(refusal) => {
                turn_away(&stream, &refusal);
                continue;
            }
        };
        // Without it, a peer that stops reading keeps its connection, and its feed's quota, for ever.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(HEAD_TIMEOUT));
        let router = router.clone();
        let stopping = stopping.clone();
        let tls = tls.as_ref().map(ServerTls::acceptor);
        let evicted = occupant.evicted.clone();
        tasks.spawn(evicted.run_until_cancelled_owned(async move {
            let Some(tls) = tls else {
                return serve_connection(router, Box::new(stream), occupant, stopping).await;
            };
            if let Some(Ok(Ok(stream))) = stopping
                .run_until_cancelled(tokio::time::timeout(HEAD_TIMEOUT, tls.accept(stream)))
                .await
            {
                serve_connection(router, Box::new(stream), occupant, stopping).await;
            }
        }));
        // Let connections that have sent a request read it before a burst evicts them.
        tokio::task::yield_now().await;
    }
}

/// Answers without reading or waiting, so that a refusal holds nothing.
fn turn_away(stream: &TcpStream, refusal: &Refusal) {
    let _ = rustix::io::write(stream, refusal.closing_reply(refusal.status()).as_bytes());
}

/// `body`, which calls `then` when it is dropped.
fn on_drop<B: Body>(body: B, then: impl FnOnce()) -> impl Body<Data = B::Data, Error = B::Error> {
    struct Guard<F: FnOnce()>(Option<F>);
    impl<F: FnOnce()> Drop for Guard<F> {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(|then| then());
        }
    }
    let guard = Guard(Some(then));
    body.map_err(move |error| {
        let _held = &guard;
        error
    })
}

async fn serve_connection(
    router: axum::Router,
    io: Box<dyn Io>,
    occupant: Arc<Occupant>,
    stopping: CancellationToken,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |request: http::Request<Incoming>| {
        let reading = occupant.clone();
        let replying = occupant.clone();
        let reply = router.call(request.map(|body| on_drop(body, move || reading.end_waiting())));
        async {
            let reply = reply.await?;
            Ok::<_, Infallible>(reply.map(|body| on_drop(body, move || replying.begin_waiting())))
        }
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(64 * 1024)
        .serve_connection(TokioIo::new(io), service);
    let mut connection = std::pin::pin!(connection);
    if stopping
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

/// A certificate and key that are read again when they are renewed.
pub struct ServerTls {
    files: [PathBuf; 2],
    loaded: Mutex<([Option<SystemTime>; 2], Arc<ServerConfig>)>,
}

impl ServerTls {
    pub fn load(certificate: PathBuf, key: PathBuf) -> anyhow::Result<Self> {
        let files = [certificate, key];
        Ok(Self {
            loaded: Mutex::new((modified(&files), read(&files)?)),
            files,
        })
    }

    fn acceptor(&self) -> TlsAcceptor {
        let mut loaded = self.loaded.lock();
        let now = modified(&self.files);
        if std::mem::replace(&mut loaded.0, now) != now {
            match read(&self.files) {
                Ok(config) => loaded.1 = config,
                Err(error) => tracing::error!("keeping the last good certificate: {error:#}"),
            }
        }
        loaded.1.clone().into()
    }
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|file| modified_at(file))
}

fn read([certificate, key]: &[PathBuf; 2]) -> anyhow::Result<Arc<ServerConfig>> {
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain
        .with_context(|| format!("cannot read certificates from {}", certificate.display()))?;
    let key = PrivateKeyDer::from_pem_file(key)
        .ok()
        .with_context(|| format!("cannot read a PEM key from {}", key.display()))?;
    let builder = ServerConfig::builder_with_provider(super::crypto())
        .with_safe_default_protocol_versions()?;
    let config = builder
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("--tls-cert and --tls-key are not a pair")?;
    Ok(Arc::new(config))
}
