//! What goes back to the agent: the upstream's reply, or a refusal as problem details.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, PROXY_AUTHENTICATE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::response::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::ext::ReasonPhrase;
use serde_json::json;

use super::audit::AuditRecord;
use super::connection::Waiting;
use super::downstream::RequestGuard;
use super::ending::Ending;
use super::inspect::{Filtered, Form, Refused};
use super::revocation::{Revoked, poll_revoked};
use super::scrub::Scrubbed;
use super::{headers, websocket};
use crate::net::{BoxError, ConnectionGuard};
use crate::policy::Verdict;
use crate::refusal::{Code, Refusal};

/// A reply up to this size is usually whole in the socket by the time its head is read.
const SHORT_REPLY_BYTES: u64 = 64 * 1024;

/// About what piles up behind a reply that the agent does not read.
const UNREAD_REPLY_BYTES: usize = 512 * 1024;

/// A reply's body: credlane's own, or the upstream's.
pub type Reply = Either<Full<Bytes>, Box<Relay>>;

pub struct Exchange {
    pub head: Parts,
    pub body: Relayed,
    pub connection: ConnectionGuard,
    pub switch: Option<websocket::Switch>,
    pub revoked: Revoked,
}

pub enum Relayed {
    Untouched(Incoming),
    Scrubbed(Box<Scrubbed>),
    Filtered(Box<Filtered>),
}

/// The upstream's body on its way to the agent. Dropping it frees the upstream connection and
/// writes the audit line.
pub struct Relay {
    body: Relayed,
    record: AuditRecord,
    revoked: Revoked,
    is_cut: bool,
    /// Set from when hyper is given data until it asks for more.
    unread: Option<Waiting>,
    guard: RequestGuard,
    _upstream: ConnectionGuard,
}

pub fn empty() -> Reply {
    Either::Left(Full::default())
}

impl Exchange {
    /// Whether the reply could outlast the policy that allowed it.
    pub fn is_stream(&self) -> bool {
        self.switch.is_some()
            || self
                .body
                .size_hint()
                .exact()
                .is_none_or(|length| length > SHORT_REPLY_BYTES)
    }

    pub fn relay(self, mut record: AuditRecord, guard: RequestGuard) -> Response<Reply> {
        let Self {
            mut head,
            body,
            connection,
            switch,
            revoked,
        } = self;
        record.line.status = Some(head.status.as_u16());
        headers::strip_reply(&mut head.headers);
        headers::settle_length(&mut head);
        head.version = Version::HTTP_11;
        if head.status.canonical_reason().is_none()
            && head.extensions.get::<ReasonPhrase>().is_none()
        {
            // hyper would write `<none>`.
            head.extensions.insert(ReasonPhrase::from_static(b""));
        }
        let Some(switch) = switch else {
            if record.line.method == Method::HEAD || matches!(head.status.as_u16(), 204 | 304) {
                record.end(None);
            }
            let relay = Relay {
                body,
                record,
                revoked,
                is_cut: false,
                unread: None,
                guard,
                _upstream: connection,
            };
            return Response::from_parts(head, Either::Right(Box::new(relay)));
        };
        websocket::mark_upgrade(&mut head.headers);
        let scrubber = match body {
            Relayed::Scrubbed(body) => Some(body.scrubber),
            Relayed::Untouched(_) | Relayed::Filtered(_) => None,
        };
        let connection = guard.connection();
        connection.spawn(websocket::relay(
            switch,
            scrubber,
            revoked,
            connection.clone(),
            record,
        ));
        Response::from_parts(head, empty())
    }
}

pub fn refuse(refusal: Refusal, mut record: AuditRecord) -> Response<Reply> {
    let refusal = refusal.for_agent();
    let response = problem(&refusal);
    record.refuse_with(refusal);
    response
}

/// The headers say what it is in every form.
pub fn refuse_call(Refused { refusal, form }: Refused, mut record: AuditRecord) -> Response<Reply> {
    let refusal = refusal.for_agent();
    let mut response = problem(&refusal);
    let replacement = match form {
        Form::Problem => None,
        Form::Graphql => {
            let mut body = refusal.problem_details();
            body["message"] = refusal.detail.as_str().into();
            body["errors"] =
                json!([{ "message": refusal.detail, "extensions": { "code": refusal.code } }]);
            Some(format!("{body}\n"))
        }
        Form::Result(result) => {
            *response.status_mut() = StatusCode::OK;
            let kind = HeaderValue::from_static("application/json");
            response.headers_mut().insert(CONTENT_TYPE, kind);
            Some(result.to_string())
        }
        Form::Accepted => {
            *response.status_mut() = StatusCode::ACCEPTED;
            response.headers_mut().remove(CONTENT_TYPE);
            Some(String::new())
        }
    };
    if let Some(body) = replacement {
        *response.body_mut() = Either::Left(body.into());
    }
    record.refuse_with(refusal);
    record.line.status = Some(response.status().as_u16());
    response
}

pub fn answer(body: &serde_json::Value, mut record: AuditRecord) -> Response<Reply> {
    record.line.decision = Verdict::Answered;
    record.line.status = Some(200);
    record.end(None);
    let mut response = Response::new(Either::Left(Full::from(body.to_string())));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub fn problem(refusal: &Refusal) -> Response<Reply> {
    let code = refusal.code;
    let problem = refusal.problem_details();
    let mut response = Response::new(Either::Left(Full::from(format!("{problem}\n"))));
    *response.status_mut() = code.status();
    let mut set = |name, value| {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value))
    };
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
    if let Some(seconds) = refusal.retry_after {
        response.headers_mut().insert(RETRY_AFTER, seconds.into());
    }
    response
}

impl Relayed {
    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Ending>> {
        let frame = ready!(match self {
            Self::Untouched(body) => Pin::new(body)
                .poll_frame(context)
                .map_err(|_| Ending::ReplyCutOff),
            Self::Scrubbed(body) => Pin::new(&mut **body).poll_frame(context),
            Self::Filtered(body) => return body.poll_frame(context),
        });
        Poll::Ready(frame.transpose())
    }

    pub fn is_end_stream(&self) -> bool {
        match self {
            Self::Untouched(body) => body.is_end_stream(),
            Self::Scrubbed(body) => body.is_end_stream(),
            Self::Filtered(body) => body.has_ended,
        }
    }

    fn scrubbed(&self) -> usize {
        match self {
            Self::Untouched(_) => 0,
            Self::Scrubbed(body) => body.scrubber.hits,
            Self::Filtered(body) => body.source.scrubbed(),
        }
    }
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Untouched(body) => body.size_hint(),
            Self::Scrubbed(body) => body.size_hint(),
            Self::Filtered(_) => SizeHint::default(),
        }
    }
}

impl Relay {
    fn poll_source(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Ending>> {
        if let Some(refusal) = poll_revoked(&mut self.revoked, context) {
            return Poll::Ready(Err(Ending::Refused(refusal.code)));
        }
        // A revoked upload breaks the upstream's connection, and may have done so just now.
        self.body.poll_frame(context).map_err(|ending| {
            let refusal = poll_revoked(&mut self.revoked, context);
            refusal.map_or(ending, |refusal| Ending::Refused(refusal.code))
        })
    }
}

impl Body for Relay {
    type Data = Bytes;
    type Error = BoxError;

    /// An error aborts the agent's stream too, so a cut-off reply never looks complete.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.is_cut {
            // No cause, or hyper could forward an HTTP/2 reset with `NO_ERROR`.
            return Poll::Ready(Some(Err("the reply was cut off".into())));
        }
        self.unread = None;
        match ready!(self.poll_source(context)) {
            Ok(frame) => {
                if !self.is_end_stream() {
                    self.unread = Some(self.guard.connection().waiting(UNREAD_REPLY_BYTES));
                }
                if !frame.as_ref().is_some_and(Frame::is_data) {
                    self.record.end(None);
                }
                Poll::Ready(frame.map(Ok))
            }
            Err(ending) => {
                self.record.end(Some(ending));
                // hyper drops what it has not yet written when a body fails, so let it write first.
                self.is_cut = true;
                context.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        !self.is_cut && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        // hyper stops polling a body once it has its stated length.
        if self.is_end_stream() || self.size_hint().exact() == Some(0) {
            self.record.end(None);
        }
        self.record.line.scrubbed = self.body.scrubbed();
    }
}
