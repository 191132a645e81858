//! Well-known services: where each one's key is sent, and how it is injected.

use std::sync::LazyLock;

use serde::Deserialize;

use super::{Destination, DestinationMap, InjectAs, MadeBy, Origin, Reference, Rule, Source};
use crate::text::Slug;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub name: Slug,
    /// The variables in which its clients look for the key, in the order that they look.
    #[serde(default)]
    pub variables: Vec<String>,
    /// A second service whose key is sent with this one's, if any.
    pub companion: Option<Slug>,
    #[serde(deserialize_with = "by_destination")]
    routes: DestinationMap<Vec<InjectAs>>,
}

impl Service {
    pub fn all() -> &'static [Self] {
        static ALL: LazyLock<Vec<Service>> = LazyLock::new(|| {
            serde_saphyr::from_str(include_str!("services.yaml"))
                .expect("the built-in services are valid")
        });
        &ALL
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().iter().find(|service| &*service.name == name)
    }

    pub fn destinations(&self) -> impl Iterator<Item = &Destination> {
        self.routes.destinations()
    }

    /// How the key is injected at `origin`. An unlisted origin, such as a self-hosted copy, uses
    /// the first route's setting.
    pub fn forms_at(&self, origin: &Origin) -> Option<&[InjectAs]> {
        self.routes
            .covering(origin)
            .chain(self.routes.values())
            .next()
            .map(Vec::as_slice)
    }

    /// A rule for each destination, which also sends `companion`'s key.
    pub fn rules(&self, companion: Option<&Self>) -> impl Iterator<Item = Rule> {
        let companions: Vec<_> = companion
            .and_then(|other| {
                Some((
                    Reference::Service(other.name.clone()),
                    other.routes.values().next()?.first()?.clone(),
                ))
            })
            .into_iter()
            .collect();
        self.destinations().map(move |destination| {
            let source = Source::Credential(Reference::Service(self.name.clone()));
            let rule = Rule::new(
                destination.clone(),
                source,
                MadeBy::Service(self.name.clone()),
            );
            Rule {
                companions: companions.clone(),
                ..rule
            }
        })
    }
}

fn by_destination<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<DestinationMap<Vec<InjectAs>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Route {
        to: Vec<Destination>,
        #[serde(default)]
        inject: Vec<InjectAs>,
    }

    let mut entries = Vec::new();
    for Route { to, inject } in Vec::deserialize(from)? {
        let forms = if inject.is_empty() {
            InjectAs::bearer().to_vec()
        } else {
            inject
        };
        entries.extend(
            to.into_iter()
                .map(|destination| (destination, forms.clone())),
        );
    }
    Ok(entries.into_iter().collect())
}
