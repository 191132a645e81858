//! An untouched tunnel, which lasts only as long as no rule or policy concerns its host.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::sync::Notify;

use super::audit::AuditRecord;
use super::connection::Connection;
use super::ending::Ending;
use crate::memory;
use crate::policy::{ConnectAction, Endpoint, Snapshot};
use crate::refusal::{Code, Refusal};

/// The first byte of a TLS connection.
pub const TLS_HANDSHAKE: u8 = 0x16;
const CHUNK_BYTES: usize = 64 * 1024;

pub async fn relay(
    connection: &Arc<Connection>,
    endpoint: &Endpoint,
    mut agent: TcpStream,
    early: &[u8],
    mut upstream: TcpStream,
    mut record: AuditRecord,
) {
    let proxy = &connection.proxy;
    // Check the SNI too, or a tunnel to a bare address would bypass the policy for a name.
    let sni_endpoint = OnceLock::new();
    let check = |snapshot: &Snapshot| {
        check_tunnel_allowed(snapshot, endpoint)?;
        sni_endpoint.get().map_or(Ok(()), |name| {
            check_tunnel_allowed(snapshot, name)
                .map_err(|_| Code::HostMismatch.because("TLS names another host than CONNECT did."))
        })
    };

    let (mut from_agent, to_agent) = agent.split();
    let (from_upstream, to_upstream) = upstream.split();
    let to_agent = connection.watch_writes(to_agent);
    let mut to_upstream = connection.watch_writes(to_upstream);
    let inbound_ended = Notify::new();
    let has_agent_closed = AtomicBool::new(false);
    // A TLS connection often ends with a reset, so a failure is an error only where it shows a loss.
    let outbound = async {
        let (first_bytes, name) =
            read_first_bytes(connection, early.chain(&mut from_agent), early.len())
                .await
                .or(Err(None))?;
        connection.passed_on();
        if let Some(host) = name.and_then(|name| name.parse().ok()) {
            sni_endpoint.get_or_init(|| Endpoint {
                host,
                port: endpoint.port,
            });
            check(&proxy.policy.latest().snapshot)
                .map_err(|refusal| Some(Ending::Refused(refusal.code)))?;
        }
        // A server that stops reading may have replied, so that is no reason to stop reading from it.
        if to_upstream.write_all(&{ first_bytes }).await.is_ok() {
            match copy(&from_agent, to_upstream).await {
                Ok(()) => has_agent_closed.store(true, Ordering::Relaxed),
                Err(Failed::Read) => return Err(None),
                Err(Failed::Write) => {}
            }
        }
        // A half-close and a close look alike, until a keepalive probe finds the agent's socket gone.
        // An upstream that never closes must not hold the tunnel past that.
        tokio::select! {
            biased;
            () = inbound_ended.notified() => Ok(()),
            _ = from_agent.ready(Interest::ERROR) => Err(None),
        }
    };
    let inbound = async {
        copy(&from_upstream, to_agent).await.map_err(|failed| {
            let is_loss =
                matches!(failed, Failed::Read) && !has_agent_closed.load(Ordering::Relaxed);
            is_loss.then_some(Ending::ReplyCutOff)
        })?;
        inbound_ended.notify_one();
        Ok(())
    };
    record.end(tokio::select! {
        ended = async { tokio::try_join!(outbound, inbound) } => ended.err().flatten(),
        refusal = proxy.policy.until_refused(check) => Some(Ending::Refused(refusal.code)),
    });
}

fn check_tunnel_allowed(snapshot: &Snapshot, endpoint: &Endpoint) -> Result<(), Refusal> {
    match snapshot.decide_connect(endpoint)? {
        ConnectAction::Tunnel => Ok(()),
        ConnectAction::Intercept => {
            Err(Code::DestinationDenied.because("A rule or policy now covers this host."))
        }
    }
}

/// Reads the client's first bytes. Also returns the SNI if they are a TLS ClientHello.
async fn read_first_bytes(
    connection: &Connection,
    mut from: impl AsyncRead + Unpin,
    min_capacity: usize,
) -> io::Result<(Vec<u8>, Option<String>)> {
    let mut first_bytes = Vec::with_capacity(min_capacity.max(2048));
    let mut acceptor = Box::<Acceptor>::default();
    let mut parsed = 0;
    while first_bytes.len() < CHUNK_BYTES
        && from.read_buf(&mut first_bytes).await? > 0
        && first_bytes[0] == TLS_HANDSHAKE
    {
        connection.received(first_bytes.len() - parsed);
        std::future::poll_fn(memory::poll_room).await;
        while parsed < first_bytes.len() {
            let Ok(taken @ 1..) = acceptor.read_tls(&mut &first_bytes[parsed..]) else {
                return Ok((first_bytes, None));
            };
            parsed += taken;
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(hello)) => {
                    return Ok((
                        first_bytes,
                        hello.client_hello().server_name().map(str::to_owned),
                    ));
                }
                Err(_) => return Ok((first_bytes, None)),
            }
        }
    }
    Ok((first_bytes, None))
}

enum Failed {
    Read,
    Write,
}

/// Copies bytes, and then forwards the half-close. An idle tunnel holds no buffer.
async fn copy(from: &ReadHalf<'_>, mut to: impl AsyncWrite + Unpin) -> Result<(), Failed> {
    loop {
        from.readable().await.or(Err(Failed::Read))?;
        std::future::poll_fn(memory::poll_room).await;
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        match from.try_read_buf(&mut chunk) {
            Ok(0) => {
                // A peer that has gone already has no use for it.
                let _ = to.shutdown().await;
                return Ok(());
            }
            Ok(_) => to.write_all(&chunk).await.or(Err(Failed::Write))?,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => return Err(Failed::Read),
        }
    }
}
