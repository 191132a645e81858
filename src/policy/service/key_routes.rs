//! The requests at which a service hands out a new key, which would outlive a revocation.

use http::Method;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::policy::{LoosePath, PathPattern, PlainPath, RequestLine};
use crate::text::fits_wildcard;

/// With neither `paths` nor `writes`, every request to its hosts.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyRoutes {
    #[serde(default)]
    hosts: Vec<String>,
    #[serde(default, deserialize_with = "patterns")]
    paths: Vec<PathPattern>,
    /// Paths at which keys can still be listed and deleted.
    #[serde(default, deserialize_with = "patterns")]
    writes: Vec<PathPattern>,
}

impl KeyRoutes {
    /// Whether the request is one of these, and none of `allowed` names it.
    ///
    /// A pattern names a route by spelling it out. `/api/**` covers one without naming it.
    pub fn withhold(&self, line: RequestLine<'_>, allowed: &[PathPattern]) -> bool {
        if !self.hosts.is_empty() {
            let host = line.origin.endpoint.host.to_string();
            if !self.hosts.iter().any(|own| fits_wildcard(own, &host)) {
                return false;
            }
        }
        if self.paths.is_empty() && self.writes.is_empty() {
            return true;
        }
        let names_it = |pattern: &PathPattern| {
            PlainPath::new(line.path).is_ok_and(|path| pattern.matches(&path))
                && self.has(line.method, pattern.as_str())
        };
        self.has(line.method, line.path) && !allowed.iter().any(names_it)
    }

    fn has(&self, method: &Method, path: &str) -> bool {
        let writes: &[PathPattern] = match *method {
            Method::GET | Method::HEAD | Method::DELETE => &[],
            _ => &self.writes,
        };
        let is_listed = |reading: LoosePath| {
            // `/keys/**` covers the list at `/keys`, and `/keys/*` does not.
            let is_folder = reading.as_str().len() > 1 && reading.as_str().ends_with('/');
            let all = self.paths.iter().chain(writes);
            all.filter(|pattern| !is_folder || pattern.as_str().ends_with("**"))
                .any(|pattern| pattern.matches_loosely(&reading))
        };
        !(self.paths.is_empty() && writes.is_empty())
            && LoosePath::of_any(path)
                .iter()
                .any(|path| path.readings(false).any(is_listed))
    }
}

fn patterns<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<PathPattern>, D::Error> {
    let texts = Vec::<String>::deserialize(from)?;
    let rooted = texts.iter().flat_map(|text| {
        let roots: &[&str] = if text.starts_with('/') {
            &[""]
        } else {
            &["/", "/*/", "/*/*/"]
        };
        roots.iter().map(move |root| format!("{root}{text}"))
    });
    rooted
        .map(|text| text.parse().map_err(D::Error::custom))
        .collect()
}
