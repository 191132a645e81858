//! Installs an MCP tool for an agent: policy, inheritance, then discovery and client registration.

mod choice;

use serde::Deserialize;
use url::Url;
use utoipa::ToSchema;

pub use self::choice::{choose_tool, new_install, voucher_for};
use super::effective::{self, InstallOutcome, InstallView};
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::oauth::clients::{self, GivenClient, InitialAccess};
use crate::control::oauth::mcp::{Probe, ProtectedResource};
use crate::control::records::{
    ClientOptions, ClientUse, InstalledTool, OwnClient, RegisteredClient, ScopeRecords, Tool,
};
use crate::control::state::Control;
use crate::control::store::{Owner, Row, Transaction};
use crate::control::validate::check_registrable;
use crate::oauth::{ClientPurpose, Failure, Registration};
use crate::policy::{Candidate, Sharing, Tier};
use crate::provider::{ClientAuth, Parameters};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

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
    /// How a client that credlane registers authenticates.
    pub client_auth: Option<ClientAuth>,
    pub initial_access: Option<InitialAccess>,
    /// Binds the tokens of the agent's own client to a DPoP key. This and `token_parameters` are
    /// kept from the last install.
    pub dpop: Option<bool>,
    pub token_parameters: Option<Parameters>,
}

impl NewInstall {
    /// The options for the agent's own client, which has those of `earlier` now.
    fn options(&self, earlier: &ClientOptions) -> ClientOptions {
        ClientOptions {
            dpop: self.dpop.unwrap_or(earlier.dpop),
            token_parameters: self
                .token_parameters
                .as_ref()
                .unwrap_or(&earlier.token_parameters)
                .clone(),
            ..ClientOptions::default()
        }
    }

    /// An install cannot change whether a stored credential is bound, and must not seem to.
    fn check_dpop(&self, sent: Option<&Candidate>) -> Result<()> {
        let is_bound = sent.is_some_and(|sent| sent.credential.dpop);
        if self.dpop.is_some_and(|wanted| wanted != is_bound) {
            return Err(Refusal::invalid(
                "dpop",
                "this tool has no client of the agent's own; change its credential with `credlane \
                 tool connect`",
            ));
        }
        Ok(())
    }
}

/// Installs a tool. The flag is true if this call installed it.
pub async fn install(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
    mut new: NewInstall,
) -> Result<(InstallView, bool)> {
    let records = records_to_change(control, principal, &ScopeRef::Agent(agent.clone())).await?;
    let view = effective::from_records(control, records)?;
    let records = &view.records;
    let tool = choose_tool(records, principal, new.tool.as_ref(), new.url.as_ref())?;
    records.refuse_blocked(&tool)?;
    let voucher = voucher_for(records, principal, &tool, new.url.is_some());
    let present = records.install_of(&tool);
    check_registrable(new.client_auth)?;
    let own_client = present.and_then(|row| row.body.own_client.as_ref());
    let earlier = own_client.map(OwnClient::options).unwrap_or_default();
    let mut options = new.options(&earlier);
    let changes_client = new.client.is_some() || (own_client.is_some() && options != earlier);
    if let Some(present) = present.filter(|_| !changes_client) {
        let status = if voucher.speaks_for_org() && !present.is_vouched_for_by_org() {
            vouch_for(control, principal, &records.owner, &tool).await?
        } else {
            view.status_of(&tool)
        };
        if status.outcome != InstallOutcome::ConnectRequired {
            if own_client.is_none() {
                new.check_dpop(view.credential_for(&tool)?)?;
            }
            return Ok((status, false));
        }
    }

    let offered = view.credential_for(&tool)?;
    let applies =
        offered.is_some_and(|offer| offer.tier <= Tier::OwnConnection || new.use_inherited);
    let is_enforced = offered.is_some_and(|offer| offer.tier.is_enforced());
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
        ..new_install(records, &tool)
    };
    let mut registration = None;
    let needs_no_client = is_enforced || tool.open || (applies && !changes_client);
    if needs_no_client {
        new.check_dpop(offered)?;
    } else {
        let probe = Probe {
            may_be_private: records.may_be_private(&tool, &voucher),
            pinned_issuer: pinned.as_deref(),
            may_change_issuer: false,
            may_guess: false,
        };
        let protection = probe.send(control, &tool.url).await?;
        options.dpop |= protection.as_ref().is_some_and(|found| found.demands_dpop);
        match client_for(
            control,
            records,
            &tool,
            protection.as_ref(),
            &mut new,
            &options,
        )
        .await?
        {
            Ok((client, protection)) => {
                installed.issuer = Some(protection.server.issuer.clone());
                installed.own_client = Some(OwnClient {
                    client_id: Some(client.body.client.client_id.clone()),
                    scopes: protection.scopes.clone(),
                    resource: protection.resource.clone(),
                    dpop: options.dpop,
                    token_parameters: options.token_parameters,
                });
                registration = Some(client);
            }
            Err(reason) => {
                let code_flow = protection.as_ref().filter(|found| found.has_code_flow());
                let lists_pkce = code_flow.map(|found| found.server.takes_pkce());
                let mut detail = format!("{} needs a credential: {reason}.", tool.name);
                if lists_pkce == Some(false) {
                    detail += " It does not list PKCE, so a sign-in needs `--assume-pkce`.";
                }
                let view = InstallView {
                    outcome: InstallOutcome::ConnectRequired,
                    detail,
                    oauth: lists_pkce == Some(true),
                    has_code_flow: lists_pkce.is_some(),
                    issuer: protection.map(|protection| protection.server.issuer),
                    credential: offered.map(|offer| view.credential_view(&offer.credential)),
                    ..view.status_of(&tool)
                };
                return Ok((view, false));
            }
        }
    }

    // Check again, since policy may have changed during the network calls.
    let mut db = write_as(control, principal).await?;
    let owner = &records.owner;
    db.require_owner(owner).await?;
    let records = ScopeRecords::load(&mut db, owner).await?;
    records.refuse_blocked(&tool)?;
    for own in records.credentials() {
        if records.displaced_tool_of(own) == Some(&tool.id) {
            db.delete(own).await?;
        }
    }
    if let Some(registration) = registration {
        db.put_by_handle(registration).await?;
    }
    let mut row = Row::new(owner.clone(), installed);
    row.voucher = Some(voucher_for(&records, principal, &tool, new.url.is_some()));
    db.put_by_handle(row).await?;
    let status = commit_install(control, db, principal, owner, &tool).await?;
    Ok((status, true))
}

/// Removes the rule, and the agent's own connection unless another of its tools uses that.
pub async fn uninstall(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
    id: &Slug,
) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let owner = db.agent(principal, agent).await?;
    principal.may_change(&owner)?;
    let records = ScopeRecords::load(&mut db, &owner).await?;
    if let Some((_, by)) = records.required_tool(id) {
        return Err(Code::ToolRequired.because(format!(
            "The {by} requires `{id}`. Its admin can change that policy."
        )));
    }
    let row = records
        .install_named(id)
        .ok_or_else(|| Refusal::not_found("installed tool", id))?;
    db.delete(row).await?;
    let tool = &row.body.tool;
    let mut others = records.tools_in_use();
    others.retain(|(other, _)| other.id != *id && other.service == tool.service);
    // A key that stands beside a sign-in is for the service's other hosts, and stays.
    if let Some(own) = records.own_credential_for(tool, Sharing::Isolated) {
        let is_used_by = |other: &Tool| !own.body.is_sign_in() || own.body.goes_to(other);
        if !others.iter().any(|(other, _)| is_used_by(other)) {
            db.delete(own).await?;
        }
    }
    db.commit(&principal.name, "tool.uninstalled", id, &owner)
        .await?;
    Ok(())
}

pub async fn records_to_change(
    control: &Control,
    principal: &Principal,
    at: &ScopeRef,
) -> Result<ScopeRecords> {
    let mut db = control.store.read().await?;
    let owner = db.owner(principal, at).await?;
    principal.may_change(&owner)?;
    Ok(ScopeRecords::load(&mut db, &owner).await?)
}

/// Makes an org admin the voucher of an install that a workspace admin made.
async fn vouch_for(
    control: &Control,
    principal: &Principal,
    agent: &Owner,
    tool: &Tool,
) -> Result<InstallView> {
    let mut db = write_as(control, principal).await?;
    let found = db
        .find::<InstalledTool>(agent, &tool.id)
        .await?
        .filter(|row| tool.is_at(&row.body.tool.url));
    let mut row = found.ok_or_else(|| Refusal::not_found("installed tool", &tool.id))?;
    row.voucher = Some(principal.voucher());
    db.put(&row).await?;
    commit_install(control, db, principal, agent, tool).await
}

async fn commit_install(
    control: &Control,
    mut db: Transaction<'_>,
    principal: &Principal,
    agent: &Owner,
    tool: &Tool,
) -> Result<InstallView> {
    let records = ScopeRecords::load(&mut db, agent).await?;
    let status = effective::from_records(control, records)?.status_of(tool);
    db.commit(&principal.name, "tool.installed", &tool.id, agent)
        .await?;
    Ok(status)
}

/// Finds or registers a client_credentials client, and checks that it works. The inner error says
/// why there is none.
async fn client_for<'p>(
    control: &Control,
    records: &ScopeRecords,
    tool: &Tool,
    protection: Option<&'p ProtectedResource>,
    new: &mut NewInstall,
    options: &ClientOptions,
) -> Result<Result<(Row<RegisteredClient>, &'p ProtectedResource), Failure>> {
    let given = new.client.take().map(|given| GivenClient {
        client_auth: given.client_auth.or(new.client_auth),
        ..given
    });
    let (protection, was_given) = match (protection, given.is_some()) {
        (None, true) => {
            return Err(Refusal::invalid(
                "client",
                "the server names no authorization server to use it at",
            ));
        }
        (None, false) => return Ok(Err(Failure::new("it publishes no OAuth metadata"))),
        (Some(protection), false) if !protection.server.grants("client_credentials") => {
            return Ok(Err(Failure::new(
                "its authorization server does not grant client_credentials",
            )));
        }
        (Some(protection), was_given) => (protection, was_given),
    };
    let given = given
        .map(|given| given.register(&records.owner, tool, protection, ClientUse::Agent))
        .transpose()?;
    let known = match given {
        Some(given) => Some(given),
        None => clients::of_agent(records, tool, protection)?,
    };
    let mut outcome = Err(Failure::new("no client"));
    if let Some(client) = known {
        outcome = clients::try_client(control, client, protection, options).await?;
    }
    if outcome.as_ref().is_err_and(|failure| !failure.is_outage) && !was_given {
        let token = new.initial_access.as_ref();
        let registration = Registration {
            purpose: ClientPurpose::Agent {
                name: records.owner.columns()[2],
            },
            scopes: &protection.scopes,
            auth: new.client_auth.filter(|auth| *auth != ClientAuth::None),
            initial_access_token: token.map(|token| token.at(protection)).transpose()?,
        };
        let registered =
            clients::register(control, &records.owner, protection, registration).await?;
        outcome = match registered {
            Ok(client) => clients::try_client(control, client, protection, options).await?,
            Err(failure) => Err(failure),
        };
    }
    match outcome {
        Err(failure) if failure.is_outage || was_given => Err(failure.into()),
        other => Ok(other.map(|client| (client, protection))),
    }
}
