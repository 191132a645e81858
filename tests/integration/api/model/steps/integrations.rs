//! Steps that set up tools, webhooks and delegation. Most of these records seal a secret.

use serde_json::{Value, json};

use super::{id_of, scope_of};
use crate::api::model::marks::Audience;
use crate::api::model::state::Place;
use crate::api::model::{SERVICES, World};
use crate::support::*;

impl World {
    /// Whether an install succeeds is the cascade's business, and the checks hold the views to the
    /// wire.
    pub(super) async fn change_tools(&mut self, is_install: bool) -> Option<bool> {
        let agent = self.place(3..=3)?;
        let (service, host) = self.pick(SERVICES.into_iter())?;
        let by = self.caller_for(&agent);
        let path = format!("/v1/agents/{}/tools", agent[2]);
        if is_install {
            self.model.winner(&agent, service)?;
            let body = json!({
                "tool": service,
                "url": format!("https://{host}/mcp"),
                "use_inherited": true,
            });
            return Some(
                self.call(by, self.may(by, &agent), "POST", &path, body)
                    .await
                    .is_some(),
            );
        }
        self.root
            .items(&path)
            .await
            .iter()
            .find(|tool| tool["tool"] == service)?;
        let is_allowed = self.may(by, &agent);
        if self
            .call(
                by,
                is_allowed,
                "DELETE",
                &format!("{path}/{service}"),
                Value::Null,
            )
            .await
            .is_some()
        {
            self.model
                .credentials
                .retain(|own| own.owner != agent || own.service != service);
        }
        Some(is_allowed)
    }

    /// Installs a tool that the agent calls as a client of its own.
    pub(super) async fn give_client(&mut self) -> Option<bool> {
        let agent = self
            .place(3..=3)
            .filter(|agent| !self.model.clients.contains_key(agent))?;
        let secret = self.model.new_mark(Audience::Sidecars);
        let body = json!({
            "tool": "own",
            "url": format!("http://{}/mcp", self.protected.address),
            "client": { "client_id": "agent", "client_secret": secret },
        });
        let path = format!("/v1/agents/{}/tools", agent[2]);
        self.call(self.operator(), true, "POST", &path, body).await;
        self.model.clients.insert(agent, secret);
        Some(true)
    }

    /// Stores a client's secret and a DPoP key for a sign-in, which nobody then finishes.
    pub(super) async fn begin_sign_in(&mut self) -> Option<bool> {
        let scope = self.place(1..=2)?;
        let secret = self.model.new_mark(Audience::Nobody);
        let body = json!({
            "url": format!("http://{}/mcp", self.protected.address),
            "client": { "client_id": "browser", "client_secret": secret },
            "dpop": true,
        });
        let body = overlaid(body, &scope_of(&scope));
        Some(
            self.add(self.operator(), &scope, "connections", body)
                .await
                .is_some(),
        )
    }

    /// It takes the place of the last one, since a scope has room for only a few.
    pub(super) async fn add_webhook(&mut self) -> Option<bool> {
        let scope = self.place(1..=2)?;
        self.remove_latest("webhooks").await;
        let url = format!("{API}/chat/{}", self.model.new_mark(Audience::Nobody));
        let body = overlaid(json!({ "url": url }), &scope_of(&scope));
        let by = self.caller_for(&scope);
        Some(self.add(by, &scope, "webhooks", body).await.is_some())
    }

    async fn remove_latest(&mut self, collection: &str) {
        if let Some((id, _)) = self.model.latest.remove(collection) {
            let path = format!("/v1/{collection}/{id}");
            let (status, _) = self.root.call("DELETE", &path, Value::Null).await;
            assert!([204, 404].contains(&status), "{path}: {status}");
        }
    }

    pub(super) async fn add_third_party(&mut self) -> Option<bool> {
        let org = self.place(1..=1)?;
        let body = json!({
            "org_id": org[0],
            "name": self.model.new_mark(Audience::AboveAndBelow(org.clone())),
            "destinations": ["party.example.com"],
            "authorization_endpoint": format!("{}/authorize", self.issuer.url),
            "token_endpoint": format!("{}/token", self.issuer.url),
            "client_id": "party",
            "client_secret": self.model.new_mark(Audience::Nobody),
        });
        let by = self.caller_for(&org);
        Some(self.add(by, &org, "third-parties", body).await.is_some())
    }

    /// An agent that has no grant, with the path and the body that would give it one.
    pub(super) async fn prepare_grant(&mut self) -> Option<(Place, String, Value)> {
        let agent = self
            .place(3..=3)
            .filter(|agent| self.model.grants.iter().all(|(other, _)| other != agent))?;
        let org = agent[..1].to_vec();
        if self.model.trusting.iter().all(|(other, _)| *other != org) {
            let trusted = json!({
                "org_id": org[0],
                "issuer": self.issuer.url,
                "audiences": ["agents"],
                "client_id": "credlane",
                "client_secret": self.model.new_mark(Audience::Nobody),
            });
            let made = self
                .add(self.operator(), &org, "trusted-issuers", trusted)
                .await?;
            let path = format!("/v1/trusted-issuers/{}", id_of(&made));
            self.model.trusting.push((org, path));
        }
        let path = format!("/v1/agents/{}/delegations", agent[2]);
        let terms = json!({ "issuer": self.issuer.url, "subject": "user-1", "service": API });
        Some((agent, path, terms))
    }

    pub(super) async fn grant(&mut self) -> Option<bool> {
        let (agent, path, terms) = self.prepare_grant().await?;
        let by = self.caller_for(&agent[..1]);
        let is_allowed = self.may(by, &agent[..1]);
        if let Some(made) = self.call(by, is_allowed, "POST", &path, terms).await {
            self.remember("delegations", &made, &agent);
            self.model
                .grants
                .push((agent, format!("{path}/{}", id_of(&made))));
        }
        Some(is_allowed)
    }

    pub(super) async fn end_grants(&mut self, is_distrust: bool) -> Option<bool> {
        let records = if is_distrust {
            self.model.trusting.clone()
        } else {
            self.model.grants.clone()
        };
        let (owner, path) = self.pick(records.into_iter())?;
        let by = self.caller_for(&owner);
        let is_allowed = self
            .call(by, self.may(by, &owner), "DELETE", &path, Value::Null)
            .await
            .is_some();
        if is_allowed {
            self.model
                .grants
                .retain(|(agent, _)| !agent.starts_with(&owner));
            self.model.trusting.retain(|(_, other)| *other != path);
        }
        Some(is_allowed)
    }
}
