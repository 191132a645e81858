//! `providers`: the authorization servers that tokens come from.

use url::Url;

use super::item::{Fields, Item};
use super::sources::{Context, SecretSource, ValueSource};
use crate::policy::Origin;
use crate::provider::{
    ClientAuth, Dialect, Grant, ID_TOKEN_TYPE, Identity, Need, Parameters, Provider,
    ProviderOptions,
};
use crate::text::Slug;

const KEYS: [&str; 19] = [
    "name",
    "issuer",
    "tokenEndpoint",
    "clientId",
    "clientAuth",
    "clientSecretFrom",
    "privateKeyFrom",
    "certificateFrom",
    "actor",
    "dialect",
    "keyId",
    "assertionAudience",
    "subjectTokenType",
    "dpop",
    "grant",
    "identityProvider",
    "svidAudience",
    "svidAssertionType",
    "tokenParameters",
];

#[derive(Debug, Clone)]
pub struct DeclaredProvider {
    pub provider: Provider,
    /// Where its client secret or private key is, if it has one.
    pub source: Option<ValueSource>,
    pub certificate: Option<SecretSource>,
}

pub fn read_all(
    items: &[Item<'_>],
    identity: &Identity,
    context: Context<'_>,
) -> Vec<DeclaredProvider> {
    // An ID-JAG comes from a provider that does not need one itself.
    let identity_providers: Vec<_> = items
        .iter()
        .filter(|item| item.peek("grant") != Some(Grant::IdJag.into()))
        .filter_map(|item| item.peek("name"))
        .collect();
    let mut all: Vec<DeclaredProvider> = Vec::new();
    for item in items {
        let fields = item.fields(&KEYS);
        let Some(declared) = read(&fields, &identity_providers, context) else {
            continue;
        };
        check_can_work(*item, &fields, &declared.provider, identity);
        let name = &declared.provider.name;
        if all.iter().any(|other| other.provider.name == *name) {
            item.error(format!("the name `{name}` is used twice; rename one"));
        }
        all.push(declared);
    }
    all
}

fn read(
    fields: &Fields<'_>,
    identity_providers: &[&str],
    context: Context<'_>,
) -> Option<DeclaredProvider> {
    let name = fields.require("name").and_then(Item::parse);
    let dialect = read_dialect(fields);
    // An ID-JAG is addressed to the issuer.
    if fields.get("tokenEndpoint").is_none() || dialect.grant == Grant::IdJag {
        fields.require("issuer");
    }
    let issuer_url = fields.get("issuer").and_then(read_url);
    let token_endpoint = fields.get("tokenEndpoint").and_then(read_url);
    let options = ProviderOptions {
        key_id: fields.get("keyId").and_then(Item::string),
        certificate: None,
        secret_source: None,
        identity_provider: read_identity_provider(fields, &dialect, identity_providers),
        parameters: read_parameters(fields),
        dialect,
    };
    let (client_auth, source) = read_client_auth(fields, &options.dialect, context)?;
    let certificate = fields
        .get("certificateFrom")
        .and_then(|item| SecretSource::from_item(item, context.folder));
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
        dpop: fields.get("dpop").and_then(Item::flag).unwrap_or_default(),
        options,
    };
    Some(DeclaredProvider {
        provider,
        source,
        certificate,
    })
}

/// The named dialect, overridden by the provider's own settings.
fn read_dialect(fields: &Fields<'_>) -> Dialect {
    let names: Vec<_> = Dialect::all()
        .iter()
        .map(|dialect| dialect.name.as_str())
        .collect();
    let chosen = fields.get("dialect").and_then(|item| item.one_of(&names));
    let mut preset = chosen
        .map(|index| Dialect::all()[index].clone())
        .unwrap_or_default();
    let grant = fields.get("grant").and_then(Item::keyword);
    match grant {
        // The SVID is the grant, so it need not authenticate a client too.
        Some(Grant::JwtBearer | Grant::TokenExchange) => preset.client_auth = ClientAuth::None,
        Some(Grant::IdJag) => preset.subject_token_type = Some(ID_TOKEN_TYPE.to_owned()),
        Some(Grant::ClientCredentials) | None => {}
    }
    let string = |key| fields.get(key).and_then(Item::string);
    Dialect {
        grant: grant.unwrap_or(preset.grant),
        actor: fields
            .get("actor")
            .and_then(Item::keyword)
            .unwrap_or(preset.actor),
        assertion_audience: fields
            .get("assertionAudience")
            .and_then(Item::keyword)
            .unwrap_or(preset.assertion_audience),
        svid_assertion_type: fields
            .get("svidAssertionType")
            .and_then(Item::keyword)
            .unwrap_or(preset.svid_assertion_type),
        svid_audience: string("svidAudience").or(preset.svid_audience.clone()),
        subject_token_type: string("subjectTokenType").or(preset.subject_token_type.clone()),
        ..preset
    }
}

fn read_identity_provider(fields: &Fields<'_>, dialect: &Dialect, known: &[&str]) -> Option<Slug> {
    if dialect.grant != Grant::IdJag {
        let reason = "only `grant: id_jag` uses this; add that, or remove this";
        fields.forbid(&["identityProvider"], reason);
        return None;
    }
    fields.forbid(&["actor"], "`grant: id_jag` has no actor; remove this");
    let item = fields.require("identityProvider")?;
    if known.is_empty() {
        return item.fail("declare the users' identity provider under `providers` too");
    }
    item.one_of(known).and_then(|_| item.parse())
}

fn read_parameters(fields: &Fields<'_>) -> Parameters {
    let mut parameters = Parameters::default();
    let given = fields.get("tokenParameters");
    for (name, value) in given.into_iter().flat_map(Item::entries) {
        if let Some((text, value)) = name.text().zip(value.text()) {
            name.check(parameters.insert(text, value));
        }
    }
    parameters
}

fn read_client_auth(
    fields: &Fields<'_>,
    dialect: &Dialect,
    context: Context<'_>,
) -> Option<(ClientAuth, Option<ValueSource>)> {
    let auth = match fields.get("clientAuth") {
        Some(item) => item.keyword()?,
        None if fields.get("clientSecretFrom").is_some() => ClientAuth::ClientSecretBasic,
        None if fields.get("privateKeyFrom").is_some() => ClientAuth::PrivateKeyJwt,
        None => dialect.client_auth,
    };
    let used: &[_] = match auth {
        ClientAuth::ClientSecretBasic | ClientAuth::ClientSecretPost => &["clientSecretFrom"],
        ClientAuth::PrivateKeyJwt => &["privateKeyFrom", "certificateFrom"],
        ClientAuth::SpiffeJwt => &["svidAssertionType"],
        ClientAuth::SpiffeX509 | ClientAuth::None => &[],
    };
    let unused = [
        "clientSecretFrom",
        "privateKeyFrom",
        "certificateFrom",
        "svidAssertionType",
    ]
    .into_iter()
    .filter(|key| !used.contains(key));
    fields.forbid(
        &unused.collect::<Vec<_>>(),
        &format!("`clientAuth: {auth}` does not use this; remove it"),
    );
    let Some(key) = used.first().filter(|_| auth != ClientAuth::SpiffeJwt) else {
        return Some((auth, None));
    };
    fields.require("clientId");
    let source = ValueSource::from_item(fields.require(key)?, context)?;
    Some((auth, Some(source)))
}

/// Reports the settings that are each valid, but with which no token request can succeed.
fn check_can_work(item: Item<'_>, fields: &Fields<'_>, provider: &Provider, identity: &Identity) {
    let ProviderOptions {
        dialect, key_id, ..
    } = &provider.options;
    let name = &dialect.name;
    let auth = provider.client_auth;
    let has_secret = ["clientSecretFrom", "privateKeyFrom"]
        .iter()
        .any(|key| fields.get(key).is_some());

    if dialect.needs(Need::ClientId) && provider.client_id.is_none() && !has_secret {
        item.error(format!("`{name}` needs `clientId`; add it"));
    }
    let names_its_key = key_id.is_some() || fields.get("certificateFrom").is_some();
    if dialect.needs(Need::Thumbprint) && auth == ClientAuth::PrivateKeyJwt && !names_its_key {
        item.error(format!(
            "`{name}` finds a key by its certificate's thumbprint; add `certificateFrom`"
        ));
    }
    if dialect.needs(Need::ClientAuth) && auth == ClientAuth::None {
        fields.forbid(
            &["clientAuth"],
            &format!("`{name}` needs the client to authenticate; remove this"),
        );
    }
    if dialect.refused_grants.contains(&dialect.grant) {
        fields.forbid(
            &["grant"],
            &format!("`{name}` does not have this grant; remove this"),
        );
    }
    if dialect.refused_actors.contains(&dialect.actor) {
        fields.forbid(
            &["actor"],
            &format!("`{name}` does not take this actor; remove this"),
        );
    }
    if dialect
        .svid_audience
        .as_ref()
        .is_some_and(|audience| audience.trim().is_empty())
    {
        fields.forbid(
            &["svidAudience"],
            "an SVID needs an audience; give one, or remove this",
        );
    }
    if auth == ClientAuth::SpiffeX509 && identity.jwt_svid_file.is_some() {
        let reason = "an X.509-SVID comes only from `identity.workloadApi`; set that in place of \
                      `jwtSvidFile`";
        fields.forbid(&["clientAuth"], reason);
    }
}

pub fn read_url(item: Item<'_>) -> Option<Url> {
    let url =
        Url::parse(item.text()?).or(Err("write a whole URL, such as https://login.example.com"));
    let url = item.check(url)?;
    item.check(Origin::of(&url)).map(|_| url)
}
