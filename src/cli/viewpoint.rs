//! `--service` and `--as`, which `run`, `explain` and `doctor` share.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::app::{FileInputs, Settings, Usage};
use crate::policy::{Acting, Reference, Service, Snapshot};

#[derive(clap::Args)]
pub struct Viewpoint {
    /// Add the rules for a well-known API, with the key from its usual variable. `credlane services`
    /// lists them
    #[arg(
        long,
        hide_possible_values = true,
        env = "CREDLANE_SERVICE",
        value_name = "NAME",
        value_delimiter = ',',
        value_parser = service_parser()
    )]
    service: Vec<&'static Service>,
    /// Use the credentials of the agent, or of its workspace or org, isolated ones included
    #[arg(
        long = "as",
        env = "CREDLANE_AS",
        value_name = "SCOPE",
        default_value = "agent",
        value_parser = super::keyword::<Acting>()
    )]
    acting: Acting,
}

fn service_parser() -> impl TypedValueParser<Value = &'static Service> {
    PossibleValuesParser::new(Service::all().map(|service| &*service.name))
        .try_map(|name| Service::named(&name).ok_or("no such service"))
}

impl Viewpoint {
    pub fn inputs(&self, settings: &Settings) -> FileInputs {
        let mut inputs = FileInputs::new(settings);
        let variables = &inputs.environment.variables;
        let has_key = |service: &&Service| {
            service
                .key_variables()
                .iter()
                .any(|name| variables.contains_key(name))
        };
        let with_key = |&service: &&'static Service| {
            let alternative = service.alternative.as_deref().and_then(Service::named);
            [service]
                .into_iter()
                .chain(alternative)
                .find(has_key)
                .unwrap_or(service)
        };
        for service in Vec::from_iter(self.service.iter().map(with_key)) {
            if inputs
                .services
                .iter()
                .all(|other| other.name != service.name)
            {
                inputs.services.push(service);
            }
        }
        inputs.acting = self.acting;
        inputs
    }
}

pub fn require_keys(services: &[&Service], snapshot: &Snapshot) -> Result<(), Usage> {
    let lacks_key = |service: &&&Service| {
        snapshot
            .cascade
            .find(&Reference::Service(service.name.clone()))
            .is_none()
    };
    let Some(service) = services.iter().find(lacks_key) else {
        return Ok(());
    };
    let name = &service.name;
    let variables = service.key_variables();
    let set = if variables.is_empty() {
        String::new()
    } else {
        format!("set {}, or ", variables.join(" or "))
    };
    Err(Usage(format!(
        "--service {name} has no key; {set}store one with `credlane credential create`"
    )))
}
