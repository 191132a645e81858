//! Verifies a user's token against its issuer's published keys.

use crate::control::records::{TrustedIssuer, User};
use crate::control::state::Control;
use crate::oauth::jwt;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// Returns the user and the claims of `token`, if `trusted` signed it for one of `audiences`.
pub async fn verify(
    control: &Control,
    trusted: &TrustedIssuer,
    audiences: &[String],
    token: &Secret,
) -> Result<(User, jwt::Claims)> {
    let fetcher = control.fetcher(Some(&trusted.url()?))?;
    let key_id = jwt::key_id(token);
    let keys = control
        .issuer_keys
        .get(&fetcher, &trusted.issuer, key_id)
        .await;
    let keys = keys.map_err(|failure| {
        Code::TokenRequestFailed.because(format!(
            "Could not get the issuer's keys: {failure}. Try again."
        ))
    })?;
    let claims = jwt::verify(token, &keys, audiences, Some(&trusted.issuer)).map_err(rejected)?;
    let subject = claims
        .text(&trusted.subject_claim)
        .filter(|subject| (1..=512).contains(&subject.len()))
        .ok_or_else(|| rejected("it names no user"))?;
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
