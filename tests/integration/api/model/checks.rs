//! What must hold after every step.

use std::collections::BTreeSet;

use reqwest::Client;
use serde_json::{Value, json};

use super::marks::marks_in;
use super::state::{Caller, Credential, Kind, Model, Place, Verdict};
use super::steps::{embedded, every_service};
use super::vendor::PROBE_HEADER;
use super::{ROUTED, SERVICES, World};
use crate::api::lifetimes::Feed;
use crate::calls::{call, outcome};
use crate::support::*;

/// The file's credential is a workspace's default that loses a tie, so it comes fourth and a half.
const LAST_RANK_TO_BEAT_THE_FILE: usize = 3;

/// The marks in the places where a feed carries secrets.
pub fn secrets_in(feed: &Value) -> BTreeSet<String> {
    let items = |list: &str| {
        feed[list]
            .as_array()
            .cloned()
            .unwrap_or_default()
            .into_iter()
    };
    let values = items("credentials").map(|credential| credential["value"].to_string());
    let clients = items("installs").map(|install| install["client"].to_string());
    marks_in(&String::from_iter(values.chain(clients))).collect()
}

impl World {
    pub fn note_dues(&mut self) {
        for at in 0..self.model.callers.len() {
            let due = self.model.due_to(&self.model.callers[at]);
            self.model.callers[at].was_due.extend(due);
        }
    }

    /// Neither the log nor a webhook is told a secret, or a request's arguments.
    pub fn check_output(&self) {
        let leaks = self
            .model
            .leaks_in_output(&(self.server.log() + &self.vendor.notices()));
        assert!(leaks.is_empty(), "{leaks:?}");
    }

    pub async fn check(&mut self) {
        self.note_dues();
        self.checks += 1;
        for (at, caller) in self.model.callers.iter().enumerate() {
            let was_fed = caller.was_fed.lock().clone();
            assert!(
                was_fed.is_subset(&caller.was_due),
                "{} was fed {was_fed:?}",
                caller.describe()
            );
            // The dead pile up, so after their first refusal they take turns.
            let is_resting = caller.was_refused && !(at + self.checks).is_multiple_of(4);
            match caller.role {
                _ if is_resting => {}
                "sidecar" => self.check_sidecar(caller).await,
                _ => self.check_admin(caller).await,
            }
        }
        for caller in &mut self.model.callers {
            caller.was_refused = !caller.is_alive;
        }
        for agent in self.model.places.iter().filter(|place| place.len() == 3) {
            self.check_effective(agent).await;
        }
        self.check_approvals().await;
        if !self.model.places.contains(&embedded()) {
            refused(
                self.server.get("http://api.example.com/mcp").await,
                503,
                "not_ready",
            )
            .await;
            return;
        }
        let client = self.server.client();
        let urls = SERVICES.map(|(service, host)| (Some(service), format!("https://{host}/mcp")));
        for (tool, url) in urls
            .into_iter()
            .chain([(None, "https://other.example.com/file".to_owned())])
        {
            self.check_wire(&client, tool, &url).await;
        }
        self.check_routed(&client).await;
    }

    async fn check_sidecar(&self, caller: &Caller) {
        let who = caller.describe();
        let api = self.root.with_token(&caller.secret);
        let feed = Feed::open(&api, every_service()).await;
        assert_eq!(feed.is_some(), caller.is_alive, "{who}");
        let mut due = self.model.due_to(caller);
        for usable in self.model.usable_by(caller) {
            if usable.kind.is_private_key() {
                due.remove(&usable.value);
            }
            self.check_issue(&api, usable).await;
        }
        if let Some(mut feed) = feed {
            let feed = feed.next().await.unwrap();
            assert_eq!(secrets_in(&feed), due, "{who}");
            let leaks = self.model.leaks_to(caller, &feed.to_string());
            assert!(leaks.is_empty(), "{who} was fed {leaks:?}");
        }

        let user_token = self.issuer.token_of("user-1", json!({}));
        let ask = json!({
            "token": {
                "destination": API,
                "scopes": [],
                "user_token": user_token,
                "rejected": false,
            },
        });
        let (status, reply) = api.call("POST", "/v1/sidecar/issue", ask).await;
        let is_granted = self
            .model
            .grants
            .iter()
            .any(|(agent, _)| *agent == caller.scope);
        assert_eq!(
            status == 200,
            caller.is_alive && is_granted,
            "{who}: {reply}"
        );
    }

    /// A private key gives a token and nothing else, and an OAuth token can be refreshed.
    async fn check_issue(&self, api: &Api, usable: &Credential) {
        if matches!(usable.kind, Kind::ApiKey | Kind::Aws) {
            return;
        }
        let id = &usable.id;
        let refresh = json!({ "refresh": { "credential": id, "version": 0, "rejected": false } });
        let mint = json!({ "mint": { "credential": id } });
        let is_private_key = usable.kind.is_private_key();
        for (ask, is_given) in [(refresh, !is_private_key), (mint, is_private_key)] {
            let (_, reply) = api.call("POST", "/v1/sidecar/issue", ask.clone()).await;
            let expected = is_given.then_some(&*usable.value);
            assert_eq!(
                reply["secret"].as_str(),
                expected,
                "{ask}: {}",
                reply["detail"]
            );
        }
    }

    /// An admin sees the agents in its scope, and never a value.
    async fn check_admin(&self, caller: &Caller) {
        let api = self.root.with_token(&caller.secret);
        for agent in self.model.places.iter().filter(|place| place.len() == 3) {
            let response = match caller.is_browser() {
                true => {
                    crate::pages::page(
                        &api,
                        &caller.secret,
                        &format!("/ui/any/agents/{}", agent[2]),
                    )
                    .await
                }
                false => api
                    .request("GET", &format!("/v1/agents/{}/policy", agent[2]))
                    .send()
                    .await
                    .unwrap(),
            };
            let may_read = caller.is_alive && agent.starts_with(&caller.scope);
            let who = caller.describe();
            assert_eq!(response.status() == 200, may_read, "{who} at {agent:?}");
            let leaks = self.model.leaks_to(caller, &response.text().await.unwrap());
            assert!(leaks.is_empty(), "{who} at {agent:?} read {leaks:?}");
        }
        assert!(Feed::open(&api, every_service()).await.is_none());
    }

    async fn winners(&self, agent: &Place) -> Vec<Value> {
        self.root
            .items(&format!("{CREDENTIALS}/effective?agent_id={}", agent[2]))
            .await
    }

    async fn check_effective(&self, agent: &Place) {
        let winners = self.winners(agent).await;
        for (service, _) in SERVICES {
            let expected = match self.model.winner(agent, service) {
                Some((rank, stored)) if rank <= LAST_RANK_TO_BEAT_THE_FILE => Some(&*stored.name),
                _ if service == "key" && *agent == embedded() => Some("key"),
                stored => stored.map(|(_, stored)| &*stored.name),
            };
            let found = winners.iter().find(|winner| winner["service"] == service);
            assert_eq!(
                found.and_then(|winner| winner["name"].as_str()),
                expected,
                "{service} of {agent:?}"
            );
        }
    }

    async fn check_approvals(&self) {
        if self.model.approvals.is_empty() {
            return;
        }
        let listed = self.root.items("/v1/approvals").await;
        for held in &self.model.approvals {
            let found = listed.iter().find(|found| found["id"] == held.id).unwrap();
            let is_used = found["used_at"].is_string();
            assert!(
                found["status"] == held.status && is_used == held.digest.is_none(),
                "{found}"
            );
        }
    }

    /// Sends an MCP call. Returns `sent` or the refusal's code, and the token that arrived.
    async fn send(&self, client: &Client, url: &str, name: &str) -> (String, Option<String>) {
        let request = client.post(url).header(PROBE_HEADER, url);
        let request = request.json(&call(name, json!({})));
        let response = in_time(request.send()).await.unwrap();
        let outcome = outcome(&response).to_owned();
        let leaks = self.model.leaks_in_output(&response.text().await.unwrap());
        assert!(leaks.is_empty(), "{url} gave the agent {leaks:?}");
        (outcome, self.vendor.take_bearer(url))
    }

    fn name_of(&self, value: &str) -> &str {
        let mut stored = self.model.credentials.iter();
        match stored.find(|stored| stored.value == value) {
            None if value == KEY => "key",
            found => {
                &found
                    .filter(|stored| !stored.has_expired)
                    .expect(value)
                    .name
            }
        }
    }

    /// The credential that a view names, unless nothing of it goes with a request: it has expired,
    /// or is an AWS key, which leaves an unsigned request alone.
    fn if_sent<'a>(&self, named: &'a Value) -> Option<&'a str> {
        let mut stored = self.model.credentials.iter();
        let is_silent = stored.any(|stored| {
            *named == stored.name && (stored.has_expired || stored.kind == Kind::Aws)
        });
        named.as_str().filter(|_| !is_silent)
    }

    /// The higher tier supplies the rule, and the strictest call policy of any tier holds.
    async fn check_routed(&self, client: &Client) {
        let tiers = [1, 2].map(|depth| embedded()[..depth].to_vec());
        let supplier = tiers
            .iter()
            .position(|tier| self.model.routing.contains_key(tier));
        let rules = self.root.items("/v1/agents/a0/routing-rules").await;
        let is_in_force = |rule: &Value| {
            rule["destination"].to_string().contains(ROUTED) && rule["shadowed"] != true
        };
        let rule = rules.into_iter().find(is_in_force).unwrap_or_default();
        assert_eq!(
            rule["origin"].as_str(),
            supplier.map(|at| ["org:o0", "workspace:w0"][at])
        );

        let url = format!("https://{ROUTED}/mcp");
        let (outcome, value) = self.send(client, &url, "read").await;
        let named = self.if_sent(&rule["credential"]);
        let sends_own_token =
            rule["injection_method"] == "client_credentials" && rule["credential"].is_null();
        if outcome == "credential_unavailable" {
            assert!(
                supplier.is_some() && named.is_none() && !sends_own_token,
                "{rule}"
            );
            return;
        }
        assert_eq!(outcome, "sent", "{rule}");
        if sends_own_token {
            let subject = &claims_of(&value.unwrap())["sub"];
            assert!(subject.as_str().unwrap().ends_with("/agent/a0"));
        } else {
            assert_eq!(value.map(|value| self.name_of(&value)), named, "{rule}");
        }

        let Model {
            routing,
            call_policy,
            ..
        } = &self.model;
        let verdicts = tiers
            .iter()
            .flat_map(|tier| [routing.get(tier), call_policy.get(tier)]);
        let expected = match verdicts.flatten().max() {
            Some(Verdict::Deny) => "call_denied",
            Some(Verdict::Ask) => "approval_required",
            Some(Verdict::Allow) | None => "sent",
        };
        let (outcome, value) = self.send(client, &url, "merge").await;
        assert_eq!(outcome, expected, "{rule}");
        assert!(expected == "sent" || value.is_none());
    }

    /// It takes a process, so it is run again only once the agent's policy has changed.
    async fn explain(&self, url: &str) -> Value {
        let asked = format!("{url} {}", self.root.get("/v1/agents/a0/policy").await);
        if let Some(explained) = self.explained.lock().get(&asked) {
            return explained.clone();
        }
        let arguments = ["explain", "POST", url, "--json"];
        let explained = self.server.home.run(&arguments).await.json();
        self.explained.lock().insert(asked, explained.clone());
        explained
    }

    async fn check_wire(&self, client: &Client, tool: Option<&str>, url: &str) {
        let (_, value) = self.send(client, url, "read").await;
        let sent = value.map(|value| self.name_of(&value));

        let explained = self.explain(url).await;
        assert_eq!(
            self.if_sent(&explained["credential"]["name"]),
            sent,
            "{url}: {explained}"
        );
        let winners = self.winners(&embedded()).await;
        assert!(
            sent.is_none_or(|name| winners.iter().any(|winner| winner["name"] == name)),
            "{url}: {sent:?}"
        );
        let named = match tool {
            Some(tool) => {
                let tools = self.root.items("/v1/agents/a0/tools").await;
                tools
                    .into_iter()
                    .find(|item| item["tool"] == tool)
                    .unwrap_or_default()["credential"]["name"]
                    .clone()
            }
            None => self.root.items("/v1/agents/a0/routing-rules").await[0]["credential"].clone(),
        };
        assert_eq!(self.if_sent(&named), sent, "{url}");
    }
}
