//! Checks on single fields of a request. Each refusal names its field.

use std::time::Duration;

use url::Url;

use super::records::ClientOptions;
use crate::clock::Timestamp;
use crate::oauth;
use crate::policy::{Destination, Origin};
use crate::provider::ClientAuth;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

const MAX_DESTINATIONS: usize = 256;

pub fn one_line(field: &str, value: &Secret) -> Result<Secret> {
    Secret::credential(value.expose()).map_err(|reason| Refusal::invalid(field, reason))
}

pub fn check_text(field: &str, text: &str) -> Result<()> {
    if !(1..=512).contains(&text.len()) || text.contains(char::is_control) {
        return Err(Refusal::invalid(field, "give one line of 1 to 512 bytes"));
    }
    Ok(())
}

pub fn web_url(field: &str, url: &Url) -> Result<Url> {
    Origin::of(url).map_err(|reason| Refusal::invalid(field, reason))?;
    if url.fragment().is_some() || url.as_str().len() > 2048 {
        return Err(Refusal::invalid(
            field,
            "give a URL of at most 2,048 characters with no `#` part",
        ));
    }
    Ok(url.clone())
}

pub fn issuer_url(issuer: &str) -> Result<Url> {
    let url = issuer
        .parse()
        .map_err(|_| Refusal::invalid("issuer", "give the issuer's URL"))?;
    web_url("issuer", &url)
}

/// The time that `expires_at` or `expires_in` gives.
pub fn expiry(at: Option<Timestamp>, in_seconds: Option<u64>) -> Result<Option<Timestamp>> {
    match (at, in_seconds) {
        (Some(_), Some(_)) => Err(Refusal::invalid(
            "expires_in",
            "give this or `expires_at`, not both",
        )),
        (None, Some(seconds)) => Ok(Some(Timestamp::now() + Duration::from_secs(seconds))),
        (at, None) => Ok(at),
    }
}

/// Picks the client authentication method, and checks that it fits whether there is a secret.
pub fn secret_auth(field: &str, asked: Option<ClientAuth>, has_secret: bool) -> Result<ClientAuth> {
    match (asked, has_secret) {
        (None, true) => Ok(ClientAuth::ClientSecretBasic),
        (None | Some(ClientAuth::None), false) => Ok(ClientAuth::None),
        (Some(auth @ (ClientAuth::ClientSecretBasic | ClientAuth::ClientSecretPost)), true) => {
            Ok(auth)
        }
        _ => Err(Refusal::invalid(
            field,
            "use `client_secret_basic` or `client_secret_post` with a secret, or `none` without",
        )),
    }
}

pub fn check_registrable(asked: Option<ClientAuth>) -> Result<()> {
    let has_secret = asked != Some(ClientAuth::None);
    secret_auth("client_auth", asked, has_secret).map(drop)
}

/// With neither PKCE nor a secret, whoever saw a code could redeem it.
pub fn check_pkce(options: &ClientOptions, auth: ClientAuth) -> Result<()> {
    if !options.uses_pkce() && auth == ClientAuth::None {
        return Err(Refusal::invalid(
            "pkce",
            "only a client with a secret can do without PKCE; give one, or leave PKCE on",
        ));
    }
    Ok(())
}

pub fn check_destinations(destinations: Vec<Destination>) -> Result<Vec<Destination>> {
    match destinations.len() {
        0 => Err(Refusal::invalid(
            "destinations",
            "list the hosts that may receive this; the catalog supplies them only for services it \
             knows",
        )),
        1..=MAX_DESTINATIONS => Ok(destinations),
        _ => Err(Refusal::invalid(
            "destinations",
            "list at most 256; a wildcard covers many",
        )),
    }
}

pub fn checked_scopes(scopes: Vec<String>) -> Result<Vec<String>> {
    let valid = oauth::scopes(scopes.iter().map(String::as_str));
    if scopes.iter().any(|scope| !valid.contains(scope)) {
        return Err(Refusal::invalid(
            "scopes",
            "list at most 100 scopes, one an item, in ASCII with no space or quote",
        ));
    }
    Ok(valid)
}
