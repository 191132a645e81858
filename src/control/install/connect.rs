//! Connect: a credential for a tool, from an API key or a sign-in in the browser.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::InstalledTool;
use super::clients::GivenClient;
use crate::clock::Timestamp;
use crate::control::catalog::Tool;
use crate::control::credentials::{
    CredentialKind, CredentialView, StoredCredential, check_conflicts, put_checked,
};
use crate::control::flow::{Flow, FlowStatus};
use crate::control::scope_records::ScopeRecords;
use crate::control::store::{Row, Transaction};
use crate::control::value::{Secrets, ValueState};
use crate::control::{Control, Principal, ScopeRef};
use crate::policy::{Destination, Origin, Scope, Sharing};
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewConnection {
    pub tool: Option<Slug>,
    #[schema(value_type = Option<String>)]
    pub url: Option<Url>,
    /// Give `scope` and `scope_id`, or `agent_id`. For an agent, the tool is installed too.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
    pub agent_id: Option<Slug>,
    /// `inherit` by default, or what the credential being replaced has.
    pub sharing_mode: Option<Sharing>,
    /// With this there is no sign-in.
    pub api_key: Option<Secret>,
    pub client: Option<GivenClient>,
    /// A client ID metadata document, used where the server takes one.
    #[schema(value_type = Option<String>)]
    pub client_metadata_url: Option<Url>,
    /// In place of those that the server asks for.
    pub scopes: Option<Vec<String>>,
    /// Replaces a key that is already there. An earlier sign-in is replaced without this.
    #[serde(default)]
    pub replace: bool,
    #[serde(default)]
    pub accept_new_issuer: bool,
    /// For a server that has forgotten the stored client.
    #[serde(default)]
    pub register_again: bool,
}

#[derive(Serialize, ToSchema)]
pub struct ConnectionView {
    /// Null for an API key, which is connected at once.
    pub id: Option<String>,
    pub status: FlowStatus,
    /// Where to send the browser; shown once.
    #[schema(value_type = Option<String>)]
    pub authorization_url: Option<Url>,
    pub expires_at: Option<Timestamp>,
    pub credential: Option<CredentialView>,
    pub error: Option<String>,
}

/// What a sign-in is for, kept until the browser is back.
#[derive(Clone, Serialize, Deserialize)]
pub struct Connecting {
    pub tool: Tool,
    pub(super) sharing: Sharing,
    replace: bool,
    pub(super) token_id: Option<String>,
    /// Whether the caller gave the tool's URL, and did not just name it.
    #[serde(default)]
    pub(super) gave_url: bool,
}

impl Control {
    pub async fn connect(&self, principal: &Principal, new: NewConnection) -> Result<ConnectionView> {
        let at = match (new.scope, &new.scope_id, &new.agent_id) {
            (None, None, Some(agent)) => ScopeRef::Agent(agent.clone()),
            (Some(scope), Some(id), None) => ScopeRef::Scope(scope, id.clone()),
            _ => return Err(Refusal::invalid("scope", "give `scope` and `scope_id`, or `agent_id` alone")),
        };
        let records = self.records_to_change(principal, &at).await?;
        let tool = records.choose(principal, new.tool.as_ref(), new.url.as_ref())?;
        let shared = records
            .own_credential_for(&tool, Sharing::Inherit)
            .map_or(Sharing::Inherit, |row| row.body.sharing);
        let sharing =
            new.sharing_mode.unwrap_or(if new.agent_id.is_some() { Sharing::Isolated } else { shared });

        let connecting = Connecting {
            tool,
            sharing,
            replace: new.replace,
            token_id: principal.token_id.clone(),
            gave_url: new.url.is_some(),
        };

        let Some(key) = &new.api_key else {
            connecting.check(&records, CredentialKind::OauthFlow)?;
            return self.begin_sign_in(principal, &records, connecting, new).await;
        };
        let value = ValueState::check(CredentialKind::ApiKey, key, None, None, None)
            .map_err(|refusal| Refusal::invalid("api_key", refusal.reason()))?;
        let mut db = self.write_as(principal).await?;
        let owner = records.owner;
        db.require_owner(&owner).await?;
        let records = ScopeRecords::load(&mut db, &owner).await?;
        let credential = connecting.store(&mut db, principal, &records, value, None).await?;
        db.commit(&principal.name, "credential.connected", &credential.name, &owner).await?;
        Ok(ConnectionView {
            credential: Some(credential),
            ..ConnectionView::with_status(FlowStatus::Connected)
        })
    }

    pub async fn connection(&self, principal: &Principal, id: &str) -> Result<ConnectionView> {
        let mut db = self.store.read().await?;
        let flow: Row<Flow> = db.visible(principal, id).await?;
        let view = ConnectionView {
            id: Some(flow.id.clone()),
            expires_at: Some(flow.expires_at()),
            ..ConnectionView::with_status(flow.body.status)
        };
        Ok(match flow.body.status {
            FlowStatus::Connected => {
                let credential = db.get::<StoredCredential>(&flow.body.result.unwrap_or_default()).await?;
                ConnectionView { credential: credential.map(|row| row.view()), ..view }
            }
            FlowStatus::Failed => ConnectionView { error: flow.body.result, ..view },
            _ if flow.expires_at().has_passed() => ConnectionView {
                status: FlowStatus::Failed,
                error: Some("Nobody signed in within ten minutes.".into()),
                ..view
            },
            _ => ConnectionView { status: FlowStatus::Pending, ..view },
        })
    }
}

impl ConnectionView {
    pub(super) fn with_status(status: FlowStatus) -> Self {
        Self { id: None, status, authorization_url: None, expires_at: None, credential: None, error: None }
    }
}

impl ScopeRecords {
    /// The authorization server that the tool was installed or connected with before.
    pub(super) fn pinned_issuer(&self, tool: &Tool, sharing: Sharing) -> Option<&str> {
        let of_install = self.install_of(tool).and_then(|row| row.body.issuer.as_deref());
        of_install.or_else(|| self.own_credential_for(tool, sharing)?.body.state.issuer.as_deref())
    }
    /// The owner's own credential for the tool's service, shared or isolated as `sharing` is.
    pub(super) fn own_credential_for(&self, tool: &Tool, sharing: Sharing) -> Option<&Row<StoredCredential>> {
        self.credentials.iter().find(|row| {
            row.owner == self.owner
                && row.body.service == tool.service
                && (row.body.sharing == Sharing::Isolated) == (sharing == Sharing::Isolated)
        })
    }
}

impl Connecting {
    /// The name to store it under, if policy allows it at all.
    fn check(&self, records: &ScopeRecords, kind: CredentialKind) -> Result<Slug> {
        let Self { tool, sharing, .. } = self;
        records.refuse_blocked(tool)?;
        let replaced = records.own_credential_for(tool, *sharing).filter(|row| {
            self.replace || (row.body.kind, kind) == (CredentialKind::OauthFlow, CredentialKind::OauthFlow)
        });
        let is_taken = |name: &Slug| {
            records.credentials.iter().any(|row| row.owner == records.owner && row.body.name == *name)
        };
        let free = [tool.service.to_string(), format!("{}-{sharing}", tool.service)]
            .into_iter()
            .filter_map(|name| name.parse().ok())
            .find(|name| !is_taken(name));
        let name = replaced.map(|row| row.body.name.clone()).or(free).unwrap_or_else(|| tool.service.clone());
        check_conflicts(
            records,
            &records.owner,
            replaced.map_or("", |row| &row.id),
            &name,
            &tool.service,
            *sharing,
        )?;
        Ok(name)
    }

    /// `issuer` is set for a token from a sign-in, which is good only at the tool's own host.
    pub(super) async fn store(
        &self,
        db: &mut Transaction<'_>,
        principal: &Principal,
        records: &ScopeRecords,
        (state, secrets): (ValueState, Secrets),
        issuer: Option<String>,
    ) -> Result<CredentialView> {
        let kind = if issuer.is_some() { CredentialKind::OauthFlow } else { CredentialKind::ApiKey };
        let name = self.check(records, kind)?;
        let replaced = records.own_credential_for(&self.tool, self.sharing);
        let home =
            Destination::from(Origin::of(&self.tool.url).map_err(|reason| Refusal::invalid("url", reason))?);
        let mut destinations =
            if issuer.is_some() { Vec::new() } else { records.default_destinations(&self.tool.service) };
        if destinations.iter().all(|known| !known.overlaps(&home)) {
            destinations.push(home);
        }
        // A key in place of a sign-in does not unpin the issuer.
        let pinned =
            issuer.clone().or_else(|| records.pinned_issuer(&self.tool, self.sharing).map(str::to_owned));
        let body = StoredCredential {
            name,
            service: self.tool.service.clone(),
            sharing: self.sharing,
            kind,
            destinations,
            inject: if issuer.is_some() { crate::policy::InjectAs::bearer().to_vec() } else { Vec::new() },
            state: ValueState {
                version: replaced.map_or(0, |row| row.body.state.version) + 1,
                issuer: pinned.clone(),
                ..state
            },
        };
        let mut row = Row::new(records.owner.clone(), body).with_secret(&secrets)?;
        if let Some(replaced) = replaced {
            (row.id, row.created_at) = (replaced.id.clone(), replaced.created_at);
        }
        put_checked(db, records, &row).await?;
        if records.owner.agent_id.is_some() {
            let takes_orgs =
                |row: &Row<InstalledTool>| row.is_vouched_for_by_org() && !row.body.is_for_own_key;
            let is_for_own_key = !records.install_of(&self.tool).is_some_and(takes_orgs);
            let installed =
                InstalledTool { issuer: pinned, is_for_own_key, ..records.new_install(&self.tool) };
            let mut installed = Row::new(records.owner.clone(), installed);
            installed.voucher = Some(records.voucher_for(principal, &self.tool, self.gave_url));
            db.put_by_handle(installed).await?;
        }
        Ok(row.view())
    }
}
