//! Checks a credential for conflicts with the ones that are already stored.

use crate::control::records::{ScopeRecords, StoredCredential};
use crate::control::store::{Owner, Row, Transaction};
use crate::control::validate::check_destinations;
use crate::policy::{Acting, Reference, Sharing};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub async fn put_checked(
    db: &mut Transaction<'_>,
    records: &ScopeRecords,
    row: &Row<StoredCredential>,
) -> Result<()> {
    let StoredCredential {
        name,
        service,
        sharing,
        destinations,
        ..
    } = &row.body;
    check_destinations(destinations.clone())?;
    check_conflicts(records, &row.owner, &row.id, name, service, *sharing)?;
    Ok(db.put(row).await?)
}

/// Fails if such a credential would conflict with an existing one. The one with `id` is ignored.
pub fn check_conflicts(
    records: &ScopeRecords,
    owner: &Owner,
    id: &str,
    name: &Slug,
    service: &Slug,
    sharing: Sharing,
) -> Result<()> {
    if owner.agent_id.is_some() && sharing != Sharing::Isolated {
        return Err(Refusal::invalid(
            "sharing_mode",
            "an agent's own connection is always `isolated`",
        ));
    }
    let others = || records.credentials.iter().filter(|other| other.id != id);
    let rivals = || others().filter(|other| other.body.service == *service);
    let cascade = records.cascade(Acting::Agent);
    let winner = cascade
        .find(&Reference::Service(service.clone()))
        .map(|resolution| &resolution.winner);
    let enforced = winner.filter(|winner| winner.tier.is_enforced());
    let enforced = enforced.and_then(|winner| records.credential(winner.credential.id.as_deref()));
    if let Some(above) = enforced.filter(|enforced| enforced.owner != *owner) {
        let detail = format!(
            "The {} enforces `{}` for {service}, so no other can be connected below it.",
            above.owner, above.body.name
        );
        return Err(Code::CredentialEnforced.because(detail));
    }
    let is_shared = |sharing| sharing != Sharing::Isolated;
    if let Some(rival) = rivals()
        .find(|other| other.owner == *owner && is_shared(other.body.sharing) == is_shared(sharing))
    {
        let detail = format!(
            "The {owner} already has `{}` for {service}. Rotate or revoke that one.",
            rival.body.name
        );
        return Err(Code::AlreadyExists.because(detail).at("service"));
    }
    if others().any(|other| other.owner == *owner && other.body.name == *name) {
        let detail =
            format!("The {owner} already has a credential named `{name}`. Pick another name.");
        return Err(Code::AlreadyExists.because(detail).at("name"));
    }
    Ok(())
}
