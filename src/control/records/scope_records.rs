//! The records of an owner and of the scopes above it, read in one statement, and the policy that
//! is derived from them.

use std::collections::BTreeMap;

use url::Url;

use super::{
    Agent, Approval, ApprovalRequest, Flow, HostApproval, InstalledTool, ScopeRouting,
    StoredCredential, Tool, ToolPolicy, UserConnection, built_in,
};
use crate::control::store::{Kind, Owner, Reader, Row, Rows, Voucher};
use crate::policy::{
    Acting, ApprovedHost, Block, Cascade, Destination, Enforcement, Origin, Service, Sharing,
    ToolCalls, Value,
};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub struct ScopeRecords {
    pub owner: Owner,
    pub credentials: Vec<Row<StoredCredential>>,
    pub policies: Vec<Row<ToolPolicy>>,
    pub installed: Vec<Row<InstalledTool>>,
    pub own_tools: Vec<Row<Tool>>,
    /// The undecoded rows, for the kinds that few callers need.
    pub rows: Rows,
}

impl ScopeRecords {
    pub async fn load(db: &mut Reader, owner: &Owner) -> anyhow::Result<Self> {
        let except = [
            Flow::KIND,
            Approval::KIND,
            ApprovalRequest::KIND,
            UserConnection::KIND,
        ];
        let rows = db.along(&owner.lineage(), &except).await?;
        let mut installed = rows.of::<InstalledTool>()?;
        let own_tools = rows.of::<Tool>()?;
        let chosen = installed.iter().map(|row| &row.body.tool);
        let chosen = chosen.chain(own_tools.iter().map(|row| &row.body));
        let taken: Vec<_> = chosen.map(|tool| tool.url.clone()).collect();
        for row in &mut installed {
            row.body.tool.follow_catalog(&taken);
        }
        Ok(Self {
            owner: owner.clone(),
            credentials: rows.of()?,
            policies: rows.of()?,
            installed,
            own_tools,
            rows,
        })
    }

    /// Distinguishes the agent from any other with its name. None if there is no such agent.
    pub fn incarnation(&self) -> anyhow::Result<Option<String>> {
        Ok(self.rows.of::<Agent>()?.first().map(Row::incarnation))
    }

    /// The org's own tools come first, so that a built-in tool added later cannot shadow their ids.
    pub fn catalog(&self) -> impl Iterator<Item = &Tool> {
        let own = self.own_tools.iter().map(|row| &row.body);
        own.chain(built_in())
    }

    pub fn is_in_catalog(&self, tool: &Tool) -> bool {
        self.catalog().any(|listed| listed == tool)
    }

    /// The catalog's tools, and then the installed ones.
    fn known_tools(&self) -> impl Iterator<Item = &Tool> {
        let installed = self.installed.iter().map(|row| &row.body.tool);
        self.catalog().chain(installed)
    }

    pub fn tool(&self, id: &Slug) -> Result<&Tool> {
        self.known_tools()
            .find(|tool| tool.id == *id)
            .ok_or_else(|| Refusal::not_found("tool", id).at("tool"))
    }

    pub fn default_destinations(&self, service: &Slug) -> Vec<Destination> {
        let mut all: Vec<_> = Service::named(service)
            .filter(|known| known.kind.is_none())
            .into_iter()
            .flat_map(Service::destinations)
            .cloned()
            .collect();
        let tools = self.catalog().filter(|tool| tool.service == *service);
        for origin in tools.filter_map(|tool| Origin::of(&tool.url).ok()) {
            let destination = Destination::from(origin);
            if all.iter().all(|known| !known.overlaps(&destination)) {
                all.push(destination);
            }
        }
        all
    }

    /// The policy that the owner itself has set for the tool.
    pub fn own_policy(&self, tool: &Slug) -> Option<&Row<ToolPolicy>> {
        self.policies
            .iter()
            .find(|row| row.owner == self.owner && row.body.tool == *tool)
    }

    /// The effective policy for each tool: the strongest wins, and the org's wins a tie.
    pub fn tool_policy(&self) -> BTreeMap<&Slug, &Row<ToolPolicy>> {
        let mut ranked: Vec<_> = self.policies.iter().collect();
        ranked.sort_by_key(|policy| (policy.body.enforcement, policy.owner.workspace_id.is_none()));
        ranked
            .into_iter()
            .map(|policy| (&policy.body.tool, policy))
            .collect()
    }

    fn tools_that_are(&self, enforcement: Enforcement) -> impl Iterator<Item = (&Tool, &Owner)> {
        let policies = self
            .tool_policy()
            .into_values()
            .filter(move |policy| policy.body.enforcement == enforcement);
        policies.filter_map(|policy| Some((self.tool(&policy.body.tool).ok()?, &policy.owner)))
    }

    /// The blocked URLs, the org's first. A block covers the catalog's URL, and every URL that was
    /// installed under the tool's id.
    pub fn blocks(&self) -> Vec<Block> {
        let mut policies: Vec<_> = self
            .policies
            .iter()
            .filter(|policy| policy.body.enforcement == Enforcement::Blocked)
            .collect();
        policies.sort_by_key(|policy| policy.owner.workspace_id.is_some());
        let mut blocks: Vec<Block> = Vec::new();
        for policy in policies {
            let id = &policy.body.tool;
            for url in self.urls_of(&policy.body) {
                let is_listed = blocks
                    .iter()
                    .any(|block| block.tool == *id && block.url == *url);
                if !is_listed {
                    blocks.push(Block {
                        tool: id.clone(),
                        scope: policy.owner.scope().0,
                        url: url.clone(),
                    });
                }
            }
        }
        blocks
    }

    /// Each scope's call policy for each of its tool's URLs, the org's first.
    pub fn tool_calls(&self) -> Vec<ToolCalls> {
        let mut policies =
            Vec::from_iter(self.policies.iter().filter(|row| row.body.limits_calls()));
        policies.sort_by_key(|policy| policy.owner.workspace_id.is_some());
        let at_each_url = policies.into_iter().flat_map(|policy| {
            self.urls_of(&policy.body).into_iter().map(|url| ToolCalls {
                tool: policy.body.tool.clone(),
                scope: policy.owner.scope().0,
                url: url.clone(),
                calls: policy.body.calls.clone(),
                rate_limit: policy.body.rate_limit,
            })
        });
        at_each_url.collect()
    }

    fn urls_of<'a>(&'a self, policy: &'a ToolPolicy) -> Vec<&'a Url> {
        let urls = self
            .known_tools()
            .filter(|tool| tool.id == policy.tool)
            .flat_map(Tool::urls);
        let mut all = Vec::new();
        for url in urls.chain(policy.installed_urls_in(&self.owner)) {
            if !all.contains(&url) {
                all.push(url);
            }
        }
        all
    }

    /// The org's comes first.
    pub fn routing(&self) -> anyhow::Result<Vec<Row<ScopeRouting>>> {
        let mut rows = self.rows.of::<ScopeRouting>()?;
        rows.sort_by_key(|row| row.owner.workspace_id.is_some());
        Ok(rows)
    }

    pub fn approved_hosts(&self) -> anyhow::Result<Vec<ApprovedHost>> {
        Ok(self
            .rows
            .of::<HostApproval>()?
            .into_iter()
            .map(|row| row.body.0)
            .collect())
    }

    /// Matches by URL, so that a blocked server is also blocked under another name.
    fn block_on(&self, url: &Url) -> Option<Block> {
        self.blocks().into_iter().find(|block| block.covers(url))
    }

    /// The cascade with every value withheld.
    pub fn cascade(&self, acting: Acting) -> Cascade {
        self.cascade_among(&self.credentials, acting)
    }

    /// Likewise for some of the credentials. Those of one service do not affect another's.
    pub fn cascade_among<'a>(
        &self,
        rows: impl IntoIterator<Item = &'a Row<StoredCredential>>,
        acting: Acting,
    ) -> Cascade {
        let in_use = rows
            .into_iter()
            .filter(|row| self.displaced_tool_of(row).is_none());
        let credentials = in_use.map(|row| row.credential(Value::withheld()));
        Cascade::resolve(credentials, &self.owner.lineage(), acting)
    }

    pub fn credential(&self, id: Option<&str>) -> Option<&Row<StoredCredential>> {
        self.credentials.iter().find(|row| Some(&*row.id) == id)
    }

    /// If `credential` was connected for an install that a required tool with the same id has since
    /// displaced, returns that id.
    pub fn displaced_tool_of(&self, credential: &Row<StoredCredential>) -> Option<&Slug> {
        credential.owner.agent_id.as_ref()?;
        let goes_to = |tool: &Tool| credential.body.goes_to(tool);
        let is_displaced = |tool: &Tool| {
            self.required_tool(&tool.id)
                .is_some_and(|(required, _)| !required.is_at(&tool.url))
        };
        let displaced = self
            .installed
            .iter()
            .map(|row| &row.body.tool)
            .find(|tool| goes_to(tool) && is_displaced(tool))?;
        self.tools_in_use()
            .iter()
            .all(|(tool, _)| !goes_to(tool))
            .then_some(&displaced.id)
    }

    /// Whether the tool's URL may point to a private address.
    pub fn may_be_private(&self, tool: &Tool, voucher: &Voucher) -> bool {
        voucher.speaks_for_org() || tool.org_id.is_some() || self.is_in_catalog(tool)
    }

    /// Whether the org vouches for the tool's URL. It vouches for a built-in tool once it has a
    /// policy for it.
    pub fn is_vouched_for(&self, tool: &Tool, installed: Option<&Row<InstalledTool>>) -> bool {
        let has_org_policy = self
            .policies
            .iter()
            .filter(|policy| !policy.body.is_only_for_calls)
            .any(|policy| policy.body.tool == tool.id && policy.owner.workspace_id.is_none());
        tool.org_id.is_some()
            || installed.is_some_and(Row::is_vouched_for_by_org)
            || (has_org_policy && self.is_in_catalog(tool))
    }

    pub fn install_named(&self, id: &Slug) -> Option<&Row<InstalledTool>> {
        self.installed.iter().find(|row| row.body.tool.id == *id)
    }

    /// The install with this tool's id and URL. An install of another server under the same id does
    /// not count, since its client and issuer belong to that server.
    pub fn install_of(&self, tool: &Tool) -> Option<&Row<InstalledTool>> {
        self.install_named(&tool.id)
            .filter(|row| row.body.tool.is_at(&tool.url) || tool.is_at(&row.body.tool.url))
    }

    pub fn required_tool(&self, id: &Slug) -> Option<(&Tool, &Owner)> {
        self.tools_that_are(Enforcement::Required)
            .find(|(tool, _)| tool.id == *id)
    }

    /// The tools that the agent installed, then the required ones. Blocked tools are left out.
    ///
    /// A required id always means the catalog's server, whatever was installed under it before.
    pub fn tools_in_use(&self) -> Vec<(&Tool, Option<&Row<InstalledTool>>)> {
        let by_hand = self.installed.iter().map(|row| {
            self.required_tool(&row.body.tool.id)
                .map_or(&row.body.tool, |(required, _)| required)
        });
        let required = self
            .tools_that_are(Enforcement::Required)
            .map(|(tool, _)| tool);
        by_hand
            .chain(required.filter(|tool| self.install_named(&tool.id).is_none()))
            .filter(|tool| self.refuse_blocked(tool).is_ok())
            .map(|tool| (tool, self.install_of(tool)))
            .collect()
    }

    pub fn refuse_blocked(&self, tool: &Tool) -> Result<()> {
        let by_name = self
            .tools_that_are(Enforcement::Blocked)
            .find(|(blocked, _)| blocked.id == tool.id)
            .map(|(_, by)| by.scope().0);
        let by_url = || Some(tool.urls().find_map(|url| self.block_on(url))?.scope);
        match by_name.or_else(by_url) {
            Some(scope) => Err(Code::ToolBlocked.because(format!(
                "`{}` is blocked by the {scope}. Ask its admin.",
                tool.id
            ))),
            None => Ok(()),
        }
    }

    /// The authorization server that the tool was installed or connected with before.
    pub fn pinned_issuer(&self, tool: &Tool, sharing: Sharing) -> Option<&str> {
        let of_install = self
            .install_of(tool)
            .and_then(|row| row.body.issuer.as_deref());
        of_install.or_else(|| {
            let credential = self.own_credential_for(tool, sharing)?;
            credential.body.state.issuer.as_deref()
        })
    }

    /// The owner's own credentials for the tool, shared or isolated as `sharing` is: its sign-in to
    /// the tool, and then its key for the tool's service.
    pub fn own_credentials_for(
        &self,
        tool: &Tool,
        sharing: Sharing,
    ) -> Vec<&Row<StoredCredential>> {
        let is_another_tools = |sign_in: &StoredCredential| {
            let mut known = self.known_tools();
            !sign_in.goes_to(tool)
                && known.any(|other| other.id != tool.id && sign_in.goes_to(other))
        };
        let is_own = |row: &&Row<StoredCredential>| {
            row.owner == self.owner
                && row.body.service == tool.service
                && (row.body.sharing == Sharing::Isolated) == (sharing == Sharing::Isolated)
                && !(row.body.is_sign_in() && is_another_tools(&row.body))
        };
        let mut own: Vec<_> = self.credentials.iter().filter(is_own).collect();
        own.sort_by_key(|row| (!row.body.is_sign_in(), !row.body.goes_to(tool)));
        own
    }

    pub fn own_credential_for(
        &self,
        tool: &Tool,
        sharing: Sharing,
    ) -> Option<&Row<StoredCredential>> {
        self.own_credentials_for(tool, sharing).first().copied()
    }
}
