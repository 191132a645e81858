//! `credentials`: those that the file declares, and where their values come from.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};

use super::item::Item;
use super::read_text;
use super::rules::{INJECT_KEYS, read_inject};
use crate::policy::{Credential, Destination, Reference, Rule, Scope, Service, Sharing};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Debug, Clone)]
pub struct Declared {
    /// Its value is withheld until [`SecretSource::read`] supplies one.
    pub credential: Credential,
    pub source: SecretSource,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SecretSource {
    Env(String),
    File(PathBuf),
}

impl SecretSource {
    pub(super) fn from_item(item: Item<'_>, folder: &Path) -> Option<Self> {
        let fields = item.fields(&["env", "file"]);
        match (fields.get("env"), fields.get("file")) {
            (Some(name), None) => {
                let text = name.text()?;
                if text.is_empty()
                    || !text
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
                {
                    return name.fail("give the variable's name alone, as in EXAMPLE_KEY");
                }
                Some(Self::Env(text.to_owned()))
            }
            (None, Some(path)) => path.path(folder).map(Self::File),
            _ => item.fail("write either { env: VARIABLE } or { file: path }"),
        }
    }

    /// Reads the secret's raw text. `variables` is a copy of the environment, whose secrets are
    /// wiped at start-up.
    pub fn read(&self, variables: &HashMap<String, Secret>) -> Result<Secret, String> {
        match self {
            Self::Env(name) => variables
                .get(name)
                .cloned()
                .ok_or_else(|| format!("{self} is not set")),
            Self::File(path) => read_text(path)
                .map(Secret::new)
                .map_err(|reason| format!("{self}: {reason}")),
        }
    }
}

impl fmt::Display for SecretSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Env(name) => write!(f, "the variable {name}"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

impl Declared {
    /// A credential read from the first of the service's default variables that is set.
    pub fn from_default_variable(
        service: &Service,
        variables: &HashMap<String, Secret>,
    ) -> Option<Self> {
        let variable = service
            .variables
            .iter()
            .find(|name| variables.contains_key(*name))?;
        let credential = Credential {
            destinations: service.destinations().into_iter().cloned().collect(),
            ..Credential::blank(service.name.clone())
        };
        Some(Self {
            credential,
            source: SecretSource::Env(variable.clone()),
        })
    }
}

pub fn read_all<'a>(
    items: impl Iterator<Item = Item<'a>>,
    rules: &[Rule],
    folder: &Path,
) -> Vec<Declared> {
    let mut named_by: HashMap<&Slug, Vec<&Destination>> = HashMap::new();
    for rule in rules {
        for reference in rule.references() {
            if let Reference::Name(name) = reference {
                named_by.entry(name).or_default().push(&rule.destination);
            }
        }
    }

    let mut all = Vec::new();
    let mut names = HashSet::new();
    let mut service_slots = HashSet::new();
    for item in items {
        let Some(declared) = read(item, folder) else {
            continue;
        };
        let Credential {
            name,
            service,
            scope,
            sharing,
            ..
        } = &declared.credential;
        if !names.insert(name.clone()) {
            item.error(format!("the name `{name}` is used twice; rename one"));
        } else if !service_slots.insert((service.clone(), *scope, *sharing == Sharing::Isolated)) {
            item.error(format!(
                "the {scope} already has a credential for `{service}`; give this one its own \
                 `service`"
            ));
        }
        all.push(declared);
    }

    // A rule that names a credential sends whichever one wins for its service. So a credential that
    // no rule names takes its destinations from the rules for the same service.
    let mut by_service: HashMap<Slug, Vec<&Destination>> = HashMap::new();
    for Declared { credential, .. } in &all {
        by_service
            .entry(credential.service.clone())
            .or_default()
            .extend(named_by.get(&credential.name).into_iter().flatten());
    }
    for Declared { credential, .. } in &mut all {
        if credential.destinations.destinations().next().is_none() {
            let from_rules = named_by
                .get(&credential.name)
                .or(by_service.get(&credential.service));
            credential.destinations =
                match from_rules.filter(|destinations| !destinations.is_empty()) {
                    Some(destinations) => destinations.iter().copied().cloned().collect(),
                    None => Service::named(&credential.service)
                        .into_iter()
                        .flat_map(Service::destinations)
                        .cloned()
                        .collect(),
                };
        }
    }
    all
}

fn read(item: Item<'_>, folder: &Path) -> Option<Declared> {
    let fields = item.fields(&[
        "name",
        "service",
        "scope",
        "sharingMode",
        "valueFrom",
        "destinations",
        "inject",
        "placeholder",
    ]);
    let name: Option<Slug> = fields.require("name").and_then(Item::parse);
    let source = fields
        .require("valueFrom")
        .and_then(|item| SecretSource::from_item(item, folder));
    let mut credential = Credential {
        scope: fields
            .get("scope")
            .and_then(Item::keyword)
            .unwrap_or(Scope::Workspace),
        sharing: fields
            .get("sharingMode")
            .and_then(Item::keyword)
            .unwrap_or(Sharing::Inherit),
        destinations: fields
            .filled_list("destinations")
            .filter_map(Item::parse::<Destination>)
            .collect(),
        inject: fields
            .filled_list("inject")
            .filter_map(|form| read_inject(form, &form.fields(&INJECT_KEYS)))
            .collect(),
        placeholder: fields.get("placeholder").and_then(Item::parse),
        ..Credential::blank(name.clone().unwrap_or_default())
    };
    if let Some(service) = fields.get("service").and_then(Item::parse) {
        credential.service = service;
    }
    name.and(source)
        .map(|source| Declared { credential, source })
}
