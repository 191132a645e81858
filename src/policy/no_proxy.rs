//! A `NO_PROXY` list. There is no standard, so this takes what curl, Go or Python would.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{Endpoint, Host};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NoProxy {
    has_everything: bool,
    entries: Vec<Entry>,
}

#[derive(Debug, Clone, PartialEq)]
enum Entry {
    Range(IpNet),
    /// A name covers its subdomains. With no port, it covers every port.
    Host(Host, Option<u16>),
}

impl NoProxy {
    /// Skips what it cannot read, as clients do.
    pub fn parse(list: &str) -> Self {
        let words = list.split([',', ' ', '\t']);
        Self {
            has_everything: words.clone().any(|word| word == "*"),
            entries: words.filter_map(Entry::parse).collect(),
        }
    }

    pub fn covers(&self, endpoint: &Endpoint) -> bool {
        self.has_everything || self.entries.iter().any(|entry| entry.covers(endpoint))
    }

    /// As [`Self::covers`], but without `*`, and without the spellings of loopback that nearly every
    /// list has. The command goes to those by itself.
    pub fn names(&self, endpoint: &Endpoint) -> bool {
        let is_usual_loopback = match &endpoint.host {
            Host::Name(name) => name.rsplit('.').next() == Some("localhost"),
            Host::Ip(ip) => *ip == Ipv4Addr::LOCALHOST || *ip == Ipv6Addr::LOCALHOST,
        };
        !is_usual_loopback && self.entries.iter().any(|entry| entry.covers(endpoint))
    }
}

impl Entry {
    fn parse(word: &str) -> Option<Self> {
        if let Ok(range) = word
            .parse()
            .or_else(|_| word.parse::<IpAddr>().map(IpNet::from))
        {
            return Some(Self::Range(range));
        }
        let name = word
            .strip_prefix("*.")
            .or(word.strip_prefix('.'))
            .unwrap_or(word);
        let (host, port) = Host::with_port(name).ok()?;
        Some(Self::Host(host, port))
    }

    fn covers(&self, endpoint: &Endpoint) -> bool {
        match (self, &endpoint.host) {
            (Self::Range(range), host) => matches!(host, Host::Ip(ip) if range.contains(ip)),
            (Self::Host(_, Some(port)), _) if *port != endpoint.port => false,
            (Self::Host(Host::Name(domain), _), Host::Name(name)) => name
                .strip_suffix(&**domain)
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
            (Self::Host(own, _), host) => own == host,
        }
    }
}

#[test]
fn a_list_covers_whole_labels_ports_and_ranges() {
    let list = NoProxy::parse(
        "corp.example, .dot.example,*.star.example,one.example:8443,10.0.0.0/8,fd00::1,,?",
    );
    for loopback in ["localhost:80", "x.localhost:80", "127.0.0.1:80"] {
        assert!(!NoProxy::parse("localhost,127.0.0.0/8").names(&loopback.parse().unwrap()));
    }
    for (endpoint, is_covered) in [
        ("corp.example:443", true),
        ("a.b.CORP.example:80", true),
        ("notcorp.example:443", false),
        ("dot.example:443", true),
        ("a.star.example:443", true),
        ("one.example:8443", true),
        ("one.example:443", false),
        ("10.2.3.4:443", true),
        ("11.2.3.4:443", false),
        ("[fd00::1]:443", true),
    ] {
        let endpoint = endpoint.parse().unwrap();
        assert_eq!(list.covers(&endpoint), is_covered, "{endpoint}");
        assert!(NoProxy::parse("*").covers(&endpoint) && !NoProxy::parse("*").names(&endpoint));
    }
}
