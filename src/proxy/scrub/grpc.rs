//! Finds where gRPC messages end. No bytes may be held back past the end of one, or a bidirectional
//! call would stall.

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;

use crate::proxy::ending::Ending;

/// A flag byte and a length.
const PREFIX_BYTES: usize = 5;

pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers
        .get(CONTENT_TYPE)
        .and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
    rest.is_some_and(|rest| !rest.starts_with(b"-web-text"))
}

#[derive(Default)]
pub struct Messages {
    prefix_seen: usize,
    remaining: usize,
}

impl Messages {
    /// Splits off what belongs to the present message, and says whether that completes it.
    pub fn take(&mut self, input: &mut Bytes) -> Result<(Bytes, bool), Ending> {
        let prefix = &input[..input.len().min(PREFIX_BYTES - self.prefix_seen)];
        for &byte in prefix {
            match self.prefix_seen {
                // The message is compressed.
                0 if byte & 1 == 1 => return Err(Ending::ReplyUnreadable),
                0 => {}
                _ => self.remaining = self.remaining << 8 | usize::from(byte),
            }
            self.prefix_seen += 1;
        }
        let payload = self.remaining.min(input.len() - prefix.len());
        self.remaining -= payload;
        let is_complete = self.prefix_seen == PREFIX_BYTES && self.remaining == 0;
        if is_complete {
            self.prefix_seen = 0;
        }
        Ok((input.split_to(prefix.len() + payload), is_complete))
    }
}
