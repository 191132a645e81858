//! Tokens that a private key gets: a GitHub App's for an installation, and a Google service account's.

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use jsonwebtoken::EncodingKey;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::jwt::{self, KeyName};
use super::{Failure, Sent, Tokens, authorization};
use crate::clock::{self, Timestamp};
use crate::net::Fetcher;
use crate::policy::{GithubApp, Google, KindSettings, Origin};
use crate::provider::JWT_BEARER_GRANT;
use crate::secret::Secret;
use crate::text::Invalid;
use crate::text::json::read_reply;

const GITHUB_API: &str = "https://api.github.com";
pub const GOOGLE_TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const MAX_KEY_BYTES: usize = 32 * 1024;

/// A token, and its expiry.
type Minted = (Secret, Option<Timestamp>);

/// A signed request for a token, good for a few minutes.
pub struct Mint {
    pub url: Url,
    assertion: Secret,
    /// What a GitHub token is narrowed to.
    narrowing: Option<Value>,
}

#[derive(Deserialize)]
pub struct ServiceAccount {
    project_id: Option<String>,
    client_email: String,
    private_key: Secret,
    private_key_id: Option<String>,
    token_uri: Option<Url>,
}

impl ServiceAccount {
    /// Gives Google settings the project of the key file `value`, unless they name one.
    pub fn complete(settings: &mut KindSettings, value: &Secret) {
        if let (KindSettings::Google(google), Ok(account)) = (settings, Self::read(value)) {
            google.project_id = google.project_id.take().or(account.project_id);
        }
    }

    /// Undoes [`Self::complete`], for when the key file `value` is replaced.
    pub fn forget(settings: &mut KindSettings, value: &Secret) {
        if let (KindSettings::Google(google), Ok(account)) = (settings, Self::read(value)) {
            google
                .project_id
                .take_if(|project| Some(&*project) == account.project_id.as_ref());
        }
    }

    fn read(value: &Secret) -> Result<Self, Invalid> {
        serde_json::from_str(value.expose()).map_err(|_| {
            "the value is not a service account's key file, with `client_email` and `private_key`".into()
        })
    }
}

impl Mint {
    pub fn new(settings: &KindSettings, value: &Secret) -> Result<Self, Invalid> {
        if value.expose().len() > MAX_KEY_BYTES {
            return Err("the value is longer than 32 KiB".into());
        }
        match settings {
            KindSettings::GithubApp(app) => Self::for_github(app, value),
            KindSettings::Google(google) => Self::for_google(google, ServiceAccount::read(value)?),
            KindSettings::Aws(_) => Err("an AWS key signs requests, and is never sent".into()),
        }
    }

    fn for_github(app: &GithubApp, key: &Secret) -> Result<Self, Invalid> {
        // GitHub allows ten minutes, and refuses a time that is ahead of its own clock.
        let now = clock::system().seconds();
        let claims = json!({ "iss": app.app_id, "iat": now - 60, "exp": now + 480 });
        let api = app
            .api_url
            .as_ref()
            .map_or(GITHUB_API, Url::as_str)
            .trim_end_matches('/');
        let url = format!(
            "{api}/app/installations/{}/access_tokens",
            app.installation_id
        );
        let mut narrowing = json!({});
        if let Some(names) = &app.repositories {
            narrowing["repositories"] = json!(names);
        }
        if let Some(permissions) = &app.permissions {
            narrowing["permissions"] = json!(permissions);
        }
        Ok(Self {
            url: url.parse().or(Err("the API's URL is malformed"))?,
            assertion: sign(&claims, None, key)?,
            narrowing: Some(narrowing),
        })
    }

    fn for_google(google: &Google, account: ServiceAccount) -> Result<Self, Invalid> {
        let now = clock::system().seconds();
        let mut claims = json!({
            "iss": account.client_email,
            "aud": GOOGLE_TOKEN_URL,
            "scope": google.scope(),
            "iat": now,
            "exp": now + 600,
        });
        if let Some(user) = &google.subject {
            claims["sub"] = json!(user);
        }
        let url = account.token_uri.or(GOOGLE_TOKEN_URL.parse().ok());
        Ok(Self {
            url: url
                .filter(|url| Origin::of(url).is_ok())
                .ok_or("`token_uri` is not a web URL")?,
            assertion: sign(&claims, account.private_key_id, &account.private_key)?,
            narrowing: None,
        })
    }

    pub async fn send(&self, fetcher: &Fetcher) -> Result<Minted, Failure> {
        match &self.narrowing {
            Some(narrowing) => self.send_to_github(fetcher, narrowing).await,
            None => self.send_to_google(fetcher).await,
        }
    }

    async fn send_to_github(
        &self,
        fetcher: &Fetcher,
        narrowing: &Value,
    ) -> Result<Minted, Failure> {
        let headers = HeaderMap::from_iter([
            (AUTHORIZATION, authorization("Bearer", &self.assertion)?),
            (
                ACCEPT,
                HeaderValue::from_static("application/vnd.github+json"),
            ),
            (CONTENT_TYPE, HeaderValue::from_static("application/json")),
        ]);
        let body = narrowing.to_string().into();
        let reply = fetcher
            .fetch(Method::POST, &self.url, headers, body)
            .await?;
        let server = self.url.authority();
        let cause = match reply.status().as_u16() {
            200..300 => None,
            401 => Some("check the app's id, its key and the clock"),
            404 => Some("check the installation's id"),
            422 => Some("the installation lacks one of the repositories or permissions"),
            _ => Some("check that the installation is not suspended"),
        };
        if let Some(cause) = cause {
            return Err(Failure::refused(server, &reply, None, &[]).with_note(cause));
        }
        let fields: Value = read_reply(reply.body()).unwrap_or_default();
        let token = fields["token"]
            .as_str()
            .and_then(|token| Secret::credential(token).ok());
        let end = fields["expires_at"]
            .as_str()
            .and_then(|end| end.parse::<Timestamp>().ok());
        match token.zip(end.filter(|end| !end.has_passed())) {
            Some((token, end)) => Ok((token, Some(end))),
            None => Err(Failure::new(format!("{server} sent no unexpired token"))),
        }
    }

    async fn send_to_google(&self, fetcher: &Fetcher) -> Result<Minted, Failure> {
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", JWT_BEARER_GRANT)
            .append_pair("assertion", self.assertion.expose())
            .finish();
        let kind = HeaderValue::from_static("application/x-www-form-urlencoded");
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, kind)]);
        let reply = fetcher
            .fetch(Method::POST, &self.url, headers, form.into())
            .await?;
        let sent = Sent {
            in_request: vec![self.assertion.expose()],
            earlier: &[],
        };
        let tokens = Tokens::read(self.url.authority(), &reply, &sent);
        let tokens = tokens.inspect_err(Failure::log_description)?;
        Ok((tokens.access, tokens.expires_at))
    }
}

fn sign(claims: &Value, key_id: Option<String>, key: &Secret) -> Result<Secret, Invalid> {
    // A key in a variable often has its line breaks written out.
    let pem = Secret::new(key.expose().replace("\\n", "\n"));
    let name = KeyName {
        id: key_id,
        thumbprint: None,
    };
    let is_rsa = EncodingKey::from_rsa_pem(pem.expose().as_bytes()).is_ok();
    let signed = jwt::sign(claims, "JWT", &name, &pem)
        .ok()
        .filter(|_| is_rsa);
    signed.ok_or("the private key is not an RSA key in PEM".into())
}
