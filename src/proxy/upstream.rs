//! Sends a request through the pool, within the time limit for a reply.

use http::{Request, Response};
use hyper::body::Incoming;

use super::replay::Replay;
use crate::net::{Body, ConnectionGuard, Generation, SendError, Target};
use crate::refusal::{Code, Result};

/// Tries once more if a reused connection failed and sending twice is harmless.
pub async fn send(
    generation: &Generation,
    target: &Target,
    request: Request<Body>,
    replay: &Replay,
) -> Result<(Response<Incoming>, ConnectionGuard)> {
    let attempts = async {
        let is_idempotent = request.method().is_idempotent();
        let SendError {
            refusal,
            was_reused,
        } = match generation.pool.send(target, request, true).await {
            Ok(answered) => return Ok(answered),
            Err(error) => error,
        };
        let again = (is_idempotent && was_reused)
            .then(|| replay.again())
            .flatten()
            .ok_or(refusal)?;
        Box::pin(generation.pool.send(target, again, false))
            .await
            .map_err(|error| error.refusal)
    };
    let Some(limit) = generation.snapshot.limits.reply_timeout else {
        return attempts.await;
    };
    Box::pin(tokio::time::timeout(limit, attempts))
        .await
        .unwrap_or_else(|_| {
            Err(Code::UpstreamTimeout.because(
                "The upstream did not answer within `limits.replyTimeout`. It may have acted on \
                 the request.",
            ))
        })
}
