//! Reads a KV secret from Vault or OpenBao.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use serde_json::{Value, json};

use crate::clock::{DAY, Timestamp};
use crate::credentials::cache::FetchError;
use crate::credentials::{Credentials, Obtained, cache_key};

use crate::net::{Fetcher, Generation};
use crate::oauth::{Challenge, Failure};
use crate::protocol::Issued;
use crate::refusal::Code;
use crate::secret::Secret;
use crate::source::{Vault, VaultAuth};
use crate::text::json::read_reply;

/// How often a token that needs no renewal, or the lack of one, is looked at again.
const TOKEN_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const TOKEN_RETRY_INTERVAL: Duration = Duration::from_secs(5);

struct Client<'a> {
    vault: &'a Vault,
    fetcher: Fetcher,
}

impl Credentials {
    /// The secret's fields.
    pub(super) async fn read_vault(
        self: &Arc<Self>,
        path: &str,
        generation: &Arc<Generation>,
    ) -> Result<Value, Failure> {
        let client = Client::of(generation)?;
        let token = self.vault_token(client.vault, generation).await?;
        let mut reply = client.read(path, &token.issued.secret).await?;
        // Vault says the same of a token that has ended, and of one that may not read this.
        if reply.0.status() == StatusCode::FORBIDDEN
            && token.can_renew()
            && !client
                .look_up(&token.issued.secret)
                .await?
                .status()
                .is_success()
            && token.reject(Challenge::default())
        {
            let token = self.vault_token(client.vault, generation).await?;
            reply = client.read(path, &token.issued.secret).await?;
        }
        let (reply, pointer) = reply;
        let cause = match reply.status() {
            StatusCode::FORBIDDEN => "its token has expired, or may not read that path",
            StatusCode::NOT_FOUND => {
                "it has no secret at that path; write it as for `vault kv get`, with no `data/`"
            }
            _ => "check `vault.address`",
        };
        let mut fields = client.fields(&reply, cause)?;
        Ok(fields
            .pointer_mut(pointer)
            .map(Value::take)
            .unwrap_or_default())
    }

    /// Renews the token in `vault.auth.tokenFrom` if it is periodic or a role's. Any other has the life that its
    /// maker chose. Returns when to do so again.
    pub async fn renew_vault_token(generation: &Arc<Generation>) -> Duration {
        let Ok(client) = Client::of(generation) else {
            return TOKEN_CHECK_INTERVAL;
        };
        let VaultAuth::Token(Ok(token)) = &client.vault.auth else {
            return TOKEN_CHECK_INTERVAL;
        };
        client.renew(token).await.unwrap_or(TOKEN_RETRY_INTERVAL)
    }

    async fn vault_token(
        self: &Arc<Self>,
        vault: &Vault,
        generation: &Arc<Generation>,
    ) -> Result<Obtained, Failure> {
        if let VaultAuth::Token(token) = &vault.auth {
            let token = token
                .clone()
                .map_err(|reason| Failure::new(format!("there is no Vault token: {reason}")))?;
            return Ok(Obtained::fixed(Issued::lasting(token, None)));
        }
        let snapshot = &generation.snapshot;
        let key = cache_key((vault, &snapshot.identity, &snapshot.incarnation));
        let slot = self.slots.slot(key, || key, || None);
        let issued = slot.get(Duration::MAX, |_| {
            let credentials = self.clone();
            let generation = generation.clone();
            let login = async move {
                credentials.log_in(&generation).await.map_err(|failure| {
                    FetchError::from(Code::CredentialUnavailable.because(failure.to_string()))
                })
            };
            login.boxed()
        });
        Ok(Obtained::renewable(issued.await?, slot))
    }

    async fn log_in(&self, generation: &Arc<Generation>) -> Result<Issued, Failure> {
        let client = Client::of(generation)?;
        let VaultAuth::Login { mount, role, jwt } = &client.vault.auth else {
            return Err(Failure::new("Vault has a token, and no sign-in"));
        };
        let jwt = self.login_jwt(jwt, generation).await?;
        let body = json!({ "role": role, "jwt": jwt.expose() });
        let reply = client
            .call(&format!("auth/{mount}/login"), None, Some(body))
            .await?;
        let cause = "it refused the sign-in; check the role, and its bound audience and subject";
        let auth = client.fields(&reply, cause)?["auth"].take();
        let token = auth["client_token"]
            .as_str()
            .and_then(|token| Secret::credential(token).ok());
        let life = auth["lease_duration"]
            .as_u64()
            .filter(|seconds| *seconds > 0);
        Ok(Issued::lasting(
            token.ok_or_else(|| Failure::new("Vault's sign-in gave no token"))?,
            life.map(|seconds| Timestamp::now() + Duration::from_secs(seconds)),
        ))
    }
}

impl<'a> Client<'a> {
    fn of(generation: &'a Arc<Generation>) -> Result<Self, Failure> {
        let vault = generation.snapshot.sources.vault.as_ref();
        let vault = vault.ok_or_else(|| Failure::new("the file has no `vault`"))?;
        let fetcher = Fetcher::new(generation.clone(), Some(&vault.address));
        Ok(Self { vault, fetcher })
    }

    /// The reply, and a pointer to the fields in it. This first takes the path's first segment for a
    /// mount of KV version 2, as it nearly always is.
    async fn read(
        &self,
        path: &str,
        token: &Secret,
    ) -> Result<(Response<Bytes>, &'static str), Failure> {
        let guess = in_version_2(path, path.find('/').map_or(0, |slash| slash + 1));
        let reply = self.call(&guess, Some(token), None).await?;
        if !matches!(
            reply.status(),
            StatusCode::NOT_FOUND | StatusCode::FORBIDDEN
        ) {
            return Ok((reply, "/data/data"));
        }
        let mount = self
            .call(&format!("sys/internal/ui/mounts/{path}"), Some(token), None)
            .await?;
        let mount = self.fields(&mount, "").unwrap_or_default()["data"].take();
        let prefix = mount["path"]
            .as_str()
            .filter(|prefix| path.starts_with(prefix));
        // Reading another engine's path would make a new lease each time.
        let (actual, pointer) = match prefix.filter(|_| mount["type"] == "kv") {
            Some(prefix) if mount["options"]["version"] == "2" => {
                (in_version_2(path, prefix.len()), "/data/data")
            }
            Some(_) => (path.to_owned(), "/data"),
            None => (guess.clone(), "/data/data"),
        };
        if actual == guess {
            return Ok((reply, pointer));
        }
        Ok((self.call(&actual, Some(token), None).await?, pointer))
    }

    async fn look_up(&self, token: &Secret) -> Result<Response<Bytes>, Failure> {
        self.call("auth/token/lookup-self", Some(token), None).await
    }

    async fn renew(&self, token: &Secret) -> Result<Duration, Failure> {
        let own = self.look_up(token).await?;
        if own.status().is_client_error() {
            return Ok(TOKEN_CHECK_INTERVAL);
        }
        let own = &self.fields(&own, "")?["data"];
        // Each look would spend one of its uses.
        if own["num_uses"].as_u64().is_some_and(|uses| uses > 0) {
            return Ok(DAY);
        }
        // A token that has its period from a role does not show it.
        let has_role =
            own["renewable"] == true && own["role"].as_str().is_some_and(|role| !role.is_empty());
        let period = own["period"]
            .as_u64()
            .or(own["creation_ttl"].as_u64().filter(|_| has_role));
        let Some(period) = period.filter(|seconds| *seconds > 0) else {
            return Ok(TOKEN_CHECK_INTERVAL);
        };
        let renewed = self
            .call("auth/token/renew-self", Some(token), Some(json!({})))
            .await?;
        self.fields(&renewed, "")?;
        // The token may be replaced by one with a shorter period.
        Ok((Duration::from_secs(period) / 3).min(TOKEN_CHECK_INTERVAL))
    }

    /// A POST if there is a body.
    async fn call(
        &self,
        path: &str,
        token: Option<&Secret>,
        body: Option<Value>,
    ) -> Result<Response<Bytes>, Failure> {
        let mut url = self.vault.address.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("v1").extend(path.split('/'));
        }
        let mut headers = HeaderMap::new();
        for (name, text) in [
            ("x-vault-request", Some("true")),
            ("x-vault-token", token.map(Secret::expose)),
            ("x-vault-namespace", self.vault.namespace.as_deref()),
            ("content-type", body.as_ref().map(|_| "application/json")),
        ] {
            if let Some(mut value) = text.and_then(|text| HeaderValue::try_from(text).ok()) {
                value.set_sensitive(true);
                headers.insert(name, value);
            }
        }
        let (method, body) = body.map_or((Method::GET, String::new()), |body| {
            (Method::POST, body.to_string())
        });
        Ok(self
            .fetcher
            .fetch(method, &url, headers, body.into())
            .await?)
    }

    /// A good reply's JSON. `cause` explains a refusal.
    fn fields(&self, reply: &Response<Bytes>, cause: &str) -> Result<Value, Failure> {
        let status = reply.status();
        let cause = match status.as_u16() {
            200 => return Ok(read_reply(reply.body()).unwrap_or_default()),
            503 => "it is sealed, or not ready",
            307 => "it is a standby; use the active server's address",
            429 | 500.. => "it is failing or busy",
            _ => cause,
        };
        Err(Failure::new(format!(
            "Vault answered {}, so {cause}",
            status.as_u16()
        )))
    }
}

/// The API's path for a secret whose mount is the first `mount_bytes` of `path`.
fn in_version_2(path: &str, mount_bytes: usize) -> String {
    let (mount, rest) = path.split_at(mount_bytes);
    format!("{mount}data/{rest}")
}
