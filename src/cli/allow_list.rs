//! An `egress.allow` list, made from what audit lines say.

use std::collections::BTreeSet;
use std::fmt;

use crate::policy::{Destination, Endpoint, Origin, Scheme};

#[derive(Default, serde::Serialize)]
pub struct AllowList(BTreeSet<String>);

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
        self.0.insert(destination.to_string());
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
        for entry in &self.0 {
            // YAML would read `[::1]` as a list, and `null` as nothing.
            let is_plain = entry.starts_with(char::is_alphabetic) && entry.contains('.');
            let quote = if is_plain { "" } else { "\"" };
            write!(f, "\n    - {quote}{entry}{quote}")?;
        }
        Ok(())
    }
}
