//! CONNECT: refuse it, tunnel it untouched, or answer for the host ourselves.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::ext::ReasonPhrase;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use rustls::server::Acceptor;
use time::OffsetDateTime;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;

use super::audit::AuditRecord;
use super::connection::{Downstream, Entry, Watched};
use super::reply::{self, Reply};
use super::target::{self, Intercepted};
use super::{ConnectionPermit, tunnel};
use crate::net::{Io, Socket};
use crate::policy::{ConnectAction, Endpoint, Origin, Scheme};
use crate::refusal::{Code, Refusal};

pub const TLS_HANDSHAKE: u8 = 0x16;

pub async fn answer(
    downstream: &Downstream,
    mut request: Request<Incoming>,
    mut record: AuditRecord,
) -> Response<Reply> {
    let (endpoint, upstream) = match decide(downstream, &request, &mut record).await {
        Ok(decided) => decided,
        Err(refusal) => {
            // Clients show only the status line of a refused CONNECT, so the code goes there too.
            let reason = ReasonPhrase::try_from(format!("credlane {}", refusal.code));
            let mut response = reply::refuse(refusal, record);
            if let Ok(reason) = reason {
                response.extensions_mut().insert(reason);
            }
            return response;
        }
    };
    let (upgrade, permit) = (hyper::upgrade::on(&mut request), downstream.permit.clone());
    record.line.status = Some(200);
    tokio::spawn(async move {
        let Some((agent, early)) = take_socket(upgrade).await else { return };
        match upstream {
            Some(upstream) => {
                Box::pin(tunnel::relay(&permit.proxy, &endpoint, agent, &early, upstream, record)).await
            }
            None => intercept(permit, endpoint, agent, early, record).await,
        }
    });
    Response::new(reply::empty())
}

/// The host asked for, and a connection to it if it is to be tunnelled.
async fn decide(
    downstream: &Downstream,
    request: &Request<Incoming>,
    record: &mut AuditRecord,
) -> Result<(Endpoint, Option<TcpStream>), Refusal> {
    let endpoint = target::of_connect(request)?;
    record.set_endpoint(&endpoint);
    downstream.proxy().admit(request.headers())?;
    let generation = downstream.proxy().policy.current().await?;
    let upstream = match generation.snapshot.decide_connect(&endpoint)? {
        ConnectAction::Intercept => None,
        ConnectAction::Tunnel => {
            Some(generation.pool.dialler.connect(&endpoint, generation.snapshot.reach(&endpoint)).await?)
        }
    };
    Ok((endpoint, upstream))
}

/// The bare socket, and whatever the client sent without waiting for our answer.
async fn take_socket(upgrade: OnUpgrade) -> Option<(TcpStream, Bytes)> {
    let parts = upgrade.await.ok()?.downcast::<TokioIo<Watched<TcpStream>>>().ok()?;
    // Copied, so that hyper's read buffer is not kept for the tunnel's life.
    Some((parts.io.into_inner().io, Bytes::copy_from_slice(&parts.read_buf)))
}

async fn intercept(
    permit: Arc<ConnectionPermit>,
    endpoint: Endpoint,
    agent: TcpStream,
    early: Bytes,
    mut record: AuditRecord,
) {
    let limit = permit.proxy.policy.limits().handshake_timeout;
    let opening = Box::pin(timeout(limit, open(&permit, endpoint, agent, early)));
    match permit.proxy.draining.run_until_cancelled(opening).await {
        Some(Ok(Ok(serving))) => {
            // Each request inside gets a line of its own.
            record.discard();
            serving.await;
        }
        Some(Ok(Err(error))) => {
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!(%error, "TLS with the agent failed; check that it trusts bundle.pem");
            }
            record.refuse(Code::BadRequest);
        }
        Some(Err(_)) | None => record.refuse(Code::BadRequest),
    }
}

type Serving = futures_util::future::BoxFuture<'static, ()>;

/// The first bytes decide what the tunnel carries, whatever its port.
async fn open(
    permit: &Arc<ConnectionPermit>,
    endpoint: Endpoint,
    mut agent: TcpStream,
    early: Bytes,
) -> io::Result<Serving> {
    let mut first = Vec::with_capacity(early.len().max(4));
    first.extend_from_slice(&early);
    while first.len() < 4 {
        if agent.read_buf(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let (is_tls, is_http2) = (first[0] == TLS_HANDSHAKE, first.starts_with(b"PRI "));
    let agent = Socket::new(agent, first.into());
    if !is_tls {
        let inside = Intercepted::new(Origin { scheme: Scheme::Http, endpoint }, None);
        return Ok(serve(permit, inside, Box::new(agent), is_http2));
    }

    let hello = LazyConfigAcceptor::new(Acceptor::default(), agent).await?;
    let config = permit
        .proxy
        .authority
        .server_config(&endpoint.host, OffsetDateTime::now_utc())
        .map_err(io::Error::other)?;
    let inside =
        Intercepted::new(Origin { scheme: Scheme::Https, endpoint }, hello.client_hello().server_name());
    let stream = hello.into_stream(config).await?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok(serve(permit, inside, Box::new(stream), is_http2))
}

fn serve(permit: &Arc<ConnectionPermit>, inside: Intercepted, io: Box<dyn Io>, is_http2: bool) -> Serving {
    let downstream = Downstream::new(permit.clone(), Entry::Intercepted(inside));
    if is_http2 { Box::pin(downstream.serve_http2(io)) } else { Box::pin(downstream.serve_http1(io)) }
}
