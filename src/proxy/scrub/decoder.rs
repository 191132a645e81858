//! Decodes a body through all its codings, in small steps, within the decoders' shared budget.

use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use super::budget::Claim;
use super::codec::Codec;
use super::coding::{Coding, Format};
use crate::proxy::ending::Ending;

/// The most that is decoded at once, so that a bomb costs no more memory than any other body.
const STEP_BYTES: usize = 32 * 1024;
/// After this much work other requests get their turn.
const TURN_BYTES: usize = 128 * 1024;
/// The least work that a step counts as, since a body can be made of many empty streams.
const MIN_STEP_WORK: usize = 4 * 1024;

pub struct Decoder {
    /// The outermost first.
    layers: Vec<Layer>,
    work: usize,
}

struct Layer {
    coding: Coding,
    /// The format of its first stream, once that is known.
    format: Option<Format>,
    /// None before a stream. gzip and zstd streams may follow one another.
    codec: Option<Codec>,
    input: Bytes,
    /// Whether the last step filled its buffer, so that the codec may have more.
    has_more: bool,
    holds_input: bool,
    claim: Claim,
    surcharge: usize,
}

impl Decoder {
    /// `surcharge` is claimed for each layer besides what its decoder needs.
    pub fn new(codings: &[Coding], surcharge: usize) -> Self {
        let layer = |&coding| Layer {
            coding,
            format: None,
            codec: None,
            input: Bytes::new(),
            has_more: false,
            holds_input: false,
            claim: Claim::default(),
            surcharge,
        };
        Self {
            layers: codings.iter().map(layer).collect(),
            work: 0,
        }
    }

    pub fn push(&mut self, input: Bytes) {
        if let Some(outermost) = self.layers.first_mut() {
            outermost.push(input);
        }
    }

    /// The next decoded bytes, which may be none. None means that more input is needed.
    pub fn poll_step(
        &mut self,
        context: &mut Context<'_>,
        is_last: bool,
    ) -> Poll<Result<Option<Bytes>, Ending>> {
        if self.work >= TURN_BYTES {
            self.work = 0;
            ready!(pin!(tokio::task::yield_now()).poll(context));
        }
        let ready_layer = |is_last| {
            self.layers
                .iter()
                .rposition(|layer| layer.can_step(is_last))
        };
        let Some(index) = ready_layer(false).or_else(|| ready_layer(is_last)) else {
            return Poll::Ready(Ok(None));
        };
        let (taken, output) = ready!(self.layers[index].poll_step(context))?;
        self.work += (taken + output.len()).max(MIN_STEP_WORK);
        Poll::Ready(Ok(Some(match self.layers.get_mut(index + 1) {
            Some(inner) => {
                inner.push(output);
                Bytes::new()
            }
            None => output,
        })))
    }

    /// How much of the pushed input is untouched, if all that the rest decodes to has been given.
    pub fn settled_at(&self) -> Option<usize> {
        let (outermost, inner) = self.layers.split_first()?;
        let is_settled = |layer: &Layer| !layer.has_more && !layer.holds_input;
        let is_empty = |layer: &Layer| is_settled(layer) && layer.input.is_empty();
        (is_settled(outermost) && inner.iter().all(is_empty)).then_some(outermost.input.len())
    }

    /// Whether the input so far ends where a stream does.
    pub fn is_whole(&self) -> bool {
        self.layers
            .iter()
            .all(|layer| matches!(layer.codec, None | Some(Codec::Plain)))
    }

    /// The layers' formats, the outermost first, once all are known.
    pub fn formats(&self) -> Option<Vec<Format>> {
        self.layers.iter().map(|layer| layer.format).collect()
    }
}

impl Layer {
    fn push(&mut self, input: Bytes) {
        self.input = match self.input.is_empty() {
            true => input,
            false => [&self.input[..], &input].concat().into(),
        };
    }

    fn can_step(&self, is_last: bool) -> bool {
        // Two bytes tell a new stream's format.
        let least = if self.codec.is_none() && !is_last {
            2
        } else {
            1
        };
        self.has_more || self.input.len() >= least
    }

    /// How much input the step took, and its output.
    fn poll_step(&mut self, context: &mut Context<'_>) -> Poll<Result<(usize, Bytes), Ending>> {
        let codec = match &mut self.codec {
            Some(codec) => codec,
            None => {
                let start = [0, 1].map(|at| self.input.get(at).copied().unwrap_or_default());
                let format = self.coding.format(start, self.format.is_none());
                self.format.get_or_insert(format);
                self.codec
                    .insert(Codec::new(format).or(Err(Ending::ReplyUnreadable))?)
            }
        };
        let is_foreign = matches!(codec, Codec::Zstd(_));
        ready!(
            self.claim
                .poll_grow(context, codec.needed_bytes() + self.surcharge, is_foreign)
        )?;

        // Drain the codec before feeding it, so that there are points at which it is settled.
        let input = if self.has_more { &[] } else { &self.input[..] };
        let was_replaying = codec.is_replaying();
        let mut output = vec![0; STEP_BYTES];
        let progress = codec
            .decode(input, &mut output)
            .or(Err(Ending::ReplyUnreadable))?;
        if progress.taken + progress.made == 0 && !input.is_empty() && !progress.is_whole {
            return Poll::Ready(Err(Ending::ReplyUnreadable));
        }
        self.input.advance(progress.taken);
        self.holds_input = codec.holds_input(&progress).unwrap_or(self.holds_input);
        if !progress.is_whole
            && !self
                .claim
                .try_grow(codec.needed_bytes() + self.surcharge, is_foreign)
            && codec.shrink()
        {
            self.claim = Claim::default();
        }
        self.has_more = !progress.is_whole
            && (progress.made == STEP_BYTES || was_replaying || codec.is_replaying());
        if progress.is_whole {
            self.codec = None;
            self.claim = Claim::default();
        }
        output.truncate(progress.made);
        Poll::Ready(Ok((progress.taken, output.into())))
    }
}
