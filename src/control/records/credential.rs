//! A stored credential.

use serde::{Deserialize, Serialize};

use super::ValueState;
use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::policy::{Credential, Destination, InjectAs, Sharing, Value};
use crate::text::{Slug, keywords};

keywords! {
    #[derive(Default)]
    pub enum CredentialKind { #[default] ApiKey, OauthToken, OauthFlow }
}

#[derive(Serialize, Deserialize)]
pub struct StoredCredential {
    pub name: Slug,
    pub service: Slug,
    pub sharing: Sharing,
    pub kind: CredentialKind,
    pub destinations: Vec<Destination>,
    pub inject: Vec<InjectAs>,
    pub state: ValueState,
}

impl Kind for StoredCredential {
    const KIND: &'static str = "credential";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.name.to_string())
    }
}

impl Row<StoredCredential> {
    pub fn credential(&self, value: Value) -> Credential {
        let (scope, scope_id) = self.owner.scope();
        Credential {
            id: Some(self.id.clone()),
            name: self.body.name.clone(),
            service: self.body.service.clone(),
            scope,
            scope_id,
            sharing: self.body.sharing,
            agent_id: self.owner.agent_id.clone(),
            destinations: self.body.destinations.iter().cloned().collect(),
            inject: self.body.inject.clone(),
            value,
            dpop: self.body.state.is_bound,
        }
    }
}
