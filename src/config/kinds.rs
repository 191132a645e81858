//! A credential's `kind`, and that kind's settings.

use super::item::{Fields, Item, camel_case};
use super::providers::read_url;
use crate::policy::{Aws, GithubApp, Google, KindSettings};

/// Each kind, and the key that has its settings.
const KINDS: [(&str, &str); 4] = [
    ("api_key", ""),
    ("aws", "aws"),
    ("github_app", "githubApp"),
    ("google_service_account", "google"),
];

/// None after a mistake, and `Some(None)` for a plain key.
pub fn read(credential: &Fields<'_>) -> Option<Option<KindSettings>> {
    let index = match credential.get("kind") {
        Some(item) => item.one_of(&KINDS.map(|(kind, _)| kind))?,
        None => 0,
    };
    let own_key = KINDS[index].1;
    for (kind, key) in KINDS.into_iter().filter(|(_, key)| *key != own_key) {
        credential.forbid(
            &[key],
            &format!("only `kind: {kind}` takes this; set that, or remove this"),
        );
    }
    let item = match own_key {
        "" => return Some(None),
        "google" if credential.get(own_key).is_none() => {
            return Some(Some(KindSettings::Google(Google::default())));
        }
        _ => credential.require(own_key)?,
    };
    let (fields, settings) = match own_key {
        "aws" => read_aws(item),
        "githubApp" => read_github_app(item)?,
        _ => read_google(item),
    };
    match settings.check() {
        Ok(()) => Some(Some(settings)),
        Err((field, reason)) => fields.get(&camel_case(field)).unwrap_or(item).fail(reason),
    }
}

fn read_aws(item: Item<'_>) -> (Fields<'_>, KindSettings) {
    let fields = item.fields(&["accessKeyId", "roleArn", "services", "region", "audience"]);
    let aws = Aws {
        access_key_id: text(&fields, "accessKeyId"),
        role_arn: text(&fields, "roleArn"),
        services: texts(&fields, "services").unwrap_or_default(),
        region: text(&fields, "region"),
        audience: text(&fields, "audience"),
        withheld_services: &[],
    };
    (fields, KindSettings::Aws(aws))
}

fn read_github_app(item: Item<'_>) -> Option<(Fields<'_>, KindSettings)> {
    let fields = item.fields(&[
        "appId",
        "installationId",
        "repositories",
        "permissions",
        "apiUrl",
    ]);
    let [app_id, installation_id] =
        ["appId", "installationId"].map(|key| fields.require(key)?.string());
    let permissions = fields.get("permissions").map(|all| {
        all.entries()
            .filter_map(|(name, level)| name.string().zip(level.string()))
            .collect()
    });
    if fields.get("repositories").is_none() {
        item.warn("its tokens reach every repository of the installation; narrow them with `repositories`");
    }
    let app = GithubApp {
        repositories: texts(&fields, "repositories"),
        permissions,
        api_url: fields.get("apiUrl").and_then(read_url),
        app_id: app_id?,
        installation_id: installation_id?,
    };
    Some((fields, KindSettings::GithubApp(app)))
}

fn read_google(item: Item<'_>) -> (Fields<'_>, KindSettings) {
    let fields = item.fields(&["scopes", "subject", "projectId"]);
    let google = Google {
        scopes: texts(&fields, "scopes"),
        subject: text(&fields, "subject"),
        project_id: text(&fields, "projectId"),
    };
    (fields, KindSettings::Google(google))
}

fn text(fields: &Fields<'_>, key: &str) -> Option<String> {
    fields.get(key)?.string()
}

fn texts(fields: &Fields<'_>, key: &str) -> Option<Vec<String>> {
    Some(fields.get(key)?.list().filter_map(Item::string).collect())
}
