//! One random step: a call that the model says must succeed or must fail, and its effect on the
//! model. A step returns whether it was allowed, or None if there is nothing to do it to.

mod callers;
mod credentials;
mod expiry;
mod integrations;
mod policy;

use serde_json::{Value, json};

use super::state::{Caller, Place, Proof};
use super::{SERVICES, World};

/// Each with its weight. In this order, each finds something to do.
pub const KINDS: [(&str, usize); 29] = [
    ("create", 3),
    ("token", 2),
    ("sidecar", 3),
    ("svid", 2),
    ("session", 1),
    ("store", 7),
    ("rotate", 2),
    ("install", 3),
    ("client", 1),
    ("connect", 1),
    ("webhook", 1),
    ("party", 1),
    ("grant", 2),
    ("route", 3),
    ("guard", 2),
    ("hold", 3),
    ("decide", 2),
    ("sso", 1),
    ("person", 2),
    ("rekey", 1),
    ("expire", 1),
    ("restart", 1),
    ("revoke", 2),
    ("ungrant", 1),
    ("uninstall", 2),
    ("discard", 2),
    ("distrust", 1),
    ("unsso", 1),
    ("delete", 3),
];
pub const LEVELS: [&str; 3] = ["orgs", "workspaces", "agents"];

pub fn embedded() -> Place {
    ["o0", "w0", "a0"].map(str::to_owned).into()
}

pub fn every_service() -> Value {
    let references = SERVICES.map(|(service, _)| json!({ "service": service }));
    json!({ "references": references, "feed_version": 2 })
}

fn id_of(record: &Value) -> String {
    record["id"].as_str().unwrap().to_owned()
}

fn scope_of(place: &Place) -> Value {
    match &place[..] {
        [] => json!({}),
        [org] => json!({ "scope": "org", "scope_id": org }),
        [_, workspace] => json!({ "scope": "workspace", "scope_id": workspace }),
        [_, workspace, agent, ..] => {
            json!({ "scope": "workspace", "scope_id": workspace, "agent_id": agent })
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

    /// Returns whether it was allowed.
    pub async fn step(&mut self) -> bool {
        let weighted = KINDS
            .into_iter()
            .flat_map(|(kind, weight)| [kind].repeat(weight));
        loop {
            let kind = self.pick(weighted.clone()).unwrap();
            if let Some(was_allowed) = self.attempt(kind).await {
                println!(
                    "{kind}, {}",
                    if was_allowed { "allowed" } else { "refused" }
                );
                return was_allowed;
            }
        }
    }

    /// Tries steps of one kind until one is allowed.
    pub async fn step_of(&mut self, kind: &str) {
        println!("{kind}");
        for _ in 0..1000 {
            if self.attempt(kind).await == Some(true) {
                return;
            }
        }
        panic!("no `{kind}` was allowed");
    }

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
            "token" | "sidecar" => self.mint_any_token(kind == "sidecar").await,
            "svid" => {
                let by = self.pick_caller(|caller| caller.role == "sidecar")?;
                self.mint_svid(by).await
            }
            "session" => {
                let place = self.place(0..=2)?;
                let by = self.caller_for(&place);
                Some(self.open_session(by).await)
            }
            "revoke" => self.revoke().await,
            "rekey" => Some(self.rotate_signing_keys().await),
            "sso" | "unsso" => {
                let by = self.caller_for(&[]);
                Some(self.change_sso(by, kind == "sso").await)
            }
            "person" => self.sign_in_person().await,
            "store" => self.store_any().await,
            "rotate" | "discard" => self.change_credential(kind == "rotate").await,
            "install" | "uninstall" => self.change_tools(kind == "install").await,
            "client" => self.give_client().await,
            "connect" => self.begin_sign_in().await,
            "webhook" => self.add_webhook().await,
            "party" => self.add_third_party().await,
            "grant" => self.grant().await,
            "ungrant" | "distrust" => self.end_grants(kind == "distrust").await,
            "route" => self.route().await,
            "guard" => self.set_call_policy().await,
            "hold" => self.hold().await,
            "decide" => self.decide().await,
            "expire" => self.expire().await,
            "restart" => self.restart().await,
            _ => unreachable!("{kind}"),
        }
    }

    pub fn pick<T>(&mut self, choices: impl Iterator<Item = T>) -> Option<T> {
        self.random.choice(choices.collect::<Vec<_>>())
    }

    /// Half the time it is on the embedded agent's path, since that is where the wire is.
    pub fn place(&mut self, depths: std::ops::RangeInclusive<usize>) -> Option<Place> {
        let is_on_path = self.random.bool();
        let all = self.model.places.clone().into_iter().chain([Place::new()]);
        self.pick(all.filter(|place| {
            depths.contains(&place.len()) && (!is_on_path || embedded().starts_with(place))
        }))
    }

    /// Mostly one that may change `place`, and otherwise anyone with a bearer token, dead or alive.
    fn caller_for(&mut self, place: &[String]) -> usize {
        let is_anyone = self.random.u8(..4) == 0;
        let fits =
            |caller: &Caller| !caller.is_browser() && (is_anyone || caller.may_change(place));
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
        let who = caller.describe();
        assert!(status < 500, "{who}: {method} {path} {body}: {reply}");
        assert_eq!(
            status < 300,
            is_allowed,
            "{who}: {method} {path} {body}: {reply}"
        );
        // A webhook's maker is shown its key.
        let mut shown = reply.clone();
        if let Some(fields) = shown.as_object_mut().filter(|_| path == "/v1/webhooks") {
            fields.remove("secret");
        }
        let leaks = self.model.leaks_to(caller, &shown.to_string());
        assert!(leaks.is_empty(), "{who}: {method} {path} gave {leaks:?}");
        is_allowed.then_some(reply)
    }

    fn may(&self, by: usize, place: &[String]) -> bool {
        self.model.callers[by].may_change(place)
    }

    /// The caller that has the admin token.
    fn operator(&self) -> usize {
        let mut callers = self.model.callers.iter();
        callers
            .rposition(|caller| caller.proof == Proof::AdminToken)
            .unwrap()
    }

    fn pick_caller(&mut self, fits: impl Fn(&Caller) -> bool) -> Option<usize> {
        let callers = &self.model.callers;
        let fitting = Vec::from_iter((0..callers.len()).filter(|&at| fits(&callers[at])));
        self.pick(fitting.into_iter())
    }

    /// Posts a record that belongs to `owner`, and keeps its id for the sweep.
    async fn add(
        &mut self,
        by: usize,
        owner: &[String],
        collection: &'static str,
        body: Value,
    ) -> Option<Value> {
        let path = format!("/v1/{collection}");
        let made = self
            .call(by, self.may(by, owner), "POST", &path, body)
            .await?;
        self.remember(collection, &made, owner);
        Some(made)
    }

    fn remember(&mut self, collection: &'static str, made: &Value, owner: &[String]) {
        let record = (id_of(made), owner.to_vec());
        self.model.latest.insert(collection, record);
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
        self.check_output();
        self.server.child.kill().await.unwrap();
        let home = self.server.home.clone();
        if self.random.bool() {
            std::fs::remove_file(home.path("state/admin.token")).unwrap();
            self.model.revoke(self.operator());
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
