//! Connections in the sandbox from clients that know of no proxy. Each is treated as that client
//! would have been had it used one: clear-text HTTP request by request, and the rest as a CONNECT.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::{Arrival, accept_all};
use crate::overload::Limit;
use crate::policy::Endpoint;
use crate::proxy::Proxy;
use crate::proxy::accept::{self, Accepted, PEEKED_BYTES, starts_request};
use crate::proxy::audit::AuditRecord;

/// How long to look for HTTP on another port than 80, where the server may have to speak first.
const FIRST_BYTES_WAIT: Duration = Duration::from_millis(100);

/// Where the connections to a listener were meant to go.
pub enum Intended {
    /// The firewall redirected them, and remembers the address that was dialled.
    Redirected,
    Always(Endpoint),
}

pub async fn serve_captured(proxy: Arc<Proxy>, listener: TcpListener, intended: Intended) {
    accept_all(proxy, listener, |arrival| {
        let endpoint = intended.endpoint_of(&arrival);
        async {
            if let Some(endpoint) = endpoint {
                serve(arrival, endpoint).await;
            }
        }
    })
    .await;
}

impl Intended {
    fn endpoint_of(&self, arrival: &Arrival) -> Option<Endpoint> {
        match self {
            Self::Always(endpoint) => Some(endpoint.clone()),
            Self::Redirected => {
                let names = &arrival.connection.proxy.names;
                let dialled = SockRef::from(&arrival.stream)
                    .original_dst_v4()
                    .ok()?
                    .as_socket()?;
                Some(Endpoint {
                    host: names.host_at(dialled.ip()),
                    port: dialled.port(),
                })
            }
        }
    }
}

async fn serve(arrival: Arrival, endpoint: Endpoint) {
    let head_timeout = arrival.head_timeout();
    let wait = match endpoint.port {
        80 => head_timeout,
        _ => FIRST_BYTES_WAIT,
    };
    let is_http = starts_request(arrival.peek(&mut [0; PEEKED_BYTES], wait).await);
    let Arrival {
        connection,
        stream,
        is_overflow,
    } = arrival;
    let mut record = AuditRecord::without_request(&connection, Some(&endpoint));
    record.line.method = Method::CONNECT;

    let decided = if is_overflow {
        Err(Limit::Connections.hit())
    } else if is_http {
        Ok(Accepted::intercepted(endpoint.clone()))
    } else {
        let _request = connection.in_use();
        Accepted::decide(&connection.proxy, endpoint.clone(), &mut record).await
    };
    match decided {
        Ok(accepted) => {
            accepted.describe(&mut record);
            accepted
                .serve(connection, stream, Bytes::new(), record)
                .await;
        }
        Err(refusal) => {
            record.refuse_with(refusal.clone());
            drop(record);
            let telling = accept::refuse(&connection, endpoint, stream, refusal);
            let _ = timeout(head_timeout, Box::pin(telling)).await;
        }
    }
}
