//! The sandbox's DNS. It gives every name an address of its own, so that a captured connection tells
//! which name was meant. It asks no other server, so no query carries anything out.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use parking_lot::Mutex;
use simple_dns::rdata::{A, RData};
use simple_dns::{CLASS, OPCODE, Packet, PacketFlag, RCODE, ResourceRecord, TYPE};
use tokio::net::UdpSocket;

use crate::policy::Host;
use crate::proxy::Proxy;

/// Most of 198.18.0.0/15, which no real host has. The sandbox's own address is below it.
const FIRST: u32 = Ipv4Addr::new(198, 18, 1, 0).to_bits();
const COUNT: u32 = Ipv4Addr::new(198, 20, 0, 0).to_bits() - FIRST;

/// Far fewer than the addresses, so that a stale address is unknown for long before it is reused.
const MAX_NAMES: usize = 16 * 1024;
const TTL_SECONDS: u32 = 60;
const MAX_QUERY_BYTES: usize = 1500;

#[derive(Default)]
pub struct Names(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// In the order of their addresses, which wrap around.
    hosts: VecDeque<Host>,
    /// How far the first host's address is from `FIRST`.
    oldest: u32,
    addresses: HashMap<Host, Ipv4Addr>,
}

/// Answers queries for as long as the process runs.
pub async fn serve_dns(proxy: Arc<Proxy>, socket: UdpSocket) {
    let mut query = [0; MAX_QUERY_BYTES];
    loop {
        if let Ok((length, client)) = socket.recv_from(&mut query).await
            && let Some(reply) = proxy.names.answer(&query[..length])
        {
            let _ = socket.send_to(&reply, client).await;
        }
    }
}

impl Names {
    /// The name that `address` was given for, or else the address itself.
    pub(super) fn host_at(&self, address: IpAddr) -> Host {
        let named = match address {
            IpAddr::V4(address) => self.0.lock().host_at(address).cloned(),
            IpAddr::V6(_) => None,
        };
        named.unwrap_or(Host::Ip(address))
    }

    fn answer(&self, query: &[u8]) -> Option<Vec<u8>> {
        let query = Packet::parse(query).ok()?;
        if query.has_flags(PacketFlag::RESPONSE) {
            return None;
        }
        let mut reply = Packet::new_reply(query.id());
        reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
        let (OPCODE::StandardQuery, [question]) = (query.opcode(), &query.questions[..]) else {
            *reply.rcode_mut() = RCODE::NotImplemented;
            return reply.build_bytes_vec().ok();
        };
        match question.qname.to_string().parse() {
            Ok(Host::Name(name)) if question.qtype == TYPE::A.into() => {
                let address = A::from(self.address_of(name));
                reply.answers.push(ResourceRecord::new(
                    question.qname.clone(),
                    CLASS::IN,
                    TTL_SECONDS,
                    RData::A(address),
                ));
            }
            // The name exists, and has no record of another type.
            Ok(Host::Name(_)) => {}
            _ => *reply.rcode_mut() = RCODE::NameError,
        }
        reply.questions.push(question.clone());
        reply.build_bytes_vec_compressed().ok()
    }

    fn address_of(&self, name: Arc<str>) -> Ipv4Addr {
        if name.rsplit('.').next() == Some("localhost") {
            return Ipv4Addr::LOCALHOST;
        }
        self.0.lock().address_of(Host::Name(name))
    }
}

impl Table {
    fn host_at(&self, address: Ipv4Addr) -> Option<&Host> {
        let offset = address.to_bits().checked_sub(FIRST);
        let offset = offset.filter(|offset| *offset < COUNT)?;
        self.hosts
            .get(((offset + COUNT - self.oldest) % COUNT) as usize)
    }

    fn address_of(&mut self, host: Host) -> Ipv4Addr {
        if let Some(address) = self.addresses.get(&host) {
            return *address;
        }
        if self.hosts.len() == MAX_NAMES
            && let Some(forgotten) = self.hosts.pop_front()
        {
            self.addresses.remove(&forgotten);
            self.oldest = (self.oldest + 1) % COUNT;
        }
        let offset = (self.oldest + self.hosts.len() as u32) % COUNT;
        let address = Ipv4Addr::from_bits(FIRST + offset);
        self.hosts.push_back(host.clone());
        self.addresses.insert(host, address);
        address
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_address_stands_for_its_name_until_it_is_forgotten() {
        let mut table = Table::default();
        let host = |number: u32| Host::Name(format!("h{number}.example").into());
        let mut given = Vec::new();
        for number in 0..COUNT + 10 {
            given.push(table.address_of(host(number)));
            assert_eq!(table.host_at(given[number as usize]), Some(&host(number)));
            if let Some(forgotten) = (number as usize).checked_sub(MAX_NAMES) {
                assert_eq!(table.host_at(given[forgotten]), None);
            }
        }
        assert_eq!(table.address_of(host(COUNT - 5)), given[COUNT as usize - 5]);
        assert_eq!(table.addresses.len(), MAX_NAMES);
    }

    proptest! {
        #[test]
        fn a_damaged_query_gets_a_valid_reply_or_none(
            changes in prop::collection::vec((0..32_usize, any::<u8>()), 0..6),
            length in 0..=32_usize,
        ) {
            let mut query = *b"\0\x07\x01\0\0\x01\0\0\0\0\0\0\x02ab\x07example\x03com\0\0\x01\0\x01";
            for (at, byte) in changes {
                query[at] = byte;
            }
            for query in [&query[..], &query[..length]] {
                if let Some(reply) = Names::default().answer(query) {
                    prop_assert_eq!(&reply[..2], &query[..2]);
                    prop_assert!(Packet::parse(&reply).is_ok());
                }
            }
        }
    }
}
