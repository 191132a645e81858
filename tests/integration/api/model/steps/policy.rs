//! Steps that store routing and call policy, and that hold requests and answer them.

use serde_json::{Value, json};

use super::{LEVELS, id_of, scope_of};
use crate::api::model::marks::Audience;
use crate::api::model::state::{Approval, Place, Verdict};
use crate::api::model::{ROUTED, World};
use crate::support::*;

impl World {
    /// Lists that have a private name in them, and what they say of the call `merge`.
    fn new_lists(&mut self, scope: &Place) -> (Verdict, Value) {
        let private = self.model.new_mark(Audience::AboveAndBelow(scope.clone()));
        match self.random.u8(..6) {
            0 => (Verdict::Deny, json!({ "deny": [private, "merge"] })),
            1 | 2 => (Verdict::Ask, json!({ "deny": [private], "ask": ["merge"] })),
            _ => (Verdict::Allow, json!({ "deny": [private] })),
        }
    }

    /// The rule sends a credential of its scope or from above, or else the agent's own token. Now
    /// and then the routing is removed instead.
    pub(super) async fn route(&mut self) -> Option<bool> {
        let scope = self.place(1..=2)?;
        let visible = self.model.credentials.iter();
        let visible = visible.filter(|stored| scope.starts_with(&stored.owner));
        let mut sources =
            Vec::from_iter(visible.map(|stored| json!({ "credentialRef": stored.name })));
        sources.push(json!({ "injectionMethod": "client_credentials" }));
        let source = self.pick(sources.into_iter())?;
        let (verdict, lists) = self.new_lists(&scope);
        let rule = overlaid(json!({ "destination": ROUTED, "mcp": lists }), &source);
        let is_removal = self.random.u8(..5) == 0;
        let body = match is_removal {
            true => json!({}),
            false => json!({ "environment": { "credentialRouting": [rule] } }),
        };
        let path = format!("/v1/{}/{}/routing", LEVELS[scope.len() - 1], scope.last()?);
        let by = self.caller_for(&scope);
        let is_allowed = self.may(by, &scope);
        self.call(by, is_allowed, "PUT", &path, body).await;
        match (is_allowed, is_removal) {
            (true, true) => self.model.routing.remove(&scope),
            (true, false) => self.model.routing.insert(scope, verdict),
            (false, _) => None,
        };
        Some(is_allowed)
    }

    pub(super) async fn set_call_policy(&mut self) -> Option<bool> {
        let scope = self.place(1..=2)?;
        if self.model.listing.insert(scope[..1].to_vec()) {
            let url = format!("https://{ROUTED}/mcp");
            let tool = json!({ "org_id": scope[0], "id": "wiki", "name": "Wiki", "service": "s0", "url": url });
            self.add(self.operator(), &scope[..1], "catalog", tool)
                .await;
        }
        let (verdict, lists) = self.new_lists(&scope);
        let body = overlaid(json!({ "tool": "wiki", "calls": lists }), &scope_of(&scope));
        let by = self.caller_for(&scope);
        let is_allowed = self.add(by, &scope, "scoped-tools", body).await.is_some();
        if is_allowed {
            self.model.call_policy.insert(scope, verdict);
        }
        Some(is_allowed)
    }

    /// A sidecar asks about a request. Every agent's requests have the same two digests, so that
    /// one agent would meet another's approval if it could.
    pub(super) async fn hold(&mut self) -> Option<bool> {
        let by = self.pick_caller(|caller| caller.role == "sidecar")?;
        let agent = self.model.callers[by].scope.clone();
        let digest = self.random.u8(1..=2).to_string().repeat(48);
        let held = json!({
            "digest": digest,
            "subject": { "kind": "request", "destination": API, "call": "merge", "asked_by": "the org" },
            "details": { "arguments": self.model.new_mark(Audience::AdminsOf(agent.clone())) },
        });
        let is_allowed = self.model.callers[by].is_alive;
        let Some(answer) = self
            .call(by, is_allowed, "POST", "/v1/sidecar/approvals", held)
            .await
        else {
            return Some(false);
        };
        let (id, digest) = (id_of(&answer), Some(digest));
        let approvals = &mut self.model.approvals;
        let Some(open) = approvals
            .iter_mut()
            .find(|open| open.agent == agent && open.digest == digest)
        else {
            let is_new = approvals.iter().all(|earlier| earlier.id != id);
            assert!(is_new && answer["status"] == "pending", "{answer}");
            approvals.push(Approval {
                id,
                agent,
                digest,
                status: "pending",
            });
            return Some(true);
        };
        assert!(id == open.id && answer["status"] == open.status, "{answer}");
        if open.status == "approved" {
            open.digest = None;
        }
        Some(true)
    }

    /// An approval can be taken back until it is used. Every other answer is final.
    pub(super) async fn decide(&mut self) -> Option<bool> {
        let at = self.pick(0..self.model.approvals.len())?;
        let by = self.caller_for(&self.model.approvals[at].agent.clone());
        let (decision, status) = match self.random.u8(..3) {
            0 => ("deny", "denied"),
            _ => ("approve", "approved"),
        };
        let held = &self.model.approvals[at];
        let is_taken_back =
            held.status == "approved" && held.digest.is_some() && decision == "deny";
        let is_allowed = self.may(by, &held.agent) && (held.status == "pending" || is_taken_back);
        let path = format!("/v1/approvals/{}", held.id);
        self.call(
            by,
            is_allowed,
            "POST",
            &path,
            json!({ "decision": decision }),
        )
        .await;
        if is_allowed {
            self.model.approvals[at].status = status;
        }
        Some(is_allowed)
    }
}
