//! An `egress.allow` list, made from what audit lines say.

use std::collections::BTreeMap;
use std::fmt;

use crate::net;
use crate::policy::{Destination, Endpoint, Origin, Scheme};

/// Each entry, and whether it opens an address that is not public.
#[derive(Default)]
pub struct AllowList(BTreeMap<String, bool>);

/// What to list for `endpoint`. A tunnel has no scheme, and an entry of either lets it through.
pub fn destination(scheme: Option<Scheme>, endpoint: Endpoint) -> Destination {
    let scheme = scheme.unwrap_or(if endpoint.port == 80 {
        Scheme::Http
    } else {
        Scheme::Https
    });
    Origin { scheme, endpoint }.into()
}

impl AllowList {
    pub fn add(&mut self, destination: &Destination) {
        let origin = destination.origin();
        let is_local = origin.is_some_and(|origin| net::is_plainly_local(&origin.endpoint.host));
        self.0.insert(destination.to_string(), is_local);
    }

    pub fn entries(&self) -> Vec<&String> {
        self.0.keys().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The `allow` key, indented to go under `egress`.
impl fmt::Display for AllowList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("  allow:")?;
        if self.is_empty() {
            return f.write_str(" []");
        }
        for (entry, is_local) in &self.0 {
            // YAML would read `[::1]` as a list, and `null` as nothing.
            let is_plain = entry.starts_with(char::is_alphabetic) && entry.contains('.');
            let quote = if is_plain { "" } else { "\"" };
            write!(f, "\n    - {quote}{entry}{quote}")?;
            if *is_local {
                f.write_str(" # careful: this machine, or a private address")?;
            }
        }
        Ok(())
    }
}
