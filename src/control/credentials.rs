//! ScopedCredentials: create, rotate, revoke.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::holdings::Holdings;
use super::store::{Filter, Kind, Page, Paging, Row, Writing};
use super::value::{AuthStatus, RefreshDetails, Secrets, ValueState};
use super::{Actor, At, Control, Outcome, Owner, Problem};
use crate::clock::Moment;
use crate::policy::{Credential, Destination, Form, FormSpec, Scope, Secret, Sharing, Slug, Value, keywords};

const MAX_DESTINATIONS: usize = 256;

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
    pub inject: Vec<Form>,
    pub state: ValueState,
}

impl Kind for StoredCredential {
    const KIND: &'static str = "credential";

    fn handle(&self) -> Option<String> {
        Some(self.name.to_string())
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCredential {
    pub scope: Scope,
    pub scope_id: Slug,
    pub name: Slug,
    pub service: Slug,
    pub sharing_mode: Sharing,
    pub value: Secret,
    pub kind: Option<CredentialKind>,
    /// By default, those that the catalog has for the service.
    pub destinations: Option<Vec<Destination>>,
    #[serde(default, deserialize_with = "one_or_many")]
    #[schema(value_type = Vec<FormSpec>)]
    pub inject: Vec<Form>,
    /// Makes this the own connection of one agent in the workspace. Needs `isolated`.
    pub agent_id: Option<Slug>,
    pub expires_at: Option<Moment>,
    /// Seconds from now, in place of `expires_at`.
    pub expires_in: Option<u64>,
    pub refresh: Option<RefreshDetails>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialPatch {
    /// Rotates the credential. Every other field but `sharing_mode` needs it.
    pub value: Option<Secret>,
    pub sharing_mode: Option<Sharing>,
    pub destinations: Option<Vec<Destination>>,
    pub expires_at: Option<Moment>,
    pub expires_in: Option<u64>,
    pub refresh: Option<RefreshDetails>,
}

/// All that is ever shown of a credential.
#[derive(Clone, Serialize, ToSchema)]
pub struct CredentialView {
    /// Null for one declared in a sidecar's file.
    pub id: Option<String>,
    pub name: Slug,
    pub service: Slug,
    pub scope: Scope,
    pub scope_id: Slug,
    pub sharing_mode: Sharing,
    pub agent_id: Option<Slug>,
    pub kind: CredentialKind,
    pub destinations: Vec<Destination>,
    #[schema(value_type = Vec<FormSpec>)]
    pub inject: Vec<Form>,
    pub auth_status: AuthStatus,
    pub scopes: Vec<String>,
    pub expires_at: Option<Moment>,
    pub created_at: Option<Moment>,
    pub updated_at: Option<Moment>,
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<Form>, D::Error> {
    let forms = match serde_json::Value::deserialize(from)? {
        serde_json::Value::Null => Ok(Vec::new()),
        list @ serde_json::Value::Array(_) => serde_json::from_value(list),
        one => serde_json::from_value(one).map(|form| vec![form]),
    };
    forms.map_err(serde::de::Error::custom)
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
        }
    }

    pub fn view(&self) -> CredentialView {
        let state = &self.body.state;
        CredentialView {
            kind: self.body.kind,
            auth_status: state.status(),
            scopes: state.scopes.clone(),
            expires_at: state.expires_at,
            created_at: Some(self.created_at),
            updated_at: Some(state.updated_at),
            ..CredentialView::from(&self.credential(Value::withheld()))
        }
    }
}

impl From<&Credential> for CredentialView {
    fn from(credential: &Credential) -> Self {
        let Credential {
            id, name, service, scope, scope_id, sharing, agent_id, destinations, inject, ..
        } = credential.clone();
        Self {
            id,
            name,
            service,
            scope,
            scope_id,
            sharing_mode: sharing,
            agent_id,
            kind: CredentialKind::ApiKey,
            destinations: destinations.destinations().cloned().collect(),
            inject,
            auth_status: AuthStatus::Active,
            scopes: Vec::new(),
            expires_at: None,
            created_at: None,
            updated_at: None,
        }
    }
}

impl Control {
    pub async fn create_credential(&self, actor: &Actor, new: NewCredential) -> Outcome<CredentialView> {
        let mut db = self.store.write().await?;
        let mut owner = db.scope(actor, new.scope, &new.scope_id).await?;
        actor.may_change(&owner)?;
        if let Some(agent) = &new.agent_id {
            let agent = db.agent(actor, agent).await?;
            if agent.parent() != owner {
                return Err(Problem::invalid(
                    "agent_id",
                    "an own connection is stored in the agent's own workspace",
                ));
            }
            owner = agent;
        }
        let usual_kind =
            if new.refresh.is_some() { CredentialKind::OauthToken } else { CredentialKind::ApiKey };
        let kind = new.kind.unwrap_or(usual_kind);
        let holdings = Holdings::load(&mut db, &owner).await?;
        let (state, secrets) =
            ValueState::check(kind, &new.value, new.expires_at, new.expires_in, new.refresh)?;
        let body = StoredCredential {
            destinations: new.destinations.unwrap_or_else(|| holdings.usual_destinations(&new.service)),
            name: new.name,
            service: new.service,
            sharing: new.sharing_mode,
            inject: new.inject,
            kind,
            state: state.given_by(actor, &owner),
        };
        let row = Row::new(owner, body).hiding(&secrets)?;
        put_checked(&mut db, &holdings, &row).await?;
        db.commit(&actor.name, "credential.created", &row.body.name, &row.owner).await?;
        Ok(row.view())
    }

    /// Whoever moves a credential must know its value, or a move would be a way to read it.
    pub async fn update_credential(
        &self,
        actor: &Actor,
        id: &str,
        patch: CredentialPatch,
    ) -> Outcome<CredentialView> {
        let mut db = self.store.write().await?;
        let mut row: Row<StoredCredential> = db.changeable(actor, id).await?;
        let CredentialPatch { value, sharing_mode, destinations, expires_at, expires_in, refresh } = patch;
        let needs_value =
            destinations.is_some() || expires_at.is_some() || expires_in.is_some() || refresh.is_some();
        if value.is_none() && (needs_value || sharing_mode.is_none()) {
            return Err(Problem::invalid(
                "value",
                "give the value; only `sharing_mode` can change without it",
            ));
        }
        if let Some(value) = &value {
            let (state, mut secrets) =
                ValueState::check(row.body.kind, value, expires_at, expires_in, refresh)?;
            let mut state = state.given_by(actor, &row.owner);
            // A kept refresh token would soon bring a value that the caller never knew to the new place.
            if state.refresh.is_none() && row.body.state.refresh.is_some() && destinations.is_none() {
                secrets = Secrets { value: secrets.value, ..row.reveal()? };
                state.refresh = row.body.state.refresh.take();
                state.scopes = std::mem::take(&mut row.body.state.scopes);
            }
            row.body.state = ValueState { version: row.body.state.version + 1, ..state };
            row = row.hiding(&secrets)?;
        }
        if let Some(destinations) = destinations {
            row.body.destinations = check_destinations(destinations)?;
        }
        match sharing_mode.filter(|mode| *mode != row.body.sharing) {
            Some(mode) => {
                row.body.sharing = mode;
                let holdings = Holdings::load(&mut db, &row.owner).await?;
                put_checked(&mut db, &holdings, &row).await?;
            }
            None => db.put(&row).await?,
        }
        let action = if value.is_some() { "credential.rotated" } else { "credential.changed" };
        db.commit(&actor.name, action, &row.body.name, &row.owner).await?;
        Ok(row.view())
    }

    pub async fn revoke_credential(&self, actor: &Actor, id: &str) -> Outcome<()> {
        let mut db = self.store.write().await?;
        let row: Row<StoredCredential> = db.changeable(actor, id).await?;
        db.delete(&row).await?;
        Ok(db.commit(&actor.name, "credential.revoked", &row.body.name, &row.owner).await?)
    }

    pub async fn credential(&self, actor: &Actor, id: &str) -> Outcome<CredentialView> {
        Ok(self.store.read().await?.visible::<StoredCredential>(actor, id).await?.view())
    }

    /// A workspace's list has its agents' own connections too.
    pub async fn credentials(
        &self,
        actor: &Actor,
        at: &At,
        paging: &Paging,
    ) -> Outcome<Page<CredentialView>> {
        let mut db = self.store.read().await?;
        let owner = db.owner(actor, at).await?;
        let filter = if owner.workspace_id.is_some() { Filter::Within(&owner) } else { Filter::At(&owner) };
        Ok(db.page::<StoredCredential>(filter, paging).await?.map(|row| row.view()))
    }
}

pub(super) async fn put_checked(
    db: &mut Writing<'_>,
    holdings: &Holdings,
    row: &Row<StoredCredential>,
) -> Outcome<()> {
    let StoredCredential { name, service, sharing, destinations, .. } = &row.body;
    check_destinations(destinations.clone())?;
    check_seat(holdings, &row.owner, &row.id, name, service, *sharing)?;
    Ok(db.put(row).await?)
}

/// Whether `owner` has room for such a credential, leaving aside the one with `id`.
pub(super) fn check_seat(
    holdings: &Holdings,
    owner: &Owner,
    id: &str,
    name: &Slug,
    service: &Slug,
    sharing: Sharing,
) -> Outcome<()> {
    if owner.agent_id.is_some() && sharing != Sharing::Isolated {
        return Err(Problem::invalid("sharing_mode", "an agent's own connection is always `isolated`"));
    }
    let others = || holdings.credentials.iter().filter(|other| other.id != id);
    let rivals = || others().filter(|other| other.body.service == *service);
    if let Some(above) =
        rivals().find(|other| other.owner != *owner && other.body.sharing == Sharing::Enforce)
    {
        let detail = format!(
            "The {} enforces `{}` for {service}, so no other can be connected below it.",
            above.owner, above.body.name
        );
        return Err(Problem::conflict("credential_enforced", detail));
    }
    let is_shared = |sharing| sharing != Sharing::Isolated;
    if let Some(rival) =
        rivals().find(|other| other.owner == *owner && is_shared(other.body.sharing) == is_shared(sharing))
    {
        let detail = format!(
            "The {owner} already has `{}` for {service}. Rotate or revoke that one.",
            rival.body.name
        );
        return Err(Problem::conflict("already_exists", detail).at("service"));
    }
    if others().any(|other| other.owner == *owner && other.body.name == *name) {
        return Err(Problem::conflict(
            "already_exists",
            format!("The {owner} already has a credential named `{name}`. Pick another name."),
        )
        .at("name"));
    }
    Ok(())
}

pub(super) fn check_destinations(destinations: Vec<Destination>) -> Outcome<Vec<Destination>> {
    match destinations.len() {
        0 => Err(Problem::invalid(
            "destinations",
            "list the hosts that may receive this; the catalog supplies them only for services it knows",
        )),
        1..=MAX_DESTINATIONS => Ok(destinations),
        _ => Err(Problem::invalid("destinations", "list at most 256; a wildcard covers many")),
    }
}
