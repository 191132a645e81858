//! What a file would send where, in words for the operator who is asked to trust it.

use url::Url;

use crate::config::{Config, Declared, ValueSource};
use crate::policy::{KindSettings, Reference, Rule, Snapshot, Source, Unmatched};
use crate::source::{LoginJwt, Store, VaultAuth};

/// Something that the file sends, and where.
#[derive(serde::Serialize)]
pub struct Route {
    pub what: String,
    pub to: String,
}

/// Every place where the file can send a secret.
pub fn routes(config: &Config, snapshot: &Snapshot) -> Vec<Route> {
    let mut routes = Vec::new();
    let mut add = |what: String, to: String| routes.push(Route { what, to });
    for rule in config.rules.iter() {
        for reference in rule.references() {
            add(
                describe_credential(config, snapshot, reference),
                describe_rule(rule),
            );
        }
        if let Source::Token(token) = &rule.source {
            let whose = if token.for_user {
                "the user's"
            } else {
                "the agent's"
            };
            let provider = token.provider_name();
            add(
                format!("{whose} token (provider `{provider}`)"),
                describe_rule(rule),
            );
        }
    }
    for declared in &config.credentials {
        let bound = declared.credential.destinations.destinations();
        for destination in
            bound.filter(|bound| config.rules.iter().all(|rule| rule.destination != **bound))
        {
            add(
                declared.source.to_string(),
                format!("{destination}, if a tool or --service has a rule for it"),
            );
        }
    }
    for declared in &config.providers {
        let provider = &declared.provider;
        let server = provider
            .trusted_origin
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default();
        let user_token = config
            .identity
            .user_token_file
            .as_ref()
            .map(|path| path.display().to_string());
        let svid = config
            .identity
            .jwt_svid_file
            .as_ref()
            .map(|path| path.display().to_string());
        let mut svid = svid.unwrap_or("the agent's SVID".to_owned());
        let dialect = &provider.options.dialect;
        if let Some(audience) = &dialect.svid_audience {
            svid += &format!(" for {audience}");
        } else if dialect.svid_is_for_rules_audience {
            svid += " for each rule's audience";
        }
        let for_users = match &provider.options.identity_provider {
            Some(name) => format!("users' assertions from the provider `{name}`"),
            None => user_token.unwrap_or("users' tokens".to_owned()),
        };
        let secret = declared.source.as_ref().map(ToString::to_string);
        let sent = [secret, Some(svid), Some(for_users)];
        for what in sent.into_iter().flatten() {
            add(what, format!("{server} (provider `{}`)", provider.name));
        }
    }

    for (what, to) in sign_ins(config) {
        add(what, to);
    }

    let egress = &config.egress;
    let mut diverted: Vec<_> = egress
        .routes
        .connect_to
        .iter()
        .map(|(from, to)| [from, to].map(ToString::to_string))
        .collect();
    diverted.sort();
    for [from, to] in diverted {
        add(format!("all that goes to {from}"), format!("{to} instead"));
    }
    if let Some(parent) = &egress.routes.proxy {
        add(
            "all traffic".to_owned(),
            format!("the proxy at {}", parent.endpoint),
        );
    }
    for ca_file in &config.ca_files {
        add(
            "all traffic".to_owned(),
            format!("any server that {} vouches for", ca_file.path.display()),
        );
    }
    let lineage = config.placement.or_defaults();
    add(
        format!(
            "stored credentials of {}/{}/{}",
            lineage.org, lineage.workspace, lineage.agent
        ),
        "its installed tools".to_owned(),
    );
    let open = match egress.unmatched {
        Unmatched::Allow => Some("any public host".to_owned()),
        Unmatched::Ask => Some("any public host that an admin approves".to_owned()),
        Unmatched::Deny => None,
    };
    let named = egress.allow.destinations().map(ToString::to_string);
    let ranges = egress
        .routes
        .allow_addresses
        .iter()
        .map(ToString::to_string);
    for to in open.into_iter().chain(named).chain(ranges) {
        add("requests with no key".to_owned(), to);
    }
    routes
}

/// What is run, or sent somewhere, in order to get a secret.
fn sign_ins(config: &Config) -> Vec<(String, String)> {
    let mut all = Vec::new();
    for source in config.value_sources().filter_map(ValueSource::outside) {
        let how = match &source.store {
            Store::Command(command) => {
                let program = command.program.as_deref().unwrap_or(command.name.as_ref());
                format!(
                    "that is {}, run on this machine as you, outside any sandbox",
                    program.display()
                )
            }
            Store::SecretsManager(secret) => {
                let endpoint = secret.endpoint.as_ref().map_or("AWS", Url::as_str);
                format!("that is read with your AWS keys or role at {endpoint}")
            }
            Store::Vault { .. } => continue,
        };
        all.push((source.to_string(), how));
    }
    if let Some(declared) = &config.vault {
        let what = match &declared.vault.auth {
            VaultAuth::Login {
                jwt: LoginJwt::File(path),
                ..
            } => path.display().to_string(),
            VaultAuth::Login {
                jwt: LoginJwt::Svid { audience },
                ..
            } => format!("the agent's SVID for {audience}"),
            VaultAuth::Token(_) => declared.token.iter().map(ToString::to_string).collect(),
        };
        all.push((what, format!("Vault at {}", declared.vault.address)));
    }
    for Declared { credential, source } in &config.credentials {
        let Some(settings) = credential.settings.as_deref() else {
            continue;
        };
        let api = match settings {
            KindSettings::GithubApp(app) => app.api_url.as_ref().map(|url| format!(", from {url}")),
            _ => None,
        };
        all.push((
            source.to_string(),
            format!("{settings}{}", api.unwrap_or_default()),
        ));
    }
    all
}

fn describe_credential(config: &Config, snapshot: &Snapshot, reference: &Reference) -> String {
    let (Reference::Name(named) | Reference::Service(named)) = reference;
    let winner = snapshot
        .cascade
        .find(reference)
        .map(|resolution| &resolution.winner.credential.name);
    match config
        .credentials
        .iter()
        .find(|declared| Some(&declared.credential.name) == winner)
    {
        Some(declared) => format!("{} (`{}`)", declared.source, declared.credential.name),
        None => format!("the stored credential `{named}`"),
    }
}

fn describe_rule(rule: &Rule) -> String {
    let methods = rule.methods.iter().map(|method| method.as_str());
    let limits: Vec<_> = methods
        .chain(rule.paths.iter().map(|path| path.as_str()))
        .collect();
    let mut text = format!("{} {}", rule.destination, limits.join(" "))
        .trim_end()
        .to_owned();
    let places = rule.companions.iter().map(|(_, place)| place);
    for place in rule.inject.iter().chain(places) {
        text += &format!(", as `{place}`");
    }
    if !rule.scrub {
        text += ", and back to the agent if it is echoed";
    }
    text
}
