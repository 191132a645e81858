//! The HTTP proxy protocol: CONNECT, requests in absolute form, and the proxy's password.

use base64::prelude::*;
use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use hyper::ext::ReasonPhrase;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{Arrival, OVERFLOW_TIMEOUT, password_required};
use crate::net::Socket;
use crate::overload::Limit;
use crate::policy::Endpoint;
use crate::proxy::accept::Accepted;
use crate::proxy::audit::AuditRecord;
use crate::proxy::downstream::{Downstream, RequestGuard, WatchedIo};
use crate::proxy::reply::{self, Reply};
use crate::proxy::request::{Address, RequestBody};
use crate::proxy::{Proxy, forward, target};
use crate::refusal::Result;
use crate::secret::{Secret, auth_credentials};

pub fn serve(arrival: Arrival) -> impl Future<Output = ()> {
    let Arrival {
        connection,
        stream,
        is_overflow,
    } = arrival;
    let downstream = Downstream::new(connection, None, is_overflow.then_some(OVERFLOW_TIMEOUT));
    downstream.serve_http1(Socket::new(stream, Bytes::new()), move |request, guard| {
        let mut record = AuditRecord::begin(guard.connection(), request.method());
        if is_overflow {
            return std::future::ready(refuse_overflow(record))
                .boxed()
                .left_future();
        }
        if request.method() == Method::CONNECT {
            return connect(request, record, guard).boxed().left_future();
        }
        let address = absolute_form(guard.proxy(), &request, &mut record);
        forward::respond(request, address, record, guard).right_future()
    })
}

fn refuse_overflow(record: AuditRecord) -> Response<Reply> {
    let mut response = reply::refuse(Limit::Connections.hit(), record);
    response
        .headers_mut()
        .insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

fn absolute_form(
    proxy: &Proxy,
    request: &Request<RequestBody>,
    record: &mut AuditRecord,
) -> Result<Address> {
    record.line.path = Some(request.uri().path().to_owned());
    let origin = target::of_absolute_form(request)?;
    record.set_endpoint(&origin.endpoint);
    check_password(proxy, request.headers())?;
    let host = target::host_header(&origin);
    Ok(Address { origin, host })
}

async fn connect(
    mut request: Request<RequestBody>,
    mut record: AuditRecord,
    guard: RequestGuard,
) -> Response<Reply> {
    let endpoint = connect_endpoint(guard.proxy(), &request, &mut record);
    let accepted =
        match async { Accepted::decide(guard.proxy(), endpoint?, &mut record).await }.await {
            Ok(accepted) => accepted,
            Err(refusal) => {
                // Clients show only the status line of a refused CONNECT, so the code goes there too.
                let reason = ReasonPhrase::try_from(format!("credlane {}", refusal.code));
                let mut response = reply::refuse(refusal, record);
                if let Ok(reason) = reason {
                    response.extensions_mut().insert(reason);
                }
                return response;
            }
        };
    let upgrade = hyper::upgrade::on(&mut request);
    let connection = guard.connection().clone();
    accepted.describe(&mut record);
    guard.connection().spawn(async move {
        if let Some((agent, early)) = take_socket(upgrade).await {
            accepted.serve(connection, agent, early, record).await;
        }
    });
    Response::new(reply::empty())
}

fn connect_endpoint(
    proxy: &Proxy,
    request: &Request<RequestBody>,
    record: &mut AuditRecord,
) -> Result<Endpoint> {
    let endpoint = target::of_connect(request)?;
    record.set_endpoint(&endpoint);
    check_password(proxy, request.headers())?;
    Ok(endpoint)
}

/// The bare socket, and whatever the client sent without waiting for our answer.
async fn take_socket(upgrade: OnUpgrade) -> Option<(TcpStream, Bytes)> {
    let parts = upgrade
        .await
        .ok()?
        .downcast::<TokioIo<WatchedIo<Socket>>>()
        .ok()?;
    // Copied, so that hyper's read buffer is not kept for the tunnel's life.
    let early = Bytes::copy_from_slice(&parts.read_buf);
    Some((parts.io.into_inner().io.into_stream(), early))
}

fn check_password(proxy: &Proxy, headers: &HeaderMap) -> Result<()> {
    let Some(password) = &proxy.password else {
        return Ok(());
    };
    if offered_password(headers).as_ref() != Some(password) {
        return Err(password_required());
    }
    Ok(())
}

/// Any user name will do. Only the password is a secret.
fn offered_password(headers: &HeaderMap) -> Option<Secret> {
    let encoded = auth_credentials(headers.get(PROXY_AUTHORIZATION)?.to_str().ok()?, "basic")?;
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let (_user, password) = pair.split_once(':')?;
    Some(Secret::new(password))
}
