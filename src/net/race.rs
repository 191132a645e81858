//! Connects to the first of a name's addresses that answers (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// How long to wait for one address before also trying the next.
const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Takes addresses only as it tries them, so the caller can go on with the rest.
pub async fn connect(mut addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let next = || addresses.next().map(connect_to);
    first_success(CONNECTION_ATTEMPT_DELAY, next)
        .await
        .map_err(|mut failures| {
            failures
                .pop()
                .unwrap_or_else(|| io::Error::other("the name has no address"))
        })
}

/// Starts another attempt whenever one fails or `delay` passes. Gives the failures in their order.
pub async fn first_success<T, E, F: Future<Output = Result<T, E>>>(
    delay: Duration,
    mut next_attempt: impl FnMut() -> Option<F>,
) -> Result<T, Vec<E>> {
    let mut attempts = FuturesUnordered::new();
    let mut failures = Vec::new();
    loop {
        attempts.extend(next_attempt());
        match timeout(delay, attempts.next()).await {
            Ok(Some(Ok(done))) => return Ok(done),
            Ok(Some(Err(failure))) => failures.push(failure),
            Ok(None) => return Err(failures),
            Err(_) => {}
        }
    }
}

async fn connect_to(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    super::socket::tune(&stream)?;

    Ok(stream)
}
