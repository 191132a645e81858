//! Authenticates a sidecar as one agent, and checks that its token or SVID is still valid.
//!
//! An SVID names its agent, but names can be reused. So an SVID that we issue also carries the
//! agent's incarnation and the id of the token that requested it. It stops being valid when the
//! agent is deleted, the token is revoked or the signing key is withdrawn. An SVID from another
//! authority stops being valid when that authority's key is withdrawn or the agent is deleted.

use std::path::Path;
use std::time::SystemTime;

use serde_json::{Value, json};

use super::signing;
use crate::clock::Timestamp;
use crate::control::records::{Agent, DeletedAgent, ScopeRecords, Signed, Token};
use crate::control::state::Control;
use crate::control::store::Owner;
use crate::files;
use crate::oauth::jwt::{self, Claims};
use crate::policy::Acting;
use crate::protocol::Issued;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

const INCARNATION_CLAIM: &str = "credlane_incarnation";
const TOKEN_CLAIM: &str = "credlane_token";

/// An authenticated sidecar, which serves one agent.
#[derive(Clone)]
pub struct Subscriber {
    pub owner: Owner,
    /// The token that it signed in with, or that its SVID came from.
    pub token_id: Option<String>,
    pub svid: Option<Svid>,
    pub acting: Acting,
}

#[derive(Clone)]
pub struct Svid {
    token: Secret,
    audience: String,
    expires_at: Option<Timestamp>,
    incarnation: String,
    signer: Signer,
}

#[derive(Clone, Copy, PartialEq)]
enum Signer {
    Ourselves,
    /// A key in `--spiffe-bundle`. Holds the file's modification time at the last check.
    Bundle(Option<SystemTime>),
}

impl Subscriber {
    pub fn has_expired(&self) -> bool {
        self.svid
            .as_ref()
            .and_then(|svid| svid.expires_at)
            .is_some_and(Timestamp::has_passed)
    }

    /// Whether its agent still exists and its token is not revoked.
    pub fn is_valid_in(&self, records: &ScopeRecords) -> anyhow::Result<bool> {
        let Some(incarnation) = records.incarnation()? else {
            return Ok(false);
        };
        let tokens = records.rows.of::<Token>()?;
        let is_live = |id: &String| {
            tokens
                .iter()
                .any(|token| token.id == *id && token.body.revoked_at.is_none())
        };
        let is_this_agents = |svid: &Svid| svid.incarnation == incarnation;
        let token_is_valid = self.token_id.as_ref().is_none_or(is_live);
        Ok(token_is_valid && self.svid.as_ref().is_none_or(is_this_agents))
    }
}

impl Svid {
    fn check(&self, keys: &[Value]) -> Result<()> {
        verify(&self.token, keys, &self.audience).map(drop)
    }
}

pub async fn issue_svid(
    control: &Control,
    subscriber: &Subscriber,
    records: &ScopeRecords,
    audience: &str,
) -> Result<Issued> {
    let mut claims = json!({
        "sub": control.site.spiffe_id(&subscriber.owner.lineage().agent),
        "aud": [audience],
        INCARNATION_CLAIM: records.incarnation()?,
    });
    if let Some(id) = &subscriber.token_id {
        claims[TOKEN_CLAIM] = id.as_str().into();
    }
    Ok(signing::sign(control, Signed::Svid, claims, None).await?)
}

/// Verifies an SVID issued by us or by the authority in `--spiffe-bundle`, and returns its agent.
pub async fn verify_svid(control: &Control, svid: &Secret, audience: &str) -> Result<Subscriber> {
    let ours = signing::public_keys(control, Signed::Svid).await?;
    let is_ours = jwt::key_id(svid).is_some_and(|id| ours.iter().any(|key| key["kid"] == id));
    let (signer, keys) = match control.spiffe_bundle.as_deref().filter(|_| !is_ours) {
        Some(bundle) => (
            Signer::Bundle(files::modified_at(bundle)),
            keys_in(bundle).unwrap_or_default(),
        ),
        None => (Signer::Ourselves, ours),
    };
    let claims = verify(svid, &keys, audience)?;
    let id = claims.text("sub").and_then(|id| {
        id.strip_prefix(&control.site.spiffe_id(""))?
            .parse::<Slug>()
            .ok()
    });
    let id = id.ok_or_else(|| {
        refused(&format!(
            "its SPIFFE ID is not {}",
            control.site.spiffe_id("<id>")
        ))
    })?;

    let mut db = control.store.read().await?;
    let agent = db
        .get::<Agent>(&id)
        .await?
        .ok_or_else(|| refused("there is no such agent"))?;
    let incarnation = agent.incarnation();
    let (is_for_this_agent, token_id) = match signer {
        Signer::Ourselves => (
            claims.text(INCARNATION_CLAIM) == Some(&incarnation),
            claims.text(TOKEN_CLAIM),
        ),
        Signer::Bundle(_) => {
            let deleted = db.get::<DeletedAgent>(&id).await?;
            let is_newer = deleted.is_none_or(|row| claims.issued_at() > Some(row.body.deleted_at));
            (is_newer, None)
        }
    };
    if !is_for_this_agent {
        return Err(refused("it was issued for an earlier agent of that name"));
    }
    if let Some(id) = token_id {
        let token = db.get::<Token>(id).await?;
        if token.is_none_or(|token| token.body.revoked_at.is_some()) {
            return Err(refused("the token that asked for it is revoked"));
        }
    }
    let svid = Svid {
        token: svid.clone(),
        audience: audience.to_owned(),
        expires_at: claims.expires_at(),
        incarnation,
        signer,
    };
    Ok(Subscriber {
        owner: agent.owner,
        token_id: token_id.map(str::to_owned),
        svid: Some(svid),
        acting: Acting::Agent,
    })
}

/// Fails if the key that signed the subscriber's SVID is no longer trusted.
pub async fn check_signer(control: &Control, subscriber: &Subscriber) -> Result<()> {
    match &subscriber.svid {
        Some(svid) if svid.signer == Signer::Ourselves => {
            svid.check(&signing::public_keys(control, Signed::Svid).await?)
        }
        _ => check_bundle(control, &mut subscriber.clone()),
    }
}

/// The part of [`check_signer`] that must be polled, since no database write announces a change to
/// the bundle file. It is cheap while the file is unchanged.
pub fn check_bundle(control: &Control, subscriber: &mut Subscriber) -> Result<()> {
    let from_bundle = subscriber
        .svid
        .as_mut()
        .filter(|svid| svid.signer != Signer::Ourselves);
    let Some((svid, bundle)) = from_bundle.zip(control.spiffe_bundle.as_deref()) else {
        return Ok(());
    };
    let signer = Signer::Bundle(files::modified_at(bundle));
    let previous = std::mem::replace(&mut svid.signer, signer);
    if previous == signer {
        return Ok(());
    }
    // An unreadable file may be in the middle of a rewrite, so it does not withdraw any key.
    keys_in(bundle).map_or(Ok(()), |keys| svid.check(&keys))
}

fn verify(svid: &Secret, keys: &[Value], audience: &str) -> Result<Claims> {
    jwt::verify(svid, keys, &[audience.to_owned()], None).map_err(refused)
}

fn refused(why: &str) -> Refusal {
    Code::Unauthorized.because(format!("The SVID was not accepted: {why}."))
}

fn keys_in(bundle: &Path) -> Option<Vec<Value>> {
    let document = files::read_text(bundle)
        .and_then(|text| serde_json::from_str::<Value>(&text).map_err(|error| error.to_string()))
        .inspect_err(|reason| tracing::error!("cannot use --spiffe-bundle: {reason}"))
        .ok()?;
    let keys = document["keys"].as_array()?;
    let jwt_keys = keys.iter().filter(|key| key["use"] != "x509-svid");
    Some(jwt_keys.cloned().collect())
}
