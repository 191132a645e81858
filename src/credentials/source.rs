//! Secrets from outside sources: fetched when first needed, and kept in memory for their `ttl`.

mod command;
mod secrets_manager;
mod vault;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde_json::Value;

pub use self::command::{COMMAND_HELPER, is_of_a_source, run_command_helper};
use super::cache::FetchError;
use super::{Credentials, Obtained, cache_key};
use crate::aws;
use crate::net::Generation;
use crate::oauth::Failure;
use crate::protocol::Issued;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::source::{OutsideSource, Store};
use crate::text::json::read_reply;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);

/// A secret that is wanted from a source.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// The credential or the provider.
    pub name: &'a str,
    pub source: &'a Arc<OutsideSource>,
    pub default_ttl: Duration,
    /// False for a key that signs, and is never put in a request.
    pub is_one_line: bool,
}

impl Credentials {
    pub(super) async fn fetched(
        self: &Arc<Self>,
        wanted: Wanted<'_>,
        generation: &Arc<Generation>,
    ) -> Result<Obtained, Refusal> {
        let Wanted {
            source,
            is_one_line,
            ..
        } = wanted;
        let ttl = source.ttl.unwrap_or(wanted.default_ttl);
        let vault = generation.snapshot.sources.vault.as_ref();
        let vault = vault.filter(|_| matches!(source.store, Store::Vault { .. }));
        let key = cache_key((wanted.name, source, ttl, vault, is_one_line));
        // Its back-off is its own, so that a failing source refuses only its own rules.
        let slot = self.slots.slot(key, || key, || None);
        let issued = slot.get(ttl, |_| {
            let credentials = self.clone();
            let generation = generation.clone();
            let source = source.clone();
            let name = wanted.name.to_owned();
            let fetching = async move {
                let value = credentials.fetch_from(&source, &generation).await;
                let issued = value.and_then(|value| as_issued(value, is_one_line));
                issued.map_err(|failure| unavailable(&name, &failure))
            };
            fetching.boxed()
        });
        Ok(Obtained::renewable(issued.await?, slot))
    }

    async fn fetch_from(
        self: &Arc<Self>,
        source: &OutsideSource,
        generation: &Arc<Generation>,
    ) -> Result<Secret, Failure> {
        let text = match &source.store {
            Store::Command(command) => command::run(command, &generation.snapshot.sources).await?,
            Store::SecretsManager(secret) => self.read_managed(secret, generation).await?,
            Store::Vault { path } => {
                let fields = self.read_vault(path, generation).await?;
                return field_of(&fields, source.key.as_deref());
            }
        };
        let Some(key) = &source.key else {
            return Ok(text);
        };
        let fields = read_reply(text.expose().as_bytes());
        let fields =
            fields.map_err(|_| Failure::new("`key` is given, but the secret is not JSON"))?;
        field_of(&fields, Some(key))
    }
}

/// With no `key`, the only field, or else all of them as JSON if they are a key file's.
fn field_of(fields: &Value, key: Option<&str>) -> Result<Secret, Failure> {
    let all = Vec::from_iter(fields.as_object().into_iter().flat_map(|all| all.values()));
    let value = match (key, &all[..]) {
        (Some(key), _) => &fields[key],
        (None, [only]) => only,
        (None, _) if fields["private_key"].is_string() || fields["SecretAccessKey"].is_string() => {
            fields
        }
        (None, _) => {
            return Err(Failure::new(
                "the secret has several fields; pick one with `key`",
            ));
        }
    };
    match value {
        Value::Null => Err(Failure::new("the secret lacks the field that `key` names")),
        Value::String(text) => Ok(Secret::new(text)),
        other => Ok(Secret::new(other.to_string())),
    }
}

fn as_issued(value: Secret, is_one_line: bool) -> Result<Issued, Failure> {
    if is_one_line {
        let line = Secret::credential(value.expose()).map_err(|reason| Failure::new(reason.0))?;
        return Ok(Issued::lasting(line, None));
    }
    let expires_at = aws::Keys::read(&value, None)
        .ok()
        .and_then(|keys| keys.expiration);
    if value.expose().trim().is_empty() || expires_at.is_some_and(|end| end.has_passed()) {
        return Err(Failure::new("the value is empty, or has expired"));
    }
    Ok(Issued::lasting(value, expires_at))
}

fn unavailable(name: &str, failure: &Failure) -> FetchError {
    FetchError {
        refusal: Code::CredentialUnavailable.because(format!(
            "The source of `{name}` gave no value: {failure}. Try again, or tell an operator."
        )),
        is_outage: false,
        retry_after: failure.retry_after.map(|wait| wait.min(MAX_RETRY_AFTER)),
    }
}
