//! Parameters that an operator adds to an authorization request or a token request.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::Invalid;

const MAX_PARAMETERS: usize = 16;
const MAX_NAME_BYTES: usize = 64;
const MAX_VALUE_BYTES: usize = 1024;

/// These say who asks, for what, and where the answer goes, or they carry a secret.
const RESERVED: [&str; 24] = [
    "actor_token",
    "actor_token_type",
    "assertion",
    "client_assertion",
    "client_assertion_type",
    "client_id",
    "client_secret",
    "code",
    "code_challenge",
    "code_challenge_method",
    "code_verifier",
    "dpop_jkt",
    "grant_type",
    "nonce",
    "redirect_uri",
    "refresh_token",
    "request",
    "request_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
    "subject_token",
    "subject_token_type",
];

/// Each replaces credlane's own parameter of that name. An empty value leaves it out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub fn insert(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let is_name = (1..=MAX_NAME_BYTES).contains(&name.len())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if !is_name {
            return Err("a parameter's name is 1 to 64 letters, digits, `_` and `-`".into());
        }
        if RESERVED.contains(&&*name.to_ascii_lowercase().replace('-', "_")) {
            return Err(Invalid(format!("credlane sets `{name}` itself; remove it")));
        }
        if name.eq_ignore_ascii_case("resource") && !value.is_empty() {
            return Err("`resource` can only be left out; give it an empty value".into());
        }
        if value.len() > MAX_VALUE_BYTES || value.contains(char::is_control) {
            return Err(Invalid(format!(
                "give `{name}` one line of at most 1,024 bytes"
            )));
        }
        if self.0.len() == MAX_PARAMETERS {
            return Err("give at most 16 parameters".into());
        }
        self.0.insert(name.to_owned(), value.to_owned());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn remove(&mut self, names: &[&str]) {
        self.0.retain(|name, _| !names.contains(&&**name));
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Lays these over `ours`, and leaves out every parameter with an empty value.
    pub fn over<'a>(&'a self, ours: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
        let kept = ours.iter().filter(|(name, _)| !self.has(name));
        let added = self.0.iter().map(|(name, value)| (&**name, &**value));
        kept.copied()
            .chain(added)
            .filter(|(_, value)| !value.is_empty())
            .collect()
    }
}

impl TryFrom<BTreeMap<String, String>> for Parameters {
    type Error = Invalid;

    fn try_from(given: BTreeMap<String, String>) -> Result<Self, Invalid> {
        let mut parameters = Self::default();
        for (name, value) in &given {
            parameters.insert(name, value)?;
        }
        Ok(parameters)
    }
}
