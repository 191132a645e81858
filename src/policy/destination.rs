//! `[scheme://]host[:port]` patterns, and an index that finds those covering an origin.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::host::split_port;
use super::{Endpoint, Host, Origin, Scheme};
use crate::text::{Invalid, serde_as_text};

/// A sentinel: parsing never gives this port.
const ANY_PORT: u16 = 0;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Destination {
    scheme: Scheme,
    hosts: Hosts,
    port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Hosts {
    Exactly(Host),
    /// Subdomains at any depth, never the domain itself.
    Below(Arc<str>),
}

impl Destination {
    /// The one origin this names, unless it is a wildcard.
    pub fn origin(&self) -> Option<Origin> {
        let Hosts::Exactly(host) = &self.hosts else {
            return None;
        };
        let endpoint = Endpoint {
            host: host.clone(),
            port: self.port,
        };
        Some(Origin {
            scheme: self.scheme,
            endpoint,
        })
    }

    /// An example of an origin that this covers. For a wildcard, it is one that no exact
    /// destination can name.
    pub(super) fn sample(&self) -> Origin {
        let host = match &self.hosts {
            Hosts::Exactly(host) => host.clone(),
            Hosts::Below(domain) => Host::Name(format!("*.{domain}").into()),
        };
        Origin {
            scheme: self.scheme,
            endpoint: Endpoint {
                host,
                port: self.port,
            },
        }
    }

    pub fn is_wildcard(&self) -> bool {
        matches!(self.hosts, Hosts::Below(_))
    }

    /// The same hosts with a fixed scheme and port, as a key for facts about a host that hold on
    /// every port.
    pub fn on_any_port(&self) -> Self {
        Self {
            scheme: Scheme::Https,
            hosts: self.hosts.clone(),
            port: ANY_PORT,
        }
    }

    /// Whether some origin is covered by both destinations.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_below = |name: &str, domain: &str| {
            name.strip_suffix(domain)
                .is_some_and(|rest| rest.ends_with('.'))
        };
        (self.scheme, self.port) == (other.scheme, other.port)
            && match (&self.hosts, &other.hosts) {
                (Hosts::Below(ours), Hosts::Below(theirs)) => {
                    ours == theirs || is_below(ours, theirs) || is_below(theirs, ours)
                }
                (Hosts::Exactly(Host::Name(name)), Hosts::Below(domain))
                | (Hosts::Below(domain), Hosts::Exactly(Host::Name(name))) => {
                    is_below(name, domain)
                }
                (ours, theirs) => ours == theirs,
            }
    }
}

/// Answers [`Destination::overlaps`] for many destinations at once, at one hash for each label.
#[derive(Default)]
pub struct Overlaps<'a> {
    all: HashSet<&'a Destination>,
    wildcards: HashSet<Domain<'a>>,
    /// Every domain that one of them lies below.
    parents: HashSet<Domain<'a>>,
}

type Domain<'a> = (Scheme, u16, &'a str);

impl Overlaps<'_> {
    pub fn with(&self, other: &Destination) -> bool {
        self.all.contains(other)
            || other
                .domain()
                .is_some_and(|own| self.parents.contains(&own))
            || other.parents().any(|above| self.wildcards.contains(&above))
    }
}

impl<'a> FromIterator<&'a Destination> for Overlaps<'a> {
    fn from_iter<I: IntoIterator<Item = &'a Destination>>(destinations: I) -> Self {
        let mut overlaps = Self::default();
        for destination in destinations {
            overlaps.all.insert(destination);
            overlaps.wildcards.extend(destination.domain());
            overlaps.parents.extend(destination.parents());
        }
        overlaps
    }
}

impl Destination {
    /// A wildcard's.
    fn domain(&self) -> Option<Domain<'_>> {
        match &self.hosts {
            Hosts::Below(domain) => Some((self.scheme, self.port, domain)),
            Hosts::Exactly(_) => None,
        }
    }

    /// The domains above its name, or above a wildcard's domain.
    fn parents(&self) -> impl Iterator<Item = Domain<'_>> {
        let name: &str = match &self.hosts {
            Hosts::Exactly(Host::Name(name)) | Hosts::Below(name) => name,
            Hosts::Exactly(Host::Ip(_)) => "",
        };
        let dots = name.match_indices('.');
        dots.map(move |(dot, _)| (self.scheme, self.port, &name[dot + 1..]))
    }
}

impl From<Origin> for Destination {
    fn from(Origin { scheme, endpoint }: Origin) -> Self {
        Self {
            scheme,
            hosts: Hosts::Exactly(endpoint.host),
            port: endpoint.port,
        }
    }
}

impl FromStr for Destination {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) => (Scheme::parse(scheme)?, rest),
            None => (Scheme::Https, text),
        };
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if authority.contains(['/', '?', '#']) {
            return Err(
                "a destination is [scheme://]host[:port]; a rule's `paths` takes paths".into(),
            );
        }
        let (host, port) = split_port(authority)?;
        let domain = host.strip_prefix("*.");
        if domain.unwrap_or(host).contains('*') {
            return Err(
                "`*` is allowed only as the first label of a domain, as in *.example.com".into(),
            );
        }
        let hosts = match domain.map(str::parse).transpose()? {
            None => Hosts::Exactly(host.parse()?),
            Some(Host::Name(domain)) => Hosts::Below(domain),
            Some(Host::Ip(_)) => return Err("an address has no subdomains; drop the `*.`".into()),
        };
        Ok(Self {
            scheme,
            hosts,
            port: port.unwrap_or(scheme.default_port()),
        })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.scheme == Scheme::Http {
            f.write_str("http://")?;
        }
        match &self.hosts {
            Hosts::Exactly(host) => host.fmt(f)?,
            Hosts::Below(domain) => write!(f, "*.{domain}")?,
        }
        if self.port != self.scheme.default_port() {
            write!(f, ":{}", self.port)?;
        }
        Ok(())
    }
}

serde_as_text!(Destination);

impl utoipa::PartialSchema for Destination {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        String::schema()
    }
}

impl utoipa::ToSchema for Destination {}

/// Values keyed by destination. A look-up costs one hash per label of the host, however many
/// entries there are.
#[derive(Debug, Clone)]
pub struct DestinationMap<T> {
    entries: Vec<(Destination, T)>,
    exact: HashMap<Host, Vec<usize>>,
    below: HashMap<Arc<str>, Vec<usize>>,
}

impl<T> DestinationMap<T> {
    /// The values that cover `origin`: the exact host first, then wildcards from the longest, each
    /// in insertion order.
    pub fn covering<'a>(&'a self, origin: &Origin) -> impl Iterator<Item = &'a T> {
        self.at(&origin.endpoint)
            .filter(move |(destination, _)| destination.scheme == origin.scheme)
            .map(|(_, value)| value)
    }

    /// The values that cover `host`, among those keyed by [`Destination::on_any_port`].
    pub fn covering_host<'a>(&'a self, host: &Host) -> impl Iterator<Item = &'a T> {
        self.at_port(host, ANY_PORT).map(|(_, value)| value)
    }

    /// The value whose key equals `destination`.
    pub fn get(&self, destination: &Destination) -> Option<&T> {
        let indices = match &destination.hosts {
            Hosts::Exactly(host) => self.exact.get(host),
            Hosts::Below(domain) => self.below.get(domain),
        };
        let mut entries = indices?.iter().map(|&index| &self.entries[index]);
        entries
            .find(|(filed, _)| filed == destination)
            .map(|(_, value)| value)
    }

    /// `position` is one in [`Self::iter`].
    pub fn nth(&self, position: usize) -> &T {
        &self.entries[position].1
    }

    pub fn covers(&self, origin: &Origin) -> bool {
        self.covering(origin).next().is_some()
    }

    /// Whether anything covers `endpoint`, under either scheme.
    pub fn touches(&self, endpoint: &Endpoint) -> bool {
        self.at(endpoint).next().is_some()
    }

    /// Whether `endpoint` is named with no wildcard.
    pub fn names(&self, endpoint: &Endpoint) -> bool {
        self.naming(endpoint).next().is_some()
    }

    /// The values whose key names `endpoint` with no wildcard.
    pub fn naming<'a>(&'a self, endpoint: &Endpoint) -> impl Iterator<Item = &'a T> {
        self.at(endpoint)
            .take_while(|(destination, _)| !destination.is_wildcard())
            .map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Destination, T)> {
        self.entries.iter()
    }

    pub fn destinations(&self) -> impl Iterator<Item = &Destination> {
        self.entries.iter().map(|(destination, _)| destination)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().map(|(_, value)| value)
    }

    pub(super) fn at<'a>(
        &'a self,
        endpoint: &Endpoint,
    ) -> impl Iterator<Item = &'a (Destination, T)> {
        self.at_port(&endpoint.host, endpoint.port)
    }

    fn at_port<'a>(&'a self, host: &Host, port: u16) -> impl Iterator<Item = &'a (Destination, T)> {
        let name = match host {
            Host::Name(name) if !self.below.is_empty() => name,
            _ => "",
        };
        let parents = name
            .match_indices('.')
            .map(move |(dot, _)| &name[dot + 1..]);
        self.exact
            .get(host)
            .into_iter()
            .chain(parents.filter_map(|parent| self.below.get(parent)))
            .flatten()
            .map(|&index| &self.entries[index])
            .filter(move |(destination, _)| destination.port == port)
    }
}

impl<T> Default for DestinationMap<T> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            exact: HashMap::default(),
            below: HashMap::default(),
        }
    }
}

impl<T: PartialEq> PartialEq for DestinationMap<T> {
    fn eq(&self, other: &Self) -> bool {
        self.entries == other.entries
    }
}

impl<T> FromIterator<(Destination, T)> for DestinationMap<T> {
    fn from_iter<I: IntoIterator<Item = (Destination, T)>>(entries: I) -> Self {
        let mut map = Self {
            entries: entries.into_iter().collect(),
            ..Self::default()
        };
        for (index, (destination, _)) in map.entries.iter().enumerate() {
            match &destination.hosts {
                Hosts::Exactly(host) => map.exact.entry(host.clone()).or_default().push(index),
                Hosts::Below(domain) => map.below.entry(domain.clone()).or_default().push(index),
            }
        }
        map
    }
}

pub type DestinationSet = DestinationMap<()>;

impl FromIterator<Destination> for DestinationSet {
    fn from_iter<I: IntoIterator<Item = Destination>>(destinations: I) -> Self {
        destinations
            .into_iter()
            .map(|destination| (destination, ()))
            .collect()
    }
}

impl serde::Serialize for DestinationSet {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.destinations())
    }
}

impl<'de> serde::Deserialize<'de> for DestinationSet {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Vec::<Destination>::deserialize(from).map(Self::from_iter)
    }
}
