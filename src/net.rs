//! All egress: resolving, address checks, dialling, TLS, proxy chaining and pooling. Also the HTTP
//! server for the control plane and the status port.

mod address;
mod corked;
mod dialler;
mod fetch;
mod listen;
mod machine;
mod parent;
mod pool;
mod race;
mod socket;
mod tls;
mod verify;

use std::error::Error;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use rustls::CertificateError;
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::address::{Access, explain, is_lifted_by_allow, is_plainly_local, permit_literal};
pub use self::corked::{Corked, cork};
pub use self::dialler::Dialler;
pub use self::fetch::Fetcher;
pub use self::listen::{Capacity, ServerTls, accept, bind, serve};
pub use self::pool::{ConnectionGuard, Fate, Pool, SendError, Target};
pub use self::race::connect;
pub use self::socket::{RECEIVE_BUFFER_BYTES, Socket, limit_receive_buffer};
pub use self::tls::{ClientCertificate, client_config, crypto, system_roots, verifying};
pub use self::verify::{Checks, Roots};
use crate::policy::Snapshot;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// Any connection. Boxing one keeps the program to a single copy of each HTTP implementation.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// A policy snapshot, and the connection pool built for its egress settings.
pub struct Generation {
    pub snapshot: Snapshot,
    pub pool: std::sync::Arc<Pool>,
}

/// An error and its causes on one line, without any text that the peer chose.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    causes(error)
        .map(describe_known)
        .collect::<Vec<_>>()
        .join(": ")
}

/// The first of `error` and its causes that is a `T`.
pub fn cause<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

fn describe_known(error: &(dyn Error + 'static)) -> String {
    // An I/O error shows the error that it wraps as its own text.
    if let Some(wrapped) = error
        .downcast_ref::<std::io::Error>()
        .and_then(std::io::Error::get_ref)
    {
        return describe_known(wrapped);
    }
    // The peer chooses a GOAWAY's debug data and a certificate's names, so leave both out.
    if let Some(reason) = error
        .downcast_ref::<h2::Error>()
        .and_then(h2::Error::reason)
    {
        return format!("HTTP/2 error {reason:?}");
    }
    match error.downcast_ref() {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        )) => "invalid peer certificate: certificate not valid for name".to_owned(),
        _ => error.to_string(),
    }
}
