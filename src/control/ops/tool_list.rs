//! Asks an MCP server for its tools, so that an admin can set call policy on their real names.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use serde_json::{Value, json};

use super::feed;
use super::sidecar::InProcess;
use crate::calls::sse::{self, Event};
use crate::control::auth::principal::Principal;
use crate::control::oauth::mcp::{self, EARLIER_REVISION, REVISION};
use crate::control::records::{Agent, InstalledTool, ScopeRecords, Tool};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Paging};
use crate::credentials::{CredentialRequest, Credentials, mask_text};
use crate::dpop;
use crate::net::Fetcher;
use crate::policy::{Acting, Action, InjectAs, Install, Origin, Reach, Reference};
use crate::protocol::{Issued, Subscription};
use crate::refusal::{Code, Refusal, Result};
use crate::text::json::read_reply;
use crate::text::visible;

const MAX_PAGES: usize = 10;
const MAX_TOOLS: usize = 1000;
const MAX_DESCRIPTION_LETTERS: usize = 200;

pub struct Offered {
    pub name: String,
    pub description: String,
}

/// Signs in as `owner` would. If it has no credential for the tool, an agent of its may have one.
pub async fn fetch(
    control: &Arc<Control>,
    principal: &Principal,
    owner: &Owner,
    tool: &Tool,
) -> Result<Vec<Offered>> {
    principal.may_change(owner)?;
    let own = fetch_as(control, owner, tool).await;
    let is_unauthorized = |refusal: &Refusal| refusal.code == Code::CredentialUnavailable;
    if owner.agent_id.is_some() || !own.as_ref().is_err_and(is_unauthorized) {
        return own;
    }
    let mut db = control.store.read().await?;
    let installs = db.all::<InstalledTool>(Filter::Within(owner)).await?;
    let user = installs
        .into_iter()
        .find(|row| row.body.tool.is_at(&tool.url));
    let agents = db
        .page::<Agent>(Filter::Within(owner), &Paging::default())
        .await?;
    drop(db);
    match user
        .map(|row| row.owner)
        .or(agents.items.into_iter().next().map(|row| row.owner))
    {
        Some(agent) => fetch_as(control, &agent, tool).await,
        None => own,
    }
}

async fn fetch_as(control: &Arc<Control>, owner: &Owner, tool: &Tool) -> Result<Vec<Offered>> {
    let origin = tool.origin()?;
    let records = ScopeRecords::load(&mut control.store.read().await?, owner).await?;
    let subscription = Subscription {
        references: [Reference::Service(tool.service.clone())].into(),
        destinations: vec![origin.clone().into()],
        ..Subscription::by(&Default::default())
    };
    let mut feed = feed::build(control, &records, Acting::Agent, Some(&subscription))?;
    // In case the tool is not installed yet.
    feed.installs.push(Install {
        tool: tool.id.clone(),
        url: tool.url.clone(),
        service: tool.service.clone(),
        client: None,
        vouched: records.is_vouched_for(tool, None),
        for_own_key: false,
    });
    let generation = control.generation_for(feed)?;
    let may_be_private = generation.snapshot.reach(&origin.endpoint) == Reach::Named;
    let in_process = InProcess::new(control.clone(), &owner.lineage(), Acting::Agent);
    let mut client = Client {
        fetcher: control.fetcher(may_be_private.then_some(&tool.url))?,
        credentials: Credentials::new(Arc::new(in_process), Arc::default()),
        tool,
        origin: &origin,
        key: None,
        session: None,
    };

    let decision = generation
        .snapshot
        .decide(&Method::POST, origin.clone(), tool.url.path());
    match (decision.action, decision.rule) {
        (Ok(Action::Inject { main, .. }), Some(rule)) if !tool.open => {
            let wanted = CredentialRequest {
                generation: &generation,
                rule,
                origin: &origin,
                path: tool.url.path(),
                user_token: None,
                rejection: None,
            };
            let issued = client.credentials.obtain(main.what, &wanted).await?.issued;
            client.key = main.forms.first().map(|form| (form.clone(), issued));
        }
        (Err(refusal), _) if refusal.code == Code::ToolBlocked => return Err(refusal),
        // Many servers list their tools to anyone.
        _ => {}
    }
    client.list().await
}

struct Client<'a> {
    fetcher: Fetcher,
    credentials: Arc<Credentials>,
    tool: &'a Tool,
    origin: &'a Origin,
    key: Option<(InjectAs, Issued)>,
    session: Option<HeaderValue>,
}

impl Client<'_> {
    async fn list(&mut self) -> Result<Vec<Offered>> {
        let mut revision = REVISION;
        let mut page = self.call(revision, "tools/list", json!({})).await?;
        if !page["tools"].is_array() {
            revision = EARLIER_REVISION;
            self.call(revision, "initialize", json!({})).await?;
            self.call(revision, "notifications/initialized", json!({}))
                .await?;
            page = self.call(revision, "tools/list", json!({})).await?;
        }
        let mut all = Vec::new();
        for number in 1..=MAX_PAGES {
            let tools = page["tools"].as_array().ok_or_else(|| {
                Code::RemoteServerFailed
                    .because(format!("{} sent no list of tools.", self.tool.name))
            })?;
            all.extend(tools.iter().filter_map(|tool| self.offered(tool)));
            let Some(cursor) = page["nextCursor"].as_str().filter(|_| number < MAX_PAGES) else {
                break;
            };
            page = self
                .call(revision, "tools/list", json!({ "cursor": cursor }))
                .await?;
        }
        all.truncate(MAX_TOOLS);
        Ok(all)
    }

    /// The server could echo the credential, which a workspace's admin may not see.
    fn offered(&self, tool: &Value) -> Option<Offered> {
        let echoes = Vec::from_iter(self.key.iter().map(|(_, issued)| issued.secret.echoes()));
        let masked = |text: &str| mask_text(&echoes, text).unwrap_or_else(|| text.to_owned());
        let description = masked(tool["description"].as_str().unwrap_or_default());
        let first_line = description.lines().next().unwrap_or_default();
        let is_cut = first_line.chars().count() > MAX_DESCRIPTION_LETTERS;
        let ending = if is_cut { "…" } else { "" };
        Some(Offered {
            name: masked(tool["name"].as_str()?),
            description: visible(&format!("{first_line:.MAX_DESCRIPTION_LETTERS$}{ending}")),
        })
    }

    /// The result, or null if the server gave none.
    async fn call(
        &mut self,
        revision: &'static str,
        method: &'static str,
        params: Value,
    ) -> Result<Value> {
        let mut reply = self.send(revision, method, &params).await?;
        let key = self
            .key
            .as_ref()
            .and_then(|(_, issued)| issued.dpop_key.as_ref());
        if let Some((key, nonce)) = key.zip(dpop::nonce_in(reply.headers())) {
            self.credentials.dpop.keep_nonce(key, self.origin, nonce);
            if reply.status() == StatusCode::UNAUTHORIZED {
                reply = self.send(revision, method, &params).await?;
            }
        }
        if matches!(
            reply.status(),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
        ) {
            let detail = format!(
                "{} wants a credential, and none here will do. Connect it first.",
                self.tool.name
            );
            return Err(Code::CredentialUnavailable.because(detail));
        }
        if let Some(session) = reply.headers().get("mcp-session-id") {
            self.session = Some(session.clone());
        }
        let events = sse::pieces(reply.body()).map(|piece| Event::new(piece).data());
        let mut texts = std::iter::once(Cow::from(&reply.body()[..])).chain(events);
        let result =
            |text: Cow<'_, [u8]>| Some(read_reply::<Value>(&text).ok()?.get_mut("result")?.take());
        Ok(texts.find_map(result).unwrap_or_default())
    }

    async fn send(
        &self,
        revision: &'static str,
        method: &'static str,
        params: &Value,
    ) -> Result<Response<bytes::Bytes>> {
        let mut own = HeaderMap::new();
        let mut add = |name, text: &str| {
            if let Ok(mut value) = HeaderValue::try_from(text) {
                value.set_sensitive(true);
                own.insert::<http::HeaderName>(name, value);
            }
        };
        if let Some((
            form,
            Issued {
                secret, dpop_key, ..
            },
        )) = &self.key
        {
            if let Some((name, text)) = form
                .for_token(dpop_key.is_some())
                .as_header(secret.expose())
            {
                add(name, &text);
            }
            if let Some(key) = dpop_key {
                let proof = self.credentials.dpop.prove(
                    key,
                    secret,
                    &Method::POST,
                    self.origin,
                    self.tool.url.path(),
                )?;
                add(dpop::PROOF_HEADER.clone(), proof.expose());
            }
        }
        if let Some(session) = &self.session {
            own.insert("mcp-session-id", session.clone());
        }
        let (headers, body) = mcp::message(revision, method, params.clone(), own);
        self.fetcher
            .fetch(Method::POST, &self.tool.url, headers, body)
            .await
    }
}
