//! Well-known services: where each one's key is sent, and how it is injected.

mod key_routes;

use std::sync::LazyLock;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use self::key_routes::KeyRoutes;
use super::{
    Destination, DestinationSet, InjectAs, KeyKind, MadeBy, Origin, PathPattern, PlainPath,
    Reference, Replace, RequestLine, Rule, Source, normalised,
};
use crate::secret::Placeholder;
use crate::text::{Slug, fits_wildcard};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub name: Slug,
    pub title: String,
    /// The kind of its key, if that is not a plain one.
    pub kind: Option<KeyKind>,
    /// The variables in which its clients look for the key, in the order that they look.
    #[serde(default)]
    pub variables: Vec<String>,
    pub placeholder: Option<Placeholder>,
    /// A second service whose key is sent with this one's, if any.
    pub companion: Option<Slug>,
    /// The service that `--service` takes in this one's place, if only that one's variable is set.
    pub alternative: Option<Slug>,
    routes: Vec<Route>,
    #[serde(default)]
    key_routes: Vec<KeyRoutes>,
}

/// How the key goes with some requests.
#[derive(Debug, Deserialize)]
pub struct Route {
    #[serde(flatten, deserialize_with = "in_each_region")]
    to: DestinationSet,
    /// Whether it also holds at hosts that no route lists, such as a self-hosted copy.
    #[serde(default)]
    elsewhere: bool,
    #[serde(default)]
    methods: Vec<String>,
    #[serde(default)]
    paths: Vec<String>,
    #[serde(default = "bearer")]
    pub inject: Vec<InjectAs>,
    #[serde(default)]
    replace: Replace,
}

impl Route {
    fn fits(&self, line: RequestLine<'_>) -> bool {
        let is_listed = |patterns: &[String], text: &str| {
            patterns.is_empty() || patterns.iter().any(|pattern| fits_wildcard(pattern, text))
        };
        // An odd spelling must neither get a key past a route that withholds it, nor into a body
        // that is bound for another path.
        let fits_path = || {
            let fits = |path: &str| is_listed(&self.paths, path);
            if self.inject.is_empty() {
                fits(&percent_decode_str(line.path).decode_utf8_lossy())
                    || fits(&normalised(line.path))
            } else if self.inject.iter().any(InjectAs::is_in_body) {
                fits(line.path) && PlainPath::new(line.path).is_ok()
            } else {
                fits(line.path)
            }
        };
        is_listed(&self.methods, line.method.as_str()) && (self.paths.is_empty() || fits_path())
    }

    /// A rule in the file has its own default, which a route overrides only for some paths.
    pub(super) fn replace_for(&self, rule: &Rule) -> Replace {
        let holds =
            !self.paths.is_empty() || matches!(rule.made_by, MadeBy::Service(_) | MadeBy::Key(_));
        let usual = holds.then_some(self.replace);
        rule.replace.or(usual).unwrap_or_default()
    }
}

fn in_each_region<'de, D: Deserializer<'de>>(from: D) -> Result<DestinationSet, D::Error> {
    #[derive(Deserialize)]
    struct Hosts {
        #[serde(default)]
        to: Vec<String>,
        regions: Option<Vec<String>>,
    }

    let Hosts { to, regions } = Hosts::deserialize(from)?;
    let regions = regions.unwrap_or(vec![String::new()]);
    let all = to
        .iter()
        .flat_map(|host| regions.iter().map(|region| host.replace("REGION", region)));
    all.map(|host| host.parse::<Destination>().map_err(D::Error::custom))
        .collect()
}

fn bearer() -> Vec<InjectAs> {
    InjectAs::bearer().to_vec()
}

static ALL: LazyLock<HashMap<String, Service>> = LazyLock::new(|| {
    let all: Vec<Service> = serde_saphyr::from_str(include_str!("services.yaml"))
        .expect("the built-in services are valid");
    let by_name = |service: Service| (service.name.to_string(), service);
    all.into_iter().map(by_name).collect()
});

impl Service {
    /// Ordered by name.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let mut all = Vec::from_iter(ALL.values());
        all.sort_by_key(|service| &service.name);
        all.into_iter()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        ALL.get(name)
    }

    /// The variables that may hold its key. With a `kind`, the others only go with the first.
    pub fn key_variables(&self) -> &[String] {
        let first = self.variables.get(..1).filter(|_| self.kind.is_some());
        first.unwrap_or(&self.variables)
    }

    /// Where its key goes.
    pub fn destinations(&self) -> Vec<&Destination> {
        let keyed = self.routes.iter().filter(|route| !route.inject.is_empty());
        let mut all = Vec::new();
        for destination in keyed.flat_map(|route| route.to.destinations()) {
            if !all.contains(&destination) {
                all.push(destination);
            }
        }
        all
    }

    pub fn lists(&self, destination: &Destination) -> bool {
        let mut own = self.destinations().into_iter();
        own.any(|own| own.overlaps(destination))
    }

    /// Whether the request could bring the agent a key of its own, and none of `allowed` names it.
    pub(super) fn withholds(&self, line: RequestLine<'_>, allowed: &[PathPattern]) -> bool {
        let mut all = self.key_routes.iter();
        all.any(|routes| routes.withhold(line, allowed))
    }

    /// Every form that its key takes anywhere.
    pub fn forms(&self) -> impl Iterator<Item = &InjectAs> {
        self.routes.iter().flat_map(|route| &route.inject)
    }

    /// The first route that fits the request.
    pub fn route(&self, line: RequestLine<'_>) -> Option<&Route> {
        self.routes_at(line.origin).find(|route| route.fits(line))
    }

    pub fn routes_at<'a>(&'a self, origin: &Origin) -> impl Iterator<Item = &'a Route> {
        let is_listed = self.routes.iter().any(|route| route.to.covers(origin));
        self.routes.iter().filter(move |route| match is_listed {
            true => route.to.covers(origin),
            false => route.elsewhere,
        })
    }

    /// A rule for each destination, which also sends `companion`'s key.
    pub fn rules(&self, companion: Option<&Self>) -> Vec<Rule> {
        let companions = Vec::from_iter(companion.and_then(|other| {
            let form = other.routes.first()?.inject.first()?.clone();
            Some((Reference::Service(other.name.clone()), form))
        }));
        let rule = |destination: &Destination| Rule {
            companions: match companion {
                Some(other) if other.lists(destination) => companions.clone(),
                _ => Vec::new(),
            },
            ..self.rule_for(destination.clone())
        };
        self.destinations().into_iter().map(rule).collect()
    }

    pub fn rule_for(&self, destination: Destination) -> Rule {
        let source = Source::Credential(Reference::Service(self.name.clone()));
        Rule::new(destination, source, MadeBy::Service(self.name.clone()))
    }
}
