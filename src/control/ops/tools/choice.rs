//! Resolves an install request to a tool, and decides who vouches for it.

use url::Url;

use crate::control::auth::principal::Principal;
use crate::control::records::{InstalledTool, ScopeRecords, Tool};
use crate::control::store::Voucher;
use crate::control::validate::web_url;
use crate::crypto;
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

const MAX_EARLIER_URLS: usize = 16;

/// Resolves an id or a URL to a tool. A URL in the catalog means that tool, with its policy.
pub fn choose_tool(
    records: &ScopeRecords,
    principal: &Principal,
    id: Option<&Slug>,
    url: Option<&Url>,
) -> Result<Tool> {
    let Some(url) = url else {
        let id = id.ok_or_else(|| {
            Refusal::invalid("tool", "name a tool from the catalog, or give `url`")
        })?;
        return records.tool(id).cloned();
    };
    let url = web_url("url", url)?;
    let installed = records.installed.iter().map(|row| &row.body.tool);
    let in_use = installed.filter(|tool| records.required_tool(&tool.id).is_none());
    // A tool that was installed at a URL before the built-in catalog listed it keeps that URL.
    let (own, built_in): (Vec<_>, Vec<_>) =
        records.catalog().partition(|tool| tool.org_id.is_some());
    let (listed, unlisted): (Vec<_>, Vec<_>) = in_use.partition(|tool| tool.listing().is_some());
    let known = [own, unlisted, built_in, listed]
        .into_iter()
        .flatten()
        .find(|tool| tool.is_at(&url));
    if let Some(known) = known {
        // Otherwise an org admin would vouch for a name and a service that a workspace chose,
        // without having seen them.
        let is_workspaces = !records.is_in_catalog(known)
            && records
                .install_of(known)
                .is_some_and(|row| !row.has_orgs_url());
        if is_workspaces
            && principal.voucher().speaks_for_org()
            && id.is_some_and(|id| *id != known.id)
        {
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
    let id: Slug = id
        .cloned()
        .map_or_else(derived, Ok)
        .map_err(|reason| Refusal::invalid("url", reason))?;
    if records.tool(&id).is_ok() {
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

/// Who would vouch for `tool` if `principal` installed it.
///
/// An org admin who refers to a workspace's install only by name has not seen its URL, and so does
/// not vouch for it.
pub fn voucher_for(
    records: &ScopeRecords,
    principal: &Principal,
    tool: &Tool,
    gave_url: bool,
) -> Voucher {
    let knows_url = gave_url || records.is_in_catalog(tool);
    match records.install_of(tool) {
        Some(row) if row.is_vouched_for_by_org() || !knows_url => {
            row.voucher.clone().unwrap_or_default()
        }
        _ if knows_url => principal.voucher(),
        _ => Voucher::default(),
    }
}

pub fn new_install(records: &ScopeRecords, tool: &Tool) -> InstalledTool {
    let earlier = records
        .install_named(&tool.id)
        .into_iter()
        .flat_map(|row| row.body.urls());
    let earlier_urls = earlier
        .filter(|url| !tool.is_at(url))
        .take(MAX_EARLIER_URLS)
        .cloned()
        .collect();
    InstalledTool {
        tool: tool.clone(),
        issuer: None,
        own_client: None,
        is_for_own_key: false,
        earlier_urls,
    }
}
