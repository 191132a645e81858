//! The kinds of credential whose value is never sent: it signs a request, or a request for a token.

mod aws;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};
use url::Url;
use utoipa::ToSchema;

pub use self::aws::{Aws, AwsCall, check_region, check_role_arn};
use super::{Destination, Origin, Service};
use crate::text::{Invalid, keywords};

const GOOGLE_CLOUD_SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const MAX_REPOSITORIES: usize = 500;

keywords! {
    pub enum KeyKind { Aws, GithubApp, GoogleServiceAccount }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KindSettings {
    Aws(Aws),
    GithubApp(GithubApp),
    Google(Google),
}

/// A setting that is wrong: its name in snake_case, and why.
pub type Mistake = (&'static str, Invalid);

/// The value is the app's private key.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GithubApp {
    /// The app's id, or its client id.
    #[serde(deserialize_with = "number_or_text")]
    pub app_id: String,
    #[serde(deserialize_with = "number_or_text")]
    pub installation_id: String,
    /// Their names, without the owner. By default, all that the installation has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repositories: Option<Vec<String>>,
    /// By default, all that the installation has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub permissions: Option<BTreeMap<String, String>>,
    /// For GitHub Enterprise, such as `https://github.example.com/api/v3`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub api_url: Option<Url>,
}

/// The value is a service account's key file.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Google {
    /// By default, `cloud-platform`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<String>>,
    /// The user to act as, with domain-wide delegation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// The project that the agent's libraries use. By default, the account's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project_id: Option<String>,
}

impl KeyKind {
    /// The built-in service that has its hosts and its variables.
    pub fn service(self) -> Option<&'static Service> {
        Service::named(match self {
            Self::Aws => "aws",
            Self::GithubApp => "github",
            Self::GoogleServiceAccount => "google",
        })
    }
}

impl KindSettings {
    pub fn kind(&self) -> KeyKind {
        match self {
            Self::Aws(_) => KeyKind::Aws,
            Self::GithubApp(_) => KeyKind::GithubApp,
            Self::Google(_) => KeyKind::GoogleServiceAccount,
        }
    }

    /// A role is assumed with the agent's SVID, so it has none.
    pub fn has_value(&self) -> bool {
        !matches!(self, Self::Aws(aws) if aws.role_arn.is_some())
    }

    /// Where a stored credential of this kind goes, unless it lists its own destinations.
    pub fn usual_destinations(&self) -> Vec<Destination> {
        let own_server = match self {
            Self::GithubApp(app) => app.api_url.as_ref().and_then(|url| Origin::of(url).ok()),
            _ => None,
        };
        let known = self
            .kind()
            .service()
            .map(Service::destinations)
            .unwrap_or_default();
        match own_server
            .map(Destination::from)
            .filter(|own| !known.contains(&own))
        {
            Some(own) => vec![own],
            None => known.into_iter().cloned().collect(),
        }
    }

    pub fn check(&self) -> Result<(), Mistake> {
        match self {
            Self::Aws(aws) => aws.check(),
            Self::GithubApp(app) => app.check(),
            Self::Google(google) => google.check(),
        }
    }
}

impl GithubApp {
    fn check(&self) -> Result<(), Mistake> {
        ensure(
            "app_id",
            is_name(&self.app_id, "._"),
            "give the app's id, or its client id",
        )?;
        ensure(
            "installation_id",
            self.installation_id.parse::<u64>().is_ok() && is_name(&self.installation_id, ""),
            "give the number at the end of the installation's URL",
        )?;
        // GitHub takes an empty list for no limit.
        if let Some(names) = &self.repositories {
            ensure(
                "repositories",
                (1..=MAX_REPOSITORIES).contains(&names.len())
                    && names.iter().all(|name| is_name(name, "._-")),
                "list 1 to 500 repositories by name, without the owner",
            )?;
        }
        if let Some(permissions) = &self.permissions {
            let is_valid = |(name, level): (&String, &String)| {
                is_name(name, "_") && ["read", "write", "admin"].contains(&&**level)
            };
            ensure(
                "permissions",
                !permissions.is_empty() && permissions.iter().all(is_valid),
                "give at least one, each `read`, `write` or `admin`, as in contents: read",
            )?;
        }
        let is_plain = |url: &Url| url.query().is_none() && url.fragment().is_none();
        ensure(
            "api_url",
            self.api_url.as_ref().is_none_or(is_plain),
            "remove its query and its fragment",
        )?;
        let origin = self.api_url.as_ref().map(Origin::of).transpose();
        origin.map(drop).map_err(|reason| ("api_url", reason))
    }
}

impl Google {
    pub fn scope(&self) -> String {
        self.scopes
            .as_ref()
            .map_or(GOOGLE_CLOUD_SCOPE.to_owned(), |scopes| scopes.join(" "))
    }

    fn check(&self) -> Result<(), Mistake> {
        let is_valid = |scopes: &Vec<String>| {
            (1..=100).contains(&scopes.len()) && scopes.iter().all(|scope| is_name(scope, "._-:/"))
        };
        ensure(
            "scopes",
            self.scopes.as_ref().is_none_or(is_valid),
            "list 1 to 100 scopes, one an item",
        )?;
        let is_address = |text: &String| text.contains('@') && is_name(text, "._-+'@");
        ensure(
            "subject",
            self.subject.as_ref().is_none_or(is_address),
            "give a user's email address",
        )?;
        let is_project = |text: &String| is_name(text, ".-:");
        ensure(
            "project_id",
            self.project_id.as_ref().is_none_or(is_project),
            "give a project's id",
        )
    }
}

/// What is sent, and how it is narrowed.
impl fmt::Display for KindSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Aws(aws) => {
                write!(f, "an AWS signature for {}", aws.services.join(", "))?;
                aws.role_arn
                    .iter()
                    .try_for_each(|role| write!(f, ", as {role}"))
            }
            Self::GithubApp(app) => {
                let names = app.repositories.as_ref().map(|names| names.join(", "));
                let names = names.as_deref().unwrap_or("every repository");
                write!(
                    f,
                    "a token of installation {} for {names}",
                    app.installation_id
                )?;
                app.api_url
                    .iter()
                    .try_for_each(|url| write!(f, ", from {url}"))?;
                let mut permissions = app.permissions.iter().flatten();
                permissions.try_for_each(|(name, level)| write!(f, "; {name}: {level}"))
            }
            Self::Google(google) => {
                write!(f, "a Google token for {}", google.scope())?;
                google
                    .subject
                    .iter()
                    .try_for_each(|user| write!(f, ", as {user}"))
            }
        }
    }
}

fn ensure(field: &'static str, holds: bool, fix: &str) -> Result<(), Mistake> {
    holds.then_some(()).ok_or_else(|| (field, fix.into()))
}

/// Whether it is 1 to 256 letters, digits and `marks`.
fn is_name(text: &str, marks: &str) -> bool {
    (1..=256).contains(&text.len())
        && text
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || marks.contains(letter))
}

fn number_or_text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    match serde_json::Value::deserialize(from)? {
        serde_json::Value::String(text) => Ok(text),
        serde_json::Value::Number(number) => Ok(number.to_string()),
        _ => Err(serde::de::Error::custom("expected a number or a string")),
    }
}
