//! The operator's egress settings.

use std::collections::HashMap;

use base64::prelude::*;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::Url;

use super::{DestinationSet, Endpoint, NoProxy, Scheme};
use crate::secret::Secret;
use crate::text::{Invalid, keywords};

keywords! {
    #[derive(Default)]
    pub enum Unmatched { #[default] Allow, Deny, Ask }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Egress {
    pub unmatched: Unmatched,
    pub allow: DestinationSet,
    pub routes: Routes,
    pub sandbox: Option<SandboxEgress>,
}

/// What is closed to a command in the sandbox, beyond what the file closes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct SandboxEgress {
    /// A remote control plane.
    pub control_plane: Option<Endpoint>,
}

/// The part of `egress` that the dialler applies.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Routes {
    pub allow_addresses: Vec<IpNet>,
    pub connect_to: HashMap<Endpoint, Endpoint>,
    pub proxy: Option<ParentProxy>,
    pub inherited: InheritedProxies,
}

/// What `run` found in its environment. It is empty if the file sets `egress.proxy`.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct InheritedProxies {
    pub https: Option<ParentProxy>,
    pub http: Option<ParentProxy>,
    pub direct: NoProxy,
}

impl Routes {
    /// The parent proxy for `endpoint`, if any. Loopback is dialled directly, since the parent's
    /// own loopback is never what is meant.
    pub fn parent_for(&self, scheme: Scheme, endpoint: &Endpoint) -> Option<&ParentProxy> {
        let inherited = match scheme {
            Scheme::Https => &self.inherited.https,
            Scheme::Http => &self.inherited.http,
        };
        let parent = self.proxy.as_ref().or(inherited.as_ref())?;
        let is_direct = endpoint.host.is_loopback()
            || self.connect_to.contains_key(endpoint)
            || self.inherited.direct.covers(endpoint);
        (!is_direct).then_some(parent)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct ParentProxy {
    pub endpoint: Endpoint,
    /// The whole `Proxy-Authorization` value.
    pub authorization: Option<Secret>,
}

impl ParentProxy {
    pub fn parse(url: &str) -> Result<Self, Invalid> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| url.scheme() == "http" && url.path() == "/")
            .ok_or("write http://host:port, with user:password@ before the host if needed")?;
        let authorization = (!url.username().is_empty()).then(|| {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair: Vec<u8> = percent_decode_str(&pair).collect();
            Secret::new(format!("Basic {}", BASE64_STANDARD.encode(pair)))
        });
        let endpoint = Endpoint {
            host: url.host_str().unwrap_or_default().parse()?,
            port: url.port().unwrap_or(80),
        };
        Ok(Self {
            endpoint,
            authorization,
        })
    }
}

/// How far into private address space a host may resolve.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reach {
    Public,
    /// The operator named this exact host and port, so it may resolve to a private address.
    Named,
    /// `NO_PROXY` names it to the sandbox, so it may be on this network, but not on this machine.
    Network,
    /// `run`'s `NO_PROXY` names it, so it may be on this network or this machine.
    Local,
}

impl Reach {
    pub(super) fn from_naming(is_named: bool) -> Self {
        if is_named { Self::Named } else { Self::Public }
    }
}
