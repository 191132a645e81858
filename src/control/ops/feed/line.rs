//! A feed as a line of JSON that a remote sidecar is sure to take.
//!
//! A sidecar takes a longer line for an outage, and goes on with what it had. So whatever is stored,
//! the line is made to fit: a revocation must get through.

use std::cmp::Reverse;
use std::io;

use serde::Serialize;

use crate::policy::{Credential, Feed, Scope, Value};
use crate::protocol::MAX_FEED_BYTES;

/// A feed that is longer is measured before it is written.
const USUAL_BYTES: usize = 1024 * 1024;
/// More than any credential takes that an upstream would accept.
const OUTSIZED_BYTES: usize = 128 * 1024;
const TOO_LARGE: &str = "this agent's policy is too large to carry it; have an admin delete or \
                         shrink the credentials that reach the agent";

pub fn line_of(mut feed: Feed) -> anyhow::Result<Vec<u8>> {
    if let Some(line) = shorter_than(USUAL_BYTES, &feed) {
        return Ok(line);
    }
    let emptied = empty_credentials(&mut feed);
    let agent = feed.lineage.agent.clone();
    if let Some(line) = shorter_than(MAX_FEED_BYTES, &feed) {
        if emptied > 0 {
            tracing::warn!(
                %agent,
                "this agent's feed would pass 32 MiB, so {emptied} of its credentials are sent with \
                 no value; delete or shrink some"
            );
        }
        return Ok(line);
    }
    tracing::error!(
        %agent,
        "this agent's feed would pass 32 MiB, so its every request is refused; delete some of the \
         rules, tools and grants that reach it"
    );
    let withdrawn = Feed::withdrawn(feed.lineage);
    shorter_than(MAX_FEED_BYTES, &withdrawn).ok_or_else(|| anyhow::anyhow!("cannot write a feed"))
}

/// Empties credentials until the feed fits, and returns how many. Each keeps its place in the
/// cascade, so that no other is sent instead. The outsized ones all go, and the org's go last.
fn empty_credentials(feed: &mut Feed) -> usize {
    let credentials = std::mem::take(&mut feed.credentials);
    let rest = length_of(feed);
    feed.credentials = credentials;
    let mut sized = Vec::from_iter(feed.credentials.iter_mut().map(|one| (length_of(one), one)));
    let mut total = rest + sized.iter().map(|(length, _)| length + 1).sum::<usize>();
    if total < MAX_FEED_BYTES {
        return 0;
    }
    sized.sort_by_key(|(length, one)| {
        let is_usual = *length < OUTSIZED_BYTES;
        (is_usual, one.scope == Scope::Org, Reverse(*length))
    });
    let mut emptied = 0;
    for (length, credential) in sized {
        if total < MAX_FEED_BYTES && length < OUTSIZED_BYTES {
            break;
        }
        let empty = Credential {
            inject: Vec::new(),
            placeholder: None,
            value: Value::Missing(TOO_LARGE.to_owned()),
            ..credential.clone()
        };
        let saved = length.saturating_sub(length_of(&empty));
        if saved > 0 {
            *credential = empty;
            total -= saved;
            emptied += 1;
        }
    }
    emptied
}

fn shorter_than(most: usize, feed: &Feed) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    let keep = |bytes: &[u8]| {
        line.extend_from_slice(bytes);
        line.len() < most
    };
    serde_json::to_writer(Sink(keep), feed).ok()?;
    line.push(b'\n');
    Some(line)
}

fn length_of(value: &impl Serialize) -> usize {
    let mut length = 0;
    let count = |bytes: &[u8]| {
        length += bytes.len();
        true
    };
    // Counting cannot fail.
    let _ = serde_json::to_writer(Sink(count), value);
    length
}

/// Hands each piece to a function, which says whether to go on.
struct Sink<F>(F);

impl<F: FnMut(&[u8]) -> bool> io::Write for Sink<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0(bytes) {
            true => Ok(bytes.len()),
            false => Err(io::ErrorKind::FileTooLarge.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
