//! Which addresses are this machine's own. The kernel is asked each time, since they change.

use std::io;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use rustix::io::Errno;

/// Any will do: connecting a UDP socket only looks up a route, and sends nothing.
const PORT: u16 = 9;

pub fn has_address(ip: IpAddr) -> bool {
    match source_towards(ip) {
        Ok(source) => source == ip,
        // The agent can use up sockets, and must gain nothing by it.
        Err(error) => matches!(
            Errno::from_io_error(&error),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS | Errno::ADDRINUSE)
        ),
    }
}

/// To bind `ip` would not be proof, since `ip_nonlocal_bind` lets any address be bound. But IPv4 has
/// no route from an address that is not ours, and IPv6 picks one of ours as the source for itself.
fn source_towards(ip: IpAddr) -> io::Result<IpAddr> {
    let from = match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((from, 0))?;
    socket.connect((ip, PORT))?;
    Ok(socket.local_addr()?.ip())
}
