//! The sandbox's network, seen from outside. A socket stays in the network where it was made, so
//! `run` serves the command's connections itself, with no relay.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::Semaphore;

use super::channel::Channel;
use super::init::Request;
use crate::net;
use crate::overload::Limit;

/// A server that says "localhost" may be on either.
const LOOPBACK: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

/// For all forwarded and published ports together.
static RELAYS: Semaphore = Semaphore::const_new(512);

#[derive(Clone)]
pub struct Network(pub(super) Arc<Channel>);

impl Network {
    pub fn listen(&self, address: SocketAddr) -> anyhow::Result<TcpListener> {
        let socket = self.tcp_socket(address)?;
        socket.bind(address)?;
        Ok(socket.listen(4096)?)
    }

    pub fn bind_udp(&self, address: SocketAddr) -> anyhow::Result<UdpSocket> {
        let socket = self.socket(address, false)?;
        rustix::net::bind(&socket, &address)?;
        Ok(UdpSocket::from_std(socket.into())?)
    }

    /// Leads `port` inside to the same port on this machine's loopback, while `is_open` says so.
    pub fn forward(
        &self,
        port: u16,
        is_open: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) -> anyhow::Result<()> {
        let listeners = listen_on_loopback(port, |address| self.listen(address))?;
        relay(listeners, port, move |address| {
            let is_open = is_open();
            async move { is_open.then(|| TcpStream::connect(address))?.await.ok() }
        });
        Ok(())
    }

    /// Leads `port` on this machine's loopback to the same port inside.
    pub fn publish(&self, port: u16) -> anyhow::Result<()> {
        let listeners = listen_on_loopback(port, |address| net::bind(address, "--publish"))?;
        let network = self.clone();
        relay(listeners, port, move |address| {
            let network = network.clone();
            async move {
                let socket = tokio::task::spawn_blocking(move || network.tcp_socket(address));
                socket.await.ok()?.ok()?.connect(address).await.ok()
            }
        });
        Ok(())
    }

    fn tcp_socket(&self, address: SocketAddr) -> anyhow::Result<TcpSocket> {
        Ok(TcpSocket::from_std_stream(
            self.socket(address, true)?.into(),
        ))
    }

    fn socket(&self, address: SocketAddr, is_tcp: bool) -> anyhow::Result<OwnedFd> {
        let is_ipv6 = address.is_ipv6();
        let ((), socket) = self.0.call(&Request::Socket { is_ipv6, is_tcp }, None)?;
        socket.context("the sandbox gave no socket")
    }
}

/// IPv6 may be switched off, so only IPv4 has to work.
fn listen_on_loopback(
    port: u16,
    listen: impl Fn(SocketAddr) -> anyhow::Result<TcpListener>,
) -> anyhow::Result<Vec<TcpListener>> {
    let [ipv4, ipv6] = LOOPBACK.map(|address| listen((address, port).into()));
    Ok([ipv4?].into_iter().chain(ipv6.ok()).collect())
}

fn relay<F: Future<Output = Option<TcpStream>> + Send>(
    listeners: Vec<TcpListener>,
    port: u16,
    connect: impl Fn(SocketAddr) -> F + Clone + Send + Sync + 'static,
) {
    for listener in listeners {
        let connect = connect.clone();
        tokio::spawn(async move {
            loop {
                let near = net::accept(&listener).await;
                let Ok(permit) = RELAYS.try_acquire() else {
                    Limit::ForwardedConnections.hit();
                    continue;
                };
                let connect = connect.clone();
                tokio::spawn(async move {
                    let _ = join(near, port, connect).await;
                    drop(permit);
                });
            }
        });
    }
}

async fn join<F: Future<Output = Option<TcpStream>>>(
    mut near: TcpStream,
    port: u16,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<()> {
    for address in LOOPBACK {
        if let Some(mut far) = connect((address, port).into()).await {
            far.set_nodelay(true)?;
            tokio::io::copy_bidirectional(&mut near, &mut far).await?;
            break;
        }
    }
    Ok(())
}
