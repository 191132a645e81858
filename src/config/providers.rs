//! `providers` and `identity`: where tokens come from, and who asks for them.

use std::path::{Path, PathBuf};

use url::Url;

use super::SecretSource;
use super::item::{Fields, Item};
use crate::policy::{ClientAuth, Origin, Provider};

#[derive(Debug, Clone)]
pub struct DeclaredProvider {
    pub provider: Provider,
    /// Where its client secret or private key is, if it has one.
    pub source: Option<SecretSource>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    pub workload_api: Option<String>,
    pub jwt_svid_file: Option<PathBuf>,
    pub user_token_file: Option<PathBuf>,
}

pub fn read_all<'a>(items: impl Iterator<Item = Item<'a>>, folder: &Path) -> Vec<DeclaredProvider> {
    let mut all: Vec<DeclaredProvider> = Vec::new();
    for item in items {
        let Some(declared) = read(item, folder) else { continue };
        if all.iter().any(|other| other.provider.name == declared.provider.name) {
            item.error(format!("the name `{}` is used twice; rename one", declared.provider.name));
        }
        all.push(declared);
    }
    all
}

fn read(item: Item<'_>, folder: &Path) -> Option<DeclaredProvider> {
    let fields = item.fields(&[
        "name",
        "issuer",
        "tokenEndpoint",
        "clientId",
        "clientAuth",
        "clientSecretFrom",
        "privateKeyFrom",
        "actor",
        "dialect",
    ]);
    let name = fields.require("name").and_then(Item::parse);
    if fields.get("tokenEndpoint").is_none() {
        fields.require("issuer");
    }
    let issuer = fields.get("issuer").and_then(|item| read_url(item).and(item.string()));
    let token_endpoint = fields.get("tokenEndpoint").and_then(read_url);
    let actor = fields.get("actor").and_then(Item::keyword);
    let dialect = fields.get("dialect").and_then(Item::parse).unwrap_or_default();
    let (client_auth, source) = read_client_auth(&fields, folder)?;
    let provider = Provider {
        name: name?,
        issuer,
        token_endpoint,
        client_id: fields.get("clientId").and_then(Item::string),
        client_auth,
        secret: Err("it was not loaded".to_owned()),
        actor,
        dialect,
    };
    Some(DeclaredProvider { provider, source })
}

fn read_client_auth(fields: &Fields<'_>, folder: &Path) -> Option<(ClientAuth, Option<SecretSource>)> {
    let auth = match fields.get("clientAuth") {
        Some(item) => item.keyword()?,
        None if fields.get("clientSecretFrom").is_some() => ClientAuth::ClientSecretBasic,
        None if fields.get("privateKeyFrom").is_some() => ClientAuth::PrivateKeyJwt,
        None => ClientAuth::SpiffeJwt,
    };
    let needed = match auth {
        ClientAuth::ClientSecretBasic | ClientAuth::ClientSecretPost => Some("clientSecretFrom"),
        ClientAuth::PrivateKeyJwt => Some("privateKeyFrom"),
        ClientAuth::SpiffeJwt | ClientAuth::SpiffeX509 | ClientAuth::None => None,
    };
    for key in ["clientSecretFrom", "privateKeyFrom"].into_iter().filter(|key| needed != Some(key)) {
        fields.forbid(&[key], &format!("`clientAuth: {auth}` does not use this; remove it"));
    }
    let Some(key) = needed else { return Some((auth, None)) };
    fields.require("clientId");
    Some((auth, Some(SecretSource::from_item(fields.require(key)?, folder)?)))
}

fn read_url(item: Item<'_>) -> Option<Url> {
    let url = Url::parse(item.text()?).or(Err("write a whole URL, such as https://login.example.com"));
    let url = item.check(url)?;
    item.check(Origin::of(&url)).map(|_| url)
}

pub fn read_identity(item: Item<'_>, folder: &Path) -> Identity {
    let fields = item.fields(&["workloadApi", "jwtSvidFile", "userTokenFile"]);
    let workload_api = fields.get("workloadApi").and_then(|item| {
        fields.forbid(&["jwtSvidFile"], "the SVID comes from `workloadApi` or from a file; keep one");
        let address = item.string()?;
        let fits = address.starts_with("unix:/") || address.starts_with("tcp://");
        item.check(fits.then_some(address).ok_or("write unix:///absolute/path or tcp://address:port"))
    });
    let path = |key| fields.get(key).and_then(|item| item.path(folder));
    Identity { workload_api, jwt_svid_file: path("jwtSvidFile"), user_token_file: path("userTokenFile") }
}
