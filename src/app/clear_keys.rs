//! Finds the well-known keys that a command would get in clear.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use crate::policy::{KeyKind, Service};
use crate::secret::{PLACEHOLDER, holds_placeholder};

/// Keys that no built-in service reads.
const OTHER_KEYS: [&str; 8] = [
    "ANTHROPIC_AUTH_TOKEN",
    "AWS_SESSION_TOKEN",
    "AZURE_CLIENT_SECRET",
    "AZURE_OPENAI_API_KEY",
    "GH_ENTERPRISE_TOKEN",
    "GITHUB_PERSONAL_ACCESS_TOKEN",
    "OP_SERVICE_ACCOUNT_TOKEN",
    "VAULT_TOKEN",
];

/// One sentence for each such key in `environment`, with its fix.
pub fn warnings(environment: &BTreeMap<OsString, OsString>) -> Vec<String> {
    // Google's variable holds only a path.
    let holds_key = |service: &&Service| service.kind != Some(KeyKind::GoogleServiceAccount);
    let of_services = Service::all().filter(holds_key).flat_map(|service| {
        let fix = format!("Pass `--service {}`", service.name);
        let names = service.key_variables().iter();
        names.map(move |name| (name.as_str(), fix.clone()))
    });
    let others = OTHER_KEYS.map(|name| (name, "Name it in a credential's `valueFrom`".to_owned()));
    let is_in_clear = |name: &str| {
        let value = environment.get(OsStr::new(name));
        value.is_some_and(|value| {
            !value.is_empty() && !holds_placeholder(value.as_encoded_bytes(), PLACEHOLDER)
        })
    };
    of_services
        .chain(others)
        .filter(|(name, _)| is_in_clear(name))
        .map(|(name, fix)| {
            format!(
                "{name} reaches the command in clear, since no rule covers it. {fix}, or unset it."
            )
        })
        .collect()
}
