//! How an agent's tools stand, from what is stored alone: which are in use, and with what.

use http::StatusCode;
use url::Url;

use super::clients::{Registration, Use};
use super::{InstallOutcome, InstallView, Installed};
use crate::control::catalog::Tool;
use crate::control::holdings::Holdings;
use crate::control::store::Row;
use crate::control::value::web_url;
use crate::control::{Actor, Outcome, Problem};
use crate::crypto;
use crate::policy::{Acting, Candidate, Enforcement, Install, InstalledClient, Origin, Reference, Slug};

impl Holdings {
    /// Whether an org's admin stands behind the tool's URL, which may then be a private one.
    pub(super) fn vouches_for(&self, actor: &Actor, tool: &Tool) -> bool {
        actor.can_change(&self.owner.org()) || self.catalog().any(|listed| listed == tool)
    }

    pub(super) fn install_of(&self, id: &Slug) -> Option<&Row<Installed>> {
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
    pub(super) fn choose(&self, id: Option<&Slug>, url: Option<&Url>) -> Outcome<Tool> {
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
    pub(super) fn view(&self, tool: &Tool, installed: Option<&Installed>) -> InstallView {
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
