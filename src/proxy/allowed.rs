//! What policy allows one request, from one snapshot.

use std::sync::Arc;

use http::{Method, Uri};

use crate::net::{Generation, Target};
use crate::policy::{Action, InjectAs, RequestLine, Rule};

pub struct Allowed<'a> {
    pub generation: &'a Arc<Generation>,
    /// The method and the URI that the decision was made on, before any secret is added to the
    /// query.
    pub method: Method,
    pub uri: Uri,
    pub target: Target,
    pub rule: Option<&'a Rule>,
    pub action: Action<'a>,
    pub reserved: Vec<&'a InjectAs>,
}

impl Allowed<'_> {
    pub fn line(&self) -> RequestLine<'_> {
        RequestLine {
            method: &self.method,
            origin: &self.target.origin,
            path: self.uri.path(),
        }
    }
}
