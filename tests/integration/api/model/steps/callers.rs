//! Steps that make and end callers: tokens, SVIDs, sessions and SSO.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{every_service, id_of, scope_of};
use crate::api::lifetimes::Feed;
use crate::api::model::World;
use crate::api::model::checks::secrets_in;
use crate::api::model::marks::Audience;
use crate::api::model::state::{Caller, Place, Proof};
use crate::support::*;

/// By the depth of their scope.
const ROLES: [&str; 4] = ["root", "org_admin", "workspace_admin", "sidecar"];

/// The path and the body that ask for a token.
pub fn for_token(role: &str, scope: &Place) -> (String, Value) {
    if let [_, _, agent] = &scope[..] {
        return (format!("/v1/agents/{agent}/tokens"), json!({ "name": "t" }));
    }
    let at = scope_of(scope);
    let body =
        json!({ "name": "t", "role": role, "scope": at["scope"], "scope_id": at["scope_id"] });
    ("/v1/tokens".to_owned(), body)
}

pub fn for_svid() -> Value {
    json!({ "svid": { "audience": "credlane-control" } })
}

fn group_of(role: &str, place: &Place) -> String {
    format!("{role} of {}", place.join("/"))
}

/// The cookie that `response` sets, and does not remove.
pub fn cookie_of(response: &reqwest::Response) -> Option<String> {
    let lines = response.headers().get_all("set-cookie").iter();
    let mut pairs = lines.filter_map(|line| line.to_str().ok()?.split(';').next());
    pairs.find(|pair| !pair.ends_with('=')).map(str::to_owned)
}

impl World {
    /// Sees to it that there is a live caller of every kind, and a dead one.
    pub async fn enrol_each_kind(&mut self) {
        let operator = self.operator();
        let roles = ROLES.into_iter().enumerate().chain([(2, "read_only")]);
        for (depth, role) in roles {
            if self.live(Proof::Token, Some(role)).is_none() {
                let scope = self.some_place(depth);
                self.mint_token(operator, role, scope).await;
            }
        }
        if self.live(Proof::Svid, None).is_none() {
            let sidecar = self.live(Proof::Token, Some("sidecar")).unwrap();
            self.mint_svid(sidecar).await;
        }
        if self.live(Proof::Session, None).is_none() {
            self.open_session(operator).await;
        }
        if self.live(Proof::Person, None).is_none() {
            self.change_sso(operator, true).await;
            assert_eq!(self.sign_in_person().await, Some(true));
        }
        if self.model.callers.iter().all(|caller| caller.is_alive) {
            self.mint_token(operator, "root", Place::new()).await;
            let made = self.model.callers.len() - 1;
            let id = self.model.callers[made].id.as_ref().unwrap();
            self.root.delete(&format!("/v1/tokens/{id}")).await;
            self.model.revoke(made);
        }
    }

    fn live(&self, proof: Proof, role: Option<&str>) -> Option<usize> {
        self.model.callers.iter().position(|caller| {
            caller.is_alive && caller.proof == proof && role.is_none_or(|role| caller.role == role)
        })
    }

    fn some_place(&mut self, depth: usize) -> Place {
        (0..100).find_map(|_| self.place(depth..=depth)).unwrap()
    }

    /// A sidecar's feed then stays open, and all that it brings is kept.
    pub(super) async fn add_caller(&mut self, by: usize, mut caller: Caller) {
        caller.was_due = self.model.due_to(&caller);
        if caller.role == "sidecar"
            && let Some(mut feed) =
                Feed::open(&self.root.with_token(&caller.secret), every_service()).await
        {
            let was_fed = caller.was_fed.clone();
            tokio::spawn(async move {
                while let Some(line) = feed.next().await {
                    was_fed.lock().extend(secrets_in(&line));
                }
            });
        }
        self.model.callers.push(Caller {
            minted_by: Some(by),
            ..caller
        });
    }

    fn admins_role(&mut self, scope: &Place) -> &'static str {
        match self.random.u8(..4) {
            0 => "read_only",
            _ => ROLES[scope.len()],
        }
    }

    pub(super) async fn mint_any_token(&mut self, is_for_sidecar: bool) -> Option<bool> {
        let scope = self.place(if is_for_sidecar { 3..=3 } else { 0..=2 })?;
        let role = if is_for_sidecar {
            "sidecar"
        } else {
            self.admins_role(&scope)
        };
        let by = self.caller_for(minter_of(&scope));
        Some(self.mint_token(by, role, scope).await)
    }

    async fn mint_token(&mut self, by: usize, role: &'static str, scope: Place) -> bool {
        let (path, body) = for_token(role, &scope);
        let is_allowed = self.may(by, minter_of(&scope));
        if let Some(made) = self.call(by, is_allowed, "POST", &path, body).await {
            self.remember("tokens", &made, &scope);
            let secret = made["token"].as_str().unwrap().to_owned();
            let caller = Caller {
                id: Some(id_of(&made)),
                ..Caller::new(Proof::Token, secret, role, scope)
            };
            self.add_caller(by, caller).await;
        }
        is_allowed
    }

    pub(super) async fn mint_svid(&mut self, by: usize) -> Option<bool> {
        let Caller {
            is_alive,
            proof,
            scope,
            ..
        } = &self.model.callers[by];
        let made = self
            .call(
                by,
                *is_alive && *proof == Proof::Token,
                "POST",
                "/v1/sidecar/issue",
                for_svid(),
            )
            .await;
        let Some(made) = made else { return Some(false) };
        let caller = Caller::new(
            Proof::Svid,
            made["secret"].as_str()?.to_owned(),
            "sidecar",
            scope.clone(),
        );
        self.add_caller(by, caller).await;
        Some(true)
    }

    pub(super) async fn open_session(&mut self, by: usize) -> bool {
        let Caller {
            is_alive,
            role,
            scope,
            secret,
            ..
        } = &self.model.callers[by];
        let is_allowed = *is_alive && *role != "sidecar";
        self.call(by, is_allowed, "POST", "/v1/sign-in-links", json!({}))
            .await;
        if is_allowed {
            let cookie = crate::pages::sign_in(&self.root.with_token(secret)).await;
            self.add_caller(by, Caller::new(Proof::Session, cookie, role, scope.clone()))
                .await;
        }
        is_allowed
    }

    pub(super) async fn revoke(&mut self) -> Option<bool> {
        let target = self.pick_caller(|caller| caller.is_alive && caller.proof == Proof::Token)?;
        let scope = self.model.callers[target].scope.clone();
        let by = self.caller_for(&scope);
        let path = format!("/v1/tokens/{}", self.model.callers[target].id.as_ref()?);
        let is_allowed = self
            .call(by, self.may(by, &scope), "DELETE", &path, Value::Null)
            .await
            .is_some();
        if is_allowed {
            self.model.revoke(target);
        }
        Some(is_allowed)
    }

    /// Half the time the old keys are withdrawn, and with them every SVID.
    pub(super) async fn rotate_signing_keys(&mut self) -> bool {
        let by = self.caller_for(&[]);
        let revoke = self.random.bool();
        let is_allowed = self.may(by, &[]);
        let body = json!({ "revoke": revoke });
        self.call(by, is_allowed, "POST", "/v1/signing-keys/rotate", body)
            .await;
        self.model
            .end_callers(|caller| is_allowed && revoke && caller.proof == Proof::Svid);
        is_allowed
    }

    /// The settings map a group to each role in every scope that there is now. Any change signs
    /// everyone out.
    pub(super) async fn change_sso(&mut self, by: usize, is_set: bool) -> bool {
        let scopes = self.model.places.iter().filter(|place| place.len() < 3);
        let scopes = BTreeSet::from_iter(scopes.cloned().chain([Place::new()]));
        let mappings = scopes.iter().flat_map(|place| {
            let at = scope_of(place);
            [ROLES[place.len()], "read_only"].map(|role| {
                let group = group_of(role, place);
                json!({ "value": group, "role": role, "scope": at["scope"], "scope_id": at["scope_id"] })
            })
        });
        let settings = json!({
            "issuer": self.issuer.url,
            "client_id": "credlane",
            "client_secret": self.model.new_mark(Audience::Nobody),
            "mappings": Vec::from_iter(mappings),
        });
        let (method, body) = if is_set {
            ("PUT", settings)
        } else {
            ("DELETE", Value::Null)
        };
        let is_allowed = self.may(by, &[]) && (is_set || self.model.sso.is_some());
        if self
            .call(by, is_allowed, method, "/v1/sso", body)
            .await
            .is_some()
        {
            self.model.sso = is_set.then_some(scopes);
            self.model
                .end_callers(|caller| caller.proof == Proof::Person);
        }
        is_allowed
    }

    /// A scope that was made after the settings has no mapping, whatever its name.
    pub(super) async fn sign_in_person(&mut self) -> Option<bool> {
        let scope = self.place(0..=2)?;
        let is_allowed = self.model.sso.as_ref()?.contains(&scope);
        let role = self.admins_role(&scope);
        self.issuer.state.lock().id_token = json!({ "groups": [group_of(role, &scope)] });

        let begun = crate::pages::page(&self.root, "", "/ui/sso").await;
        let callback = location(begun.headers()["location"].to_str().unwrap()).await;
        let callback = callback.strip_prefix(&self.root.base).unwrap();
        let ended = crate::pages::page(&self.root, &cookie_of(&begun).unwrap(), callback).await;
        let cookie = cookie_of(&ended);
        assert_eq!(cookie.is_some(), is_allowed, "{role} of {scope:?}");
        let person = cookie.map(|cookie| Caller::new(Proof::Person, cookie, role, scope));
        self.model.callers.extend(person);
        Some(is_allowed)
    }
}

/// A sidecar's token fetches the org's secrets, so it takes the org's admin to make one.
fn minter_of(scope: &Place) -> &[String] {
    if scope.len() == 3 { &scope[..1] } else { scope }
}
