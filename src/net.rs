//! The one guarded way out: resolve, classify, dial, TLS, proxy chaining and pooling.

mod address;
mod dialler;
mod parent;
mod pool;
mod tls;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;

pub use self::address::explain;
pub use self::dialler::Dialler;
pub use self::pool::{Failure, Lease, Pool, Target};
pub use self::tls::{crypto, system_roots};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// An error and its causes on one line.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
