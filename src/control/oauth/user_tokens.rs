//! Verifies a user's token against its issuer's published keys.

use crate::control::records::{TrustedIssuer, User};
use crate::control::state::Control;
use crate::oauth::jwt::{self, Audience};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// Returns the user and the claims of a token that a user gave to an agent.
pub async fn verify(
    control: &Control,
    trusted: &TrustedIssuer,
    token: &Secret,
) -> Result<(User, jwt::Claims)> {
    let audience = Audience {
        claim: trusted.audience_claim.as_deref().unwrap_or("aud"),
        accepted: &trusted.audiences,
    };
    verify_as(control, trusted, token, audience, &trusted.subject_claim).await
}

/// Likewise for the ID token from a sign-in through `client_id`.
pub async fn verify_id_token(
    control: &Control,
    trusted: &TrustedIssuer,
    client_id: &String,
    token: &Secret,
) -> Result<(User, jwt::Claims)> {
    let audience = Audience {
        claim: "aud",
        accepted: std::slice::from_ref(client_id),
    };
    verify_as(control, trusted, token, audience, trusted.id_token_claim()).await
}

/// Returns the claims of the ID token from an admin's sign-in.
pub async fn verify_admins(
    control: &Control,
    issuer: &str,
    client_id: &String,
    token: &Secret,
) -> Result<jwt::Claims> {
    let audience = Audience {
        claim: "aud",
        accepted: std::slice::from_ref(client_id),
    };
    let refused = |why: &str| {
        Code::UserTokenRejected.because(format!(
            "The provider's ID token was not accepted: {why}. Sign in again, or have the operator \
             check `credlane sso show`."
        ))
    };
    let claims = verify_from(control, issuer, token, audience)
        .await?
        .map_err(refused)?;
    if claims
        .text("sub")
        .is_none_or(|subject| !(1..=255).contains(&subject.len()))
    {
        return Err(refused("it names no user in `sub`"));
    }
    if claims.0.get("azp").is_some_and(|party| party != client_id) {
        return Err(refused("it was issued to another client"));
    }
    Ok(claims)
}

/// The inner error says what is wrong with the token.
async fn verify_from(
    control: &Control,
    issuer: &str,
    token: &Secret,
    audience: Audience<'_>,
) -> Result<Result<jwt::Claims, &'static str>> {
    let fetcher = control.fetcher(Some(&issuer.parse().map_err(anyhow::Error::from)?))?;
    let keys = control
        .issuer_keys
        .get(&fetcher, issuer, jwt::key_id(token))
        .await;
    let keys = keys.map_err(|failure| {
        Code::TokenRequestFailed.because(format!(
            "Could not get the issuer's keys: {failure}. Try again."
        ))
    })?;
    Ok(jwt::verify(token, &keys, audience, Some(issuer)))
}

async fn verify_as(
    control: &Control,
    trusted: &TrustedIssuer,
    token: &Secret,
    audience: Audience<'_>,
    subject_claim: &str,
) -> Result<(User, jwt::Claims)> {
    let claims = verify_from(control, &trusted.issuer, token, audience)
        .await?
        .map_err(rejected)?;
    let subject = claims
        .text(subject_claim)
        .filter(|subject| (1..=512).contains(&subject.len()))
        .ok_or_else(|| rejected(&format!("it names no user in `{subject_claim}`")))?;
    // Anyone can type another's address into their own profile.
    let verified = &claims.0[format!("{subject_claim}_verified")];
    if verified == false || verified == "false" {
        return Err(rejected(&format!("its `{subject_claim}` is not verified")));
    }
    let user = User {
        issuer: trusted.issuer.clone(),
        subject: subject.to_owned(),
    };
    Ok((user, claims))
}

pub fn rejected(why: &str) -> Refusal {
    Code::UserTokenRejected.because(format!(
        "The user's token was not accepted: {why}. Get a new one."
    ))
}
