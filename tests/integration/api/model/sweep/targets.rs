//! The records that one sweep is aimed at, and how they fill in a path, a query or a body.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::model::World;
use crate::api::model::state::{Caller, Credential, Place};
use crate::api::model::steps::LEVELS;

/// The id of no record.
pub const ABSENT: &str = "absent";

#[derive(Clone)]
pub struct Targets {
    /// By the name of its collection in the API, each record's id and its owner.
    records: BTreeMap<&'static str, (String, Place)>,
    /// What else an example can name.
    words: BTreeMap<&'static str, String>,
    /// The org, workspace or agent whose pages are read, and whose lists are asked for.
    pub shown: Place,
    /// Whether lists are narrowed to it where they need not be.
    is_narrowed: bool,
}

impl Targets {
    /// An agent with its workspace and org, and other records that may be anywhere.
    pub fn pick(world: &mut World) -> Self {
        let agent = (0..20).find_map(|_| world.place(3..=3));
        let agent = agent.unwrap_or_else(|| vec![ABSENT.to_owned(); 3]);
        let mut records = world.model.latest.clone();
        for (at, level) in LEVELS.into_iter().enumerate() {
            records.insert(level, (agent[at].clone(), agent[..=at].to_vec()));
        }
        records.insert("tools", ("s0".to_owned(), agent));
        if let Some(at) = world.pick(0..world.model.approvals.len()) {
            let held = &world.model.approvals[at];
            records.insert("approvals", (held.id.clone(), held.agent.clone()));
        }
        let user_token = world.issuer.token_of("user-1", json!({}));
        let targets = Self {
            shown: records[LEVELS[world.random.usize(..3)]].1.clone(),
            is_narrowed: world.random.bool(),
            records,
            words: [
                ("issuer", world.issuer.url.clone()),
                ("user-token", user_token),
            ]
            .into(),
        };
        match world.pick(0..world.model.credentials.len()) {
            Some(at) => targets.with_credential(&world.model.credentials[at]),
            None => targets,
        }
    }

    pub fn with_credential(&self, credential: &Credential) -> Self {
        let mut targets = self.clone();
        let record = (credential.id.clone(), credential.owner.clone());
        targets.records.insert("scoped-credentials", record);
        targets
            .words
            .insert("sharing", credential.sharing.to_owned());
        targets
    }

    /// An SVID for the token endpoint, if the caller can get one. Otherwise it shows what it has.
    pub async fn with_svid_of(&self, world: &World, caller: &Caller) -> Self {
        let ask = json!({ "svid": { "audience": world.root.base } });
        let api = world.root.with_token(&caller.secret);
        let (_, reply) = api.call("POST", "/v1/sidecar/issue", ask).await;
        let svid = reply["secret"].as_str().unwrap_or(&caller.secret);
        let mut targets = self.clone();
        targets.words.insert("svid", svid.to_owned());
        targets
    }

    fn id(&self, name: &str) -> &str {
        let of_record = self.records.get(name).map(|(id, _)| id);
        of_record
            .or(self.words.get(name))
            .map_or(ABSENT, String::as_str)
    }

    /// What is not there counts as the root's.
    pub fn owner(&self, collection: &str) -> &[String] {
        self.records.get(collection).map_or(&[], |(_, owner)| owner)
    }

    /// The owner of the first record that a route's path names.
    pub fn owner_in(&self, template: &str) -> Option<&[String]> {
        let (before, _) = template.split_once("/{")?;
        Some(self.owner(before.rsplit_once('/')?.1))
    }

    /// Each parameter is an id in the collection that comes before it.
    pub fn path(&self, template: &str) -> String {
        let mut segments = Vec::from_iter(template.split('/'));
        for at in 1..segments.len() {
            if segments[at].starts_with('{') {
                segments[at] = self.id(segments[at - 1]);
            }
        }
        segments.join("/")
    }

    pub fn query<'a>(&'a self, parameters: &'a [(String, bool)]) -> Vec<(&'a str, &'a str)> {
        let depth = self.shown.len();
        let scope = depth.min(2) - 1;
        let given = parameters.iter().filter_map(|(name, is_required)| {
            let (level, value) = match &**name {
                "scope" => (scope, ["org", "workspace"][scope]),
                "scope_id" => (scope, self.id(LEVELS[scope])),
                "org_id" => (0, self.id("orgs")),
                "workspace_id" => (1, self.id("workspaces")),
                "agent_id" => (2, self.id("agents")),
                _ => return None,
            };
            let is_wanted = *is_required || (self.is_narrowed && level < depth);
            is_wanted.then_some((&**name, value))
        });
        given.collect()
    }

    /// Replaces each `<name>`.
    pub fn fill(&self, text: &str) -> String {
        let mut parts = text.split('<');
        let mut filled = parts.next().unwrap().to_owned();
        for part in parts {
            let (name, rest) = part.split_once('>').unwrap();
            filled.extend([self.id(name), rest]);
        }
        filled
    }

    pub fn fill_in(&self, body: &Value) -> Value {
        serde_json::from_str(&self.fill(&body.to_string())).unwrap()
    }
}
