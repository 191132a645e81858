//! Encodes a request for HTTP/1.1, HTTP/2 or a parent proxy.

use http::header::{COOKIE, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Uri, Version};
use http_body::Body as _;

use crate::net::Body;
use crate::policy::{ParentProxy, Scheme};

/// Rewrites the request for its connection, whichever HTTP version it arrived in or was last tried
/// in.
pub fn encode_for(
    request: &mut Request<Body>,
    scheme: Scheme,
    is_http2: bool,
    parent: Option<&ParentProxy>,
) -> http::Result<()> {
    // The parent reads only clear-text HTTP/1.1. Anything else goes through a CONNECT tunnel.
    let parent = parent.filter(|_| scheme == Scheme::Http && !is_http2);
    if let Some(authority) = request.uri().authority() {
        let host = HeaderValue::from_str(authority.as_str())?;
        request.headers_mut().insert(HOST, host);
        *request.uri_mut() = request
            .uri()
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
    }
    if is_http2 || parent.is_some() {
        let host = request
            .headers()
            .get(HOST)
            .map_or(&[][..], HeaderValue::as_bytes);
        let path = request
            .uri()
            .path_and_query()
            .cloned()
            .unwrap_or(http::uri::PathAndQuery::from_static("/"));
        let scheme: &str = scheme.into();
        *request.uri_mut() = Uri::builder()
            .scheme(scheme)
            .authority(host)
            .path_and_query(path)
            .build()?;
    }
    if let Some(authorization) = parent.and_then(|parent| parent.authorization.as_ref()) {
        request
            .headers_mut()
            .insert(PROXY_AUTHORIZATION, authorization.expose().try_into()?);
    }
    if is_http2 {
        request.headers_mut().remove(HOST);
        *request.version_mut() = Version::HTTP_2;
    } else {
        as_http1(request)?;
    }
    Ok(())
}

fn as_http1(request: &mut Request<Body>) -> http::Result<()> {
    if std::mem::replace(request.version_mut(), Version::HTTP_11) == Version::HTTP_2 {
        // HTTP/2 may split a cookie over several fields; HTTP/1.1 servers expect one.
        let crumbs: Vec<_> = request
            .headers()
            .get_all(COOKIE)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect();
        if crumbs.len() > 1 {
            let joined = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))?;
            request.headers_mut().insert(COOKIE, joined);
        }
    }
    // Without this, hyper sends a GET whose body has no known length as an empty one.
    if !request.body().is_end_stream() && request.body().size_hint().exact().is_none() {
        request
            .headers_mut()
            .insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    Ok(())
}
