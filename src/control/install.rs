//! Installing an MCP tool for an agent: policy, inheritance, discovery and registration, connect.

mod clients;
mod connect;
mod probe;
mod sign_in;
mod standing;
mod status;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use self::clients::ClientUse;
pub use self::clients::{GivenClient, RegisteredClient, client_document, is_in_use, pin_client};
pub use self::connect::{Connecting, ConnectionView, NewConnection};
use self::probe::Protection;
pub use self::standing::{installs_for_feed, is_vouched_origin};
use super::catalog::Tool;
use super::credentials::CredentialView;
use super::scope_records::ScopeRecords;
use super::store::{End, Kind, Row, Transaction};
use super::{Control, Owner, Principal};
use crate::clock::Timestamp;
use crate::oauth::Failure;
use crate::policy::Tier;
use crate::refusal::{Code, Refusal, Result};
use crate::text::{Slug, keywords};

keywords! {
    pub enum InstallOutcome {
        /// A stored credential is used.
        Inherited,
        /// The agent has an OAuth client of its own.
        Registered,
        /// Nothing was installed: someone has to connect a credential.
        ConnectRequired,
    }
}

#[derive(Serialize, Deserialize)]
pub struct InstalledTool {
    pub tool: Tool,
    /// The one authorization server that this install will ever use.
    pub issuer: Option<String>,
    pub own_client: Option<OwnClient>,
    /// Whether it was installed by connecting a credential, so that nobody chose to send it the org's.
    #[serde(default)]
    pub is_for_own_key: bool,
    /// Where the id led before, which a block covers too.
    #[serde(default)]
    pub earlier_urls: Vec<Url>,
}

#[derive(Serialize, Deserialize)]
pub struct OwnClient {
    /// Which of the agent's clients at the issuer it is. Format 1 had only one.
    #[serde(default)]
    client_id: Option<String>,
    scopes: Vec<String>,
    resource: String,
}

impl Kind for InstalledTool {
    const KIND: &'static str = "installed_tool";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.tool.id.to_string())
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewInstall {
    /// The id in the catalog, or with `url` the name to install it under.
    pub tool: Option<Slug>,
    #[schema(value_type = Option<String>)]
    pub url: Option<Url>,
    /// Takes the inherited credential that `connect_required` offered.
    #[serde(default)]
    pub use_inherited: bool,
    /// A client that was registered by hand for client_credentials.
    pub client: Option<GivenClient>,
}

#[derive(Serialize, ToSchema)]
pub struct InstallView {
    pub tool: Slug,
    #[schema(value_type = String)]
    pub url: Url,
    pub outcome: InstallOutcome,
    pub detail: String,
    pub required: bool,
    /// Whether the org vouches for its URL.
    pub vouched: bool,
    /// The one in use, or with `connect_required` the inherited one that is offered.
    pub credential: Option<CredentialView>,
    pub issuer: Option<String>,
    /// With `connect_required`: whether the server offers a sign-in in the browser.
    pub oauth: bool,
}

impl Control {
    /// The second part says whether this call installed it.
    pub async fn install(
        &self,
        principal: &Principal,
        agent: &Slug,
        new: NewInstall,
    ) -> Result<(InstallView, bool)> {
        let records = self.records_to_change(principal, &super::ScopeRef::Agent(agent.clone())).await?;
        let view = self.view_from(records)?;
        let records = &view.records;
        let tool = records.choose(principal, new.tool.as_ref(), new.url.as_ref())?;
        records.refuse_blocked(&tool)?;
        let voucher = records.voucher_for(principal, &tool, new.url.is_some());
        let present = records.install_of(&tool);
        if let Some(present) = present.filter(|_| new.client.is_none()) {
            let status = if voucher.speaks_for_org() && !present.is_vouched_for_by_org() {
                self.vouch_for(principal, &records.owner, &tool).await?
            } else {
                view.status_of(&tool)
            };
            if status.outcome != InstallOutcome::ConnectRequired {
                return Ok((status, false));
            }
        }

        let offered = view.credential_for(&tool)?;
        let applies =
            offered.as_ref().is_some_and(|offer| offer.tier <= Tier::OwnConnection || new.use_inherited);
        let is_enforced = offered.as_ref().is_some_and(|offer| offer.tier.is_enforced());
        if new.use_inherited && offered.is_none() {
            return Err(Refusal::invalid(
                "use_inherited",
                format!("no credential for {} reaches this agent", tool.service),
            ));
        }
        let pinned = present.and_then(|row| row.body.issuer.clone());
        let mut installed = InstalledTool {
            issuer: pinned.clone(),
            is_for_own_key: present.is_some_and(|row| row.body.is_for_own_key)
                && !principal.voucher().speaks_for_org(),
            ..records.new_install(&tool)
        };
        let mut registration = None;
        if !(is_enforced || tool.open || (applies && new.client.is_none())) {
            let may_be_private = records.may_be_private(&tool, &voucher);
            let protection = self.probe(&tool.url, may_be_private, pinned.as_deref(), false).await?;
            match self.own_client(records, &tool, protection.as_ref(), new.client).await? {
                Ok((client, protection)) => {
                    installed.issuer = Some(protection.server.issuer.clone());
                    installed.own_client = Some(OwnClient {
                        client_id: Some(client.body.client.client_id.clone()),
                        scopes: protection.scopes.clone(),
                        resource: protection.resource.clone(),
                    });
                    registration = Some(client);
                }
                Err(reason) => {
                    let view = InstallView {
                        outcome: InstallOutcome::ConnectRequired,
                        detail: format!("{} needs a credential: {reason}.", tool.name),
                        oauth: protection.as_ref().is_some_and(Protection::offers_sign_in),
                        issuer: protection.map(|protection| protection.server.issuer),
                        credential: offered.map(|offer| view.credential_view(&offer.credential)),
                        ..view.status_of(&tool)
                    };
                    return Ok((view, false));
                }
            }
        }

        // Policy may have changed while the network was being asked.
        let mut db = self.write_as(principal).await?;
        let owner = &records.owner;
        db.require_owner(owner).await?;
        let records = ScopeRecords::load(&mut db, owner).await?;
        records.refuse_blocked(&tool)?;
        for own in records.credentials.iter().filter(|own| records.displaced_tool_of(own) == Some(&tool.id)) {
            db.delete(own).await?;
        }
        if let Some(registration) = registration {
            db.put_by_handle(registration).await?;
        }
        let mut row = Row::new(owner.clone(), installed);
        row.voucher = Some(records.voucher_for(principal, &tool, new.url.is_some()));
        db.put_by_handle(row).await?;
        Ok((self.commit_install(db, principal, owner, &tool).await?, true))
    }

    /// An org's admin takes over what a workspace's admin installed.
    async fn vouch_for(&self, principal: &Principal, agent: &Owner, tool: &Tool) -> Result<InstallView> {
        let mut db = self.write_as(principal).await?;
        let found =
            db.find::<InstalledTool>(agent, &tool.id).await?.filter(|row| row.body.tool.is_at(&tool.url));
        let mut row = found.ok_or_else(|| Refusal::not_found("installed tool", &tool.id))?;
        row.voucher = Some(principal.voucher());
        db.put(&row).await?;
        self.commit_install(db, principal, agent, tool).await
    }

    async fn commit_install(
        &self,
        mut db: Transaction<'_>,
        principal: &Principal,
        agent: &Owner,
        tool: &Tool,
    ) -> Result<InstallView> {
        let status = self.view_from(ScopeRecords::load(&mut db, agent).await?)?.status_of(tool);
        db.commit(&principal.name, "tool.installed", &tool.id, agent).await?;
        Ok(status)
    }

    /// A client_credentials client that has just been seen to work, or why there is none.
    async fn own_client<'p>(
        &self,
        records: &ScopeRecords,
        tool: &Tool,
        protection: Option<&'p Protection>,
        given: Option<GivenClient>,
    ) -> Result<Result<(Row<RegisteredClient>, &'p Protection), Failure>> {
        let (protection, was_given) = match (protection, given.is_some()) {
            (None, true) => {
                return Err(Refusal::invalid(
                    "client",
                    "the server names no authorization server to use it at",
                ));
            }
            (None, false) => return Ok(Err(Failure::new("it publishes no OAuth metadata"))),
            (Some(protection), false) if !protection.server.grants("client_credentials") => {
                return Ok(Err(Failure::new("its authorization server does not grant client_credentials")));
            }
            (Some(protection), was_given) => (protection, was_given),
        };
        let given = given
            .map(|given| given.register(&records.owner, tool, protection, ClientUse::Agent))
            .transpose()?;
        let known = match given {
            Some(given) => Some(given),
            None => clients::known(records, tool, protection, &ClientUse::Agent)?,
        };
        let mut outcome = Err(Failure::new("no client"));
        if let Some(client) = known {
            outcome = self.try_client(client, protection).await?;
        }
        if outcome.as_ref().is_err_and(|failure| !failure.is_outage) && !was_given {
            outcome = match self.register(&records.owner, protection, ClientUse::Agent).await? {
                Ok(client) => self.try_client(client, protection).await?,
                Err(failure) => Err(failure),
            };
        }
        match outcome {
            Err(failure) if failure.is_outage || was_given => Err(failure.into()),
            other => Ok(other.map(|client| (client, protection))),
        }
    }

    /// Removes the rule, and the agent's own connection unless another of its tools uses that.
    pub async fn uninstall(&self, principal: &Principal, agent: &Slug, id: &Slug) -> Result<()> {
        let mut db = self.write_as(principal).await?;
        let owner = db.agent(principal, agent).await?;
        principal.may_change(&owner)?;
        let records = ScopeRecords::load(&mut db, &owner).await?;
        if let Some((_, by)) = records.required_tool(id) {
            return Err(Code::ToolRequired
                .because(format!("The {by} requires `{id}`. Its admin can change that policy.")));
        }
        let row = records.install_named(id).ok_or_else(|| Refusal::not_found("installed tool", id))?;
        db.delete(row).await?;
        let service = &row.body.tool.service;
        if records.tools_in_use().iter().all(|(tool, _)| tool.id == *id || tool.service != *service) {
            for own in
                records.credentials.iter().filter(|own| own.owner == owner && own.body.service == *service)
            {
                db.delete(own).await?;
            }
        }
        Ok(db.commit(&principal.name, "tool.uninstalled", id, &owner).await?)
    }

    async fn records_to_change(&self, principal: &Principal, at: &super::ScopeRef) -> Result<ScopeRecords> {
        let mut db = self.store.read().await?;
        let owner = db.owner(principal, at).await?;
        principal.may_change(&owner)?;
        Ok(ScopeRecords::load(&mut db, &owner).await?)
    }
}
