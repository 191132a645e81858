//! The step in which things end by themselves, with no write.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::callers::{cookie_of, for_svid, for_token};
use crate::api::model::World;
use crate::api::model::state::{Caller, Kind, Place, Proof};
use crate::support::*;

const LIFE: Duration = Duration::from_millis(500);
/// The secret of a caller that could not be made before the end. It is refused as one that has
/// expired is, so a slow machine takes the same steps as a fast one.
const TOO_LATE: &str = "too-late";

impl World {
    /// Gives a key, a grant and a token the same end, makes from the token all that can be made,
    /// and waits for that end.
    pub(super) async fn expire(&mut self) -> Option<bool> {
        let agent = self.place(3..=3)?;
        let grant = self.prepare_grant().await;
        let end = SystemTime::now() + LIFE;
        let expiry = json!({ "expires_at": humantime::format_rfc3339_millis(end).to_string() });
        let first = self.model.callers.len();

        let key = self.rotate_to_brief_key(&expiry).await;
        self.note_dues();
        if let Some((_, path, terms)) = grant {
            self.root
                .call("POST", &path, overlaid(terms, &expiry))
                .await;
        }
        let org = agent[..1].to_vec();
        let admin = self
            .mint_brief(self.operator(), "org_admin", org, &expiry)
            .await;
        self.open_brief_session(admin).await;
        // It asks for no end, and must get that of its maker.
        let sidecar = self.mint_brief(admin, "sidecar", agent, &Value::Null).await;
        let svid = self
            .try_post(sidecar, "/v1/sidecar/issue", for_svid())
            .await;
        self.derive(sidecar, Proof::Svid, svid["secret"].as_str())
            .await;

        eventually(async || SystemTime::now() > end).await;
        for caller in &mut self.model.callers[first..] {
            caller.is_alive = false;
        }
        if let Some(at) = key {
            self.model.credentials[at].has_expired = true;
        }
        Some(true)
    }

    async fn rotate_to_brief_key(&mut self, expiry: &Value) -> Option<usize> {
        let stored = &self.model.credentials;
        let keys = Vec::from_iter((0..stored.len()).filter(|&at| stored[at].kind == Kind::ApiKey));
        let at = self.pick(keys.into_iter())?;
        let (value, fields) = self.new_value(Kind::ApiKey);
        let path = format!("{CREDENTIALS}/{}", self.model.credentials[at].id);
        self.root
            .expect(200, "PATCH", &path, overlaid(fields, expiry))
            .await;
        self.model.credentials[at].value = value;
        self.model.credentials[at].has_expired = false;
        Some(at)
    }

    async fn mint_brief(
        &mut self,
        by: usize,
        role: &'static str,
        scope: Place,
        expiry: &Value,
    ) -> usize {
        let (path, body) = for_token(role, &scope);
        let made = self.try_post(by, &path, overlaid(body, expiry)).await;
        let secret = made["token"].as_str().unwrap_or(TOO_LATE).to_owned();
        self.add_caller(by, Caller::new(Proof::Token, secret, role, scope))
            .await;
        self.model.callers.len() - 1
    }

    async fn open_brief_session(&mut self, by: usize) {
        let link = self.try_post(by, "/v1/sign-in-links", json!({})).await;
        let link = link["url"]
            .as_str()
            .and_then(|url| url.strip_prefix(&self.root.base));
        let opened = crate::pages::page(&self.root, "", link.unwrap_or("/ui/sign-in")).await;
        self.derive(by, Proof::Session, cookie_of(&opened).as_deref())
            .await;
    }

    /// Adds a caller that has the role and the scope of the one that made it.
    async fn derive(&mut self, by: usize, proof: Proof, secret: Option<&str>) {
        let Caller { role, scope, .. } = &self.model.callers[by];
        let secret = secret.unwrap_or(TOO_LATE).to_owned();
        self.add_caller(by, Caller::new(proof, secret, role, scope.clone()))
            .await;
    }

    async fn try_post(&self, by: usize, path: &str, body: Value) -> Value {
        let api = self.root.with_token(&self.model.callers[by].secret);
        api.call("POST", path, body).await.1
    }
}
