//! Finds the keys and passwords that a command would get in clear.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use super::Exports;
use super::exports::PROXY_VARIABLES;
use crate::policy::{KeyKind, Service};
use crate::secret::{PLACEHOLDER, holds_placeholder};
use crate::text::fits_wildcard;

/// The names of variables that hold a secret, though no built-in service reads them.
const SECRET_NAMES: [&str; 28] = [
    "*_ACCESS_KEY",
    "*_ACCOUNT_KEY",
    "*_API_KEY",
    "*_APIKEY",
    "*_AUTH_CONFIG",
    "*_ENCRYPTION_KEY",
    "*_LICENSE_KEY",
    "*_PASS",
    "*_PASSPHRASE",
    "*_PASSWD",
    "*_PAT",
    "*_PRIVATE_KEY",
    "*_PWD",
    "*_SECRET",
    "*_SIGNING_KEY",
    "*_TOKEN",
    "*_WEBHOOK",
    "*PASSWORD",
    "*SECRET_KEY",
    "*SECRET_KEY_BASE",
    "*WEBHOOK_URL",
    "ANTHROPIC_CUSTOM_HEADERS",
    "BW_SESSION",
    "OP_SESSION*",
    "OTEL_EXPORTER_*HEADERS",
    "REDISCLI_AUTH",
    "SOPS_AGE_KEY",
    "SSHPASS",
];
/// What comes before the secret in a connection string, or in a URL's query.
const SECRET_FIELDS: [&str; 5] = [
    "accountkey=",
    "password=",
    ";pwd=",
    "sharedaccesskey=",
    "sharedaccesssignature=",
];
/// A variable with such a value is a switch, whatever its name.
const SWITCHES: [&str; 8] = ["0", "1", "true", "false", "yes", "no", "on", "off"];

/// One sentence for each such variable, with its fix. `exports` replace those of their names.
pub fn warnings(inherited: &BTreeMap<OsString, OsString>, exports: &Exports) -> Vec<String> {
    let warning = |(name, value): (&OsString, &OsString)| {
        let (name, value) = (name.to_str()?, value.to_string_lossy());
        if value.is_empty()
            || exports.0.contains_key(name)
            || PROXY_VARIABLES.contains(&name)
            || holds_placeholder(value.as_bytes(), PLACEHOLDER)
        {
            return None;
        }
        // Google's variable holds only a path.
        let service = Service::all()
            .filter(|service| service.kind != Some(KeyKind::GoogleServiceAccount))
            .find(|service| service.key_variables().iter().any(|own| own == name));
        let fix = match service {
            Some(service) => format!("Pass `--service {}`", service.name),
            None if is_secret(name, &value) => "Name it in a credential's `valueFrom`".to_owned(),
            None => return None,
        };
        let name = name.escape_debug();
        Some(format!(
            "{name} reaches the command in clear, since no rule covers it. {fix}, or unset it."
        ))
    };
    inherited.iter().filter_map(warning).collect()
}

fn is_secret(name: &str, value: &str) -> bool {
    let (name, lower) = (name.to_ascii_uppercase(), value.to_ascii_lowercase());
    let is_setting =
        || SWITCHES.contains(&&*lower) || value.starts_with('/') && Path::new(value).exists();
    let has_secret_name = SECRET_NAMES
        .iter()
        .any(|pattern| fits_wildcard(pattern, &name));
    has_secret_name && !is_setting()
        || SECRET_FIELDS.iter().any(|field| lower.contains(field))
        || has_url_with_password(value)
}

fn has_url_with_password(value: &str) -> bool {
    value.split("://").skip(1).any(|rest| {
        let authority = rest.split(['/', ' ']).next().unwrap_or_default();
        let user = authority.rsplit_once('@').unwrap_or_default().0;
        !user.split_once(':').unwrap_or_default().1.is_empty()
    })
}
