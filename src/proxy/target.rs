//! Where a request is going. Every part that names the host has to name the same one.

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Request, Version};

use crate::policy::{Endpoint, Host, Origin, Scheme};
use crate::refusal::{Code, Refusal};
use crate::text::Invalid;

/// What is fixed for every request inside an intercepted tunnel.
pub struct Intercepted {
    pub origin: Origin,
    /// The origin as a `Host` header.
    pub authority: HeaderValue,
    /// The origin as `host:port`, which some clients send even for the default port.
    with_port: String,
    sni_matches: bool,
}

impl Intercepted {
    pub fn new(origin: Origin, sni: Option<&str>) -> Self {
        let sni_matches = sni.is_none_or(|name| name.parse().as_ref() == Ok(&origin.endpoint.host));
        Self {
            authority: host_header(&origin),
            with_port: origin.endpoint.to_string(),
            origin,
            sni_matches,
        }
    }

    pub fn check<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        if !self.sni_matches {
            return Err(mismatch());
        }
        let target = request.uri().path_and_query();
        if request.version() == Version::HTTP_2
            && target.is_some_and(|target| target.as_str().starts_with('?'))
        {
            return Err(Code::BadRequest.because(
        "The request's path is malformed. Start it with `/`, and percent-encode spaces, quotes and angle brackets.",
    ));
        }
        let in_uri = request
            .uri()
            .authority()
            .map(|authority| authority.as_str());
        let in_header = stated_host(request.headers())?;
        if in_uri.or(in_header).is_none() && request.version() != Version::HTTP_10 {
            return Err(Code::BadRequest.because("The request has no Host header. Add one."));
        }
        let mut spelled_otherwise = in_uri
            .into_iter()
            .chain(in_header)
            .filter(|stated| self.authority != stated && self.with_port != *stated);
        spelled_otherwise.try_for_each(|stated| check_same_host(stated, &self.origin.endpoint))
    }
}

pub fn of_connect<B>(request: &Request<B>) -> Result<Endpoint, Refusal> {
    let authority = request
        .uri()
        .authority()
        .filter(|_| request.uri().scheme().is_none());
    let endpoint = authority
        .map_or("", |authority| authority.as_str())
        .parse()
        .map_err(malformed)?;
    stated_host(request.headers())?.map_or(Ok(()), |stated| check_same_host(stated, &endpoint))?;
    Ok(endpoint)
}

pub fn of_absolute_form<B>(request: &Request<B>) -> Result<Origin, Refusal> {
    let (Some(scheme), Some(authority)) = (request.uri().scheme_str(), request.uri().authority())
    else {
        return Err(Code::BadRequest.because(
            "This is credlane's proxy port. Set HTTPS_PROXY to it instead of calling it.",
        ));
    };
    let origin = Scheme::parse(scheme)
        .and_then(|scheme| Origin::parse(scheme, authority.as_str()))
        .map_err(malformed)?;
    stated_host(request.headers())?
        .map_or(Ok(()), |stated| check_same_host(stated, &origin.endpoint))?;
    Ok(origin)
}

pub fn host_header(origin: &Origin) -> HeaderValue {
    origin
        .authority()
        .try_into()
        .expect("a parsed host is visible ASCII")
}

fn stated_host(headers: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let mut values = headers.get_all(HOST).iter();
    match (values.next().map(HeaderValue::to_str), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(stated)), None) => Ok(Some(stated)),
        _ => Err(Code::BadRequest.because("Send exactly one Host header, in ASCII.")),
    }
}

/// Checks that `stated` names `endpoint`. Some clients leave the port out, which is harmless, since
/// we write the header ourselves.
fn check_same_host(stated: &str, endpoint: &Endpoint) -> Result<(), Refusal> {
    let (host, port) = Host::with_port(stated).map_err(malformed)?;
    if host != endpoint.host || port.is_some_and(|port| port != endpoint.port) {
        return Err(mismatch());
    }
    Ok(())
}

fn mismatch() -> Refusal {
    Code::HostMismatch.because(
        "CONNECT, TLS, the URL and Host must name the same host. Open a connection for each host.",
    )
}

pub fn malformed(reason: Invalid) -> Refusal {
    Code::BadRequest.because(format!("The request's destination is malformed: {reason}."))
}
