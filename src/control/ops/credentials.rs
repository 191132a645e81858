//! Creates, lists, rotates and revokes stored credentials.

mod conflicts;
mod kinds;
mod value;
mod view;

use std::sync::Arc;

use serde::Deserialize;
use utoipa::ToSchema;

pub use self::conflicts::{check_conflicts, put_checked};
pub use self::kinds::mint;
use self::value::check_value;
pub use self::value::{RefreshDetails, given_by};
pub use self::view::CredentialView;
use super::activity::add_last_use;
use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{
    CredentialKind, ScopeRecords, Secrets, StoredCredential, ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Filter, Page, Paging, Row};
use crate::control::validate::check_destinations;
use crate::policy::{
    Aws, Destination, FormSpec, GithubApp, Google, InjectAs, KindSettings, Scope, Sharing,
};
use crate::refusal::{Refusal, Result};
use crate::secret::{Placeholder, Secret};
use crate::text::Slug;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCredential {
    pub scope: Scope,
    pub scope_id: Slug,
    pub name: Slug,
    pub service: Slug,
    pub sharing_mode: Sharing,
    /// Only an AWS role has none.
    pub value: Option<Secret>,
    pub kind: Option<CredentialKind>,
    pub aws: Option<Aws>,
    pub github_app: Option<GithubApp>,
    pub google: Option<Google>,
    /// By default, those that the catalog has for the service.
    pub destinations: Option<Vec<Destination>>,
    #[serde(default, deserialize_with = "one_or_many")]
    #[schema(value_type = Vec<FormSpec>)]
    pub inject: Vec<InjectAs>,
    /// What an agent holds in its place, for clients that check a key's shape. It is no secret.
    pub placeholder: Option<Placeholder>,
    /// Sends it to its destinations, unless a file or stored routing has rules for them.
    #[serde(default)]
    pub with_rule: bool,
    /// Makes this the own connection of one agent in the workspace. Needs `isolated`.
    pub agent_id: Option<Slug>,
    pub expires_at: Option<Timestamp>,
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
    /// These replace the kind's settings whole.
    pub aws: Option<Aws>,
    pub github_app: Option<GithubApp>,
    pub google: Option<Google>,
    pub destinations: Option<Vec<Destination>>,
    pub expires_at: Option<Timestamp>,
    pub expires_in: Option<u64>,
    pub refresh: Option<RefreshDetails>,
}

pub async fn create(
    control: &Control,
    principal: &Principal,
    new: NewCredential,
) -> Result<CredentialView> {
    let mut db = write_as(control, principal).await?;
    let mut owner = db.scope(principal, new.scope, &new.scope_id).await?;
    principal.may_change(&owner)?;
    if let Some(agent) = &new.agent_id {
        let agent = db.agent(principal, agent).await?;
        if agent.parent() != owner {
            return Err(Refusal::invalid(
                "agent_id",
                "an own connection is stored in the agent's own workspace",
            ));
        }
        owner = agent;
    }
    let given = kinds::given(new.aws, new.github_app, new.google)?;
    let default_kind = match (&given, &new.refresh) {
        (Some(settings), _) => settings.kind().into(),
        (None, Some(_)) => CredentialKind::OauthToken,
        (None, None) => CredentialKind::ApiKey,
    };
    let kind = new.kind.unwrap_or(default_kind);
    let mut settings = kinds::settings_for(kind, given)?;
    let speaks_for_org = principal.can_change(&owner.org());
    kinds::check_role(settings.as_ref(), speaks_for_org)?;
    if kind == CredentialKind::Aws && !new.inject.is_empty() {
        return Err(Refusal::invalid(
            "inject",
            "an AWS key signs requests, and is never sent; remove this",
        ));
    }
    let about = (&new.service, &new.name);
    let records = ScopeRecords::around_credential(&mut db, &owner, about).await?;
    let given = GivenValue {
        value: new.value,
        expires_at: new.expires_at,
        expires_in: new.expires_in,
        refresh: new.refresh,
    };
    let (state, secrets) = given.check(kind, settings.as_mut())?;
    check_placeholder(new.placeholder.as_ref(), &secrets)?;
    let usual_destinations = || match &settings {
        Some(settings) => settings.usual_destinations(),
        None => records.default_destinations(&new.service),
    };
    let body = StoredCredential {
        destinations: new.destinations.unwrap_or_else(usual_destinations),
        has_rule: new.with_rule,
        is_rule_vouched: new.with_rule && speaks_for_org,
        is_vouched: settings.is_some() && speaks_for_org,
        settings: settings.map(Arc::new),
        name: new.name,
        service: new.service,
        sharing: new.sharing_mode,
        inject: new.inject,
        placeholder: new.placeholder,
        kind,
        state: given_by(state, principal, &owner),
    };
    let row = Row::new(owner, body).with_secret(&secrets)?;
    put_checked(&mut db, &records, &row).await?;
    db.commit(
        &principal.name,
        "credential.created",
        &row.body.name,
        &row.owner,
    )
    .await?;
    Ok(CredentialView {
        last_used_at: Some(None),
        ..row.view()
    })
}

/// Rotates a credential or changes its sharing. New destinations require the value: otherwise a
/// caller could read a secret by pointing it at their own host.
pub async fn update(
    control: &Control,
    principal: &Principal,
    id: &str,
    patch: CredentialPatch,
) -> Result<CredentialView> {
    let mut db = write_as(control, principal).await?;
    let mut row: Row<StoredCredential> = db.changeable(principal, id).await?;
    let CredentialPatch {
        value,
        sharing_mode,
        destinations,
        expires_at,
        expires_in,
        refresh,
        aws,
        github_app,
        google,
    } = patch;
    let settings = kinds::given(aws, github_app, google)?;
    let is_rotation = value.is_some()
        || settings.is_some()
        || destinations.is_some()
        || expires_at.is_some()
        || expires_in.is_some()
        || refresh.is_some()
        || sharing_mode.is_none();
    let speaks_for_org = principal.can_change(&row.owner.org());
    let earlier_destinations = row.body.destinations.clone();
    let gives_destinations = destinations.is_some();
    if is_rotation {
        let settings = match settings {
            None => kinds::kept(&row, speaks_for_org)?,
            given => given,
        };
        let mut settings = kinds::settings_for(row.body.kind, settings)?;
        kinds::check_role(settings.as_ref(), speaks_for_org)?;
        if let (Some(old), Some(new)) = (&row.body.settings, &settings)
            && row.body.destinations == old.usual_destinations()
        {
            row.body.destinations = new.usual_destinations();
        }
        if value.is_none() && settings.as_ref().is_none_or(KindSettings::has_value) {
            return Err(Refusal::invalid(
                "value",
                "give the value; only `sharing_mode` can change without it",
            ));
        }
        let given = GivenValue {
            value,
            expires_at,
            expires_in,
            refresh,
        };
        let (state, mut secrets) = given.check(row.body.kind, settings.as_mut())?;
        row.body.is_vouched = settings.is_some() && speaks_for_org;
        row.body.settings = settings.map(Arc::new);
        check_placeholder(row.body.placeholder.as_ref(), &secrets)?;
        let mut state = given_by(state, principal, &row.owner);
        // Keep the refresh token only if no destinations are given. Otherwise a refresh would soon
        // send the new destination a value that the caller never knew.
        if state.refresh.is_none() && row.body.state.refresh.is_some() && destinations.is_none() {
            secrets = secrets.renewed_like(row.reveal()?);
            state.refresh = row.body.state.refresh.take();
            state.scopes = std::mem::take(&mut row.body.state.scopes);
        }
        let issuer = row.body.state.issuer.take();
        row.body.state = ValueState {
            version: row.body.state.version + 1,
            issuer,
            ..state
        };
        row = row.with_secret(&secrets)?;
    }
    if let Some(destinations) = destinations {
        row.body.destinations = check_destinations(destinations)?;
    }
    if gives_destinations || row.body.destinations != earlier_destinations {
        row.body.is_rule_vouched = row.body.has_rule && speaks_for_org;
    }
    match sharing_mode.filter(|mode| *mode != row.body.sharing) {
        Some(mode) => {
            row.body.sharing = mode;
            let about = (&row.body.service, &row.body.name);
            let records = ScopeRecords::around_credential(&mut db, &row.owner, about).await?;
            put_checked(&mut db, &records, &row).await?;
        }
        None => db.put(&row).await?,
    }
    let action = if is_rotation {
        "credential.rotated"
    } else {
        "credential.changed"
    };
    db.commit(&principal.name, action, &row.body.name, &row.owner)
        .await?;
    Ok(with_last_use(control, &row).await)
}

pub async fn revoke(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let row: Row<StoredCredential> = db.changeable(principal, id).await?;
    db.delete(&row).await?;
    db.commit(
        &principal.name,
        "credential.revoked",
        &row.body.name,
        &row.owner,
    )
    .await?;
    Ok(())
}

pub async fn show(control: &Control, principal: &Principal, id: &str) -> Result<CredentialView> {
    let mut db = control.store.read().await?;
    let row: Row<StoredCredential> = db.visible(principal, id).await?;
    drop(db);
    Ok(with_last_use(control, &row).await)
}

async fn with_last_use(control: &Control, row: &Row<StoredCredential>) -> CredentialView {
    let mut view = row.view();
    add_last_use(control, std::slice::from_mut(&mut view)).await;
    view
}

/// Lists a scope's credentials. A workspace's list includes its agents' own connections.
pub async fn list(
    control: &Control,
    principal: &Principal,
    at: &ScopeRef,
    paging: &Paging,
) -> Result<Page<CredentialView>> {
    let mut db = control.store.read().await?;
    let owner = db.owner(principal, at).await?;
    let filter = if owner.workspace_id.is_some() {
        Filter::Within(&owner)
    } else {
        Filter::At(&owner)
    };
    let page = db.page::<StoredCredential>(filter, paging).await?;
    drop(db);
    let mut page = page.map(|row| row.view());
    add_last_use(control, &mut page.items).await;
    Ok(page)
}

struct GivenValue {
    value: Option<Secret>,
    expires_at: Option<Timestamp>,
    expires_in: Option<u64>,
    refresh: Option<RefreshDetails>,
}

impl GivenValue {
    fn check(
        self,
        kind: CredentialKind,
        settings: Option<&mut KindSettings>,
    ) -> Result<(ValueState, Secrets)> {
        let Some(settings) = settings else {
            let value = self
                .value
                .ok_or_else(|| Refusal::invalid("value", "give the value"))?;
            return check_value(kind, &value, self.expires_at, self.expires_in, self.refresh);
        };
        if self.expires_at.is_some() || self.expires_in.is_some() || self.refresh.is_some() {
            let reason =
                format!("a credential of the kind `{kind}` takes no expiry and no `refresh`");
            return Err(Refusal::invalid("kind", reason));
        }
        Ok((
            ValueState::new(None, None),
            kinds::check_key(settings, self.value)?,
        ))
    }
}

fn check_placeholder(placeholder: Option<&Placeholder>, secrets: &Secrets) -> Result<()> {
    if placeholder.is_some_and(|placeholder| secrets.has_value(placeholder.as_str())) {
        return Err(Refusal::invalid(
            "placeholder",
            "the agent is given this, so it cannot be the value too",
        ));
    }
    Ok(())
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<InjectAs>, D::Error> {
    let forms = match serde_json::Value::deserialize(from)? {
        serde_json::Value::Null => Ok(Vec::new()),
        list @ serde_json::Value::Array(_) => serde_json::from_value(list),
        one => serde_json::from_value(one).map(|form| vec![form]),
    };
    forms.map_err(serde::de::Error::custom)
}
