//! Method and path overrides that common servers obey. A rule or a block must hold for the
//! overridden request too.

use http::Method;

use super::{Action, Origin, Rule, Snapshot};
use crate::refusal::{Code, Refusal};

/// Names that override the method in a header, a query or a form. Compare them with [`same_name`].
const METHOD_OVERRIDES: [&str; 5] = [
    "_method",
    "_httpmethod",
    "x_http_method_override",
    "x_http_method",
    "x_method_override",
];
/// IIS, Symfony and Zend route by these headers in place of the path.
const PATH_OVERRIDES: [&str; 3] = ["x_original_url", "x_rewrite_url", "x_original_uri"];

/// Whether some server treats two header or parameter names as the same.
///
/// CGI reads `-` as `_`, PHP also `.` and a space, and ASP.NET ignores case. Rack and
/// PHP read `name[]` and `[name]` as `name`.
pub fn same_name(one: &str, other: &str) -> bool {
    fn folded(name: &str) -> impl Iterator<Item = u8> {
        let name = name.trim_start_matches([' ', '\t', '[', ']']);
        let letters = name.bytes().take_while(|byte| !b"[]\0".contains(byte));
        letters.map(|byte| {
            if b"-. $".contains(&byte) {
                b'_'
            } else {
                byte.to_ascii_lowercase()
            }
        })
    }
    folded(one).eq(folded(other))
}

pub fn overrides_method(name: &str) -> bool {
    METHOD_OVERRIDES.iter().any(|known| same_name(known, name))
}

pub fn overrides_path(name: &str) -> bool {
    PATH_OVERRIDES.iter().any(|known| same_name(known, name))
}

/// A query's names and values. Some servers also split at `;`.
pub fn parameters(
    query: &str,
) -> impl Iterator<Item = (std::borrow::Cow<'_, str>, std::borrow::Cow<'_, str>)> {
    query
        .split(';')
        .flat_map(|part| form_urlencoded::parse(part.as_bytes()))
}

/// The method, origin and path that a decision was made on.
#[derive(Clone, Copy)]
pub struct RequestLine<'a> {
    pub method: &'a Method,
    pub origin: &'a Origin,
    pub path: &'a str,
}

impl Snapshot {
    /// Whether the decision for a request to `origin` can depend on its method.
    pub fn limits_methods(&self, origin: &Origin) -> bool {
        self.method_limits.covers(origin) || self.method_limits.covers(&origin.secured())
    }

    pub fn check_query(&self, request: RequestLine<'_>, query: &str) -> Result<(), Refusal> {
        let limits_methods = self.limits_methods(request.origin);
        // A service's key is kept from some requests by their method, and these get it the most.
        let could_hide_a_write =
            matches!(*request.method, Method::GET | Method::HEAD | Method::DELETE);
        if !limits_methods && !could_hide_a_write {
            return Ok(());
        }
        let check = |other: &[u8]| match method_in(other) {
            _ if limits_methods => self.check_method(request, other),
            Ok(method) => self.check_key_routes(
                request,
                RequestLine {
                    method: &method,
                    ..request
                },
            ),
            Err(_) => Ok(()),
        };
        parameters(query)
            .filter(|(name, value)| overrides_method(name) && !value.is_empty())
            .try_for_each(|(_, value)| check(value.as_bytes()))
    }

    /// Checks a method override: a request that gets a credential must also be allowed it with the
    /// `other` method.
    pub fn check_method(&self, request: RequestLine<'_>, other: &[u8]) -> Result<(), Refusal> {
        let other = method_in(other);
        if let Ok(method) = &other {
            self.check_policies(request, RequestLine { method, ..request })?;
        }
        let Some(rule) = self.first_match(request.method, request.origin, request.path)? else {
            return Ok(());
        };
        let holds = match other {
            Ok(other) if reflects_headers(&other) => false,
            Ok(other) => {
                let other_rule = self.first_match(&other, request.origin, request.path)?;
                let has_call_policy = other_rule.is_some_and(|other| other.calls.is_some());
                is_same(Some(rule), other_rule)
                    || (rule.methods.contains(&other) && !has_call_policy)
            }
            Err(_) => !self.limits_methods(request.origin),
        };
        holds.then_some(()).ok_or_else(|| {
            Code::BadRequest.because(
                "A header or a parameter overrides the method with one that the rule does not \
                 list. Remove it.",
            )
        })
    }

    /// Checks a path override: the request must get the same decision with the `other` path.
    pub fn check_path(&self, request: RequestLine<'_>, other: &[u8]) -> Result<(), Refusal> {
        let other = String::from_utf8_lossy(other);
        let other = other.trim();
        let after_host = other.split_once("://").filter(|_| !other.starts_with('/'));
        let other = after_host.map_or(other, |(_, rest)| {
            rest.find('/').map_or("/", |at| &rest[at..])
        });
        let without_query = other.split(['?', '#']).next().unwrap_or_default();
        let other = format!("/{}", without_query.trim_start_matches('/'));

        let rule = self.first_match(request.method, request.origin, request.path)?;
        let other_rule = self.first_match(request.method, request.origin, &other)?;
        let path = &other;
        self.check_policies(request, RequestLine { path, ..request })?;
        if rule.is_none() {
            return self.unmatched(request.origin, &other).map(drop);
        }
        is_same(rule, other_rule).then_some(()).ok_or_else(|| {
            Code::AmbiguousPath.because(
                "A header overrides the path with one that the rule does not cover. Remove it.",
            )
        })
    }

    /// The same rule is not enough where the overridden request would hand out a key, or another tier
    /// may have a policy for it.
    fn check_policies(
        &self,
        request: RequestLine<'_>,
        other: RequestLine<'_>,
    ) -> Result<(), Refusal> {
        self.check_key_routes(request, other)?;
        if self.has_tiers && self.escapes_policy(request, other)? {
            return Err(Code::BadRequest.because(
                "An override turns this into a request that call policy holds for. Send that \
                 request itself.",
            ));
        }
        Ok(())
    }

    fn check_key_routes(
        &self,
        request: RequestLine<'_>,
        other: RequestLine<'_>,
    ) -> Result<(), Refusal> {
        let is_withheld = |line: RequestLine<'_>| match self
            .decide(line.method, line.origin.clone(), line.path)
            .action
        {
            Ok(Action::Inject { main, .. }) => Some(main.is_withheld),
            _ => None,
        };
        if is_withheld(other) == Some(true) && is_withheld(request) == Some(false) {
            return Err(Code::BadRequest.because(
                "An override turns this into a request that could hand out a key. Remove it.",
            ));
        }
        Ok(())
    }
}

fn method_in(value: &[u8]) -> Result<Method, http::method::InvalidMethod> {
    Method::from_bytes(&value.trim_ascii().to_ascii_uppercase())
}

pub(super) fn reflects_headers(method: &Method) -> bool {
    method.as_str().eq_ignore_ascii_case("TRACE") || method.as_str().eq_ignore_ascii_case("TRACK")
}

fn is_same(one: Option<&Rule>, other: Option<&Rule>) -> bool {
    one.map(std::ptr::from_ref) == other.map(std::ptr::from_ref)
}
