//! The one guarded way out: resolve, classify, dial, TLS, proxy chaining and pooling.

mod address;
mod dialler;
mod fetch;
mod listen;
mod parent;
mod pool;
mod socket;
mod tls;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::address::explain;
pub use self::dialler::Dialler;
pub use self::fetch::Fetcher;
pub use self::listen::{ServerTls, accept, bind, serve};
pub use self::pool::{Failure, Lease, Pool, Target};
pub use self::socket::Socket;
pub use self::tls::{ClientCertificate, client_config, crypto, system_roots};
use crate::policy::Snapshot;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// Any connection. Boxing one keeps the program to a single copy of each HTTP implementation.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// A policy, and the way out that was made for it.
pub struct Generation {
    pub snapshot: Snapshot,
    pub pool: std::sync::Arc<Pool>,
}

/// An error and its causes on one line.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
