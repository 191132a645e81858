//! credlane's own small calls, such as OAuth's, through the same guard as the agent's requests.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, USER_AGENT};
use http::{HeaderMap, Method, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use serde::de::IgnoredAny;
use url::{Position, Url};

use super::{Access, BoxError, ClientCertificate, Generation, Pool, Target};
use crate::policy::{Origin, Reach, Scheme};
use crate::refusal::{Code, Refusal};

const MAX_REPLY_BYTES: usize = 512 * 1024;

/// Makes the calls that follow from one URL that an operator gave: the trusted origin.
///
/// The trusted origin's host may be private. Any other host was chosen by a remote server, so it
/// must be public and use TLS, unless the operator's policy names it too.
#[derive(Clone)]
pub struct Fetcher {
    generation: Arc<Generation>,
    pool: Arc<Pool>,
    trusted_origin: Option<Origin>,
}

impl Fetcher {
    pub const TIMEOUT: Duration = Duration::from_secs(15);

    pub fn new(generation: Arc<Generation>, trusted_origin: Option<&Url>) -> Self {
        Self {
            pool: generation.pool.clone(),
            trusted_origin: trusted_origin.and_then(|url| Origin::of(url).ok()),
            generation,
        }
    }

    pub fn presenting(&self, certificate: ClientCertificate) -> Result<Self, rustls::Error> {
        Ok(Self {
            pool: Pool::new(self.pool.dialler.presenting(certificate)?),
            ..self.clone()
        })
    }

    /// Follows no redirect.
    pub async fn fetch(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Bytes>, Refusal> {
        self.call(method, url, headers, body, true).await
    }

    /// Leaves the reply's body unread, since it may be an endless stream.
    pub async fn probe(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Bytes>, Refusal> {
        self.call(method, url, headers, body, false).await
    }

    /// Whether `url` may be called, or shown to a browser, judged without resolving its host.
    pub fn permit(&self, url: &Url) -> Result<Target, Refusal> {
        let origin = Origin::of(url).map_err(|reason| {
            Code::AddressDenied.because(format!("A URL is not usable: {reason}."))
        })?;
        let snapshot = &self.generation.snapshot;
        let is_trusted = self.trusted_origin.as_ref().is_some_and(|trusted_origin| {
            *trusted_origin == origin
                || (trusted_origin.endpoint.host.is_loopback()
                    && origin.endpoint.host.is_loopback())
        });
        if origin.scheme == Scheme::Http && !is_trusted && !snapshot.egress.allow.covers(&origin) {
            return Err(Code::AddressDenied.because(format!(
                "{origin} does not use TLS. An operator can list it under `egress.allow`."
            )));
        }
        let reach = if is_trusted {
            Reach::Named
        } else {
            snapshot.own_reach(&origin.endpoint)
        };
        Ok(Target {
            origin,
            access: Access::for_own_call(reach),
            http2: false,
        })
    }

    async fn call(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: Bytes,
        read_body: bool,
    ) -> Result<Response<Bytes>, Refusal> {
        let target = self.permit(url)?;
        let endpoint = &target.origin.endpoint;
        let mut request = Request::builder()
            .method(method)
            .uri(&url[Position::BeforePath..Position::AfterQuery])
            .header(HOST, target.origin.authority())
            .header(http::header::CONNECTION, "close")
            .header(USER_AGENT, concat!("credlane/", env!("CARGO_PKG_VERSION")))
            .body(Full::new(body).map_err(BoxError::from).boxed_unsync())
            .map_err(|_| {
                Code::AddressDenied.because(format!("A URL at {endpoint} is not usable."))
            })?;
        request.headers_mut().extend(headers);

        let exchange = async {
            // Use a new connection: a pooled one may be closing, and a token refresh cannot be
            // retried.
            let (response, _connection) = self
                .pool
                .send(&target, request, false, &mut false)
                .await
                .map_err(|failure| failure.refusal)?;
            let (head, body) = response.into_parts();
            if !read_body {
                return Ok(Response::from_parts(head, Bytes::new()));
            }
            let body = read_whole(&head.headers, body).await.ok_or_else(|| {
                Code::UpstreamUnreachable.because(format!(
                    "The reply from {endpoint} broke off or is larger than 512 KiB."
                ))
            })?;
            Ok(Response::from_parts(head, body))
        };
        let timed_out = |_| {
            Code::UpstreamTimeout.because(format!(
                "{endpoint} did not answer within {} s.",
                Self::TIMEOUT.as_secs()
            ))
        };
        tokio::time::timeout(Self::TIMEOUT, exchange)
            .await
            .map_err(timed_out)?
    }
}

async fn read_whole(headers: &HeaderMap, body: Incoming) -> Option<Bytes> {
    let mut body = Limited::new(body, MAX_REPLY_BYTES);
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame else {
            // Some servers end a reply of no stated length without TLS's close_notify. A JSON
            // object shows by itself that it is whole.
            let is_framed =
                headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
            let is_whole = bytes.trim_ascii_start().starts_with(b"{")
                && serde_json::from_slice::<IgnoredAny>(&bytes).is_ok();
            return (!is_framed && is_whole).then(|| bytes.into());
        };
        bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    Some(bytes.into())
}
