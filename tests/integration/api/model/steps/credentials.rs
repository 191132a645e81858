//! Steps that store, rotate and revoke credentials of every kind.

use serde_json::{Value, json};

use super::{embedded, id_of, scope_of};
use crate::api::model::marks::{Audience, mark};
use crate::api::model::state::{Credential, Kind, Place};
use crate::api::model::{SERVICES, World};
use crate::minted::RSA;
use crate::support::*;

const KINDS: [Kind; 5] = [
    Kind::GithubApp,
    Kind::Google,
    Kind::Oauth,
    Kind::Aws,
    Kind::ApiKey,
];

impl World {
    /// Each wins for one of the first two agents, but for the last.
    pub async fn store_each_kind(&mut self) {
        let other: Place = ["o1", "w1", "a1"].map(str::to_owned).into();
        let places = [
            (&embedded()[..1], 0, "inherit"),
            (&other[..1], 0, "inherit"),
            (&embedded()[..2], 1, "inherit"),
            (&other[..], 1, "isolated"),
            (&embedded()[..1], 1, "inherit"),
        ]
        .map(|(owner, service, sharing)| (owner.to_vec(), SERVICES[service], sharing));
        for (kind, (owner, service, sharing)) in KINDS.into_iter().zip(places) {
            assert!(
                self.store(self.operator(), kind, owner, service, sharing)
                    .await
            );
        }
    }

    pub(super) async fn store_any(&mut self) -> Option<bool> {
        let owner = self.place(1..=3)?;
        let service = self.pick(SERVICES.into_iter())?;
        let modes = ["inherit", "inherit", "enforce", "isolated"];
        let sharing = if owner.len() == 3 {
            "isolated"
        } else {
            self.pick(modes.into_iter())?
        };
        let kind = self.pick(KINDS.into_iter().chain([Kind::ApiKey; 3]))?;
        let by = self.caller_for(&owner);
        Some(self.store(by, kind, owner, service, sharing).await)
    }

    async fn store(
        &mut self,
        by: usize,
        kind: Kind,
        owner: Place,
        (service, host): (&'static str, &str),
        sharing: &'static str,
    ) -> bool {
        let destination = if self.random.bool() {
            "*.example.com"
        } else {
            host
        };
        let name = self.model.new_mark(Audience::AboveAndBelow(owner.clone()));
        let (value, fields) = self.new_value(kind);
        let body = json!({
            "name": name,
            "service": service,
            "sharing_mode": sharing,
            "kind": (kind == Kind::Google).then_some("google_service_account"),
            "destinations": [destination],
        });
        let body = overlaid(overlaid(body, &fields), &scope_of(&owner));
        let is_allowed = self.may(by, &owner) && self.model.has_room(&owner, service, sharing);
        if let Some(made) = self.call(by, is_allowed, "POST", CREDENTIALS, body).await {
            self.model.credentials.push(Credential {
                id: id_of(&made),
                name,
                service,
                owner,
                sharing,
                kind,
                value,
                has_expired: false,
            });
        }
        is_allowed
    }

    /// What a sidecar may have of a new value, and the fields that store it.
    pub(super) fn new_value(&mut self, kind: Kind) -> (String, Value) {
        let number = self.model.new_number(Audience::Sidecars);
        let value = mark(number);
        let endpoint = format!("{API}/token/{number}");
        let fields = match kind {
            Kind::ApiKey => json!({ "value": value }),
            // Half are due at once, so that their first use refreshes them.
            Kind::Oauth => json!({
                "value": value,
                "expires_in": if self.random.bool() { 0 } else { 3600 },
                "refresh": {
                    "token_endpoint": endpoint,
                    "refresh_token": self.model.new_mark(Audience::Nobody),
                    "client_id": "c",
                    "client_secret": self.model.new_mark(Audience::Nobody),
                },
            }),
            Kind::Aws => {
                json!({ "value": value, "aws": { "access_key_id": "AKIA1", "services": ["s3"] } })
            }
            Kind::GithubApp => json!({
                "value": RSA.serialize_pem(),
                "github_app": { "app_id": 1, "installation_id": number, "api_url": API },
            }),
            Kind::Google => {
                let file = json!({
                    "client_email": "account@example.com",
                    "private_key": RSA.serialize_pem(),
                    "token_uri": endpoint,
                });
                json!({ "value": file.to_string() })
            }
        };
        (value, fields)
    }

    pub(super) async fn change_credential(&mut self, is_rotation: bool) -> Option<bool> {
        let at = self.pick(0..self.model.credentials.len())?;
        let owner = self.model.credentials[at].owner.clone();
        let (value, fields) = self.new_value(self.model.credentials[at].kind);
        let by = self.caller_for(&owner);
        let path = format!("{CREDENTIALS}/{}", self.model.credentials[at].id);
        let (method, body) = if is_rotation {
            ("PATCH", fields)
        } else {
            ("DELETE", Value::Null)
        };
        let is_allowed = self.may(by, &owner);
        self.call(by, is_allowed, method, &path, body).await;
        match (is_allowed, is_rotation) {
            (true, true) => {
                self.model.credentials[at].value = value;
                self.model.credentials[at].has_expired = false;
            }
            (true, false) => drop(self.model.credentials.remove(at)),
            (false, _) => {}
        }
        Some(is_allowed)
    }
}
