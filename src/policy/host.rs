//! Hosts and origins, parsed once so that policy, certificate, DNS, pool and log see one value.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

use url::Url;

use crate::text::{Invalid, keywords, serde_as_text};

const NOT_A_NAME: &str = "a host name is labels of letters, digits, `-` and `_`, joined by dots";

/// A canonical host: lower case, punycode, no trailing dot, IPv4-mapped addresses unwrapped.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Host {
    Name(Arc<str>),
    Ip(IpAddr),
}

impl Host {
    /// Whether the host is literally `localhost` or a loopback address.
    pub fn is_loopback(&self) -> bool {
        match self {
            Self::Name(name) => &**name == "localhost",
            Self::Ip(ip) => ip.is_loopback(),
        }
    }

    /// Splits `host[:port]`.
    pub fn with_port(text: &str) -> Result<(Self, Option<u16>), Invalid> {
        let (host, port) = split_port(text)?;
        Ok((host.parse()?, port))
    }
}

impl FromStr for Host {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some(inner) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            let ip: Ipv6Addr = inner
                .parse()
                .map_err(|_| "brackets hold an IPv6 address, with no zone")?;
            return Ok(Self::Ip(ip.to_canonical()));
        }
        let ascii = idna::domain_to_ascii_cow(text.as_bytes(), idna::AsciiDenyList::URL)
            .map_err(|_| NOT_A_NAME)?;
        let name = ascii.strip_suffix('.').unwrap_or(&ascii);
        if name.len() > 253 || !name.split('.').all(is_label) {
            return Err(NOT_A_NAME.into());
        }
        // Resolvers read `0x7f.1` and `2130706433` as addresses, which no rule would recognise.
        if name.rsplit('.').next().is_some_and(is_number) {
            let ip: Ipv4Addr = name
                .parse()
                .map_err(|_| "write an IPv4 address as four decimal numbers")?;
            return Ok(Self::Ip(ip.into()));
        }
        Ok(Self::Name(name.into()))
    }
}

fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && label
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
}

fn is_number(label: &str) -> bool {
    match label.strip_prefix("0x") {
        Some(hex) => hex.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => label.bytes().all(|byte| byte.is_ascii_digit()),
    }
}

pub(super) fn split_port(text: &str) -> Result<(&str, Option<u16>), Invalid> {
    if text.contains('@') {
        return Err("leave out the user name and password".into());
    }
    let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
        return Ok((text, None));
    };
    if host.contains(':') && !host.starts_with('[') {
        return Err("put an IPv6 address in brackets, as in [::1]".into());
    }
    match port.parse() {
        Ok(number @ 1..) if !port.starts_with('+') => Ok((host, Some(number))),
        _ => Err("a port is a number from 1 to 65535".into()),
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ip(IpAddr::V4(ip)) => ip.fmt(f),
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
        }
    }
}

serde_as_text!(Host);

/// A host and a port: what a CONNECT names.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub host: Host,
    pub port: u16,
}

impl FromStr for Endpoint {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (host, port) = Host::with_port(text)?;
        Ok(Self {
            host,
            port: port.ok_or("write it as host:port")?,
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

serde_as_text!(Endpoint);

keywords! {
    pub enum Scheme { Http, Https }
}

impl Scheme {
    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        text.to_ascii_lowercase()
            .parse()
            .map_err(|_| "the scheme must be https or http".into())
    }
}

/// Where a request goes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Origin {
    pub scheme: Scheme,
    pub endpoint: Endpoint,
}

impl Origin {
    pub fn parse(scheme: Scheme, authority: &str) -> Result<Self, Invalid> {
        let (host, port) = Host::with_port(authority)?;
        let port = port.unwrap_or(scheme.default_port());
        Ok(Self {
            scheme,
            endpoint: Endpoint { host, port },
        })
    }

    pub fn of(url: &Url) -> Result<Self, Invalid> {
        Self::parse(Scheme::parse(url.scheme())?, url.authority())
    }

    /// The `Host` header's value.
    pub fn authority(&self) -> String {
        if self.endpoint.port == self.scheme.default_port() {
            return self.endpoint.host.to_string();
        }
        self.endpoint.to_string()
    }

    /// The same host under the other scheme. A default port becomes the other scheme's default.
    pub fn with_other_scheme(&self) -> Self {
        let scheme = if self.scheme == Scheme::Http {
            Scheme::Https
        } else {
            Scheme::Http
        };
        let Endpoint { host, port } = self.endpoint.clone();
        let port = if port == self.scheme.default_port() {
            scheme.default_port()
        } else {
            port
        };
        Self {
            scheme,
            endpoint: Endpoint { host, port },
        }
    }

    /// The https origin to which a clear-text request is upgraded.
    pub fn secured(&self) -> Self {
        let Endpoint { host, port } = self.endpoint.clone();
        let port = if port == 80 { 443 } else { port };
        Self {
            scheme: Scheme::Https,
            endpoint: Endpoint { host, port },
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority())
    }
}
