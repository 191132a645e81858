//! Sends a request through the pool, again where that is safe, within the time limit for a reply.

use http::{Request, Response};
use hyper::body::Incoming;

use super::auth::Authentication;
use super::replay::Replay;
use crate::net::{Body, ConnectionGuard, Fate, Generation, SendError, Target};
use crate::refusal::{Code, Result};

/// A server that is reloading can turn one request away several times.
const MAX_ATTEMPTS: usize = 8;

pub type Answered = (Response<Incoming>, ConnectionGuard);

pub async fn send(
    generation: &Generation,
    target: &Target,
    request: Box<Request<Body>>,
    replay: &mut Replay,
    auth: &mut Authentication<'_>,
    has_left: &mut bool,
) -> Result<Answered> {
    let attempts = async {
        let is_idempotent = request.method().is_idempotent();
        match generation.pool.send(target, *request, true, has_left).await {
            Ok(answered) => Ok(answered),
            Err(error) => {
                Box::pin(retry(
                    generation,
                    target,
                    replay,
                    auth,
                    has_left,
                    is_idempotent,
                    error,
                ))
                .await
            }
        }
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

async fn retry(
    generation: &Generation,
    target: &Target,
    replay: &mut Replay,
    auth: &mut Authentication<'_>,
    has_left: &mut bool,
    is_idempotent: bool,
    mut error: SendError,
) -> Result<Answered> {
    for attempts in 1..MAX_ATTEMPTS {
        if let Some(failure) = replay.body_failure() {
            return Err(failure);
        }
        let is_safe = match error.fate {
            Fate::NotProcessed => true,
            Fate::Queued => is_idempotent || replay.is_body_unsent(),
            Fate::UnknownOnReused => is_idempotent,
            Fate::NotSent | Fate::Unknown => false,
        };
        if is_safe {
            auth.prove(replay.head_mut())?;
        }
        let Some(again) = is_safe.then(|| replay.attempt()).flatten() else {
            break;
        };
        // A GOAWAY turns away many requests, which can share the next connection.
        let reuse = attempts == 1 && error.fate == Fate::NotProcessed;
        error = match generation.pool.send(target, *again, reuse, has_left).await {
            Ok(answered) => return Ok(answered),
            Err(error) => error,
        };
    }
    Err(error.refusal)
}
