//! Checks a credential for conflicts with the ones that are already stored.

use crate::control::records::{ScopeRecords, StoredCredential};
use crate::control::store::{Owner, Row, Transaction};
use crate::control::validate::check_destinations;
use crate::policy::{Acting, Credential, Reference, Sharing, Value};
use crate::refusal::{Code, Refusal, Result};

pub async fn put_checked(
    db: &mut Transaction<'_>,
    records: &ScopeRecords,
    row: &Row<StoredCredential>,
) -> Result<()> {
    check_destinations(row.body.destinations.clone())?;
    let credential = row.credential(Value::withheld());
    check_conflicts(records, &row.owner, &credential, &[&row.id])?;
    Ok(db.put(row).await?)
}

/// Fails if `credential` would conflict with an existing one, other than those that it replaces.
pub fn check_conflicts(
    records: &ScopeRecords,
    owner: &Owner,
    credential: &Credential,
    replaced: &[&str],
) -> Result<()> {
    let Credential { name, service, .. } = credential;
    let sharing = credential.sharing;
    if owner.agent_id.is_some() && sharing != Sharing::Isolated {
        return Err(Refusal::invalid(
            "sharing_mode",
            "an agent's own connection is always `isolated`",
        ));
    }
    let others = || {
        records
            .credentials()
            .filter(|other| !replaced.contains(&&*other.id))
    };
    let is_rival = |other: &&Row<StoredCredential>| {
        let other = other.credential(Value::withheld());
        // Beside an enforced key, a sign-in that is not enforced would never be used.
        let is_outranked = (other.sharing, sharing) == (Sharing::Enforce, Sharing::Inherit);
        !other.leaves_room_for(credential) && (is_outranked || !credential.leaves_room_for(&other))
    };
    let is_for_service = |row: &&Row<StoredCredential>| row.body.service == *service;
    let rivals = || others().filter(is_for_service).filter(is_rival);
    let of_service = records.credentials().filter(is_for_service);
    let cascade = records.cascade_among(of_service, Acting::Agent);
    let resolutions = cascade.all_for(&Reference::Service(service.clone()));
    let mut enforced = resolutions
        .iter()
        .map(|resolution| &resolution.winner)
        .filter(|winner| {
            winner.tier.is_enforced() && !winner.credential.leaves_room_for(credential)
        })
        .filter_map(|winner| records.credential(winner.credential.id.as_deref()));
    if let Some(above) = enforced.find(|enforced| enforced.owner != *owner) {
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
