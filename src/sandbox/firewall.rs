//! Sets up the sandbox's network, by netlink. It has only loopback, and this ruleset:
//!
//! ```text
//! table ip credlane {
//!     chain capture {
//!         type nat hook output priority -100
//!         ip protocol tcp ip daddr != 127.0.0.0/8 ip daddr != OWN_ADDRESS redirect to :CAPTURE_PORT
//!         udp dport 53 redirect to :CAPTURE_PORT
//!     }
//! }
//! ```
//!
//! The rules only bring connections to credlane. Without them there is still no way out.

use std::io;
use std::net::Ipv4Addr;

use anyhow::Context;
use nix::libc;
use rustix::net::{self, AddressFamily, Protocol, RecvFlags, SendFlags, SocketType, netlink};

use super::advice::Advise;

/// Both are above the range that the kernel picks ports from.
pub const PROXY_PORT: u16 = 61421;
pub const CAPTURE_PORT: u16 = 61422;

/// glibc looks up no IPv4 address on a machine that has none but 127.0.0.1.
const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const LOOPBACK_INDEX: u32 = 1;

const HEADER_BYTES: usize = 16;
const NESTED: u16 = libc::NLA_F_NESTED as u16;
const CREATE: i32 = libc::NLM_F_CREATE | libc::NLM_F_ACK;

const TABLE: &[u8] = b"credlane\0";
const CHAIN: &[u8] = b"capture\0";

pub fn set_up() -> anyhow::Result<()> {
    send(None, &interface(), 3).or_advise("set up its network")?;
    send(Some(netlink::NETFILTER), &ruleset(), 4).context(
        "cannot capture its connections. The kernel needs nftables with NAT: as root, run \
         `modprobe -a nf_tables nft_chain_nat nft_redir`",
    )?;
    // Root has no capability to bind a low port, and nobody else is on this network.
    let _ = std::fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
    Ok(())
}

/// Raises loopback, gives it our address, and routes everything to it.
fn interface() -> Vec<u8> {
    const IPV4: u8 = libc::AF_INET as u8;
    let index = LOOPBACK_INDEX.to_ne_bytes();
    let up = (libc::IFF_UP as u32).to_ne_bytes();
    let address = OWN_ADDRESS.octets();

    let link = [[0; 4], index, up, up].concat();
    let own_address = [
        &[IPV4, 32, 0, libc::RT_SCOPE_UNIVERSE][..],
        &index,
        &attribute(libc::IFA_LOCAL, &address),
    ];
    let default_route = [
        &[IPV4, 0, 0, 0, libc::RT_TABLE_MAIN, libc::RTPROT_BOOT][..],
        &[libc::RT_SCOPE_LINK, libc::RTN_UNICAST, 0, 0, 0, 0],
        &attribute(libc::RTA_OIF, &index),
        &attribute(libc::RTA_PREFSRC, &address),
    ];
    [
        message(libc::RTM_NEWLINK, libc::NLM_F_ACK, &link),
        message(libc::RTM_NEWADDR, CREATE, &own_address.concat()),
        message(libc::RTM_NEWROUTE, CREATE, &default_route.concat()),
    ]
    .concat()
}

/// An attribute's number is its place in its enum in `linux/netfilter/nf_tables.h`.
fn ruleset() -> Vec<u8> {
    const PROTOCOL: (i32, i32) = (libc::NFT_PAYLOAD_NETWORK_HEADER, 9);
    const ADDRESS: (i32, i32) = (libc::NFT_PAYLOAD_NETWORK_HEADER, 16);
    const PORT: (i32, i32) = (libc::NFT_PAYLOAD_TRANSPORT_HEADER, 2);

    let hook = [
        number(1, libc::NF_INET_LOCAL_OUT),
        number(2, libc::NF_IP_PRI_NAT_DST),
    ];
    let chain = [
        attribute(1, TABLE),
        attribute(3, CHAIN),
        nested(4, &hook),
        attribute(7, b"nat\0"),
    ];
    let connections = [
        compare(PROTOCOL, libc::NFT_CMP_EQ, &[libc::IPPROTO_TCP as u8]),
        compare(ADDRESS, libc::NFT_CMP_NEQ, &[127]),
        compare(ADDRESS, libc::NFT_CMP_NEQ, &OWN_ADDRESS.octets()),
        redirect(),
    ];
    let queries = [
        compare(PROTOCOL, libc::NFT_CMP_EQ, &[libc::IPPROTO_UDP as u8]),
        compare(PORT, libc::NFT_CMP_EQ, &53_u16.to_be_bytes()),
        redirect(),
    ];
    let rule = |expressions: &[Vec<u8>]| {
        let rule = [
            attribute(1, TABLE),
            attribute(2, CHAIN),
            nested(4, expressions),
        ];
        create(libc::NFT_MSG_NEWRULE, &rule)
    };
    let batch = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
    [
        message(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &batch),
        create(libc::NFT_MSG_NEWTABLE, &[attribute(1, TABLE)]),
        create(libc::NFT_MSG_NEWCHAIN, &chain),
        rule(&connections),
        rule(&queries),
        message(libc::NFNL_MSG_BATCH_END as u16, 0, &batch),
    ]
    .concat()
}

/// Loads a field of the packet, and goes on only if it compares so with `value`.
fn compare((header, offset): (i32, i32), operator: i32, value: &[u8]) -> Vec<u8> {
    let register = number(1, libc::NFT_REG_1);
    let length = value.len() as i32;
    let load = [
        register.clone(),
        number(2, header),
        number(3, offset),
        number(4, length),
    ];
    let test = [
        register,
        number(2, operator),
        nested(3, &[attribute(1, value)]),
    ];
    [expression(b"payload\0", &load), expression(b"cmp\0", &test)].concat()
}

fn redirect() -> Vec<u8> {
    let register = number(1, libc::NFT_REG_1);
    let port = nested(2, &[attribute(1, &CAPTURE_PORT.to_be_bytes())]);
    [
        expression(b"immediate\0", &[register.clone(), port]),
        expression(b"redir\0", &[register]),
    ]
    .concat()
}

fn expression(name: &[u8], data: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[attribute(1, name), nested(2, data)])
}

fn create(object: i32, attributes: &[Vec<u8>]) -> Vec<u8> {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | object) as u16;
    let family = [libc::NFPROTO_IPV4 as u8, 0, 0, 0];
    message(kind, CREATE, &[&family, &*attributes.concat()].concat())
}

fn number(kind: u16, value: i32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &attributes.concat())
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn message(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let length = (HEADER_BYTES + body.len()) as u32;
    let flags = (flags | libc::NLM_F_REQUEST) as u16;
    let sequence_and_sender = [0; 8];
    [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &sequence_and_sender,
        body,
    ]
    .concat()
}

/// The kernel has queued every acknowledgement by the time that the send returns.
fn send(protocol: Option<Protocol>, messages: &[u8], acknowledgements: usize) -> io::Result<()> {
    let socket = net::socket(AddressFamily::NETLINK, SocketType::RAW, protocol)?;
    net::send(&socket, messages, SendFlags::empty())?;
    for _ in 0..acknowledgements {
        let mut reply = [0; HEADER_BYTES + size_of::<i32>()];
        net::recv(&socket, &mut reply, RecvFlags::DONTWAIT)?;
        let [.., a, b, c, d] = reply;
        if let negated @ ..0 = i32::from_ne_bytes([a, b, c, d]) {
            return Err(io::Error::from_raw_os_error(-negated));
        }
    }
    Ok(())
}
