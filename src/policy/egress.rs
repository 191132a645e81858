//! The operator's egress settings.

use std::collections::HashMap;

use ipnet::IpNet;

use super::{DestinationSet, Endpoint, Scheme};
use crate::secret::Secret;
use crate::text::keywords;

keywords! {
    #[derive(Default)]
    pub enum Unmatched { #[default] Allow, Deny }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Egress {
    pub unmatched: Unmatched,
    pub allow: DestinationSet,
    pub routes: Routes,
}

/// The part of `egress` that the dialler applies.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Routes {
    pub allow_addresses: Vec<IpNet>,
    pub connect_to: HashMap<Endpoint, Endpoint>,
    pub proxy: Option<ParentProxy>,
}

impl Routes {
    /// The parent proxy for `endpoint`, if any. Loopback is dialled directly, since the parent's
    /// own loopback is never what is meant.
    pub fn parent_for(&self, _scheme: Scheme, endpoint: &Endpoint) -> Option<&ParentProxy> {
        let is_direct = endpoint.host.is_loopback() || self.connect_to.contains_key(endpoint);
        self.proxy.as_ref().filter(|_| !is_direct)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct ParentProxy {
    pub endpoint: Endpoint,
    /// The whole `Proxy-Authorization` value.
    pub authorization: Option<Secret>,
}

/// How far into private address space a host may resolve.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reach {
    Public,
    /// The operator named this exact host and port, so it may resolve to a private address.
    Named,
}

impl Reach {
    pub(super) fn from_naming(is_named: bool) -> Self {
        if is_named { Self::Named } else { Self::Public }
    }
}
