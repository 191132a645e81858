//! How an agent's tools stand, from what is stored alone: which are in use, and on whose word.

use std::cmp::Reverse;

use url::Url;

use super::InstalledTool;
use super::clients::RegisteredClient;
use crate::control::catalog::Tool;
use crate::control::credentials::StoredCredential;
use crate::control::scope_records::ScopeRecords;
use crate::control::store::{Filter, Reader, Row};
use crate::control::value::web_url;
use crate::control::{Owner, Principal, Voucher};
use crate::crypto;
use crate::policy::{Destination, Enforcement, Install, InstalledClient, Origin};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

const MAX_EARLIER_URLS: usize = 16;

impl InstalledTool {
    /// The present one first.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        std::iter::once(&self.tool.url).chain(&self.earlier_urls)
    }
}

/// Whether the org has given a URL at the origin of `url`, in its catalog or for an agent within `owner`.
pub async fn is_vouched_origin(db: &mut Reader, owner: &Owner, url: &Url) -> anyhow::Result<bool> {
    let is_there = |tool: &Tool| tool.url.origin() == url.origin();
    let listed = db.all::<Tool>(Filter::At(&owner.org())).await?;
    let installs = db.all::<InstalledTool>(Filter::Within(owner)).await?;
    Ok(listed.iter().any(|row| is_there(&row.body))
        || installs.iter().any(|row| row.has_orgs_url() && is_there(&row.body.tool)))
}

impl Row<InstalledTool> {
    /// Whether an org's admin gave its URL, to the install or to the org's catalog.
    pub fn has_orgs_url(&self) -> bool {
        self.is_vouched_for_by_org() || self.body.tool.org_id.is_some()
    }
}

impl ScopeRecords {
    /// Who would stand behind `tool` if `actor` installed it.
    ///
    /// An org's admin who only names a workspace's install has not seen its URL, and does not.
    pub(super) fn voucher_for(&self, principal: &Principal, tool: &Tool, gave_url: bool) -> Voucher {
        let knows_url = gave_url || self.catalog().any(|listed| listed == tool);
        match self.install_of(tool) {
            Some(row) if row.is_vouched_for_by_org() || !knows_url => row.voucher.clone().unwrap_or_default(),
            _ if knows_url => principal.voucher(),
            _ => Voucher::default(),
        }
    }

    pub(super) fn new_install(&self, tool: &Tool) -> InstalledTool {
        let earlier = self.install_named(&tool.id).into_iter().flat_map(|row| row.body.urls());
        let earlier_urls = earlier.filter(|url| !tool.is_at(url)).take(MAX_EARLIER_URLS).cloned().collect();
        InstalledTool {
            tool: tool.clone(),
            issuer: None,
            own_client: None,
            is_for_own_key: false,
            earlier_urls,
        }
    }

    /// The tool's id, if `credential` was connected for an install that a required tool has displaced.
    pub fn displaced_tool_of(&self, credential: &Row<StoredCredential>) -> Option<&Slug> {
        credential.owner.agent_id.as_ref()?;
        let goes_to = |tool: &Tool| {
            let home = Origin::of(&tool.url).map(Destination::from);
            tool.service == credential.body.service
                && home
                    .is_ok_and(|home| credential.body.destinations.iter().any(|bound| bound.overlaps(&home)))
        };
        let is_displaced = |tool: &Tool| {
            self.required_tool(&tool.id).is_some_and(|(required, _)| !required.is_at(&tool.url))
        };
        let displaced = self
            .installed
            .iter()
            .map(|row| &row.body.tool)
            .find(|tool| goes_to(tool) && is_displaced(tool))?;
        self.tools_in_use().iter().all(|(tool, _)| !goes_to(tool)).then_some(&displaced.id)
    }

    /// Whether the tool's URL may be a private one.
    pub(super) fn may_be_private(&self, tool: &Tool, voucher: &Voucher) -> bool {
        voucher.speaks_for_org() || tool.org_id.is_some() || self.catalog().any(|listed| listed == tool)
    }

    /// A built-in tool has the org behind it once the org has a policy for it.
    pub(super) fn is_vouched_for(&self, tool: &Tool, installed: Option<&Row<InstalledTool>>) -> bool {
        let has_org_policy = self
            .policies
            .iter()
            .any(|policy| policy.body.tool == tool.id && policy.owner.workspace_id.is_none());
        tool.org_id.is_some()
            || installed.is_some_and(Row::is_vouched_for_by_org)
            || (has_org_policy && self.catalog().any(|listed| listed == tool))
    }

    pub(super) fn install_named(&self, id: &Slug) -> Option<&Row<InstalledTool>> {
        self.installed.iter().find(|row| row.body.tool.id == *id)
    }

    /// Not one of another server under the same id, whose client and issuer are that server's.
    pub(super) fn install_of(&self, tool: &Tool) -> Option<&Row<InstalledTool>> {
        self.install_named(&tool.id).filter(|row| row.body.tool.is_at(&tool.url))
    }

    pub(super) fn required_tool(&self, id: &Slug) -> Option<(&Tool, &Owner)> {
        self.tools_that_are(Enforcement::Required).find(|(tool, _)| tool.id == *id)
    }

    /// Those that the agent installed, then the required ones; none that is blocked.
    ///
    /// A required id means the catalog's server, whatever was installed under it before.
    pub fn tools_in_use(&self) -> Vec<(&Tool, Option<&Row<InstalledTool>>)> {
        let by_hand = self.installed.iter().map(|row| {
            self.required_tool(&row.body.tool.id).map_or(&row.body.tool, |(required, _)| required)
        });
        let required = self.tools_that_are(Enforcement::Required).map(|(tool, _)| tool);
        by_hand
            .chain(required.filter(|tool| self.install_named(&tool.id).is_none()))
            .filter(|tool| self.refuse_blocked(tool).is_ok())
            .map(|tool| (tool, self.install_of(tool)))
            .collect()
    }

    /// The tool that a request means. A URL that the catalog knows is that tool, with its policy.
    pub(super) fn choose(&self, principal: &Principal, id: Option<&Slug>, url: Option<&Url>) -> Result<Tool> {
        let Some(url) = url else {
            return self
                .tool(
                    id.ok_or_else(|| {
                        Refusal::invalid("tool", "name a tool from the catalog, or give `url`")
                    })?,
                )
                .cloned();
        };
        let url = web_url("url", url)?;
        let installed = self.installed.iter().map(|row| &row.body.tool);
        let in_use = installed.filter(|tool| self.required_tool(&tool.id).is_none());
        if let Some(known) = self.catalog().chain(in_use).find(|tool| tool.is_at(&url)) {
            // An org's admin would otherwise vouch, unseen, for the name and service that a workspace chose.
            let is_workspaces = self.catalog().all(|listed| listed != known)
                && self.install_of(known).is_some_and(|row| !row.has_orgs_url());
            if is_workspaces && principal.voucher().speaks_for_org() && id.is_some_and(|id| *id != known.id) {
                let detail = format!(
                    "The workspace has installed this URL as `{}`. Use that name, or uninstall it.",
                    known.id
                );
                return Err(Code::AlreadyExists.because(detail).at("tool"));
            }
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
            id.cloned().map_or_else(derived, Ok).map_err(|reason| Refusal::invalid("url", reason))?;
        if self.tool(&id).is_ok() {
            return Err(Code::AlreadyExists
                .because(format!("`{id}` is another server's name. Pick another."))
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

    pub fn refuse_blocked(&self, tool: &Tool) -> Result<()> {
        let by_name = self
            .tools_that_are(Enforcement::Blocked)
            .find(|(blocked, _)| blocked.id == tool.id)
            .map(|(_, by)| by.scope().0);
        match by_name.or_else(|| self.block_on(&tool.url).map(|block| block.scope)) {
            Some(scope) => {
                Err(Code::ToolBlocked
                    .because(format!("`{}` is blocked by the {scope}. Ask its admin.", tool.id)))
            }
            None => Ok(()),
        }
    }
}

/// The installs that become rules. Clients' secrets are included only on request.
pub fn installs_for_feed(records: &ScopeRecords, with_secrets: bool) -> anyhow::Result<Vec<Install>> {
    let registrations = records.rows.of::<RegisteredClient>()?;
    let client_of = |installed: &InstalledTool| {
        let own = installed.own_client.as_ref()?;
        let registration = registrations.iter().find(|row| installed.calls_as(&row.body))?;
        Some(InstalledClient {
            provider: registration.provider(with_secrets),
            scopes: own.scopes.clone(),
            resource: own.resource.clone(),
        })
    };
    let mut tools = records.tools_in_use();
    tools.retain(|(tool, _)| !tool.open);
    // The first rule that fits wins, and a tool must not be hidden by one at a path above it.
    tools.sort_by_key(|(tool, _)| Reverse(tool.url.path().trim_end_matches('/').matches('/').count()));
    let installs = tools.into_iter().map(|(tool, installed)| Install {
        tool: tool.id.clone(),
        url: tool.url.clone(),
        service: tool.service.clone(),
        client: installed.and_then(|row| client_of(&row.body)),
        vouched: records.is_vouched_for(tool, installed),
        for_own_key: installed.is_some_and(|row| row.body.is_for_own_key)
            && !records.is_vouched_for(tool, None),
    });
    Ok(installs.collect())
}
