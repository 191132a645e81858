//! The client for a remote control plane, over HTTPS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use http::Method;
use reqwest::{RequestBuilder, Response};
use rustls::pki_types::CertificateDer;
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::{
    ActivityBatch, Answer, ControlPlane, EXPECTED_HEADER, HEARTBEAT, Held, InsufficientScope,
    IssueRequest, Issued, SVID_TIME_FIELD, Subscription, Updates,
};
use crate::net;
use crate::policy::{Feed, Origin, Scheme};
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::text::Slug;

/// Longer than the control plane waits for an authorization server.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
pub const MAX_FEED_BYTES: usize = 32 * 1024 * 1024;

/// The control plane rejected the token or SVID, as opposed to being unreachable.
#[derive(Debug, thiserror::Error)]
#[error("{0} (unauthorized)")]
pub struct Unauthorized(String);

/// Any other refusal by the control plane.
#[derive(Debug, thiserror::Error)]
#[error("{detail} ({code})")]
pub struct Refused {
    pub code: String,
    pub detail: String,
}

#[derive(Clone)]
pub struct ControlClient {
    http: reqwest::Client,
    base: Url,
}

impl ControlClient {
    pub fn new(
        base: Url,
        extra_roots: &[CertificateDer<'static>],
        allow_plain: bool,
    ) -> anyhow::Result<Self> {
        let origin = Origin::of(&base).context("--control-url")?;
        if origin.scheme == Scheme::Http && !origin.endpoint.host.is_loopback() && !allow_plain {
            bail!(
                "{origin} would carry secrets in clear text; use https, or pass --allow-plain-http"
            );
        }
        let system = if origin.scheme == Scheme::Https {
            net::system_roots()
        } else {
            &[]
        };
        let roots = net::Roots {
            system: system.to_vec(),
            listed: extra_roots.to_vec(),
        };
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(net::client_config(&roots)?)
            // Ignore `HTTPS_PROXY` and the like, which may well point at a credlane sidecar.
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(5))
            .build()?;
        Ok(Self { http, base })
    }

    pub fn request(&self, method: Method, path: &str, token: &Secret) -> RequestBuilder {
        let url = format!("{}{path}", self.base.as_str().trim_end_matches('/'));
        self.http.request(method, url).bearer_auth(token.expose())
    }

    /// Sends the request. For a failure status, the error has the refusal's `detail` and `code`.
    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = self.send_raw(request).await?;
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status();
        let refusal: serde_json::Value = response.json().await.unwrap_or_default();
        let is_about_time = refusal["field"] == SVID_TIME_FIELD;
        match (refusal["detail"].as_str(), refusal["code"].as_str()) {
            (Some(detail), Some("unauthorized")) if !is_about_time => {
                Err(Unauthorized(detail.to_owned()).into())
            }
            (Some(detail), Some(code)) => bail!(Refused {
                code: code.to_owned(),
                detail: detail.to_owned()
            }),
            _ => bail!("the control plane at {} answered {status}", self.base),
        }
    }

    async fn send_raw(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = tokio::time::timeout(CALL_TIMEOUT, request.send())
            .await
            .map_err(|_| anyhow!("timed out"));
        response
            .and_then(|sent| sent.map_err(|error| error.without_url().into()))
            .with_context(|| format!("cannot reach the control plane at {}", self.base))
    }
}

/// What a sidecar signs in with: its agent's token, or a fresh JWT-SVID.
#[async_trait]
pub trait SidecarCredential: Send + Sync {
    async fn bearer(&self) -> anyhow::Result<Secret>;
}

#[async_trait]
impl SidecarCredential for Secret {
    async fn bearer(&self) -> anyhow::Result<Secret> {
        Ok(self.clone())
    }
}

pub struct Remote {
    pub client: ControlClient,
    pub credential: Arc<dyn SidecarCredential>,
    /// The agent that this sidecar expects to be, where the operator named one.
    pub agent: Option<Slug>,
    /// Likewise its org. Another org's admin could have claimed its name or its SPIFFE ID.
    pub org: Option<Slug>,
}

impl Remote {
    async fn post(&self, call: &str, body: &impl Serialize) -> anyhow::Result<RequestBuilder> {
        let path = format!("/v1/sidecar/{call}");
        let token = self.credential.bearer().await?;
        Ok(self.client.request(Method::POST, &path, &token).json(body))
    }

    async fn call_for_json<T: DeserializeOwned>(
        &self,
        call: &str,
        body: &impl Serialize,
    ) -> Result<T, Refusal> {
        let reply = self.call(call, body).await?.json().await;
        reply.map_err(|_| unavailable(anyhow!("its reply broke off")))
    }

    /// Posts to a sidecar route. A refusal that is meant for the agent is passed on to it.
    async fn call(&self, call: &str, body: &impl Serialize) -> Result<Response, Refusal> {
        let response = async {
            let [org, agent] = [&self.org, &self.agent].map(|id| id.as_deref().unwrap_or_default());
            let request = self
                .post(call, body)
                .await?
                .header(EXPECTED_HEADER, format!("{org}/{agent}"))
                .timeout(CALL_TIMEOUT);
            self.client.send_raw(request).await
        };
        let response = response.await.map_err(unavailable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let refusal = response
            .json::<Refusal>()
            .await
            .ok()
            .filter(|refusal| refusal.code.is_for_agents());
        Err(refusal.map_or_else(
            || unavailable(anyhow!("it answered {status}")),
            Refusal::for_agent,
        ))
    }
}

#[async_trait]
impl ControlPlane for Remote {
    async fn follow(&self, subscription: Subscription) -> anyhow::Result<Updates> {
        let opening = self.client.send(self.post("feed", &subscription).await?);
        let response = tokio::time::timeout(5 * HEARTBEAT, opening)
            .await
            .context("the control plane does not answer")??;
        let expected = [self.agent.clone(), self.org.clone()];
        let lines = stream::try_unfold((response, Vec::new()), next_line);
        let updates = lines.map(move |line| {
            // Serde's own message could quote a value.
            let update: Option<Feed> = serde_json::from_slice(&line?).map_err(|_| {
                anyhow!("the feed is not in a form that this version reads; upgrade the sidecar")
            })?;
            let lineage = update.iter().map(|feed| &feed.lineage);
            let actual = lineage.flat_map(|lineage| [&lineage.agent, &lineage.org]);
            for (actual, expected) in actual.zip(&expected) {
                if let Some(expected) = expected.as_ref().filter(|expected| *expected != actual) {
                    bail!(
                        "this sidecar is set up as `{expected}`, but signed in as `{actual}`; \
                         check its token or its SPIFFE ID"
                    );
                }
            }
            Ok(update)
        });
        Ok(updates.boxed())
    }

    async fn issue(&self, request: IssueRequest) -> Result<Issued, Refusal> {
        self.call_for_json("issue", &request).await
    }

    async fn report(&self, report: InsufficientScope) -> Result<(), Refusal> {
        self.call("shortfall", &report).await.map(drop)
    }

    async fn report_activity(&self, batch: ActivityBatch) -> Result<(), Refusal> {
        self.call("activity", &batch).await.map(drop)
    }

    async fn ask_approval(&self, held: Held) -> Result<Answer, Refusal> {
        self.call_for_json("approvals", &held).await
    }
}

type Unread = (Response, Vec<u8>);

async fn next_line(
    (mut response, mut buffer): Unread,
) -> anyhow::Result<Option<(Vec<u8>, Unread)>> {
    let mut searched = 0;
    loop {
        if let Some(at) = memchr::memchr(b'\n', &buffer[searched..]) {
            let rest = buffer.split_off(searched + at + 1);
            return Ok(Some((buffer, (response, rest))));
        }
        searched = buffer.len();
        let chunk = tokio::time::timeout(3 * HEARTBEAT, response.chunk())
            .await
            .context("the feed fell silent")?;
        match chunk.map_err(reqwest::Error::without_url)? {
            Some(_) if buffer.len() > MAX_FEED_BYTES => bail!("the feed is larger than 32 MiB"),
            Some(chunk) => buffer.extend_from_slice(&chunk),
            None => return Ok(None),
        }
    }
}

fn unavailable(error: anyhow::Error) -> Refusal {
    Code::CredentialUnavailable.because(format!(
        "The control plane could not help: {error:#}. Try again."
    ))
}
