//! One random step: a call that the model says must succeed or must fail, and its effect on the
//! model.

use serde_json::{Value, json};

use super::state::{Caller, Credential, Place, Proof};
use super::{SERVICES, World};
use crate::api::lifetimes::Feed;
use crate::support::*;

pub const KINDS: [&str; 16] = [
    "create",
    "delete",
    "token",
    "sidecar",
    "svid",
    "session",
    "revoke",
    "store",
    "rotate",
    "discard",
    "install",
    "uninstall",
    "grant",
    "ungrant",
    "distrust",
    "restart",
];
const WEIGHTS: [usize; 16] = [3, 3, 2, 3, 2, 1, 2, 6, 2, 2, 3, 1, 2, 1, 1, 1];
const LEVELS: [&str; 3] = ["orgs", "workspaces", "agents"];

pub fn embedded() -> Place {
    ["o0", "w0", "a0"].map(str::to_owned).into()
}

pub fn every_service() -> Value {
    json!({ "references": SERVICES.map(|(service, _)| json!({ "service": service })) })
}

pub fn values_in(feed: &Value) -> impl Iterator<Item = String> {
    let credentials = feed["credentials"].as_array().into_iter().flatten();
    credentials.filter_map(|credential| Some(credential["value"]["fixed"].as_str()?.to_owned()))
}

fn scope_of(place: &Place) -> Value {
    match &place[..] {
        [] => json!({}),
        [org] => json!({ "scope": "org", "scope_id": org }),
        [_, workspace, rest @ ..] => {
            json!({ "scope": "workspace", "scope_id": workspace, "agent_id": rest.first() })
        }
    }
}

impl World {
    /// Two orgs, each with a workspace and an agent.
    pub async fn begin(&mut self) {
        self.adopt_server();
        for depth in 1..=3 {
            self.create(
                0,
                ["o1", "w1", "a1"][..depth]
                    .iter()
                    .map(|name| name.to_string())
                    .collect(),
            )
            .await;
        }
    }

    pub async fn step(&mut self) {
        let weighted = KINDS
            .into_iter()
            .zip(WEIGHTS)
            .flat_map(|(kind, weight)| [kind].repeat(weight));
        loop {
            let kind = self.pick(weighted.clone()).unwrap();
            if let Some(was_allowed) = self.attempt(kind).await {
                println!(
                    "{kind}, {}",
                    if was_allowed { "allowed" } else { "refused" }
                );
                if was_allowed {
                    *self.allowed.entry(kind).or_default() += 1;
                }
                return;
            }
        }
    }

    /// None if there is nothing to do it to.
    async fn attempt(&mut self, kind: &str) -> Option<bool> {
        match kind {
            "create" => {
                let mut place = self.place(0..=2)?;
                place.push(format!(
                    "{}{}",
                    ["o", "w", "a"][place.len()],
                    self.random.usize(..3)
                ));
                let by = self.caller_for(&place[..place.len() - 1]);
                Some(self.create(by, place).await)
            }
            "delete" => self.delete().await,
            "token" | "sidecar" => self.mint_token(kind == "sidecar").await,
            "svid" => self.mint_svid().await,
            "session" => self.open_session().await,
            "revoke" => self.revoke().await,
            "store" => self.store().await,
            "rotate" | "discard" => self.change_credential(kind == "rotate").await,
            "install" | "uninstall" => self.change_tools(kind == "install").await,
            "grant" => self.grant().await,
            "ungrant" | "distrust" => self.end_grants(kind == "distrust").await,
            _ => self.restart().await,
        }
    }

    fn pick<T>(&mut self, choices: impl Iterator<Item = T>) -> Option<T> {
        self.random.choice(choices.collect::<Vec<_>>())
    }

    /// Half the time it is on the embedded agent's path, since that is where the wire is.
    fn place(&mut self, depths: std::ops::RangeInclusive<usize>) -> Option<Place> {
        let is_on_path = self.random.bool();
        let all = self.model.places.clone().into_iter().chain([Place::new()]);
        self.pick(all.filter(|place| {
            depths.contains(&place.len()) && (!is_on_path || embedded().starts_with(place))
        }))
    }

    /// Mostly one that may change `place`, and otherwise anyone with a bearer token, dead or alive.
    fn caller_for(&mut self, place: &[String]) -> usize {
        let is_anyone = self.random.u8(..4) == 0;
        let fits = |caller: &Caller| {
            caller.proof != Proof::Session && (is_anyone || caller.may_change(place))
        };
        let fitting: Vec<_> = (0..self.model.callers.len())
            .filter(|&at| fits(&self.model.callers[at]))
            .collect();
        self.pick(fitting.into_iter()).unwrap()
    }

    /// The reply if the call was allowed, which it must be just where `is_allowed` says.
    async fn call(
        &self,
        by: usize,
        is_allowed: bool,
        method: &str,
        path: &str,
        body: Value,
    ) -> Option<Value> {
        let caller = &self.model.callers[by];
        let (status, reply) = self
            .root
            .with_token(&caller.secret)
            .call(method, path, body.clone())
            .await;
        let who = (caller.proof, caller.role, &caller.scope, caller.is_alive);
        assert!(status < 500, "{who:?}: {method} {path} {body}: {reply}");
        assert_eq!(
            status < 300,
            is_allowed,
            "{who:?}: {method} {path} {body}: {reply}"
        );
        is_allowed.then_some(reply)
    }

    fn may(&self, by: usize, place: &[String]) -> bool {
        self.model.callers[by].may_change(place)
    }

    async fn create(&mut self, by: usize, place: Place) -> bool {
        let (name, parent) = place.split_last().unwrap();
        let body = match parent {
            [] => json!({ "id": name }),
            [org] => json!({ "id": name, "org_id": org }),
            [.., workspace] => json!({ "id": name, "workspace_id": workspace }),
        };
        let is_allowed = self.may(by, parent) && self.model.find(place.len(), name).is_none();
        self.call(
            by,
            is_allowed,
            "POST",
            &format!("/v1/{}", LEVELS[parent.len()]),
            body,
        )
        .await;
        is_allowed && self.model.places.insert(place)
    }

    /// Often the name is then used again at once, wherever it falls.
    async fn delete(&mut self) -> Option<bool> {
        let place = self.place(1..=3)?;
        let (name, parent) = place.split_last()?;
        let by = self.caller_for(parent);
        let is_allowed = self.may(by, parent) && (place.len() == 3 || self.model.is_empty(&place));
        self.call(
            by,
            is_allowed,
            "DELETE",
            &format!("/v1/{}/{name}", LEVELS[parent.len()]),
            Value::Null,
        )
        .await;
        if is_allowed {
            self.model.delete(&place);
            if let Some(mut again) = self
                .place(parent.len()..=parent.len())
                .filter(|_| self.random.u8(..4) > 0)
            {
                again.push(name.clone());
                let by = self.caller_for(&again[..parent.len()]);
                self.create(by, again).await;
            }
        }
        Some(is_allowed)
    }

    async fn add_caller(&mut self, by: usize, caller: Caller) {
        if caller.role == "sidecar" {
            let mut feed = Feed::open(&self.root.with_token(&caller.secret), every_service())
                .await
                .unwrap();
            let was_fed = caller.was_fed.clone();
            tokio::spawn(async move {
                while let Some(line) = feed.next().await {
                    was_fed.lock().extend(values_in(&line));
                }
            });
        }
        self.model.callers.push(Caller {
            minted_by: Some(by),
            ..caller
        });
    }

    async fn mint_token(&mut self, is_for_sidecar: bool) -> Option<bool> {
        let scope = self.place(if is_for_sidecar { 3..=3 } else { 0..=2 })?;
        let role = match (is_for_sidecar, self.random.u8(..4)) {
            (true, _) => "sidecar",
            (false, 0) => "read_only",
            (false, _) => ["root", "org_admin", "workspace_admin"][scope.len()],
        };
        let (needed, path, body) = match &scope[..] {
            [_, _, agent] => (
                &scope[..1],
                format!("/v1/agents/{agent}/tokens"),
                json!({ "name": "t" }),
            ),
            _ => {
                let at = scope_of(&scope);
                let body = json!({
                    "name": "t",
                    "role": role,
                    "scope": at["scope"],
                    "scope_id": at["scope_id"],
                });
                (&scope[..], "/v1/tokens".to_owned(), body)
            }
        };
        let by = self.caller_for(needed);
        let Some(made) = self
            .call(by, self.may(by, needed), "POST", &path, body)
            .await
        else {
            return Some(false);
        };
        let caller = Caller::new(
            Proof::Token,
            made["token"].as_str()?.to_owned(),
            role,
            scope,
        );
        self.add_caller(
            by,
            Caller {
                id: made["id"].as_str().map(str::to_owned),
                ..caller
            },
        )
        .await;
        Some(true)
    }

    async fn mint_svid(&mut self) -> Option<bool> {
        let sidecars: Vec<_> = (0..self.model.callers.len())
            .filter(|&at| self.model.callers[at].role == "sidecar")
            .collect();
        let by = self.pick(sidecars.into_iter())?;
        let Caller {
            is_alive,
            proof,
            scope,
            ..
        } = &self.model.callers[by];
        let ask = json!({ "svid": { "audience": "credlane-control" } });
        let made = self
            .call(
                by,
                *is_alive && *proof == Proof::Token,
                "POST",
                "/v1/sidecar/issue",
                ask,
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

    async fn open_session(&mut self) -> Option<bool> {
        let place = self.place(0..=2)?;
        let by = self.caller_for(&place);
        let Caller {
            is_alive,
            role,
            scope,
            secret,
            ..
        } = &self.model.callers[by];
        if self
            .call(
                by,
                *is_alive && *role != "sidecar",
                "POST",
                "/v1/sign-in-links",
                json!({}),
            )
            .await
            .is_none()
        {
            return Some(false);
        }
        let cookie = crate::pages::sign_in(&self.root.with_token(secret)).await;
        self.add_caller(by, Caller::new(Proof::Session, cookie, role, scope.clone()))
            .await;
        Some(true)
    }

    async fn revoke(&mut self) -> Option<bool> {
        let is_target = |caller: &Caller| caller.is_alive && caller.proof == Proof::Token;
        let targets: Vec<_> = (0..self.model.callers.len())
            .filter(|&at| is_target(&self.model.callers[at]))
            .collect();
        let target = self.pick(targets.into_iter())?;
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

    fn new_value(&mut self) -> String {
        self.model.credentials_made += 1;
        format!("secret-value-{:04}", self.model.credentials_made)
    }

    async fn store(&mut self) -> Option<bool> {
        let owner = self.place(1..=3)?;
        let (service, host) = self.pick(SERVICES.into_iter())?;
        let modes = ["inherit", "inherit", "enforce", "isolated"];
        let sharing = if owner.len() == 3 {
            "isolated"
        } else {
            self.pick(modes.into_iter())?
        };
        let destinations = if self.random.u8(..4) == 0 {
            "*.example.com"
        } else {
            host
        };
        let value = self.new_value();
        let name = format!("c{}", self.model.credentials_made);
        let body = json!({
            "name": name,
            "service": service,
            "sharing_mode": sharing,
            "value": value,
            "destinations": [destinations],
        });
        let by = self.caller_for(&owner);
        let is_allowed = self.may(by, &owner) && self.model.has_room(&owner, service, sharing);
        if let Some(made) = self
            .call(
                by,
                is_allowed,
                "POST",
                CREDENTIALS,
                overlaid(body, &scope_of(&owner)),
            )
            .await
        {
            let id = made["id"].as_str()?.to_owned();
            self.model.credentials.push(Credential {
                id,
                name,
                service,
                owner,
                sharing,
                value,
            });
        }
        Some(is_allowed)
    }

    async fn change_credential(&mut self, is_rotation: bool) -> Option<bool> {
        let at = self.pick(0..self.model.credentials.len())?;
        let owner = self.model.credentials[at].owner.clone();
        let value = self.new_value();
        let by = self.caller_for(&owner);
        let path = format!("{CREDENTIALS}/{}", self.model.credentials[at].id);
        let (method, body) = if is_rotation {
            ("PATCH", json!({ "value": value }))
        } else {
            ("DELETE", Value::Null)
        };
        let is_allowed = self
            .call(by, self.may(by, &owner), method, &path, body)
            .await
            .is_some();
        match (is_allowed, is_rotation) {
            (true, true) => self.model.credentials[at].value = value,
            (true, false) => drop(self.model.credentials.remove(at)),
            (false, _) => {}
        }
        Some(is_allowed)
    }

    /// Whether an install succeeds is the cascade's business, and the checks hold the views to the
    /// wire.
    async fn change_tools(&mut self, is_install: bool) -> Option<bool> {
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

    async fn grant(&mut self) -> Option<bool> {
        let agent = self
            .place(3..=3)
            .filter(|agent| self.model.grants.iter().all(|(other, _)| other != agent))?;
        let org = agent[..1].to_vec();
        if self.model.trusting.iter().all(|(other, _)| *other != org) {
            let trusted =
                json!({ "org_id": org[0], "issuer": self.issuer.url, "audiences": ["agents"] });
            self.model.trusting.push((
                org.clone(),
                self.root.create("/v1/trusted-issuers", trusted).await,
            ));
        }
        let by = self.caller_for(&org);
        let path = format!("/v1/agents/{}/delegations", agent[2]);
        let terms = json!({ "issuer": self.issuer.url, "subject": "user-1", "service": API });
        let Some(made) = self
            .call(by, self.may(by, &org), "POST", &path, terms)
            .await
        else {
            return Some(false);
        };
        self.model
            .grants
            .push((agent, format!("{path}/{}", made["id"].as_str()?)));
        Some(true)
    }

    async fn end_grants(&mut self, is_distrust: bool) -> Option<bool> {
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

    /// By a crash, and half the time with a new admin token.
    async fn restart(&mut self) -> Option<bool> {
        let is_elsewhere = |depth: usize| {
            self.model
                .find(depth, &embedded()[depth - 1])
                .is_some_and(|place| !embedded().starts_with(&place))
        };
        if is_elsewhere(2) || is_elsewhere(3) {
            return None;
        }
        self.server.child.kill().await.unwrap();
        let home = self.server.home.clone();
        if self.random.bool() {
            std::fs::remove_file(home.path("state/admin.token")).unwrap();
            let replaced = self
                .model
                .callers
                .iter()
                .rposition(|caller| caller.proof == Proof::AdminToken)?;
            self.model.revoke(replaced);
            if self.random.bool() {
                home.run(&["org", "list"]).await.ok();
            }
        }
        self.server = home.serve().await;
        self.adopt_server();
        Some(true)
    }

    /// A start makes the admin token and the file's places, where they are missing.
    fn adopt_server(&mut self) {
        self.root = self.server.api();
        if self
            .model
            .callers
            .iter()
            .all(|caller| caller.secret != self.root.token)
        {
            self.model.callers.push(Caller::new(
                Proof::AdminToken,
                self.root.token.clone(),
                "root",
                Place::new(),
            ));
        }
        self.model
            .places
            .extend((1..=3).map(|depth| embedded()[..depth].to_vec()));
    }
}
