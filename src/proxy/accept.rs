//! Handles a stream to an endpoint: tunnels it untouched, or intercepts it and serves its requests.
//!
//! Nothing here depends on how the stream arrived.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Version};
use rustls::server::Acceptor;
use time::OffsetDateTime;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;

use super::audit::AuditRecord;
use super::connection::Connection;
use super::downstream::{Downstream, RequestGuard};
use super::ending::Ending;
use super::request::{Address, RequestBody};
use super::target::Intercepted;
use super::tunnel::{self, TLS_HANDSHAKE};
use super::{Proxy, forward, inspect, reply, shed};
use crate::net::{Access, Io, Socket};
use crate::policy::{ConnectAction, Endpoint, Origin, Scheme, Snapshot, Verdict};
use crate::refusal::{Code, Refusal, Result};

const HANDSHAKE_BYTES: usize = 32 * 1024;

/// How long a refused client has to show that it speaks HTTP or TLS, and so can be told why. On a
/// port that is not theirs, it may be waiting for the server to speak.
const REFUSED_WAIT: Duration = Duration::from_secs(2);

/// Enough for a method, a space and a slash.
pub const PEEKED_BYTES: usize = 24;

/// An endpoint that policy lets the agent connect to.
pub struct Accepted {
    endpoint: Endpoint,
    /// The connection to tunnel to. None if the stream is to be intercepted.
    upstream: Option<TcpStream>,
}

/// The agent's stream, once any TLS is ended.
struct Opened {
    intercepted: Intercepted,
    io: Box<dyn Io>,
    is_http2: bool,
}

impl Accepted {
    /// For a stream that is known to hold requests. Each is decided by itself.
    pub fn intercepted(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            upstream: None,
        }
    }
    /// A tunnel is dialled here, so that the listener can still tell the agent if that fails.
    pub async fn decide(
        proxy: &Proxy,
        endpoint: Endpoint,
        record: &mut AuditRecord,
    ) -> Result<Self> {
        shed::admit(proxy).await?;
        let mut generation = proxy.policy.current().await?;
        if generation.snapshot.asks_for_hosts() {
            let lacks_approval = |snapshot: &Snapshot| {
                let refusal = snapshot.decide_connect(&endpoint).err()?;
                (refusal.code == Code::ApprovalRequired).then(|| endpoint.clone())
            };
            generation = Box::pin(inspect::approve_host(
                proxy,
                generation,
                lacks_approval,
                record,
            ))
            .await?;
        }
        let upstream = match generation.snapshot.decide_connect(&endpoint)? {
            ConnectAction::Intercept => None,
            ConnectAction::Tunnel => {
                let access = Access::for_agent(&generation.snapshot, &endpoint);
                Some(generation.pool.dialler.tunnel(&endpoint, access).await?)
            }
        };
        Ok(Self { endpoint, upstream })
    }

    /// An intercepted stream's own line is written only if no request can follow.
    pub fn describe(&self, record: &mut AuditRecord) {
        if self.upstream.is_some() {
            record.line.decision = Verdict::Tunnelled;
            record.line.status = Some(200);
        } else {
            record.line.decision = Verdict::Incomplete;
        }
    }

    /// `early` is what the listener has already read of the agent's stream.
    pub async fn serve(
        self,
        connection: Arc<Connection>,
        agent: TcpStream,
        early: Bytes,
        record: AuditRecord,
    ) {
        let Self { endpoint, upstream } = self;
        match upstream {
            Some(upstream) => {
                Box::pin(tunnel::relay(
                    &connection,
                    &endpoint,
                    agent,
                    &early,
                    upstream,
                    record,
                ))
                .await;
            }
            None => intercept(connection, endpoint, agent, early, record).await,
        }
    }
}

/// Gives a refusal that is audited already to a client that sent no CONNECT. One that speaks another
/// protocol is only closed.
pub async fn refuse(
    connection: &Arc<Connection>,
    endpoint: Endpoint,
    agent: TcpStream,

    refusal: Refusal,
) -> io::Result<()> {
    let mut first = [0; PEEKED_BYTES];
    let count = match endpoint.port {
        80 | 443 => agent.peek(&mut first).await?,
        _ => timeout(REFUSED_WAIT, agent.peek(&mut first)).await??,
    };
    let first = &first[..count];
    if !starts_request(first)
        && !matches!(first, [TLS_HANDSHAKE, ..] | [b'P', b'R', b'I', b' ', ..])
    {
        return Ok(());
    }
    let Opened { io, is_http2, .. } = handshake(connection, endpoint, agent, Bytes::new()).await?;
    let handler = move |request: Request<RequestBody>, _| {
        let mut response = reply::problem(&refusal);
        if request.version() != Version::HTTP_2 {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(CONNECTION, close);
        }
        std::future::ready(response)
    };
    let downstream = Downstream::new(connection.clone(), None, None);
    if is_http2 {
        downstream.serve_http2(io, handler).await;
    } else {
        downstream.serve_http1(io, handler).await;
    }
    Ok(())
}

/// Whether `bytes` are the start of an HTTP/1 request to a server.
pub fn starts_request(bytes: &[u8]) -> bool {
    let method = bytes.iter().take_while(|byte| byte.is_ascii_uppercase());
    let length = method.count();
    length >= 3 && bytes[length..].starts_with(b" /")
}

async fn intercept(
    connection: Arc<Connection>,
    endpoint: Endpoint,
    agent: TcpStream,
    early: Bytes,
    mut record: AuditRecord,
) {
    let limit = connection.proxy.policy.limits().handshake_timeout;
    let opening = Box::pin(timeout(
        limit,
        handshake(&connection, endpoint, agent, early),
    ));
    match connection.proxy.draining.run_until_cancelled(opening).await {
        Some(Ok(Ok(opened))) => {
            // Each request inside gets its own audit line.
            record.discard();
            serve_requests(&connection, opened).await;
        }
        Some(Ok(Err(error))) => {
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!(%error, "TLS with the agent failed; check that it trusts bundle.pem");
                record.end(Some(Ending::AgentTlsFailed));
            }
        }
        Some(Err(_)) => record.end(Some(Ending::AgentTimeout)),
        None => record.end(Some(Ending::ShutDown)),
    }
}

/// Detects TLS, HTTP/2 or HTTP/1.1 from the first bytes, whatever the port.
async fn handshake(
    connection: &Arc<Connection>,
    endpoint: Endpoint,
    mut agent: TcpStream,
    early: Bytes,
) -> io::Result<Opened> {
    let mut first = Vec::with_capacity(early.len().max(4));
    first.extend_from_slice(&early);
    while first.len() < 4 {
        if agent.read_buf(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let is_tls = first[0] == TLS_HANDSHAKE;
    let is_http2 = first.starts_with(b"PRI ");
    let agent = Socket::new(agent, first.into());
    if !is_tls {
        let origin = Origin {
            scheme: Scheme::Http,
            endpoint,
        };
        return Ok(Opened {
            intercepted: Intercepted::new(origin, None),
            io: Box::new(agent),
            is_http2,
        });
    }

    // An unfinished ClientHello can be 64 KiB.
    let _handshaking = connection.waiting(HANDSHAKE_BYTES);
    let hello = LazyConfigAcceptor::new(Acceptor::default(), agent).await?;
    let config = connection
        .proxy
        .authority
        .server_config(&endpoint.host, OffsetDateTime::now_utc());
    let config = config.map_err(io::Error::other)?;
    let origin = Origin {
        scheme: Scheme::Https,
        endpoint,
    };
    let intercepted = Intercepted::new(origin, hello.client_hello().server_name());
    let stream = hello.into_stream(config).await?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok(Opened {
        intercepted,
        io: Box::new(stream),
        is_http2,
    })
}

fn serve_requests(connection: &Arc<Connection>, opened: Opened) -> BoxFuture<'static, ()> {
    let Opened {
        intercepted,
        io,
        is_http2,
    } = opened;
    let endpoint = intercepted.origin.endpoint.clone();
    let downstream = Downstream::new(connection.clone(), Some(endpoint), None);
    let handler = move |request: Request<RequestBody>, guard: RequestGuard| {
        let mut record = AuditRecord::begin(guard.connection(), request.method());
        let address = address_of(&intercepted, &request, &mut record);
        forward::respond(request, address, record, guard)
    };
    if is_http2 {
        Box::pin(downstream.serve_http2(io, handler))
    } else {
        Box::pin(downstream.serve_http1(io, handler))
    }
}

fn address_of(
    intercepted: &Intercepted,
    request: &Request<RequestBody>,
    record: &mut AuditRecord,
) -> Result<Address> {
    record.line.path = Some(request.uri().path().to_owned());
    record.set_endpoint(&intercepted.origin.endpoint);
    intercepted.check(request)?;
    Ok(Address {
        origin: intercepted.origin.clone(),
        host: intercepted.authority.clone(),
    })
}
