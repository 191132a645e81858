//! How the agent's connections arrive, and how many may be open.
//!
//! A listener learns where the agent wants to go. It then hands a stream to `accept`, or a request
//! to `forward`.

mod http_proxy;

use std::sync::Arc;

use tokio::net::TcpListener;

use super::connection::Connection;
use super::{Proxy, shed};
use crate::overload::Limit;
use crate::{memory, net};

/// How many connections beyond the limit get an `overloaded` reply. Any more are just closed.
const MAX_OVERFLOW: usize = 64;

/// Accepts connections until [`Proxy::drain`] is called.
pub async fn serve(proxy: Arc<Proxy>, listener: TcpListener) {
    memory::exempt_start();
    memory::set_limit(proxy.policy.limits().memory);
    tokio::spawn(shed::relieve_on_demand(proxy.clone()));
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
        connection.spawn(http_proxy::serve(connection.clone(), stream, is_overflow));
    }
}
