//! Authenticates a sidecar as one agent, and checks that its token or SVID is still valid.
//!
//! An SVID names its agent, but names can be reused. So an SVID that we issue also carries the
//! agent's incarnation and the id of the token that requested it. It stops being valid when the
//! agent is deleted, the token is revoked or the signing key is withdrawn. An SVID from another
//! authority stops being valid when that authority's key is withdrawn, or the agent is deleted or
//! given another `spiffe_id`.

use serde_json::{Value, json};

use super::foreign_svids::{self, refused};
use super::signing;
use crate::clock::Timestamp;
use crate::control::records::{Agent, ScopeRecords, Signed, Token};
use crate::control::state::Control;
use crate::control::store::{Owner, Row};
use crate::oauth::jwt::{self, Audience, Claims};
use crate::policy::Acting;
use crate::protocol::{Issued, SVID_TIME_FIELD};
use crate::refusal::Result;
use crate::secret::Secret;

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

#[derive(Clone, PartialEq)]
enum Signer {
    Ourselves,
    /// A key in `--spiffe-bundle`.
    Bundle {
        /// The bundle's, at the last check.
        version: u64,
        /// The agent's `spiffe_id` when the SVID was accepted.
        alias: Option<String>,
    },
}

impl Subscriber {
    pub fn has_expired(&self) -> bool {
        self.svid
            .as_ref()
            .and_then(|svid| svid.expires_at)
            .is_some_and(Timestamp::has_passed)
    }

    pub fn token_expiry_in(&self, records: &ScopeRecords) -> anyhow::Result<Option<Timestamp>> {
        let mut tokens = records.rows.of::<Token>()?.into_iter();
        let own = tokens.find(|token| Some(&token.id) == self.token_id.as_ref());
        Ok(own.and_then(|token| token.body.expires_at))
    }

    /// Whether its agent still exists and its token is live.
    pub fn is_valid_in(&self, records: &ScopeRecords) -> anyhow::Result<bool> {
        let Some(agent) = records.rows.of::<Agent>()?.pop() else {
            return Ok(false);
        };
        let tokens = records.rows.of::<Token>()?;
        let is_live = |id: &String| {
            tokens
                .iter()
                .any(|token| token.id == *id && token.body.is_live())
        };
        let is_this_agents = |svid: &Svid| {
            let has_same_id = match &svid.signer {
                Signer::Ourselves => true,
                Signer::Bundle { alias, .. } => *alias == agent.body.spiffe_id,
            };
            has_same_id && svid.incarnation == agent.incarnation()
        };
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
    let ends = subscriber.token_expiry_in(records)?;
    Ok(signing::sign(control, Signed::Svid, claims, ends).await?)
}

/// Verifies an SVID issued by us or by the authority in `--spiffe-bundle`, and returns its agent.
pub async fn verify_svid(control: &Control, svid: &Secret, audience: &str) -> Result<Subscriber> {
    let ours = signing::public_keys(control, Signed::Svid).await?;
    // The claim tells ours even after its key was revoked.
    let is_ours = jwt::key_id(svid).is_some_and(|id| ours.iter().any(|key| key["kid"] == id))
        || jwt::peek(svid).text(INCARNATION_CLAIM).is_some();
    let (claims, agent, signer) = match control.spiffe_bundle.as_ref().filter(|_| !is_ours) {
        Some(bundle) => {
            let keys = foreign_svids::keys_for(control, bundle, svid).await?;
            let claims = verify(svid, &keys.keys, audience)?;
            let db = &mut control.store.read().await?;
            let agent = foreign_svids::agent_of(control, db, &claims).await?;
            let signer = Signer::Bundle {
                version: keys.version,
                alias: agent.body.spiffe_id.clone(),
            };
            (claims, agent, signer)
        }
        None => {
            let claims = verify(svid, &ours, audience)?;
            let agent = agent_of_our_svid(control, &claims).await?;
            (claims, agent, Signer::Ourselves)
        }
    };
    let incarnation = agent.incarnation();
    let token_id = claims
        .text(TOKEN_CLAIM)
        .filter(|_| signer == Signer::Ourselves);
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

async fn agent_of_our_svid(control: &Control, claims: &Claims) -> Result<Row<Agent>> {
    let id = claims.text("sub").and_then(|id| control.site.agent_in(id));
    let id = id.ok_or_else(|| {
        refused(&format!(
            "its SPIFFE ID is not {}",
            control.site.spiffe_id("<id>")
        ))
    })?;
    let mut db = control.store.read().await?;
    let agent = db.get::<Agent>(&id).await?;
    let agent = agent.ok_or_else(|| refused("there is no such agent"))?;
    if claims.text(INCARNATION_CLAIM) != Some(&agent.incarnation()) {
        return Err(refused("it was issued for an earlier agent of that name"));
    }
    if let Some(id) = claims.text(TOKEN_CLAIM) {
        let token = db.get::<Token>(id).await?;
        if token.is_none_or(|token| !token.body.is_live()) {
            return Err(refused(
                "the token that asked for it is revoked or has expired",
            ));
        }
    }
    Ok(agent)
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
/// the bundle. It is cheap while the bundle is unchanged.
pub fn check_bundle(control: &Control, subscriber: &mut Subscriber) -> Result<()> {
    let Some((svid, bundle)) = subscriber.svid.as_mut().zip(control.spiffe_bundle.as_ref()) else {
        return Ok(());
    };
    let Signer::Bundle { version, .. } = &mut svid.signer else {
        return Ok(());
    };
    let current = bundle.current();
    if std::mem::replace(version, current.version) == current.version {
        return Ok(());
    }
    svid.check(&current.keys)
}

fn verify(svid: &Secret, keys: &[Value], audience: &str) -> Result<Claims> {
    let audience = Audience {
        claim: "aud",
        accepted: &[audience.to_owned()],
    };
    jwt::verify(svid, keys, audience, None).map_err(|why| {
        if [jwt::EXPIRED, jwt::NOT_YET_VALID].contains(&why) {
            return refused(why).at(SVID_TIME_FIELD);
        }
        refused(why)
    })
}
