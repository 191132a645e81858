//! Tells a chat or a pager of held requests. The signature is that of Standard Webhooks.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::*;
use http::{HeaderMap, HeaderValue, Method};
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;
use utoipa::ToSchema;

use crate::clock::{self, Timestamp};
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::Webhook;
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Page, Paging, Row};
use crate::control::validate::web_url;
use crate::crypto;
use crate::policy::{Origin, Scope};
use crate::protocol::{Answer, Subject};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::{Slug, inert};

const MAX_FOR_A_SCOPE: i64 = 5;
const KEY_PREFIX: &str = "whsec_";
const WAITS_BEFORE_RETRIES: [Duration; 3] = [
    Duration::from_secs(1),
    Duration::from_secs(10),
    Duration::from_secs(60),
];

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub scope: Scope,
    pub scope_id: Slug,
    pub url: Secret,
}

#[derive(Serialize, ToSchema)]
pub struct WebhookView {
    pub id: String,
    pub scope: Scope,
    pub scope_id: Slug,
    /// The URL without its path, which may be a secret.
    pub origin: String,
    pub created_at: Timestamp,
    /// The signing key. It is shown only when the webhook is made.
    #[serde(
        skip_serializing_if = "Option::is_none",
        serialize_with = "Secret::reveal_some"
    )]
    pub secret: Option<Secret>,
}

/// What is announced. It has none of the request's arguments.
pub struct Notice {
    pub event: String,
    pub agent: Owner,
    pub subject: Subject,
    pub answer: Answer,
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    url: Url,
    #[serde(serialize_with = "Secret::reveal")]
    key: Secret,
}

impl From<Row<Webhook>> for WebhookView {
    fn from(row: Row<Webhook>) -> Self {
        let (scope, scope_id) = row.owner.scope();
        Self {
            id: row.id,
            scope,
            scope_id,
            origin: row.body.origin,
            created_at: row.created_at,
            secret: None,
        }
    }
}

pub async fn create(
    control: &Control,
    principal: &Principal,
    new: NewWebhook,
) -> Result<WebhookView> {
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, new.scope, &new.scope_id).await?;
    principal.may_change(&owner)?;
    let url = new.url.expose().trim().parse();
    let url = web_url(
        "url",
        &url.map_err(|reason| Refusal::invalid("url", reason))?,
    )?;
    let origin = Origin::of(&url).map_err(|reason| Refusal::invalid("url", reason))?;
    let fetcher = control.fetcher(principal.voucher().speaks_for_org().then_some(&url))?;
    fetcher.permit(&url).map_err(|refusal| refusal.at("url"))?;
    if db.count::<Webhook>(Filter::At(&owner)).await? >= MAX_FOR_A_SCOPE {
        let detail =
            format!("The {owner} has {MAX_FOR_A_SCOPE} webhooks already. Remove one first.");
        return Err(Code::AlreadyExists.because(detail));
    }

    let key = BASE64_STANDARD.encode(crypto::random_bytes::<32>());
    let key = Secret::new(format!("{KEY_PREFIX}{key}"));
    let webhook = Webhook {
        origin: origin.to_string(),
    };
    let row = Row::new(owner, webhook).with_secret(&Sealed {
        url,
        key: key.clone(),
    })?;
    db.put(&row).await?;
    db.commit(
        &principal.name,
        "webhook.added",
        &row.body.origin,
        &row.owner,
    )
    .await?;
    Ok(WebhookView {
        secret: Some(key),
        ..row.into()
    })
}

pub async fn list(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    paging: &Paging,
) -> Result<Page<WebhookView>> {
    let mut db = control.store.read().await?;
    let owner = db.readable_part(principal, within).await?;
    Ok(db
        .page::<Webhook>(Filter::Within(&owner), paging)
        .await?
        .map(WebhookView::from))
}

pub async fn remove(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let row: Row<Webhook> = db.changeable(principal, id).await?;
    db.delete(&row).await?;
    db.commit(
        &principal.name,
        "webhook.removed",
        &row.body.origin,
        &row.owner,
    )
    .await?;
    Ok(())
}

/// Sends the notice to the webhooks of the agent's workspace and org, in the background.
pub fn announce(control: &Arc<Control>, notice: Notice) {
    let control = control.clone();
    control.tasks.clone().spawn(async move {
        match webhooks_above(&control, &notice.agent).await {
            Ok(webhooks) => {
                let body = notice.body();
                let deliveries = webhooks
                    .iter()
                    .map(|webhook| deliver(&control, webhook, &body));
                futures_util::future::join_all(deliveries).await;
            }
            Err(error) => tracing::warn!("cannot read the webhooks: {error:#}"),
        }
    });
}

async fn webhooks_above(control: &Control, agent: &Owner) -> anyhow::Result<Vec<Row<Webhook>>> {
    let mut db = control.store.read().await?;
    let mut all = db.all(Filter::At(&agent.org())).await?;
    all.extend(db.all(Filter::At(&agent.parent())).await?);
    Ok(all)
}

async fn deliver(control: &Control, webhook: &Row<Webhook>, body: &str) {
    let id = format!("msg_{}", crypto::random_id());
    let mut waits = WAITS_BEFORE_RETRIES.into_iter();
    while let Err(refusal) = send(control, webhook, &id, body).await {
        let retry = match waits.next() {
            Some(wait) => {
                control
                    .stopping
                    .run_until_cancelled(tokio::time::sleep(wait))
                    .await
            }
            None => None,
        };
        if retry.is_none() {
            return tracing::warn!(
                webhook = webhook.id,
                "a webhook was not delivered: {refusal}"
            );
        }
    }
}

async fn send(control: &Control, webhook: &Row<Webhook>, id: &str, body: &str) -> Result<()> {
    let Sealed { url, key } = webhook.reveal()?;
    let key = BASE64_STANDARD.decode(key.expose().trim_start_matches(KEY_PREFIX));
    let key = hmac::Key::new(hmac::HMAC_SHA256, &key.map_err(anyhow::Error::from)?);
    let time = clock::system().seconds().to_string();
    let signature = hmac::sign(&key, format!("{id}.{time}.{body}").as_bytes());

    let mut headers = HeaderMap::new();
    for (name, text) in [
        ("content-type", "application/json"),
        ("webhook-id", id),
        ("webhook-timestamp", &time),
        (
            "webhook-signature",
            &format!("v1,{}", BASE64_STANDARD.encode(signature)),
        ),
    ] {
        headers.insert(
            name,
            HeaderValue::try_from(text).map_err(anyhow::Error::from)?,
        );
    }
    let fetcher = control.fetcher(webhook.is_vouched_for_by_org().then_some(&url))?;
    let status = fetcher
        .probe(Method::POST, &url, headers, body.to_owned().into())
        .await?
        .status();
    status.is_success().then_some(()).ok_or_else(|| {
        Code::RemoteServerFailed.because(format!(
            "{} answered {}",
            webhook.body.origin,
            status.as_u16()
        ))
    })
}

impl Notice {
    /// Chats read markup in `text`, so nobody's own words go there as they are.
    fn body(&self) -> String {
        let Self {
            event,
            subject,
            answer,
            ..
        } = self;
        let lineage = self.agent.lineage();
        let agent = &lineage.agent;
        // A subject shows no markup. But the agent names the call, which must not pass for a link.
        let call = subject.call.as_ref().map(|call| call.replace('/', "?"));
        let shown = Subject {
            call,
            ..subject.clone()
        };
        let text = match &answer.decided_by {
            None => format!(
                "{agent} asks for `{shown}`. Approve or deny it at {}",
                answer.approval_url
            ),
            Some(admin) => format!(
                "{} {} `{shown}` for {agent}.",
                inert::chat(admin),
                answer.status
            ),
        };
        let data = json!({
            "id": answer.id,
            "status": answer.status,
            "approval_url": answer.approval_url,
            "decided_by": answer.decided_by,
            "org_id": lineage.org,
            "workspace_id": lineage.workspace,
            "agent_id": agent,
            "kind": subject.kind,
            "destination": subject.destination,
            "method": subject.method,
            "call": subject.call,
            "user": subject.user,
        });
        json!({ "type": event, "timestamp": Timestamp::now(), "text": text, "data": data })
            .to_string()
    }
}
