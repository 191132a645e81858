//! `credlane sso`.

use std::process::ExitCode;

use http::Method;
use serde_json::{Value, json};

use super::{Api, optional_secret, text};
use crate::cli::output;

const PATH: &str = "/v1/sso";

#[derive(clap::Subcommand)]
pub enum Sso {
    /// Set the OpenID provider and who gets which role; this replaces the earlier settings
    Set {
        /// Such as https://login.example.com
        #[arg(long, value_name = "URL")]
        issuer: String,
        /// credlane's client there
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        client_id: String,
        /// Read that client's secret from standard input [default: keep the present one]
        #[arg(long)]
        client_secret: bool,
        /// How the client authenticates [default: client_secret_basic with a secret, else none]
        #[arg(long, value_parser = ["client_secret_basic", "client_secret_post", "none"])]
        client_auth: Option<String>,
        /// The claim whose values are mapped, such as realm_access.roles [default: groups]
        #[arg(long, value_name = "NAME")]
        claim: Option<String>,
        /// What to ask for beside openid [default: profile, email, and the claim if it is a scope]
        #[arg(long, value_delimiter = ',')]
        scope: Vec<String>,
        /// VALUE=root, VALUE=org_admin:ORG, VALUE=workspace_admin:WORKSPACE, or
        /// VALUE=read_only with perhaps :org:ID or :workspace:ID
        #[arg(long = "map", value_name = "VALUE=ROLE", value_parser = mapping, required = true)]
        mappings: Vec<Value>,
    },
    /// Show the settings, and the redirect URI to register
    Show,
    /// Turn it off, and sign out those who used it
    Remove,
}

impl Sso {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        let settings = match self {
            Self::Set {
                issuer,
                client_id,
                client_secret,
                client_auth,
                claim,
                scope,
                mappings,
            } => {
                let body = json!({
                    "issuer": issuer,
                    "client_id": client_id,
                    "client_secret": optional_secret(client_secret, "The client's secret")?,
                    "client_auth": client_auth,
                    "claim": claim,
                    "scopes": Some(scope).filter(|all| !all.is_empty()),
                    "mappings": mappings,
                });
                api.call(Method::PUT, PATH, Some(body)).await?
            }
            Self::Show => api.get(PATH).await?,
            Self::Remove => return api.delete(PATH, "Removed.").await,
        };
        if api.json {
            return output::json(&settings);
        }
        let labels = [
            ("Issuer", "issuer"),
            ("Client", "client_id"),
            ("Redirect URI", "redirect_uri"),
            ("Scopes", "scopes"),
            ("Claim", "claim"),
        ];
        let rows = labels.map(|(label, key)| [label.to_owned(), text(&settings[key])]);
        let mappings = settings["mappings"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|mapping| {
                let role = ["role", "scope", "scope_id"]
                    .into_iter()
                    .filter_map(|key| mapping[key].as_str());
                [
                    "Maps".to_owned(),
                    format!(
                        "{} to {}",
                        text(&mapping["value"]),
                        Vec::from_iter(role).join(" ")
                    ),
                ]
            });
        output::table(rows.into_iter().chain(mappings))
    }
}

/// A value may hold `=`, as an LDAP name does.
fn mapping(text: &str) -> Result<Value, &'static str> {
    const FORM: &str = "write admins=root, ops=org_admin:ORG, lab=workspace_admin:WORKSPACE or audit=read_only:org:ORG";
    let (value, role) = text.rsplit_once('=').ok_or(FORM)?;
    let (role, scope) = match Vec::from_iter(role.split(':'))[..] {
        [role @ ("root" | "read_only")] => (role, None),
        [role @ "org_admin", id] => (role, Some(("org", id))),
        [role @ "workspace_admin", id] => (role, Some(("workspace", id))),
        [role, scope @ ("org" | "workspace"), id] => (role, Some((scope, id))),
        _ => return Err(FORM),
    };
    let (scope, scope_id) = scope.unzip();
    Ok(json!({ "value": value, "role": role, "scope": scope, "scope_id": scope_id }))
}
