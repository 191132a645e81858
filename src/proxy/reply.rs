//! What goes back to the agent: the upstream's reply, or the one form of refusal.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, PROXY_AUTHENTICATE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode, Version};
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;

use super::audit::Record;
use super::connection::Busy;
use super::headers;
use super::websocket::{self, Opening};
use crate::net::{Body, BoxError, Lease};
use crate::policy::{Code, Refusal};

pub struct Exchange {
    pub response: Response<Incoming>,
    pub lease: Lease,
    pub opening: Option<Opening>,
}

#[derive(Default)]
pub struct Reply {
    body: Body,
    /// Dropped with the body, which frees the upstream connection and writes the audit line.
    held: Option<Box<(Record, Lease, Busy)>>,
}

impl Exchange {
    pub fn relay(self, mut record: Record, busy: Busy) -> Response<Reply> {
        let Self { mut response, lease, opening } = self;
        record.line.status = Some(response.status().as_u16());
        headers::strip_reply(response.headers_mut());
        *response.version_mut() = Version::HTTP_11;
        if let Some(opening) = opening.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            websocket::mark_upgrade(response.headers_mut());
            tokio::spawn(opening.relay(hyper::upgrade::on(&mut response), busy.seat(), record));
            return response.map(|_| Reply::default());
        }
        let held = Some(Box::new((record, lease, busy)));
        response.map(|body| Reply { body: body.map_err(BoxError::from).boxed_unsync(), held })
    }
}

pub fn refuse(Refusal { code, detail }: Refusal, mut record: Record) -> Response<Reply> {
    let status = code.status();
    record.refuse(code);
    record.line.status = Some(status.as_u16());
    tracing::debug!(%code, detail, "refused a request");

    let problem = serde_json::json!({
        "type": "about:blank",
        "title": status.canonical_reason(),
        "status": status.as_u16(),
        "code": code,
        "detail": detail,
    });
    let body = Full::from(format!("{problem}\n")).map_err(BoxError::from).boxed_unsync();
    let mut response = Response::new(Reply { body, held: None });
    *response.status_mut() = status;
    let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    set(CONTENT_TYPE, "application/problem+json");
    set(headers::ERROR.clone(), code.into());
    match code {
        Code::ProxyAuthRequired => set(PROXY_AUTHENTICATE, "Basic realm=\"credlane\""),
        Code::UserTokenRequired | Code::UserTokenRejected => {
            set(WWW_AUTHENTICATE, "Bearer realm=\"credlane\"")
        }
        Code::Overloaded | Code::NotReady => set(RETRY_AFTER, "1"),
        _ => None,
    };
    response
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = BoxError;

    /// An error aborts the agent's stream too, so a cut-off reply never looks complete.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let (Some(Err(_)), Some(held)) = (&frame, &mut self.held) {
            held.0.line.error = Some("reply_cut_off");
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
