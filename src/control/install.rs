//! Installing an MCP tool for an agent: policy, inheritance, discovery and registration, connect.

mod clients;
mod connect;
mod probe;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

pub use self::clients::{GivenClient, client_document};
use self::clients::{Registration, Use};
pub use self::connect::{Connecting, ConnectionView, NewConnection};
use self::probe::Protection;
use super::catalog::Tool;
use super::credentials::CredentialView;
use super::holdings::Holdings;
use super::store::{Kind, Row};
use super::value::web_url;
use super::{Actor, Control, Outcome, Problem};
use crate::crypto;
use crate::oauth::Failure;
use crate::policy::{
    Acting, Candidate, Enforcement, Install, InstalledClient, Origin, Reference, Slug, Tier, keywords,
};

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
pub struct Installed {
    pub tool: Tool,
    /// The one authorization server that this install will ever use.
    pub issuer: Option<String>,
    pub own_client: Option<OwnClient>,
}

#[derive(Serialize, Deserialize)]
pub struct OwnClient {
    scopes: Vec<String>,
    resource: String,
}

impl Kind for Installed {
    const KIND: &'static str = "installed_tool";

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
        actor: &Actor,
        agent: &Slug,
        new: NewInstall,
    ) -> Outcome<(InstallView, bool)> {
        let holdings = self.holdings_to_change(actor, &super::At::Agent(agent.clone())).await?;
        let tool = holdings.choose(new.tool.as_ref(), new.url.as_ref())?;
        holdings.refuse_blocked(&tool)?;
        let present = holdings.install_of(&tool.id);
        let is_working = present.is_some_and(|row| {
            holdings.view(&tool, Some(&row.body)).outcome != InstallOutcome::ConnectRequired
        });
        if is_working && new.client.is_none() {
            return Ok((holdings.view(&tool, present.map(|row| &row.body)), false));
        }

        let offered = holdings.credential_for(&tool)?;
        let applies =
            offered.as_ref().is_some_and(|offer| offer.tier <= Tier::OwnConnection || new.use_inherited);
        let is_enforced = offered.as_ref().is_some_and(|offer| offer.tier.is_enforced());
        if new.use_inherited && offered.is_none() {
            return Err(Problem::invalid(
                "use_inherited",
                format!("no credential for {} reaches this agent", tool.service),
            ));
        }
        let pinned = present.and_then(|row| row.body.issuer.clone());
        let mut installed = Installed { tool: tool.clone(), issuer: pinned.clone(), own_client: None };
        let mut registration = None;
        if !(is_enforced || tool.open || (applies && new.client.is_none())) {
            let protection =
                self.probe(&tool.url, holdings.vouches_for(actor, &tool), pinned.as_deref(), false).await?;
            match self.own_client(&holdings, protection.as_ref(), new.client).await? {
                Ok((client, protection)) => {
                    installed.issuer = Some(protection.server.issuer.clone());
                    installed.own_client = Some(OwnClient {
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
                        ..holdings.view(&tool, None)
                    };
                    return Ok((view, false));
                }
            }
        }

        // Policy may have changed while the network was being asked.
        let mut db = self.store.write().await?;
        let owner = db.agent(actor, agent).await?;
        let holdings = Holdings::load(&mut db, &owner).await?;
        holdings.refuse_blocked(&tool)?;
        if let Some(registration) = registration {
            db.put_by_handle(registration).await?;
        }
        let view = holdings.view(&tool, Some(&installed));
        db.put_by_handle(Row::new(owner.clone(), installed)).await?;
        db.commit(&actor.name, "tool.installed", &tool.id, &owner).await?;
        Ok((view, true))
    }

    /// A client_credentials client that has just been seen to work, or why there is none.
    async fn own_client<'p>(
        &self,
        holdings: &Holdings,
        protection: Option<&'p Protection>,
        given: Option<GivenClient>,
    ) -> Outcome<Result<(Row<Registration>, &'p Protection), Failure>> {
        let (protection, was_given) = match (protection, given.is_some()) {
            (None, true) => {
                return Err(Problem::invalid(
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
        let given = given.map(|given| given.register(&holdings.owner, protection, Use::Agent)).transpose()?;
        let known = match given {
            Some(given) => Some(given),
            None => clients::known(holdings, protection, &Use::Agent)?,
        };
        let mut outcome = Err(Failure::new("no client"));
        if let Some(client) = known {
            outcome = self.try_client(client, protection).await?;
        }
        if outcome.as_ref().is_err_and(|failure| !failure.is_outage) && !was_given {
            outcome = match self.register(&holdings.owner, protection, Use::Agent).await? {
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
    pub async fn uninstall(&self, actor: &Actor, agent: &Slug, id: &Slug) -> Outcome<()> {
        let mut db = self.store.write().await?;
        let owner = db.agent(actor, agent).await?;
        actor.may_change(&owner)?;
        let holdings = Holdings::load(&mut db, &owner).await?;
        if let Some((_, by)) = holdings.tools_that_are(Enforcement::Required).find(|(tool, _)| tool.id == *id)
        {
            return Err(Problem::conflict(
                "tool_required",
                format!("The {by} requires `{id}`. Its admin can change that policy."),
            ));
        }
        let row = holdings.install_of(id).ok_or_else(|| Problem::not_found("installed tool", id))?;
        db.delete(row).await?;
        let service = &row.body.tool.service;
        if holdings.tools_in_use().iter().all(|(tool, _)| tool.id == *id || tool.service != *service) {
            for own in
                holdings.credentials.iter().filter(|own| own.owner == owner && own.body.service == *service)
            {
                db.delete(own).await?;
            }
        }
        Ok(db.commit(&actor.name, "tool.uninstalled", id, &owner).await?)
    }

    async fn holdings_to_change(&self, actor: &Actor, at: &super::At) -> Outcome<Holdings> {
        let mut db = self.store.read().await?;
        let owner = db.owner(actor, at).await?;
        actor.may_change(&owner)?;
        Ok(Holdings::load(&mut db, &owner).await?)
    }
}

impl Holdings {
    /// Whether an org's admin stands behind the tool's URL, which may then be a private one.
    fn vouches_for(&self, actor: &Actor, tool: &Tool) -> bool {
        actor.can_change(&self.owner.org()) || self.catalog().any(|listed| listed == tool)
    }

    fn install_of(&self, id: &Slug) -> Option<&Row<Installed>> {
        self.installed.iter().find(|row| row.body.tool.id == *id)
    }

    /// Those that the agent installed, then the required ones; none that is blocked.
    pub fn tools_in_use(&self) -> Vec<(&Tool, Option<&Installed>)> {
        let by_hand = self.installed.iter().map(|row| (&row.body.tool, Some(&row.body)));
        let required = self
            .tools_that_are(Enforcement::Required)
            .filter(|(tool, _)| self.install_of(&tool.id).is_none());
        by_hand
            .chain(required.map(|(tool, _)| (tool, None)))
            .filter(|(tool, _)| self.refuse_blocked(tool).is_ok())
            .collect()
    }

    pub fn install_views(&self) -> Vec<InstallView> {
        self.tools_in_use().into_iter().map(|(tool, installed)| self.view(tool, installed)).collect()
    }

    /// The tool that a request means. A URL that the catalog knows is that tool, with its policy.
    fn choose(&self, id: Option<&Slug>, url: Option<&Url>) -> Outcome<Tool> {
        let Some(url) = url else {
            return self
                .tool(
                    id.ok_or_else(|| {
                        Problem::invalid("tool", "name a tool from the catalog, or give `url`")
                    })?,
                )
                .cloned();
        };
        let url = web_url("url", url)?;
        let is_same =
            |tool: &&Tool| tool.url.as_str().trim_end_matches('/') == url.as_str().trim_end_matches('/');
        if let Some(known) =
            self.catalog().chain(self.installed.iter().map(|row| &row.body.tool)).find(is_same)
        {
            return Ok(known.clone());
        }
        let host: String = url
            .host_str()
            .unwrap_or_default()
            .chars()
            .filter(|c| c.is_ascii_alphanumeric() || ".-".contains(*c))
            .take(50)
            .collect();
        let derived = || {
            format!("{host}-{}", &crypto::fingerprint(url.as_str())[..6])
                .trim_start_matches(['.', '-'])
                .parse()
        };
        let id: Slug =
            id.cloned().map_or_else(derived, Ok).map_err(|reason| Problem::invalid("url", reason))?;
        if self.tool(&id).is_ok() {
            return Err(Problem::conflict(
                "already_exists",
                format!("`{id}` is another server's name. Pick another."),
            )
            .at("tool"));
        }
        Ok(Tool {
            name: id.to_string(),
            service: id.clone(),
            id,
            url,
            description: String::new(),
            open: false,
            org_id: None,
        })
    }

    pub fn refuse_blocked(&self, tool: &Tool) -> Outcome<()> {
        let by_name = self
            .tools_that_are(Enforcement::Blocked)
            .find(|(blocked, _)| blocked.id == tool.id)
            .map(|(_, by)| by.scope().0);
        match by_name.or_else(|| self.block_on(&tool.url).map(|block| block.scope)) {
            Some(scope) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "tool_blocked",
                format!("`{}` is blocked by the {scope}. Ask its admin.", tool.id),
            )),
            None => Ok(()),
        }
    }

    /// The stored credential that requests to `tool` would carry.
    pub fn credential_for(&self, tool: &Tool) -> Outcome<Option<Candidate>> {
        let cascade = self.cascade(Acting::Agent);
        let reaches = |winner: &&Candidate| {
            Origin::of(&tool.url).is_ok_and(|origin| winner.credential.destinations.covers(&origin))
        };
        let named = cascade.find(&Reference::Service(tool.service.clone())).map(|contest| &contest.winner);
        let enforced = named
            .into_iter()
            .chain(cascade.contests().map(|contest| &contest.winner))
            .filter(|winner| winner.tier.is_enforced());
        match (enforced.filter(reaches).min_by_key(|winner| winner.tier), named) {
            (Some(enforced), _) => Ok(Some(enforced.clone())),
            (None, Some(named)) if named.tier.is_enforced() => Err(Problem::conflict(
                "credential_enforced",
                format!(
                    "`{}` is enforced for {}, and is not bound to this tool's host. Its admin can add that.",
                    named.credential.name, tool.service
                ),
            )),
            (None, named) => Ok(named.filter(reaches).cloned()),
        }
    }

    /// How `tool` stands now, which a later enforce or revocation may have changed.
    fn view(&self, tool: &Tool, installed: Option<&Installed>) -> InstallView {
        let has_client = installed.is_some_and(|installed| installed.own_client.is_some());
        let credential = self
            .credential_for(tool)
            .ok()
            .flatten()
            .filter(|winner| winner.tier.is_enforced() || !has_client);
        let (outcome, detail) = match &credential {
            Some(winner) => (
                InstallOutcome::Inherited,
                format!("It uses `{}`: {}.", winner.credential.name, winner.tier.describe()),
            ),
            None if has_client => {
                (InstallOutcome::Registered, "It uses an OAuth client of the agent's own.".to_owned())
            }
            None if tool.open => (InstallOutcome::Inherited, "It needs no credential.".to_owned()),
            None => (
                InstallOutcome::ConnectRequired,
                format!("No credential for {} reaches this agent.", tool.service),
            ),
        };
        InstallView {
            tool: tool.id.clone(),
            url: tool.url.clone(),
            outcome,
            detail,
            required: self.tools_that_are(Enforcement::Required).any(|(required, _)| required.id == tool.id),
            credential: credential
                .and_then(|winner| self.credential(winner.credential.id.as_deref()))
                .map(Row::view),
            issuer: installed.and_then(|installed| installed.issuer.clone()),
            oauth: false,
        }
    }
}

/// The installs that become rules. Clients' secrets are included only on request.
pub fn on_the_wire(holdings: &Holdings, with_secrets: bool) -> anyhow::Result<Vec<Install>> {
    let registrations = holdings.rows.of::<Registration>()?;
    let client_of = |installed: &Installed| {
        let own = installed.own_client.as_ref()?;
        let registration = registrations
            .iter()
            .find(|row| row.body.used_for == Use::Agent && row.body.client.issuer == installed.issuer)?;
        Some(InstalledClient {
            provider: registration.provider(with_secrets),
            scopes: own.scopes.clone(),
            resource: own.resource.clone(),
        })
    };
    let needing_credentials = holdings.tools_in_use().into_iter().filter(|(tool, _)| !tool.open);
    let installs = needing_credentials.map(|(tool, installed)| Install {
        tool: tool.id.clone(),
        url: tool.url.clone(),
        service: tool.service.clone(),
        client: installed.and_then(client_of),
    });
    Ok(installs.collect())
}
