//! Passes a compressed body on as it is, once a decoded copy has shown no echo in it.
//!
//! A byte is released only when everything that can be decoded up to it has passed the scrubber. So
//! an agent that decodes whatever it was given, however cleverly, finds nothing unchecked.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};

use super::Scrubber;
use super::coding::Coding;
use super::decoder::Decoder;
use crate::proxy::ending::Ending;

/// No encoder writes this much without giving any output.
const MAX_UNCHECKED_BYTES: usize = 1024 * 1024;

pub struct Scan {
    pub codings: Vec<Coding>,
    decoder: Decoder,
    /// The bytes received and not yet released. The first `clean` of them may be.
    held: BytesMut,
    clean: usize,
    released: u64,
    decoded: u64,
    /// The decoded bytes that the scrubber no longer holds back.
    passed: u64,
    /// Positions in the compressed body, each with all that it decodes to.
    checkpoints: VecDeque<(u64, u64)>,
    last_checkpoint: u64,
}

impl Scan {
    pub fn new(codings: Vec<Coding>) -> Self {
        Self {
            decoder: Decoder::new(&codings, 0),
            codings,
            held: BytesMut::new(),
            clean: 0,
            released: 0,
            decoded: 0,
            passed: 0,
            checkpoints: VecDeque::new(),
            last_checkpoint: 0,
        }
    }

    pub fn push(&mut self, input: Bytes) {
        self.held.extend_from_slice(&input);
        self.decoder.push(input);
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    pub fn take_clean(&mut self) -> Bytes {
        self.released += self.clean as u64;
        self.held.split_to(std::mem::take(&mut self.clean)).freeze()
    }

    /// The body so far, if none of it has been released.
    pub fn take_from_start(&mut self) -> Option<Bytes> {
        (self.released == 0).then(|| self.held.split().freeze())
    }

    /// Checks all that has been pushed.
    pub fn poll_check(
        &mut self,
        context: &mut Context<'_>,
        scrubber: &mut Scrubber,
        is_last: bool,
    ) -> Poll<Result<(), Ending>> {
        while let Some(plain) = ready!(self.decoder.poll_step(context, is_last))? {
            self.decoded += plain.len() as u64;
            self.passed +=
                without_echo(scrubber, |scrubber| scrubber.push(plain, false))?.len() as u64;
            if let Some(untouched) = self
                .decoder
                .settled_at()
                .filter(|_| self.decoded > self.last_checkpoint)
            {
                let position = self.released + (self.held.len() - untouched) as u64;
                self.checkpoints.push_back((position, self.decoded));
                self.last_checkpoint = self.decoded;
            }
            while let Some((position, _)) = self
                .checkpoints
                .pop_front_if(|(_, decoded)| *decoded <= self.passed)
            {
                self.mark_clean(scrubber, (position - self.released) as usize)?;
            }
        }
        if is_last {
            without_echo(scrubber, |scrubber| match self.decoder.is_whole() {
                true => scrubber.push(Bytes::new(), true),
                false => scrubber.push_truncated(Bytes::new()),
            })?;
            self.checkpoints.clear();
        }
        if is_last && self.decoder.settled_at() == Some(0) {
            self.mark_clean(scrubber, self.held.len())?;
        } else if is_last || self.held.len() - self.clean > MAX_UNCHECKED_BYTES {
            return Poll::Ready(Err(Ending::ReplyUnreadable));
        }
        Poll::Ready(Ok(()))
    }

    /// Searches the compressed bytes too, since a format has room for names and comments.
    fn mark_clean(&mut self, scrubber: &mut Scrubber, end: usize) -> Result<(), Ending> {
        without_echo(scrubber, |scrubber| {
            scrubber.mask_whole(&self.held[self.clean..end])
        })?;
        self.clean = end;
        Ok(())
    }
}

fn without_echo<T>(
    scrubber: &mut Scrubber,
    search: impl FnOnce(&mut Scrubber) -> T,
) -> Result<T, Ending> {
    let hits = scrubber.hits;
    let result = search(scrubber);
    (scrubber.hits == hits)
        .then_some(result)
        .ok_or(Ending::EchoCutOff)
}
