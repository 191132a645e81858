//! A tunnel through a parent proxy.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::policy::{Endpoint, ParentProxy};

const MAX_REPLY_BYTES: usize = 16 * 1024;

pub async fn open_tunnel(
    stream: &mut TcpStream,
    parent: &ParentProxy,
    to: &Endpoint,
) -> io::Result<()> {
    let mut request = format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n");
    if let Some(authorization) = &parent.authorization {
        request += &format!("Proxy-Authorization: {}\r\n", authorization.expose());
    }
    stream.write_all((request + "\r\n").as_bytes()).await?;

    // Read a byte at a time, so that any bytes after the reply's head stay in the socket.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_REPLY_BYTES {
        head.push(stream.read_u8().await?);
    }
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut reply = httparse::Response::new(&mut headers);
    match (reply.parse(&head), reply.code) {
        (Ok(httparse::Status::Complete(_)), Some(200..300)) => Ok(()),
        (Ok(httparse::Status::Complete(_)), Some(status)) => {
            Err(io::Error::other(format!("it answered {status}")))
        }
        _ => Err(io::Error::other("it did not answer in HTTP")),
    }
}
