//! `credentials`: those that the file declares, and where their values come from.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::item::{Fields, Item};
use super::kinds;
use super::rules::{INJECT_KEYS, read_inject};
use super::sources::{Context, SecretSource, ValueSource};
use crate::policy::{
    Aws, Credential, Destination, Google, KeyKind, KindSettings, Reference, Rule, Scope, Service,
    Sharing,
};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Debug, Clone)]
pub struct Declared {
    /// Its value is withheld until `source` supplies one.
    pub credential: Credential,
    pub source: ValueSource,
}

impl Declared {
    /// A credential read from the first of the service's default variables that is set.
    pub fn from_default_variable(
        service: &Service,
        variables: &HashMap<String, Secret>,
    ) -> Option<Self> {
        let (name, value) = service
            .key_variables()
            .iter()
            .find_map(|name| variables.get_key_value(name))?;
        let (source, settings) = match service.kind {
            Some(KeyKind::Aws) => {
                let aws = Aws {
                    services: vec!["*".to_owned()],
                    ..Aws::default()
                };
                (ValueSource::AwsVariables, Some(KindSettings::Aws(aws)))
            }
            Some(_) => {
                let file = SecretSource::File(value.expose().into());
                (
                    ValueSource::Local(file),
                    Some(KindSettings::Google(Google::default())),
                )
            }
            None => (ValueSource::Local(SecretSource::Env(name.clone())), None),
        };
        let credential = Credential {
            destinations: service.destinations().into_iter().cloned().collect(),
            settings: settings.map(Arc::new),
            ..Credential::blank(service.name.clone())
        };
        Some(Self { credential, source })
    }
}

pub fn read_all<'a>(
    items: impl Iterator<Item = Item<'a>>,
    rules: &[Arc<Rule>],
    context: Context<'_>,
) -> Vec<Declared> {
    let mut named_by: HashMap<&Slug, Vec<&Destination>> = HashMap::new();
    let mut seen = HashSet::new();
    for rule in rules {
        for reference in rule.references() {
            if let Reference::Name(name) = reference
                && seen.insert((name, &rule.destination))
            {
                named_by.entry(name).or_default().push(&rule.destination);
            }
        }
    }

    let mut all = Vec::new();
    let mut names = HashSet::new();
    let mut service_slots = HashSet::new();
    for item in items {
        let Some(declared) = read(item, context) else {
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
                    None => credential
                        .known_service()
                        .into_iter()
                        .flat_map(Service::destinations)
                        .cloned()
                        .collect(),
                };
        }
    }
    all
}

fn read(item: Item<'_>, context: Context<'_>) -> Option<Declared> {
    let fields = item.fields(&[
        "name",
        "service",
        "scope",
        "sharingMode",
        "valueFrom",
        "destinations",
        "inject",
        "placeholder",
        "kind",
        "aws",
        "githubApp",
        "google",
    ]);
    let name: Option<Slug> = fields.require("name").and_then(Item::parse);
    let settings = kinds::read(&fields);
    let source = settings
        .as_ref()
        .and_then(|settings| read_source(&fields, settings.as_ref(), context));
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
        settings: settings.flatten().map(Arc::new),
        placeholder: fields.get("placeholder").and_then(Item::parse),
        ..Credential::blank(name.clone().unwrap_or_default())
    };
    if let Some(service) = fields.get("service").and_then(Item::parse) {
        credential.service = service;
    }
    name.and(source)
        .map(|source| Declared { credential, source })
}

fn read_source(
    fields: &Fields<'_>,
    settings: Option<&KindSettings>,
    context: Context<'_>,
) -> Option<ValueSource> {
    if let Some(KindSettings::Aws(aws)) = settings {
        fields.forbid(
            &["inject"],
            "an AWS key signs requests, and is never sent; remove this",
        );
        if aws.role_arn.is_some() {
            fields.forbid(
                &["valueFrom"],
                "a role is assumed with the agent's SVID; remove this",
            );
            return Some(ValueSource::Svid);
        }
    }
    let item = fields.require("valueFrom")?;
    let source = ValueSource::from_item(item, context)?;
    // Another source may give the id with the key, as JSON.
    let is_variable = matches!(source.local(), Some(SecretSource::Env(_)));
    if is_variable
        && matches!(settings, Some(KindSettings::Aws(aws)) if aws.access_key_id.is_none())
    {
        return item.fail("a secret access key needs its id; add `aws.accessKeyId`");
    }
    Some(source)
}
