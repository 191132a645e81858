//! Stores a connection's credential, in place of those that it replaces.

use crate::control::auth::principal::Principal;
use crate::control::ops::credentials::{CredentialView, check_conflicts};
use crate::control::ops::tools::{new_install, voucher_for};
use crate::control::records::{
    Connecting, CredentialKind, InstalledTool, ScopeRecords, Secrets, StoredCredential, ValueState,
};
use crate::control::store::{Row, Transaction};
use crate::control::validate::check_destinations;
use crate::policy::{Credential, Destination, InjectAs};
use crate::refusal::Result;
use crate::text::Slug;

pub enum Via {
    /// At this issuer. The token goes only to the tool's own host.
    SignIn(String),
    /// With no form, the service's is used.
    Key(Option<InjectAs>),
}

/// Where a credential that policy allows is to be stored.
pub struct Place<'a> {
    name: Slug,
    destinations: Vec<Destination>,
    /// The new credential takes the id of the last of these.
    replaced: Vec<&'a Row<StoredCredential>>,
}

impl Place<'_> {
    /// Names a key that would be replaced, and the hosts that would then go without it.
    pub fn loss(&self) -> Option<String> {
        let key = self.replaced.iter().find(|row| !row.body.is_sign_in())?;
        let mut others = key.body.destinations.iter();
        let other = others.find(|destination| !self.destinations.contains(destination))?;
        Some(format!(
            "This replaces `{}`, which also serves {other}. To keep both, do not ask to replace it.",
            key.body.name
        ))
    }
}

impl Connecting {
    pub(super) fn check<'a>(&self, records: &'a ScopeRecords, via: &Via) -> Result<Place<'a>> {
        let Self { tool, sharing, .. } = self;
        records.refuse_blocked(tool)?;
        let is_sign_in = matches!(via, Via::SignIn(_));
        let own = records.own_credentials_for(tool, *sharing);
        let earlier_sign_in = own
            .first()
            .filter(|row| row.body.kind == CredentialKind::OauthFlow);
        let replaced = match earlier_sign_in {
            Some(earlier) if is_sign_in => vec![*earlier],
            _ if self.replace => own.clone(),
            _ => Vec::new(),
        };
        let name = match replaced.last() {
            Some(row) => row.body.name.clone(),
            None => self.free_name(records),
        };
        let destinations = self.destinations(records, is_sign_in)?;
        // It must win at the tool's own host, whatever use it has at others.
        let credential = Credential {
            service: tool.service.clone(),
            sharing: *sharing,
            destinations: [self.home()?].into_iter().collect(),
            is_sign_in,
            ..Credential::blank(name.clone())
        };
        let ids: Vec<_> = replaced.iter().map(|row| &*row.id).collect();
        check_conflicts(records, &records.owner, &credential, &ids)?;
        Ok(Place {
            name,
            destinations,
            replaced,
        })
    }

    /// Stores the credential and, for an agent, installs the tool.
    pub(super) async fn store(
        &self,
        db: &mut Transaction<'_>,
        principal: &Principal,
        records: &ScopeRecords,
        (state, secrets): (ValueState, Secrets),
        via: Via,
    ) -> Result<CredentialView> {
        let mut place = self.check(records, &via)?;
        let (kind, inject, issuer) = match via {
            Via::SignIn(issuer) => (
                CredentialKind::OauthFlow,
                InjectAs::bearer().to_vec(),
                Some(issuer),
            ),
            Via::Key(form) => {
                // The issuer stays pinned when a key replaces a sign-in.
                let pinned = records.pinned_issuer(&self.tool, self.sharing);
                (
                    CredentialKind::ApiKey,
                    Vec::from_iter(form),
                    pinned.map(str::to_owned),
                )
            }
        };
        let replaced = place.replaced.pop();
        for other in place.replaced {
            db.delete(other).await?;
        }
        let body = StoredCredential {
            name: place.name,
            service: self.tool.service.clone(),
            sharing: self.sharing,
            kind,
            destinations: place.destinations,
            inject,
            placeholder: None,
            settings: None,
            has_rule: false,
            is_rule_vouched: false,
            is_vouched: false,
            state: ValueState {
                version: replaced.map_or(0, |row| row.body.state.version) + 1,
                issuer: issuer.clone(),
                ..state
            },
        };
        let mut row = Row::new(records.owner.clone(), body).with_secret(&secrets)?;
        if let Some(replaced) = replaced {
            row.id = replaced.id.clone();
            row.created_at = replaced.created_at;
        }
        db.put(&row).await?;
        if records.owner.agent_id.is_some() {
            db.put_by_handle(self.install(records, principal, issuer))
                .await?;
        }
        Ok(row.view())
    }

    fn install(
        &self,
        records: &ScopeRecords,
        principal: &Principal,
        issuer: Option<String>,
    ) -> Row<InstalledTool> {
        let uses_orgs_credential =
            |row: &Row<InstalledTool>| row.is_vouched_for_by_org() && !row.body.is_for_own_key;
        let installed = InstalledTool {
            issuer,
            is_for_own_key: !records
                .install_of(&self.tool)
                .is_some_and(uses_orgs_credential),
            ..new_install(records, &self.tool)
        };
        let mut row = Row::new(records.owner.clone(), installed);
        row.voucher = Some(voucher_for(records, principal, &self.tool, self.gave_url));
        row
    }

    fn home(&self) -> Result<Destination> {
        Ok(self.tool.origin()?.into())
    }

    fn free_name(&self, records: &ScopeRecords) -> Slug {
        let service = &self.tool.service;
        let is_taken = |name: &Slug| {
            let mut stored = records.credentials();
            stored.any(|row| row.owner == records.owner && row.body.name == *name)
        };
        let names = [
            service.to_string(),
            format!("{service}-{}", self.sharing),
            format!("{}-mcp", self.tool.id),
            format!("{}-mcp-{}", self.tool.id, self.sharing),
        ];
        let mut names = names.into_iter().filter_map(|name| name.parse().ok());
        names
            .find(|name| !is_taken(name))
            .unwrap_or_else(|| service.clone())
    }

    fn destinations(&self, records: &ScopeRecords, is_sign_in: bool) -> Result<Vec<Destination>> {
        let home = self.home()?;
        if is_sign_in {
            return Ok(vec![home]);
        }
        let mut destinations = records.default_destinations(&self.tool.service);
        if destinations.iter().all(|known| !known.overlaps(&home)) {
            destinations.push(home);
        }
        check_destinations(destinations)
    }
}
