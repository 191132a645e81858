//! Copies one connection's bytes, and ends it if the server stops answering.
//!
//! Every statement passes through here, so none needs a timeout of its own. TCP keepalive would not
//! do: a proxy or a stalled server can acknowledge packets and still answer nothing.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The server answers each of these, in the end, with one [`READY_FOR_QUERY`].
const QUERY: u8 = b'Q';
const SYNC: u8 = b'S';
const READY_FOR_QUERY: u8 = b'Z';

/// A message's type, and then its length.
const HEADER_BYTES: usize = 5;

pub enum Ending {
    Closed,
    Silent { seconds: u32 },
}

/// Starts after the start-up message, of whose answer `first_byte` has been read. `patience` is in
/// seconds.
pub async fn carry(
    client: impl AsyncRead + AsyncWrite,
    server: impl AsyncRead + AsyncWrite,
    first_byte: u8,
    patience: &AtomicU32,
) -> io::Result<Ending> {
    let (mut from_client, mut to_client) = tokio::io::split(client);
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let answers_owed = AtomicI64::new(1);
    let is_sending = AtomicBool::new(false);
    let silent_seconds = AtomicU32::new(0);

    let requests = async {
        let (mut buffer, mut messages) = (vec![0; 8192], Messages::default());
        while let length @ 1.. = from_client.read(&mut buffer).await? {
            answers_owed.fetch_add(messages.count(&buffer[..length], &[QUERY, SYNC]), Relaxed);
            is_sending.store(true, Relaxed);
            to_server.write_all(&buffer[..length]).await?;
            to_server.flush().await?;
            is_sending.store(false, Relaxed);
            silent_seconds.store(0, Relaxed);
        }
        Ok(Ending::Closed)
    };
    let answers = async {
        let (mut buffer, mut messages) = (vec![first_byte; 8192], Messages::default());
        let mut length = 1;
        while length > 0 {
            answers_owed.fetch_sub(
                messages.count(&buffer[..length], &[READY_FOR_QUERY]),
                Relaxed,
            );
            silent_seconds.store(0, Relaxed);
            to_client.write_all(&buffer[..length]).await?;
            length = from_server.read(&mut buffer).await?;
        }
        Ok(Ending::Closed)
    };
    // It counts its own waits, so a pause of this process is not taken for the server's silence.
    let silence = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if answers_owed.load(Relaxed) > 0 || is_sending.load(Relaxed) {
                let seconds = silent_seconds.fetch_add(1, Relaxed);
                if seconds >= patience.load(Relaxed) {
                    return Ok(Ending::Silent { seconds });
                }
            }
        }
    };
    tokio::select! {
        ending = requests => ending,
        ending = answers => ending,
        ending = silence => ending,
    }
}

/// Follows the boundaries of the messages that go one way.
#[derive(Default)]
struct Messages {
    header: Vec<u8>,
    body_left: usize,
}

impl Messages {
    /// How many headers of these types end in `bytes`, which follow those of the last call.
    fn count(&mut self, mut bytes: &[u8], types: &[u8]) -> i64 {
        let mut count = 0;
        loop {
            let skipped = self.body_left.min(bytes.len());
            self.body_left -= skipped;
            bytes = &bytes[skipped..];
            let (part, rest) = bytes.split_at(bytes.len().min(HEADER_BYTES - self.header.len()));
            self.header.extend(part);
            bytes = rest;
            let Ok([kind, length @ ..]) = <[u8; HEADER_BYTES]>::try_from(&*self.header) else {
                return count;
            };
            count += i64::from(types.contains(&kind));
            // The length counts itself.
            self.body_left = (u32::from_be_bytes(length) as usize).saturating_sub(length.len());
            self.header.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_counted_however_their_bytes_are_split() {
        let bytes = b"B\0\0\0\x09S\0\0\0\x04S\0\0\0\x04Q\0\0\0\x06Q\0S\0\0\0\x04";
        for size in 1..=bytes.len() {
            let mut messages = Messages::default();
            let counts = bytes.chunks(size).map(|chunk| messages.count(chunk, b"QS"));
            assert_eq!(counts.sum::<i64>(), 3, "{size}");
        }
    }
}
