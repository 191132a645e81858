//! SOCKS5 (RFC 1928), with the proxy's password (RFC 1929). Its CONNECT is decided and audited as
//! HTTP's is.

use std::io;
use std::net::IpAddr;

use bytes::Bytes;
use http::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::Arrival;
use crate::net::Io;
use crate::overload::Limit;
use crate::policy::{Endpoint, Host};
use crate::proxy::accept::Accepted;
use crate::proxy::audit::AuditRecord;
use crate::proxy::ending::Ending;
use crate::proxy::target;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

pub const VERSION: u8 = 5;
const PASSWORD_VERSION: u8 = 1;

const NO_AUTHENTICATION: u8 = 0;
const PASSWORD: u8 = 2;
const NO_ACCEPTABLE_METHOD: u8 = 0xff;

const CONNECT: u8 = 1;

const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

#[derive(Clone, Copy)]
enum Status {
    Succeeded = 0,
    GeneralFailure = 1,
    NotAllowed = 2,
    HostUnreachable = 4,
    CommandNotSupported = 7,
    AddressTypeNotSupported = 8,
}

/// Why a client got no further than the handshake.
pub enum Failure {
    HungUp,
    Refused(Refusal),
}

pub async fn serve(arrival: Arrival) {
    let limit = arrival.head_timeout();
    let Arrival {
        connection,
        mut stream,
        is_overflow,
    } = arrival;
    let proxy = &connection.proxy;
    let mut record = AuditRecord::without_request(&connection, None);
    record.line.method = Method::CONNECT;

    let handshake = timeout(limit, handshake(&mut stream, proxy.password.as_ref()));
    let mut endpoint = match proxy.draining.run_until_cancelled(handshake).await {
        Some(Ok(Ok(endpoint))) => endpoint,
        Some(Ok(Err(Failure::HungUp))) => return,
        Some(Ok(Err(Failure::Refused(refusal)))) => return record.refuse_with(refusal),
        Some(Err(_)) => return record.end(Some(Ending::AgentTimeout)),
        None => return record.end(Some(Ending::ShutDown)),
    };
    // A client in the sandbox may have looked the name up itself.
    if let Host::Ip(address) = endpoint.host {
        endpoint.host = proxy.names.host_at(address);
    }
    record.set_endpoint(&endpoint);

    let decided = if is_overflow {
        Err(Limit::Connections.hit())
    } else {
        let _request = connection.in_use();
        Accepted::decide(proxy, endpoint, &mut record).await
    };
    match decided {
        Ok(accepted) => {
            accepted.describe(&mut record);
            if reply(&mut stream, Status::Succeeded).await.is_ok() {
                accepted
                    .serve(connection, stream, Bytes::new(), record)
                    .await;
            }
        }
        Err(refusal) => {
            let status = status_of(refusal.code);
            record.refuse_with(refusal);
            drop(record);
            let _ = reply(&mut stream, status).await;
        }
    }
}

/// Reads up to the end of the request. A client that is refused here has been told so.
pub async fn handshake(
    stream: &mut impl Io,
    password: Option<&Secret>,
) -> Result<Endpoint, Failure> {
    authenticate(stream, password).await?;

    let [version, command, _reserved, address_type] = read_array(stream).await?;
    let host = match address_type {
        IPV4 => Ok(Host::Ip(IpAddr::from(read_array::<4>(stream).await?))),
        IPV6 => {
            let address = IpAddr::from(read_array::<16>(stream).await?);
            Ok(Host::Ip(address.to_canonical()))
        }
        NAME => parse_name(&read_counted(stream).await?),
        _ => {
            reply(stream, Status::AddressTypeNotSupported).await?;
            return Err(bad_request("Send a name, or an IPv4 or IPv6 address.").into());
        }
    };
    let port = stream.read_u16().await?;
    let (status, refusal) = match host {
        _ if version != VERSION || command != CONNECT => (
            Status::CommandNotSupported,
            bad_request("The only SOCKS5 command accepted is CONNECT."),
        ),
        Ok(host) if port != 0 => return Ok(Endpoint { host, port }),
        Ok(_) => (
            Status::GeneralFailure,
            bad_request("A port is a number from 1 to 65535."),
        ),
        Err(refusal) => (Status::GeneralFailure, refusal),
    };
    reply(stream, status).await?;
    Err(refusal.into())
}

async fn authenticate(stream: &mut impl Io, password: Option<&Secret>) -> Result<(), Failure> {
    let _version = stream.read_u8().await?;
    let offered = read_counted(stream).await?;
    // Some clients that have been given a password offer nothing else.
    let method = match password {
        None if offered.contains(&NO_AUTHENTICATION) => NO_AUTHENTICATION,
        _ if offered.contains(&PASSWORD) => PASSWORD,
        _ => NO_ACCEPTABLE_METHOD,
    };
    stream.write_all(&[VERSION, method]).await?;

    let mut is_accepted = method == NO_AUTHENTICATION;
    if method == PASSWORD {
        let _version = stream.read_u8().await?;
        let _user = read_counted(stream).await?;
        let given = String::from_utf8(read_counted(stream).await?).map(Secret::new);
        is_accepted = password.is_none_or(|password| given.as_ref() == Ok(password));
        let status = u8::from(!is_accepted);
        stream.write_all(&[PASSWORD_VERSION, status]).await?;
    }
    if !is_accepted {
        return Err(super::password_required().into());
    }
    Ok(())
}

/// Some clients send an address as a name, and an IPv6 one with no brackets.
fn parse_name(name: &[u8]) -> Result<Host> {
    let name = String::from_utf8_lossy(name);
    match name.parse::<IpAddr>() {
        Ok(address) => Ok(Host::Ip(address.to_canonical())),
        Err(_) => name.parse().map_err(target::malformed),
    }
}

fn status_of(code: Code) -> Status {
    match code {
        Code::DestinationDenied
        | Code::AddressDenied
        | Code::ApprovalRequired
        | Code::ApprovalDenied => Status::NotAllowed,
        Code::UpstreamUnreachable | Code::UpstreamTimeout => Status::HostUnreachable,
        _ => Status::GeneralFailure,
    }
}

/// The bound address is left as zeros, since only BIND and UDP need it.
async fn reply(stream: &mut impl Io, status: Status) -> io::Result<()> {
    let reply = [VERSION, status as u8, 0, IPV4, 0, 0, 0, 0, 0, 0];
    stream.write_all(&reply).await
}

async fn read_array<const N: usize>(stream: &mut impl Io) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// Reads a length of one byte, and that many bytes.
async fn read_counted(stream: &mut impl Io) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

fn bad_request(detail: &str) -> Refusal {
    Code::BadRequest.because(detail)
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::HungUp
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
