//! AWS keys, signing with them (SigV4), and getting them for a role.

mod claim;
mod sign;
mod sts;

use serde::Deserialize;
use serde_json::json;

pub use self::claim::Claim;
pub use self::sign::{Payload, Signing};
pub use self::sts::{DEFAULT_AUDIENCE, Role};
use crate::clock::Timestamp;
use crate::secret::Secret;
use crate::text::Invalid;

/// The variables that hold static keys. The first is no secret.
pub const KEY_VARIABLES: [&str; 3] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
];

/// Its JSON is that of a `credential_process`, which `aws configure export-credentials` prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Keys {
    pub access_key_id: String,
    pub secret_access_key: Secret,
    pub session_token: Option<Secret>,
    pub expiration: Option<Timestamp>,
}

impl Keys {
    /// `value` is that JSON, or the secret access key of `id`.
    pub fn read(value: &Secret, id: Option<&str>) -> Result<Self, Invalid> {
        let text = value.expose().trim();
        if text.starts_with('{') {
            let keys = serde_json::from_str(text).ok().filter(Self::is_well_formed);
            return keys.ok_or_else(|| {
                "the value is JSON, but not with a usable `AccessKeyId` and `SecretAccessKey`"
                    .into()
            });
        }
        Ok(Self {
            access_key_id: id
                .ok_or("a secret access key needs its access key id")?
                .to_owned(),
            secret_access_key: Secret::credential(text)?,
            session_token: None,
            expiration: None,
        })
    }

    fn is_well_formed(&self) -> bool {
        let is_word =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_word(&self.access_key_id) && self.secrets().all(|secret| is_word(secret.expose()))
    }

    pub fn from_variables<'a>(variable: impl Fn(&str) -> Option<&'a Secret>) -> Option<Self> {
        let [id, secret, session] =
            KEY_VARIABLES.map(|name| Secret::credential(variable(name)?.expose()).ok());
        Some(Self {
            access_key_id: id?.expose().to_owned(),
            secret_access_key: secret?,
            session_token: session,
            expiration: None,
        })
    }

    pub fn to_secret(&self) -> Secret {
        let keys = json!({
            "AccessKeyId": self.access_key_id,
            "SecretAccessKey": self.secret_access_key.expose(),
            "SessionToken": self.session_token.as_ref().map(Secret::expose),
            "Expiration": self.expiration,
        });
        Secret::new(keys.to_string())
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        [&self.secret_access_key]
            .into_iter()
            .chain(&self.session_token)
    }
}

/// A service's endpoint: the one that the usual variables name, or else AWS's own. `id` is the
/// service's name in those variables.
pub fn endpoint<'a>(
    (name, id): (&str, &str),
    region: Option<&str>,
    variable: impl Fn(&str) -> Option<&'a Secret>,
) -> Result<url::Url, Invalid> {
    let named = variable(&format!("AWS_ENDPOINT_URL_{id}")).or(variable("AWS_ENDPOINT_URL"));
    let url = match (named, region) {
        (Some(url), _) => url.expose().to_owned(),
        (None, Some(region)) if region.starts_with("cn-") => {
            format!("https://{name}.{region}.amazonaws.com.cn")
        }
        (None, Some(region)) => format!("https://{name}.{region}.amazonaws.com"),
        (None, None) => format!("https://{name}.amazonaws.com"),
    };
    url.parse()
        .map_err(|_| "AWS_ENDPOINT_URL is not a URL".into())
}
