//! Resolves a name and connects to it, dialling only addresses that were checked.

use std::collections::VecDeque;
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::tls::{self, ClientTls, server_name};
use super::{Access, Roots, Socket, address, parent, race};
use crate::overload::Limit;
use crate::policy::{Endpoint, Host, ParentProxy, Routes, Scheme};
use crate::refusal::{Code, Refusal};

/// How long an address may take over its TLS handshake before the next is tried too.
const HANDSHAKE_ATTEMPT_DELAY: Duration = Duration::from_secs(1);

/// Each lookup takes a thread, and the agent picks the names.
static LOOKUPS: Semaphore = Semaphore::const_new(128);

/// Where a connection goes, and the parent proxy that it goes through.
#[derive(Clone, Copy)]
struct Route<'a> {
    endpoint: &'a Endpoint,
    parent: Option<&'a ParentProxy>,
}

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
        roots: &Roots,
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

    /// A byte stream whose content is not known. As a client would, it takes port 80 for clear text.
    pub async fn tunnel(&self, endpoint: &Endpoint, access: Access) -> Result<TcpStream, Refusal> {
        let scheme = if endpoint.port == 80 {
            Scheme::Http
        } else {
            Scheme::Https
        };
        self.connect(scheme, endpoint, access).await
    }

    /// A byte stream to `endpoint`, through the parent proxy if there is one.
    pub(super) async fn connect(
        &self,
        scheme: Scheme,
        endpoint: &Endpoint,
        access: Access,
    ) -> Result<TcpStream, Refusal> {
        let route = self.route(scheme, endpoint);
        let addresses = self.addresses(route, access).await?;
        self.connect_through(route, addresses.into_iter()).await
    }

    /// Connects to `endpoint`, or to the parent proxy that takes its clear-text requests.
    pub(super) async fn first_hop(
        &self,
        endpoint: &Endpoint,
        access: Access,
    ) -> Result<TcpStream, Refusal> {
        let route = self.route(Scheme::Http, endpoint);
        let addresses = self.addresses(route, access).await?;
        self.dial(route, addresses.into_iter()).await
    }

    pub(super) async fn connect_tls(
        &self,
        endpoint: &Endpoint,
        access: Access,
        offer_http2: bool,
    ) -> Result<TlsStream<Socket>, Refusal> {
        let failed = |reason: &str| {
            Code::UpstreamTls.because(format!("TLS to {endpoint} failed: {reason}."))
        };
        let name = server_name(&endpoint.host)
            .ok_or_else(|| failed("no certificate can carry this name"))?;
        let config = if offer_http2 {
            &self.tls.any_version
        } else {
            &self.tls.http1
        };
        let route = self.route(Scheme::Https, endpoint);
        let untried = Mutex::new(VecDeque::from(self.addresses(route, access).await?));
        let attempt = || async {
            let mut tried = Vec::new();
            let addresses =
                std::iter::from_fn(|| untried.lock().pop_front().inspect(|&next| tried.push(next)));
            let stream = self.connect_through(route, addresses).await?;
            // One that only lost the race may still be the one that answers.
            tried.retain(|address| stream.peer_addr().is_ok_and(|winner| winner != *address));
            untried.lock().extend(tried);
            let stream = Socket::new(stream, Bytes::new());
            let handshake = TlsConnector::from(config.clone()).connect(name.clone(), stream);
            self.with_timeout(endpoint, handshake)
                .await?
                .map_err(|error| {
                    failed(&format!(
                        "{}. {}",
                        super::describe(&error),
                        tls::advice(&error)
                    ))
                })
        };
        let next_attempt = || (!untried.lock().is_empty()).then(attempt);
        race::first_success(HANDSHAKE_ATTEMPT_DELAY, next_attempt)
            .await
            .map_err(|failures| {
                // An address that answered says more than one that did not.
                let telling = failures
                    .into_iter()
                    .min_by_key(|failure| failure.code == Code::UpstreamUnreachable);
                telling.unwrap_or_else(|| {
                    unreachable(route, &io::Error::other("the name has no address"))
                })
            })
    }

    pub(super) fn parent_for(&self, scheme: Scheme, endpoint: &Endpoint) -> Option<&ParentProxy> {
        self.routes.parent_for(scheme, endpoint)
    }

    fn route<'a>(&'a self, scheme: Scheme, endpoint: &'a Endpoint) -> Route<'a> {
        Route {
            endpoint,
            parent: self.parent_for(scheme, endpoint),
        }
    }

    async fn connect_through(
        &self,
        route: Route<'_>,
        addresses: impl Iterator<Item = SocketAddr>,
    ) -> Result<TcpStream, Refusal> {
        let mut stream = self.dial(route, addresses).await?;
        if let Some(parent) = route.parent {
            let opening = parent::open_tunnel(&mut stream, parent, route.endpoint);
            self.with_timeout(route, opening)
                .await?
                .map_err(|error| unreachable(route, &error))?;
        }
        Ok(stream)
    }

    async fn dial(
        &self,
        route: Route<'_>,
        addresses: impl Iterator<Item = SocketAddr>,
    ) -> Result<TcpStream, Refusal> {
        self.with_timeout(route, race::connect(addresses))
            .await?
            .map_err(|error| unreachable(route, &error))
    }

    /// The addresses of the route's first hop that the address rules allow.
    async fn addresses(
        &self,
        route: Route<'_>,
        access: Access,
    ) -> Result<Vec<SocketAddr>, Refusal> {
        let endpoint = route.endpoint;
        let permit = |found: &SocketAddr| {
            address::permit(endpoint, found.ip(), access, &self.routes.allow_addresses)
        };
        let addresses = if let Some(replacement) = self.routes.connect_to.get(endpoint) {
            self.resolve(replacement, route).await?
        } else if let Some(parent) = route.parent {
            // Behind a proxy, external names often do not resolve. If this one does, every address
            // must be permitted, since the parent picks among them.
            match self.resolve(endpoint, route).await {
                Ok(found) => found.iter().try_for_each(permit)?,
                Err(refusal) if refusal.code == Code::Overloaded => return Err(refusal),
                Err(_) => {}
            }
            self.resolve(&parent.endpoint, route).await?
        } else {
            keep_permitted(self.resolve(endpoint, route).await?, permit)?
        };
        keep_permitted(addresses, |found| self.refuse_own(found))
    }

    async fn resolve(&self, hop: &Endpoint, route: Route<'_>) -> Result<Vec<SocketAddr>, Refusal> {
        let port = hop.port;
        let name = match &hop.host {
            Host::Ip(ip) => return Ok(vec![SocketAddr::new(*ip, port)]),
            Host::Name(name) => name.clone(),
        };
        let Ok(Ok(turn)) = timeout(self.timeout, LOOKUPS.acquire()).await else {
            return Err(Limit::Lookups.hit());
        };
        let lookup = tokio::task::spawn_blocking(move || {
            // A lookup cannot be cancelled, so it keeps its turn past our timeout.
            let _turn = turn;
            (&*name, port).to_socket_addrs().map(Iterator::collect)
        });
        self.with_timeout(route, lookup)
            .await?
            .unwrap_or_else(|failed| Err(failed.into()))
            .map_err(|error| unreachable(route, &error))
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
        to: impl fmt::Display,
        step: impl Future<Output = T>,
    ) -> Result<T, Refusal> {
        timeout(self.timeout, step).await.map_err(|_| {
            let timeout = humantime::format_duration(self.timeout);
            Code::UpstreamTimeout.because(format!(
                "No connection to {to} within {timeout}. Try again."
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

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parent {
            Some(parent) => write!(
                f,
                "{} through the parent proxy at {}",
                self.endpoint, parent.endpoint
            ),
            None => self.endpoint.fmt(f),
        }
    }
}

fn unreachable(route: Route<'_>, error: &io::Error) -> Refusal {
    if matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    ) {
        return Code::Overloaded
            .because("credlane is out of file descriptors. Close some connections and try again.");
    }
    let suspect = match route.parent {
        Some(_) => "that proxy, which `egress.proxy` or HTTPS_PROXY names",
        None => "the name and port, and whether this network needs `egress.proxy`",
    };
    Code::UpstreamUnreachable.because(format!(
        "Could not reach {route}: {error}. Check {suspect}."
    ))
}
