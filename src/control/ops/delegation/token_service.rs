//! The built-in token service: RFC 8693 for a user, client_credentials for the agent itself.

use std::sync::Arc;

use serde_json::json;

use super::grants::live_grants;
use super::pending;
use super::user_connections::{self, Rejected};
use crate::control::auth::signing;
use crate::control::oauth::user_tokens::{self, rejected};
use crate::control::records::{Grant, Signed, Terms, ThirdParty, TrustedIssuer, User, Wanted};
use crate::control::state::Control;
use crate::control::store::{Owner, Row};
use crate::control::validate::checked_scopes;
use crate::oauth::jwt;
use crate::policy::{Destination, Origin};
use crate::protocol::{Issued, TokenRequest};
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

/// What a token is for.
pub struct TokenTarget {
    pub origin: Option<Origin>,
    pub audience: String,
    pub scopes: Vec<String>,
    pub rejected: Rejected,
}

/// Issues a token to a sidecar, which is already authenticated as `agent`.
pub async fn issue_for_sidecar(
    control: &Arc<Control>,
    agent: &Owner,
    request: TokenRequest,
) -> Result<Issued> {
    let origin = Origin::of(&request.destination)
        .map_err(|reason| Refusal::invalid("destination", reason))?;
    let audience = request.audience.unwrap_or_else(|| origin.to_string());
    let target = TokenTarget {
        origin: Some(origin),
        audience,
        scopes: checked_scopes(request.scopes)?,
        rejected: match (request.rejected, request.rejected_token) {
            (false, _) => Rejected::None,
            (true, None) => Rejected::Current,
            (true, Some(fingerprint)) => Rejected::Token(fingerprint),
        },
    };
    let (issued, _) = issue(control, agent, request.user_token.as_ref(), target).await?;
    Ok(issued)
}

/// Issues a token, and returns it with the scopes that it carries.
pub async fn issue(
    control: &Arc<Control>,
    agent: &Owner,
    user_token: Option<&Secret>,
    target: TokenTarget,
) -> Result<(Issued, Vec<String>)> {
    let lineage = agent.lineage();
    let spiffe_id = control.site.spiffe_id(&lineage.agent);
    let mut claims = json!({
        "sub": spiffe_id,
        "client_id": spiffe_id,
        "aud": target.audience,
        "org": lineage.org,
        "workspace": lineage.workspace,
    });
    // Nobody has granted the agent itself a scope, so its own token states none.
    let Some(user_token) = user_token else {
        let issued = signing::sign(control, Signed::Token, claims, None).await?;
        return Ok((issued, Vec::new()));
    };

    let wanted = Wanted {
        owner: agent.clone(),
        token_id: None,
        named: Some([].into()),
    };
    let records = control.read_shared(wanted).await?.records()?;
    let rows = &records.rows;
    let named = jwt::peek(user_token);
    let trusted = rows
        .of::<TrustedIssuer>()?
        .into_iter()
        .find(|trusted| named.text("iss") == Some(&trusted.body.issuer));
    let trusted = trusted
        .ok_or_else(|| rejected("it is not a JWT from an issuer that the org trusts"))?
        .body;
    let (user, verified) = user_tokens::verify(control, &trusted, user_token).await?;

    let destination = target.origin.map(Destination::from);
    let serves = |party: &Row<ThirdParty>| {
        party.body.destinations.iter().any(|own| {
            destination
                .as_ref()
                .is_some_and(|asked| own.overlaps(asked))
        })
    };
    let party = rows.of::<ThirdParty>()?.into_iter().find(serves);
    let is_third_party = party.is_some();
    let terms = match party {
        Some(party) => Terms {
            user,
            service: party.body.name.to_string(),
            scopes: if target.scopes.is_empty() {
                party.body.scopes
            } else {
                target.scopes
            },
        },
        None => Terms {
            user,
            service: target.audience,
            scopes: target.scopes,
        },
    };

    // A rule that lists no scopes gets those of its grant, so pick the widest grant for it.
    let breadth = |grant: &Grant| {
        if terms.scopes.is_empty() {
            grant.terms.scopes.len()
        } else {
            0
        }
    };
    let covering = live_grants(&records)?.filter(|grant| grant.terms.covers(&terms));
    let grant = covering.max_by_key(|grant| (breadth(grant), grant.expires_at));
    let Some(grant) = grant else {
        return Err(pending::ask_for_approval(control, agent, terms).await?);
    };
    let ends = verified
        .expires_at()
        .into_iter()
        .chain([grant.expires_at])
        .min();
    let scopes = if terms.scopes.is_empty() {
        grant.terms.scopes
    } else {
        terms.scopes.clone()
    };

    let issued = if is_third_party {
        let Some(own) = user_connections::token(control, agent, &terms, &target.rejected).await?
        else {
            return Err(pending::ask_for_approval(control, agent, terms).await?);
        };
        Issued {
            expires_at: own.expires_at.into_iter().chain(ends).min(),
            ..own
        }
    } else {
        let User { issuer, subject } = &terms.user;
        claims["sub"] = json!(subject);
        claims["act"] = json!({ "sub": spiffe_id });
        claims["sub_id"] = json!({ "format": "iss_sub", "iss": issuer, "sub": subject });
        if !scopes.is_empty() {
            claims["scope"] = scopes.join(" ").into();
        }
        signing::sign(control, Signed::Token, claims, ends).await?
    };
    let granted = Terms { scopes, ..terms };
    let issued = Issued {
        permissions: Some(granted.permissions().collect()),
        user: Some(granted.user.subject.into()),
        user_issuer: Some(granted.user.issuer.into()),
        ..issued
    };
    Ok((issued, granted.scopes))
}
