//! How the agent's connections arrive, and how many may be open.
//!
//! A listener learns where the agent wants to go. It then hands a stream to `accept`, or a request
//! to `forward`.

#[cfg(target_os = "linux")]
pub mod captured;
mod http_proxy;
pub mod names;
mod socks;

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

#[cfg(fuzzing)]
pub use self::socks::handshake as socks_handshake;
use super::connection::Connection;
use super::{Proxy, shed};
use crate::net;
use crate::overload::Limit;
use crate::refusal::{Code, Refusal};

/// How many connections beyond the limit get an `overloaded` reply. Any more are just closed.
const MAX_OVERFLOW: usize = 64;

/// How long a connection beyond the limit has to send a request and get its refusal.
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(1);

/// A new connection from the agent.
struct Arrival {
    connection: Arc<Connection>,
    stream: TcpStream,
    /// Whether it is beyond the limit, and so only to be refused.
    is_overflow: bool,
}

/// Serves the proxy's port until [`Proxy::drain`] is called.
pub async fn serve(proxy: Arc<Proxy>, listener: TcpListener) {
    shed::begin(&proxy);
    tokio::spawn(shed::relieve_on_demand(proxy.clone()));
    accept_all(proxy, listener, serve_http_or_socks).await;
}

async fn accept_all<F>(proxy: Arc<Proxy>, listener: TcpListener, serve: impl Fn(Arrival) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    while let Some(stream) = proxy
        .draining
        .run_until_cancelled(net::accept(&listener))
        .await
    {
        net::limit_receive_buffer(&stream);
        let limit = proxy.policy.limits().connections;
        let is_overflow = match proxy.connections.count().checked_sub(limit) {
            None => false,
            Some(..MAX_OVERFLOW) => true,
            Some(_) => {
                Limit::Connections.hit();
                continue;
            }
        };
        let connection = Connection::new(&proxy);
        connection.spawn(serve(Arrival {
            connection: connection.clone(),
            stream,
            is_overflow,
        }));
    }
}

async fn serve_http_or_socks(arrival: Arrival) {
    let mut first = [0];
    match arrival.peek(&mut first, arrival.head_timeout()).await {
        [] => {}
        [socks::VERSION] => Box::pin(socks::serve(arrival)).await,
        _ => http_proxy::serve(arrival).await,
    }
}

fn password_required() -> Refusal {
    Code::ProxyAuthRequired.because(
        "This proxy needs its password. Use the whole URL in HTTPS_PROXY, as `credlane run` and \
         `credlane env` set it.",
    )
}

impl Arrival {
    /// How long it has to say where it wants to go.
    fn head_timeout(&self) -> Duration {
        if self.is_overflow {
            return OVERFLOW_TIMEOUT;
        }
        let limits = self.connection.proxy.policy.limits();
        limits.header_timeout.min(limits.idle_timeout)
    }

    /// Its first bytes, which stay unread. They are empty if none come within `limit`.
    async fn peek<'a>(&self, buffer: &'a mut [u8], limit: Duration) -> &'a [u8] {
        let peeking = timeout(limit, self.stream.peek(buffer));
        let draining = &self.connection.proxy.draining;
        match draining.run_until_cancelled(peeking).await {
            Some(Ok(Ok(count))) => &buffer[..count],
            _ => &[],
        }
    }
}
