//! Assumes a role with a JWT (`AssumeRoleWithWebIdentity`).

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

use super::Keys;
use crate::net::Fetcher;
use crate::oauth::Failure;
use crate::secret::Secret;

pub const DEFAULT_AUDIENCE: &str = "sts.amazonaws.com";
const MAX_SESSION_NAME_BYTES: usize = 64;

pub struct Role<'a> {
    pub arn: &'a str,
    pub endpoint: &'a Url,
    /// What CloudTrail shows.
    pub agent: &'a str,
}

impl Role<'_> {
    pub async fn assume(&self, fetcher: &Fetcher, jwt: &Secret) -> Result<Keys, Failure> {
        let mut session = format!("credlane-{}", self.agent);
        session.truncate(MAX_SESSION_NAME_BYTES);
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([
                ("Action", "AssumeRoleWithWebIdentity"),
                ("Version", "2011-06-15"),
                ("RoleArn", self.arn),
                ("RoleSessionName", &session),
                ("WebIdentityToken", jwt.expose()),
            ])
            .finish();
        let kind = HeaderValue::from_static("application/x-www-form-urlencoded");
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, kind)]);
        let reply = fetcher
            .fetch(Method::POST, self.endpoint, headers, form.into())
            .await?;

        let server = self.endpoint.authority();
        let text = String::from_utf8_lossy(reply.body());
        // None of these values has a character that XML escapes.
        let element = |name: &str| {
            let (_, rest) = text.split_once(&format!("<{name}>"))?;
            Some(rest.split_once('<')?.0.trim())
        };
        if !reply.status().is_success() {
            let failure = Failure::refused(server, &reply, element("Code"), &[jwt.expose()]);
            return Err(
                failure.with_note("check the role's trust policy, and the token's audience")
            );
        }
        let secret = |name| Secret::credential(element(name)?).ok();
        let keys = || {
            Some(Keys {
                access_key_id: element("AccessKeyId")?.to_owned(),
                secret_access_key: secret("SecretAccessKey")?,
                session_token: Some(secret("SessionToken")?),
                expiration: Some(element("Expiration")?.parse().ok()?),
            })
        };
        let live = keys().filter(|keys| keys.expiration.is_some_and(|end| !end.has_passed()));
        live.ok_or_else(|| Failure::new(format!("{server} sent no unexpired keys")))
    }
}
