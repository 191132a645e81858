//! Resolves a name and connects to it, dialling only addresses that were checked.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rustix::io::Errno;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::tls::{ClientTls, server_name};
use super::{Socket, address, parent};
use crate::policy::{Endpoint, Host, ParentProxy, Reach, Routes};
use crate::refusal::{Code, Refusal};

/// How long to wait for one address before also trying the next (RFC 8305).
const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Dialler {
    routes: Routes,
    tls: ClientTls,
    own_listeners: Vec<SocketAddr>,
    timeout: Duration,
}

impl Dialler {
    pub fn new(
        routes: Routes,
        roots: &[CertificateDer<'static>],
        own_listeners: Vec<SocketAddr>,
        timeout: Duration,
    ) -> Result<Self, rustls::Error> {
        Ok(Self {
            routes,
            tls: ClientTls::trusting(roots)?,
            own_listeners,
            timeout,
        })
    }

    pub(super) fn presenting(
        &self,
        certificate: super::ClientCertificate,
    ) -> Result<Self, rustls::Error> {
        Ok(Self {
            tls: self.tls.presenting(certificate)?,
            ..self.clone()
        })
    }

    /// A byte stream to `endpoint`, through the parent proxy if there is one.
    pub async fn connect(&self, endpoint: &Endpoint, reach: Reach) -> Result<TcpStream, Refusal> {
        let mut stream = self.first_hop(endpoint, reach).await?;
        if let Some(parent) = self.parent_for(endpoint) {
            self.with_timeout(endpoint, parent::open_tunnel(&mut stream, parent, endpoint))
                .await?
                .map_err(|error| unreachable(endpoint, &error))?;
        }
        Ok(stream)
    }

    pub(super) async fn connect_tls(
        &self,
        endpoint: &Endpoint,
        reach: Reach,
        offer_http2: bool,
    ) -> Result<TlsStream<Socket>, Refusal> {
        let failed = |reason: &dyn std::fmt::Display| {
            Code::UpstreamTls.because(format!(
                "TLS to {endpoint} failed: {reason}. If a private CA signs it, an operator can \
                 add that to `egress.caFiles`."
            ))
        };
        let name = server_name(&endpoint.host)
            .ok_or_else(|| failed(&"no certificate can carry this name"))?;
        let stream = Socket::new(self.connect(endpoint, reach).await?, Bytes::new());
        let config = if offer_http2 {
            &self.tls.any_version
        } else {
            &self.tls.http1
        };
        let handshake = TlsConnector::from(config.clone()).connect(name, stream);
        self.with_timeout(endpoint, handshake)
            .await?
            .map_err(|error| failed(&super::describe(&error)))
    }

    /// The parent proxy for `endpoint`, if any. Loopback is dialled directly, since the parent's
    /// own loopback is never what is meant.
    pub(super) fn parent_for(&self, endpoint: &Endpoint) -> Option<&ParentProxy> {
        let is_direct =
            endpoint.host.is_loopback() || self.routes.connect_to.contains_key(endpoint);
        self.routes.proxy.as_ref().filter(|_| !is_direct)
    }

    /// Connects to `endpoint` or to the parent proxy, if the address rules allow it.
    pub(super) async fn first_hop(
        &self,
        endpoint: &Endpoint,
        reach: Reach,
    ) -> Result<TcpStream, Refusal> {
        let permit = |found: &SocketAddr| {
            address::permit(endpoint, found.ip(), reach, &self.routes.allow_addresses)
        };
        let addresses = if let Some(replacement) = self.routes.connect_to.get(endpoint) {
            self.resolve(replacement).await?
        } else if let Some(parent) = self.parent_for(endpoint) {
            // Behind a proxy, external names often do not resolve. If this one does, every address
            // must be permitted, since the parent picks among them.
            self.resolve(endpoint)
                .await
                .unwrap_or_default()
                .iter()
                .try_for_each(permit)?;
            self.resolve(&parent.endpoint).await?
        } else {
            keep_permitted(self.resolve(endpoint).await?, permit)?
        };
        let addresses = keep_permitted(addresses, |found| self.refuse_own(found))?;
        let stream = self
            .with_timeout(endpoint, race(addresses))
            .await?
            .map_err(|error| unreachable(endpoint, &error))?;
        stream
            .set_nodelay(true)
            .map_err(|error| unreachable(endpoint, &error))?;
        Ok(stream)
    }

    async fn resolve(&self, endpoint: &Endpoint) -> Result<Vec<SocketAddr>, Refusal> {
        match &endpoint.host {
            Host::Ip(ip) => Ok(vec![SocketAddr::new(*ip, endpoint.port)]),
            Host::Name(name) => {
                let found = self
                    .with_timeout(endpoint, tokio::net::lookup_host((&**name, endpoint.port)))
                    .await?;
                Ok(found
                    .map_err(|error| unreachable(endpoint, &error))?
                    .collect())
            }
        }
    }

    fn refuse_own(&self, found: &SocketAddr) -> Result<(), Refusal> {
        let ip = found.ip().to_canonical();
        // Only this machine's own addresses can be bound.
        let is_local_address = || {
            UdpSocket::bind((ip, 0))
                .err()
                .is_none_or(|error| error.kind() != io::ErrorKind::AddrNotAvailable)
        };
        let is_own = self.own_listeners.iter().any(|own| {
            own.port() == found.port()
                && (own.ip() == ip
                    || ip.is_unspecified()
                    || (own.ip().is_unspecified() && is_local_address()))
        });
        if is_own {
            return Err(Code::AddressDenied
                .because("credlane's own listeners cannot be reached through the proxy."));
        }
        Ok(())
    }

    async fn with_timeout<T>(
        &self,
        endpoint: &Endpoint,
        step: impl Future<Output = T>,
    ) -> Result<T, Refusal> {
        timeout(self.timeout, step).await.map_err(|_| {
            let timeout = humantime::format_duration(self.timeout);
            Code::UpstreamTimeout.because(format!(
                "No connection to {endpoint} within {timeout}. Try again."
            ))
        })
    }
}

/// The addresses that pass, or the first refusal if none does.
fn keep_permitted(
    mut addresses: Vec<SocketAddr>,
    permit: impl Fn(&SocketAddr) -> Result<(), Refusal>,
) -> Result<Vec<SocketAddr>, Refusal> {
    let first_verdict = addresses.first().map_or(Ok(()), &permit);
    addresses.retain(|address| permit(address).is_ok());
    if addresses.is_empty() {
        first_verdict?;
    }
    Ok(addresses)
}

async fn race(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut waiting = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(waiting.next().map(TcpStream::connect));
        match timeout(CONNECTION_ATTEMPT_DELAY, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => failure = error,
            Ok(None) => return Err(failure),
            Err(_) => {}
        }
    }
}

fn unreachable(endpoint: &Endpoint, error: &io::Error) -> Refusal {
    if matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    ) {
        return Code::Overloaded
            .because("credlane is out of file descriptors. Close some connections and try again.");
    }
    Code::UpstreamUnreachable.because(format!(
        "Could not reach {endpoint}: {error}. Check the name and port, or try again."
    ))
}
