//! `providers` and `identity`: where tokens come from, and who asks for them.

use std::path::Path;

use url::Url;

use super::SecretSource;
use super::item::{Fields, Item};
use crate::policy::Origin;
use crate::provider::{ClientAuth, Dialect, Identity, Provider, Quirks};

#[derive(Debug, Clone)]
pub struct DeclaredProvider {
    pub provider: Provider,
    /// Where its client secret or private key is, if it has one.
    pub source: Option<SecretSource>,
}

pub fn read_all<'a>(items: impl Iterator<Item = Item<'a>>, folder: &Path) -> Vec<DeclaredProvider> {
    let mut all: Vec<DeclaredProvider> = Vec::new();
    for item in items {
        let Some(declared) = read(item, folder) else {
            continue;
        };
        if all
            .iter()
            .any(|other| other.provider.name == declared.provider.name)
        {
            item.error(format!(
                "the name `{}` is used twice; rename one",
                declared.provider.name
            ));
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
        "keyId",
        "assertionAudience",
        "subjectTokenType",
    ]);
    let name = fields.require("name").and_then(Item::parse);
    if fields.get("tokenEndpoint").is_none() {
        fields.require("issuer");
    }
    let issuer_url = fields.get("issuer").and_then(read_url);
    let token_endpoint = fields.get("tokenEndpoint").and_then(read_url);
    let dialect = read_dialect(&fields);
    let (client_auth, source) = read_client_auth(&fields, &dialect, folder)?;
    let provider = Provider {
        name: name?,
        issuer: fields
            .get("issuer")
            .filter(|_| issuer_url.is_some())
            .and_then(Item::string),
        trusted_origin: Some(token_endpoint.clone().or(issuer_url)?),
        token_endpoint,
        client_id: fields.get("clientId").and_then(Item::string),
        client_auth,
        secret: None,
        quirks: Quirks {
            dialect,
            key_id: fields.get("keyId").and_then(Item::string),
        },
    };
    Some(DeclaredProvider { provider, source })
}

/// The named dialect, overridden by the provider's own settings.
fn read_dialect(fields: &Fields<'_>) -> Dialect {
    let names: Vec<_> = Dialect::all()
        .iter()
        .map(|dialect| dialect.name.as_str())
        .collect();
    let chosen = fields.get("dialect").and_then(|item| item.one_of(&names));
    let preset = chosen
        .map(|index| Dialect::all()[index].clone())
        .unwrap_or_default();
    Dialect {
        actor: fields
            .get("actor")
            .and_then(Item::keyword)
            .unwrap_or(preset.actor),
        assertion_audience: fields
            .get("assertionAudience")
            .and_then(Item::keyword)
            .unwrap_or(preset.assertion_audience),
        subject_token_type: fields
            .get("subjectTokenType")
            .and_then(Item::string)
            .or(preset.subject_token_type.clone()),
        ..preset
    }
}

fn read_client_auth(
    fields: &Fields<'_>,
    dialect: &Dialect,
    folder: &Path,
) -> Option<(ClientAuth, Option<SecretSource>)> {
    let auth = match fields.get("clientAuth") {
        Some(item) => item.keyword()?,
        None if fields.get("clientSecretFrom").is_some() => ClientAuth::ClientSecretBasic,
        None if fields.get("privateKeyFrom").is_some() => ClientAuth::PrivateKeyJwt,
        None => dialect.client_auth,
    };
    let needed = match auth {
        ClientAuth::ClientSecretBasic | ClientAuth::ClientSecretPost => Some("clientSecretFrom"),
        ClientAuth::PrivateKeyJwt => Some("privateKeyFrom"),
        ClientAuth::SpiffeJwt | ClientAuth::SpiffeX509 | ClientAuth::None => None,
    };
    for key in ["clientSecretFrom", "privateKeyFrom"]
        .into_iter()
        .filter(|key| needed != Some(key))
    {
        fields.forbid(
            &[key],
            &format!("`clientAuth: {auth}` does not use this; remove it"),
        );
    }
    let Some(key) = needed else {
        return Some((auth, None));
    };
    fields.require("clientId");
    let source = SecretSource::from_item(fields.require(key)?, folder)?;
    Some((auth, Some(source)))
}

fn read_url(item: Item<'_>) -> Option<Url> {
    let url =
        Url::parse(item.text()?).or(Err("write a whole URL, such as https://login.example.com"));
    let url = item.check(url)?;
    item.check(Origin::of(&url)).map(|_| url)
}

pub fn read_identity(item: Item<'_>, folder: &Path) -> Identity {
    let fields = item.fields(&["workloadApi", "jwtSvidFile", "userTokenFile"]);
    let workload_api = fields.get("workloadApi").and_then(|item| {
        fields.forbid(
            &["jwtSvidFile"],
            "the SVID comes from `workloadApi` or from a file; keep one",
        );
        let address = item.string()?;
        let fits = address.starts_with("unix:/") || address.starts_with("tcp://");
        item.check(
            fits.then_some(address)
                .ok_or("write unix:///absolute/path or tcp://address:port"),
        )
    });
    let path = |key| fields.get(key).and_then(|item| item.path(folder));
    Identity {
        workload_api,
        jwt_svid_file: path("jwtSvidFile"),
        user_token_file: path("userTokenFile"),
    }
}
