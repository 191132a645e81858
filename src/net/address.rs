//! Which addresses may be dialled.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use http::Method;
use ipnet::IpNet;

use super::machine;
use crate::policy::{Call, Endpoint, Explanation, Host, Origin, Reach, Snapshot};
use crate::refusal::{Code, Refusal};
use crate::text::Invalid;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Class {
    Public,
    Private,
    Loopback,
    /// Another address of this machine, as the sandbox's command sees it.
    Own,
    Special,
}

/// The first range that holds an address decides its class.
const RANGES: &[(&str, Class)] = &[
    // Cloud metadata services that live inside otherwise private ranges.
    ("100.100.100.200/32", Class::Special),
    ("168.63.129.16/32", Class::Special),
    ("fd00:ec2::/32", Class::Special),
    ("fd20:ce::254/128", Class::Special),
    ("127.0.0.0/8", Class::Loopback),
    ("::1/128", Class::Loopback),
    ("10.0.0.0/8", Class::Private),
    ("100.64.0.0/10", Class::Private),
    ("172.16.0.0/12", Class::Private),
    ("192.168.0.0/16", Class::Private),
    ("fc00::/7", Class::Private),
    ("0.0.0.0/8", Class::Special),
    ("169.254.0.0/16", Class::Special),
    ("192.0.0.0/24", Class::Special),
    ("192.0.2.0/24", Class::Special),
    ("192.88.99.0/24", Class::Special),
    ("198.18.0.0/15", Class::Special),
    ("198.51.100.0/24", Class::Special),
    ("203.0.113.0/24", Class::Special),
    ("224.0.0.0/3", Class::Special),
    ("0.0.0.0/0", Class::Public),
    // Teredo and 6to4 wrap an IPv4 address of any class.
    ("2001::/23", Class::Special),
    ("2002::/16", Class::Special),
    ("2001:db8::/32", Class::Special),
    ("3fff::/20", Class::Special),
    ("2000::/3", Class::Public),
];

/// How far one connection may go.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Access {
    reach: Reach,
    /// Whether it is for the sandbox's command, to which this machine's servers are closed.
    is_sandboxed: bool,
}

impl Access {
    pub fn for_agent(snapshot: &Snapshot, endpoint: &Endpoint) -> Self {
        Self {
            reach: snapshot.reach(endpoint),
            is_sandboxed: snapshot.egress.sandbox.is_some(),
        }
    }

    pub fn for_own_call(reach: Reach) -> Self {
        Self {
            reach,
            is_sandboxed: false,
        }
    }

    /// A server that listens on every address is as near at this machine's own as at loopback. Its
    /// private ones are closed already, unless `NO_PROXY` opens them.
    fn class_of(self, ip: IpAddr) -> Class {
        let class = classify(ip);
        let is_open =
            class == Class::Public || (class == Class::Private && self.reach == Reach::Network);
        if self.is_sandboxed && is_open && machine::has_address(ip) {
            return Class::Own;
        }
        class
    }
}

/// Whether `endpoint` may be reached at `ip`.
pub fn permit(
    endpoint: &Endpoint,
    ip: IpAddr,
    access: Access,
    allowed: &[IpNet],
) -> Result<(), Refusal> {
    let ip = ip.to_canonical();
    let reach = access.reach;
    let named = reach == Reach::Named;
    let is_literal = matches!(endpoint.host, Host::Ip(_));
    let (kind, setting) = match access.class_of(ip) {
        _ if allowed.iter().any(|range| range.contains(&ip)) => return Ok(()),
        Class::Public => return Ok(()),
        Class::Private | Class::Loopback if reach == Reach::Local => return Ok(()),
        Class::Private if named || reach == Reach::Network => return Ok(()),
        Class::Loopback if named && endpoint.host.is_loopback() => return Ok(()),
        Class::Own if named && is_literal => return Ok(()),
        Class::Private => ("a private", "allow"),
        Class::Loopback if endpoint.host.is_loopback() => ("a loopback", "allow"),
        Class::Loopback => ("a loopback", "allowAddresses"),
        Class::Own if is_literal => ("this machine's own", "allow"),
        Class::Own => ("this machine's own", "allowAddresses"),
        Class::Special => ("a link-local or reserved", "allowAddresses"),
    };
    Err(Code::AddressDenied.because(format!(
        "{endpoint} is at {kind} address. An operator can permit it under `egress.{setting}`."
    )))
}

/// Whether `host` is written as this machine, or as an address that is not public.
pub fn is_plainly_local(host: &Host) -> bool {
    host.is_loopback() || matches!(host, Host::Ip(ip) if classify(*ip) != Class::Public)
}

/// Whether `egress.allow` would lift this refusal of an address.
pub fn is_lifted_by_allow(refusal: &Refusal) -> bool {
    refusal.code == Code::AddressDenied && refusal.detail.ends_with("`egress.allow`.")
}

/// The policy's explanation, with the address rules applied where they need no DNS.
pub fn explain(
    snapshot: &Snapshot,
    method: &Method,
    url: &str,
    call: Option<&Call>,
) -> Result<Explanation, Invalid> {
    let (mut explanation, Origin { endpoint, .. }) = snapshot.explain(method, url, call)?;
    if let Err(refusal) = permit_literal(snapshot, &endpoint) {
        explanation.refuse(refusal);
    }
    Ok(explanation)
}

/// Whether `endpoint` may be reached, as far as that can be told with no DNS.
pub fn permit_literal(snapshot: &Snapshot, endpoint: &Endpoint) -> Result<(), Refusal> {
    let routes = &snapshot.egress.routes;
    let ip = match &endpoint.host {
        Host::Ip(ip) => Some(*ip),
        name => name.is_loopback().then_some(Ipv4Addr::LOCALHOST.into()),
    };
    let ip = ip.filter(|_| !routes.connect_to.contains_key(endpoint));
    ip.map_or(Ok(()), |ip| {
        permit(
            endpoint,
            ip,
            Access::for_agent(snapshot, endpoint),
            &routes.allow_addresses,
        )
    })
}

fn classify(ip: IpAddr) -> Class {
    static PARSED: LazyLock<Vec<(IpNet, Class)>> = LazyLock::new(|| {
        RANGES
            .iter()
            .map(|(range, class)| (range.parse().expect("the ranges are valid"), *class))
            .collect()
    });
    PARSED
        .iter()
        .find(|(range, _)| range.contains(&ip))
        .map_or(Class::Special, |(_, class)| *class)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(host: &str, ip: &str, reach: Reach, allowed: &[&str]) -> bool {
        let allowed: Vec<IpNet> = allowed.iter().map(|range| range.parse().unwrap()).collect();
        permit(
            &format!("{host}:443").parse().unwrap(),
            ip.parse().unwrap(),
            Access::for_own_call(reach),
            &allowed,
        )
        .is_ok()
    }

    #[test]
    fn public_addresses_are_open_to_all() {
        for ip in [
            "1.1.1.1",
            "172.32.0.1",
            "100.128.0.1",
            "223.255.255.255",
            "2606:4700::1",
            "::ffff:8.8.8.8",
        ] {
            assert!(permits("a.example", ip, Reach::Public, &[]), "{ip}");
        }
    }

    #[test]
    fn private_addresses_need_a_host_named_exactly() {
        for ip in [
            "10.0.0.1",
            "172.31.0.1",
            "192.168.1.1",
            "100.64.0.1",
            "fd12::1",
            "::ffff:10.0.0.1",
        ] {
            assert!(!permits("a.example", ip, Reach::Public, &[]), "{ip}");
            assert!(permits("a.example", ip, Reach::Named, &[]), "{ip}");
        }
    }

    #[test]
    fn loopback_needs_a_destination_that_says_so() {
        for ip in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert!(!permits("a.example", ip, Reach::Named, &[]), "{ip}");
            assert!(!permits("localhost", ip, Reach::Public, &[]), "{ip}");
            assert!(permits("localhost", ip, Reach::Named, &[]), "{ip}");
        }
    }

    #[test]
    fn no_proxy_opens_private_and_loopback_addresses_and_no_special_ones() {
        for (ip, is_opened) in [
            ("10.0.0.1", true),
            ("127.0.0.1", true),
            ("169.254.169.254", false),
        ] {
            assert_eq!(
                permits("a.example", ip, Reach::Local, &[]),
                is_opened,
                "{ip}"
            );
        }
    }

    #[test]
    fn special_ranges_need_allow_addresses() {
        for ip in [
            "169.254.169.254",
            "::ffff:169.254.169.254",
            "100.100.100.200",
            "168.63.129.16",
            "fd00:ec2::254",
            "0.0.0.0",
            "0.1.2.3",
            "192.0.0.8",
            "192.0.2.1",
            "198.18.0.1",
            "224.0.0.1",
            "240.0.0.1",
            "255.255.255.255",
            "::",
            "::7f00:1",
            "64:ff9b::7f00:1",
            "64:ff9b:1::1",
            "2001::1",
            "2002:7f00:1::",
            "2001:db8::1",
            "fe80::1",
            "fec0::1",
            "ff02::1",
        ] {
            assert!(!permits("a.example", ip, Reach::Named, &[]), "{ip}");
            assert!(
                permits("a.example", ip, Reach::Public, &["0.0.0.0/0", "::/0"]),
                "{ip}"
            );
        }
    }
}
