//! What must hold after every step.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::state::{Caller, Place, Proof};
use super::steps::{embedded, every_service, values_in};
use super::{SERVICES, World};
use crate::api::lifetimes::Feed;
use crate::support::*;

/// The file's credential is a workspace's default that loses a tie, so it comes fourth and a half.
const LAST_RANK_TO_BEAT_THE_FILE: usize = 3;

impl World {
    pub async fn check(&mut self) {
        for at in 0..self.model.callers.len() {
            let due = self.due_to(&self.model.callers[at]);
            self.model.callers[at].was_due.extend(due);
        }
        for caller in &self.model.callers {
            match caller.role {
                "sidecar" => self.check_sidecar(caller).await,
                _ => self.check_admin(caller).await,
            }
        }
        for agent in self.model.places.iter().filter(|place| place.len() == 3) {
            self.check_effective(agent).await;
        }
        if !self.model.places.contains(&embedded()) {
            refused(
                self.server.get("http://api.example.com/mcp").await,
                503,
                "not_ready",
            )
            .await;
            return;
        }
        let urls = SERVICES.map(|(service, host)| (Some(service), format!("https://{host}/mcp")));
        for (tool, url) in urls
            .into_iter()
            .chain([(None, "https://other.example.com/file".to_owned())])
        {
            self.check_wire(tool, &url).await;
        }
    }

    fn due_to(&self, caller: &Caller) -> BTreeSet<String> {
        let services = SERVICES
            .iter()
            .filter(|_| caller.is_alive && caller.role == "sidecar");
        services
            .filter_map(|(service, _)| {
                Some(self.model.winner(&caller.scope, service)?.1.value.clone())
            })
            .collect()
    }

    async fn check_sidecar(&self, caller: &Caller) {
        let who = (caller.proof, &caller.scope);
        let api = self.root.with_token(&caller.secret);
        let feed = Feed::open(&api, every_service()).await;
        assert_eq!(feed.is_some(), caller.is_alive, "{who:?}");
        if let Some(mut feed) = feed {
            assert_eq!(
                values_in(&feed.next().await.unwrap()).collect::<BTreeSet<_>>(),
                self.due_to(caller),
                "{who:?}"
            );
        }
        let was_fed = caller.was_fed.lock().clone();
        assert!(
            was_fed.is_subset(&caller.was_due),
            "{who:?} was fed {was_fed:?}"
        );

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
            "{who:?}: {reply}"
        );
    }

    /// An admin sees the agents in its scope, and never a value.
    async fn check_admin(&self, caller: &Caller) {
        let api = self.root.with_token(&caller.secret);
        for agent in self.model.places.iter().filter(|place| place.len() == 3) {
            let response = match caller.proof {
                Proof::Session => {
                    crate::pages::page(
                        &api,
                        &caller.secret,
                        &format!("/ui/any/agents/{}", agent[2]),
                    )
                    .await
                }
                _ => api
                    .request("GET", &format!("/v1/agents/{}/policy", agent[2]))
                    .send()
                    .await
                    .unwrap(),
            };
            let may_read = caller.is_alive && agent.starts_with(&caller.scope);
            assert_eq!(
                response.status() == 200,
                may_read,
                "{:?} of {:?} at {agent:?}",
                caller.proof,
                caller.scope
            );
            assert!(!response.text().await.unwrap().contains("secret-value"));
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

    async fn check_wire(&self, tool: Option<&str>, url: &str) {
        let response = in_time(self.server.client().post(url).send())
            .await
            .unwrap();
        let value = response
            .status()
            .is_success()
            .then(|| self.upstream.bearer())
            .flatten();
        let stored = self
            .model
            .credentials
            .iter()
            .find(|stored| Some(&stored.value) == value.as_ref());
        let sent = value.as_ref().map(|value| {
            if value == KEY {
                "key"
            } else {
                &stored.expect(value).name
            }
        });

        let explained = self
            .server
            .home
            .run(&["explain", "POST", url, "--json"])
            .await
            .json();
        assert_eq!(
            explained["credential"]["name"].as_str(),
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
        assert_eq!(named.as_str(), sent, "{url}");
    }
}
