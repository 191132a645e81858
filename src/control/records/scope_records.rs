//! The records of an owner and of the scopes above it, as of one moment, and the policy that is
//! derived from them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use url::Url;

use super::{
    Agent, Approval, ApprovalRequest, Flow, HostApproval, InstalledTool, ScopeRouting,
    StoredCredential, Tool, ToolPolicy, UserConnection, built_in,
};
use crate::control::store::{Kind, Lookup, Owner, Reader, Row, Rows, Transaction, Voucher};
use crate::policy::{
    Acting, ApprovedHost, Block, Cascade, Destination, Enforcement, Origin, Service, Sharing,
    ToolCalls, Value,
};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub struct ScopeRecords {
    pub owner: Owner,
    credentials: Vec<Arc<Row<StoredCredential>>>,
    policies: Vec<Arc<Row<ToolPolicy>>>,
    pub installed: Vec<Row<InstalledTool>>,
    own_tools: Vec<Arc<Row<Tool>>>,
    /// The undecoded rows, for the kinds that few callers need.
    pub rows: Rows,
    /// These are asked for once for each tool, so each is worked out only once.
    own_tools_by_id: OnceLock<HashMap<Slug, usize>>,
    policies_by_tool: OnceLock<BTreeMap<Slug, Vec<usize>>>,
    blocks: OnceLock<Vec<Block>>,
}

impl ScopeRecords {
    /// Reads them all, in one statement.
    pub async fn load(db: &mut Reader, owner: &Owner) -> anyhow::Result<Self> {
        let except = [
            Flow::KIND,
            Approval::KIND,
            ApprovalRequest::KIND,
            UserConnection::KIND,
        ];
        Self::of(owner, db.along(&owner.lineage(), &except).await?)
    }

    /// Reads only what a credential of `owner` with this service and name could conflict with.
    pub async fn around_credential(
        db: &mut Transaction<'_>,
        owner: &Owner,
        (service, name): (&Slug, &Slug),
    ) -> anyhow::Result<Self> {
        let mut parts = Vec::new();
        let along = Vec::from_iter(owner.along());
        for at in &along {
            let rivals = db
                .look_up(&Lookup::CREDENTIAL_BY_SERVICE, at, &[service])
                .await?;
            parts.push(rivals);
        }
        parts.push(db.with_handles::<StoredCredential>(owner, &[name]).await?);
        let of_tools = [Tool::KIND, ToolPolicy::KIND, InstalledTool::KIND];
        let tools = db
            .at_each::<StoredCredential>(&Vec::from_iter(&along), &of_tools, 0)
            .await?;
        Self::of(owner, tools.with(&parts))
    }

    fn of(owner: &Owner, mut rows: Rows) -> anyhow::Result<Self> {
        let (credentials, policies, own_tools) = (rows.take()?, rows.take()?, rows.take()?);
        Self::new(owner.clone(), rows, credentials, policies, own_tools)
    }

    pub(super) fn new(
        owner: Owner,
        rows: Rows,
        credentials: Vec<Arc<Row<StoredCredential>>>,
        policies: Vec<Arc<Row<ToolPolicy>>>,
        own_tools: Vec<Arc<Row<Tool>>>,
    ) -> anyhow::Result<Self> {
        let mut installed = rows.of::<InstalledTool>()?;
        if installed.iter().any(|row| row.body.tool.has_moved()) {
            let chosen = installed.iter().map(|row| &row.body.tool);
            let chosen = chosen.chain(own_tools.iter().map(|row| &row.body));
            let taken: Vec<_> = chosen.map(|tool| tool.url.clone()).collect();
            for row in &mut installed {
                row.body.tool.follow_catalog(&taken);
            }
        }
        Ok(Self {
            owner,
            credentials,
            policies,
            installed,
            own_tools,
            rows,
            own_tools_by_id: OnceLock::new(),
            policies_by_tool: OnceLock::new(),
            blocks: OnceLock::new(),
        })
    }

    pub fn credentials(&self) -> impl Iterator<Item = &Row<StoredCredential>> {
        self.credentials.iter().map(Arc::as_ref)
    }

    pub fn policies(&self) -> impl Iterator<Item = &Row<ToolPolicy>> {
        self.policies.iter().map(Arc::as_ref)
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

    /// The catalog's tools with this id, in its order.
    fn listed_as<'a>(&'a self, id: &Slug) -> impl Iterator<Item = &'a Tool> {
        let by_id = self.own_tools_by_id.get_or_init(|| {
            let ids = self.own_tools.iter().map(|row| row.body.id.clone());
            ids.zip(0..).collect()
        });
        let own = by_id.get(id).map(|&number| &self.own_tools[number].body);
        own.into_iter()
            .chain(built_in().find(|tool| tool.id == *id))
    }

    pub fn is_in_catalog(&self, tool: &Tool) -> bool {
        self.listed_as(&tool.id).any(|listed| listed == tool)
    }

    /// The catalog's tools, and then the installed ones.
    fn known_tools(&self) -> impl Iterator<Item = &Tool> {
        let installed = self.installed.iter().map(|row| &row.body.tool);
        self.catalog().chain(installed)
    }

    /// Those of them with this id.
    fn known_as<'a>(&'a self, id: &Slug) -> impl Iterator<Item = &'a Tool> {
        let installed = self.install_named(id).map(|row| &row.body.tool);
        self.listed_as(id).chain(installed)
    }

    pub fn tool(&self, id: &Slug) -> Result<&Tool> {
        let found = self.known_as(id).next();
        found.ok_or_else(|| Refusal::not_found("tool", id).at("tool"))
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

    /// Where each tool's policies are, the strongest last. The org's wins a tie.
    fn policies_by_tool(&self) -> &BTreeMap<Slug, Vec<usize>> {
        self.policies_by_tool.get_or_init(|| {
            let mut ranked = Vec::from_iter(self.policies().enumerate());
            ranked.sort_by_key(|(_, row)| (row.body.enforcement, row.owner.workspace_id.is_none()));
            let mut by_tool = BTreeMap::<_, Vec<_>>::new();
            for (number, row) in ranked {
                by_tool
                    .entry(row.body.tool.clone())
                    .or_default()
                    .push(number);
            }
            by_tool
        })
    }

    fn policies_for<'a>(
        &'a self,
        tool: &Slug,
    ) -> impl Iterator<Item = &'a Row<ToolPolicy>> + use<'a> {
        let numbers = self.policies_by_tool().get(tool).into_iter().flatten();
        numbers.map(|&number| &*self.policies[number])
    }

    /// The policy that the owner itself has set for the tool.
    pub fn own_policy(&self, tool: &Slug) -> Option<&Row<ToolPolicy>> {
        self.policies_for(tool).find(|row| row.owner == self.owner)
    }

    /// The effective policy for each tool.
    pub fn tool_policy(&self) -> BTreeMap<&Slug, &Row<ToolPolicy>> {
        let tools = self.policies_by_tool().keys();
        tools
            .filter_map(|tool| Some((tool, self.policies_for(tool).last()?)))
            .collect()
    }

    /// The tool and who decided so, if its effective policy is `enforcement`.
    fn tool_if(&self, id: &Slug, enforcement: Enforcement) -> Option<(&Tool, &Owner)> {
        let policy = self.policies_for(id).last();
        let policy = policy.filter(|policy| policy.body.enforcement == enforcement)?;
        Some((self.known_as(id).next()?, &policy.owner))
    }

    /// The blocked URLs, the org's first. A block covers the catalog's URL, and every URL that was
    /// installed under the tool's id.
    pub fn blocks(&self) -> &[Block] {
        self.blocks.get_or_init(|| {
            let is_block = |row: &&Row<ToolPolicy>| row.body.enforcement == Enforcement::Blocked;
            let mut policies = Vec::from_iter(self.policies().filter(is_block));
            policies.sort_by_key(|policy| policy.owner.workspace_id.is_some());
            let mut listed = foldhash::HashSet::default();
            let mut blocks = Vec::new();
            for policy in policies {
                let id = &policy.body.tool;
                let urls = self.urls_of(&policy.body).into_iter();
                blocks.extend(
                    urls.filter(|url| listed.insert((id, *url)))
                        .map(|url| Block {
                            tool: id.clone(),
                            scope: policy.owner.scope().0,
                            url: url.clone(),
                        }),
                );
            }
            blocks
        })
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
        let urls = self.known_as(&policy.tool).flat_map(Tool::urls);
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
    fn block_on(&self, url: &Url) -> Option<&Block> {
        self.blocks().iter().find(|block| block.covers(url))
    }

    /// The cascade with every value withheld.
    pub fn cascade(&self, acting: Acting) -> Cascade {
        self.cascade_among(self.credentials(), acting)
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
        self.credentials().find(|row| Some(&*row.id) == id)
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
            .policies_for(&tool.id)
            .any(|policy| !policy.body.is_only_for_calls && policy.owner.workspace_id.is_none());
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
        self.tool_if(id, Enforcement::Required)
    }

    /// The tools that the agent installed, then the required ones. Blocked tools are left out.
    ///
    /// A required id always means the catalog's server, whatever was installed under it before.
    pub fn tools_in_use(&self) -> Vec<(&Tool, Option<&Row<InstalledTool>>)> {
        let by_hand = self.installed.iter().map(|row| {
            self.required_tool(&row.body.tool.id)
                .map_or(&row.body.tool, |(required, _)| required)
        });
        let with_policy = self.policies_by_tool().keys();
        let required = with_policy.filter_map(|id| Some(self.required_tool(id)?.0));
        by_hand
            .chain(required.filter(|tool| self.install_named(&tool.id).is_none()))
            .filter(|tool| self.refuse_blocked(tool).is_ok())
            .map(|tool| (tool, self.install_of(tool)))
            .collect()
    }

    pub fn refuse_blocked(&self, tool: &Tool) -> Result<()> {
        let by_name = self
            .tool_if(&tool.id, Enforcement::Blocked)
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
        let mut own: Vec<_> = self.credentials().filter(is_own).collect();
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
