//! Reads a secret from AWS Secrets Manager.

use std::sync::Arc;
use std::time::SystemTime;

use base64::prelude::*;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Value, json};
use url::Position;

use crate::aws::{self, Keys, Payload, Signing};
use crate::credentials::Credentials;
use crate::credentials::kinds::WebIdentity;
use crate::net::{Fetcher, Generation};
use crate::oauth::Failure;
use crate::policy::{Origin, check_region};
use crate::secret::Secret;
use crate::source::{LoginJwt, ManagedSecret};
use crate::text::json::read_reply;

impl Credentials {
    pub(super) async fn read_managed(
        self: &Arc<Self>,
        secret: &ManagedSecret,
        generation: &Arc<Generation>,
    ) -> Result<Secret, Failure> {
        let variable = |name: &str| generation.snapshot.sources.variables.get(name);
        let usual = variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION"));
        let in_arn = secret
            .id
            .strip_prefix("arn:")
            .and_then(|arn| arn.split(':').nth(2));
        let region = secret
            .region
            .as_deref()
            .or(in_arn)
            .or(usual.map(Secret::expose));
        let region = region
            .filter(|region| check_region(region).is_ok())
            .ok_or_else(|| Failure::new("it has no region; set `region`, or AWS_REGION"))?;
        let keys = self.keys_to_read(secret, region, generation).await?;
        let url = match &secret.endpoint {
            Some(url) => url.clone(),
            None => aws::endpoint(
                ("secretsmanager", "SECRETS_MANAGER"),
                Some(region),
                variable,
            )?,
        };

        let mut body = json!({ "SecretId": secret.id });
        if let Some(stage) = &secret.version_stage {
            body["VersionStage"] = json!(stage);
        }
        let body = body.to_string();
        let host = Origin::of(&url)?.authority();
        let own = [
            ("host", &*host),
            ("content-type", "application/x-amz-json-1.1"),
            ("x-amz-target", "secretsmanager.GetSecretValue"),
        ];
        let signing = Signing {
            region,
            service: "secretsmanager",
            method: "POST",
            target: &url[Position::BeforePath..Position::AfterQuery],
            headers: own.to_vec(),
            payload: Payload::Bytes(body.as_bytes()),
            time: SystemTime::now(),
            expires_in: None,
        };
        let added = signing.sign(&keys)?;
        let all = own
            .into_iter()
            .chain(added.iter().map(|(name, value)| (*name, &**value)));
        let headers: HeaderMap = all
            .filter_map(|(name, value)| {
                Some((
                    HeaderName::from_static(name),
                    HeaderValue::try_from(value).ok()?,
                ))
            })
            .collect();
        let fetcher = Fetcher::new(generation.clone(), Some(&url));
        let reply = fetcher
            .fetch(Method::POST, &url, headers, body.into())
            .await?;

        let fields: Value = read_reply(reply.body()).unwrap_or_default();
        if !reply.status().is_success() {
            let code = fields["__type"]
                .as_str()
                .and_then(|kind| kind.rsplit('#').next());
            let sent = Vec::from_iter(keys.secrets().map(Secret::expose));
            return Err(Failure::refused(url.authority(), &reply, code, &sent));
        }
        let binary = || {
            String::from_utf8(
                BASE64_STANDARD
                    .decode(fields["SecretBinary"].as_str()?)
                    .ok()?,
            )
            .ok()
        };
        let text = fields["SecretString"]
            .as_str()
            .map(str::to_owned)
            .or_else(binary);
        text.map(Secret::new)
            .ok_or_else(|| Failure::new("the secret is not text"))
    }

    /// From the source's role, else the keys in the environment, else the role there, as on EKS.
    async fn keys_to_read(
        self: &Arc<Self>,
        secret: &ManagedSecret,
        region: &str,
        generation: &Arc<Generation>,
    ) -> Result<Keys, Failure> {
        let variable = |name: &str| generation.snapshot.sources.variables.get(name);
        let of_pod = variable("AWS_ROLE_ARN").zip(variable("AWS_WEB_IDENTITY_TOKEN_FILE"));
        let (role_arn, jwt) = match (&secret.role_arn, Keys::from_variables(variable), of_pod) {
            (Some(role), ..) => (
                role.as_str(),
                LoginJwt::Svid {
                    audience: aws::DEFAULT_AUDIENCE.to_owned(),
                },
            ),
            (None, Some(keys), _) => return Ok(keys),
            (None, None, Some((role, file))) => {
                (role.expose(), LoginJwt::File(file.expose().into()))
            }
            (None, None, None) => {
                return Err(Failure::new(
                    "there are no AWS keys; set `roleArn`, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                ));
            }
        };
        let identity = WebIdentity {
            role_arn: role_arn.to_owned(),
            region: Some(region.to_owned()),
            jwt,
        };
        Ok(self.assume_role(identity, generation).await?)
    }
}
