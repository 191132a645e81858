//! Stored credentials whose value is never sent: checking one, and making its tokens.

use std::time::Duration;

use futures_util::FutureExt;

use crate::aws::Keys;
use crate::clock::Timestamp;
use crate::control::records::{CredentialKind, Secrets, StoredCredential};
use crate::control::state::Control;
use crate::control::store::Row;
use crate::credentials::{cache_key, redeem};
use crate::crypto;
use crate::oauth::{Challenge, Mint, ServiceAccount};
use crate::policy::{Aws, GithubApp, Google, KindSettings};
use crate::protocol::Issued;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// The settings in a request, of which at most one may be given.
pub fn given(
    aws: Option<Aws>,
    github_app: Option<GithubApp>,
    google: Option<Google>,
) -> Result<Option<KindSettings>> {
    let all = [
        aws.map(KindSettings::Aws),
        github_app.map(KindSettings::GithubApp),
        google.map(KindSettings::Google),
    ];
    let mut all = all.into_iter().flatten();
    match (all.next(), all.next()) {
        (only, None) => Ok(only),
        _ => Err(Refusal::invalid(
            "kind",
            "give only one of `aws`, `github_app` and `google`",
        )),
    }
}

/// Checks that the settings are those of `kind`. A service account needs none.
pub fn settings_for(
    kind: CredentialKind,
    given: Option<KindSettings>,
) -> Result<Option<KindSettings>> {
    match (given, kind) {
        (Some(settings), _) if CredentialKind::from(settings.kind()) == kind => Ok(Some(settings)),
        (Some(settings), _) => Err(Refusal::invalid(
            field_of(&settings),
            format!("a credential of the kind `{kind}` does not take this"),
        )),
        (None, CredentialKind::GoogleServiceAccount) => {
            Ok(Some(KindSettings::Google(Google::default())))
        }
        (None, CredentialKind::Aws | CredentialKind::GithubApp) => {
            Err(Refusal::invalid(kind.into(), "give this kind's settings"))
        }
        (None, _) => Ok(None),
    }
}

/// A role needs no value, so whoever may name one could use any that trusts the org's agents.
pub fn check_role(settings: Option<&KindSettings>, speaks_for_org: bool) -> Result<()> {
    if speaks_for_org || settings.is_none_or(KindSettings::has_value) {
        return Ok(());
    }
    let detail = "Only an org's admin may store a role, since it is assumed with the agent's \
                  identity. Ask one, or store a key.";
    Err(Code::Forbidden.because(detail).at("aws.role_arn"))
}

/// The settings that a rotation keeps, if it gives none.
pub fn kept(row: &Row<StoredCredential>, speaks_for_org: bool) -> Result<Option<KindSettings>> {
    let settings = row.body.settings.as_deref().cloned();
    if let Some(KindSettings::GithubApp(GithubApp {
        api_url: Some(url), ..
    })) = &settings
        && speaks_for_org
        && !row.body.is_vouched
    {
        let reason = format!(
            "a workspace's admin chose {url} as the server that the key signs in to; give the \
             settings again, to confirm or change that"
        );
        return Err(Refusal::invalid("github_app", reason));
    }
    let earlier = row.private_key().ok().flatten();
    Ok(earlier.map(|key| key.given_settings()).or(settings))
}

/// Checks the settings, and that `value` is a key of their kind.
pub fn check_key(settings: &mut KindSettings, value: Option<Secret>) -> Result<Secrets> {
    let checked = settings.check();
    checked.map_err(|(field, reason)| {
        Refusal::invalid(&format!("{}.{field}", field_of(settings)), reason)
    })?;
    let value = match (value, settings.has_value()) {
        (None, false) => return Ok(Secrets::plain(Secret::new(""))),
        (Some(_), false) => {
            return Err(Refusal::invalid(
                "value",
                "a role has no value; remove this",
            ));
        }
        (None, true) => return Err(Refusal::invalid("value", "give the key")),
        (Some(value), true) => value,
    };
    let usable = match &*settings {
        KindSettings::Aws(aws) => {
            Keys::read(&value, aws.access_key_id.as_deref()).and_then(|keys| {
                let has_expired = keys.expiration.is_some_and(Timestamp::has_passed);
                (!has_expired)
                    .then(|| keys.to_secret())
                    .ok_or("these keys have expired".into())
            })
        }
        other => Mint::new(other, &value).map(|_| value),
    };
    let value = usable.map_err(|reason| Refusal::invalid("value", reason))?;
    ServiceAccount::complete(settings, &value);
    Ok(Secrets::plain(value))
}

/// A token made from the stored private key. Sidecars share it.
pub async fn mint(
    control: &Control,
    row: &Row<StoredCredential>,
    rejected_token: Option<&str>,
) -> Result<Issued> {
    let unusable = |reason: &str| {
        Code::CredentialUnavailable.because(format!(
            "The credential `{}` gives no token: {reason}.",
            row.body.name
        ))
    };
    let private_key = row.private_key()?;
    let private_key = private_key.ok_or_else(|| unusable("it is not a private key"))?;
    let key = cache_key((&row.id, row.body.state.version));
    let slot = control.minted.slot(key, || key, || None);
    let current = || {
        slot.get(Duration::MAX, |_| {
            let prepared = (|| {
                let mint = private_key.sign().map_err(|reason| unusable(&reason.0))?;
                let fetcher = control.fetcher(row.body.is_vouched.then_some(&mint.url))?;
                Ok::<_, Refusal>((mint, fetcher))
            })();
            let minting = async move {
                let (mint, fetcher) = prepared?;
                redeem(&mint, &fetcher).await
            };
            minting.boxed()
        })
    };
    let issued = current().await?;
    let is_rejected = rejected_token == Some(&crypto::fingerprint(issued.secret.expose()));
    if is_rejected && slot.reject(&issued.secret, Challenge::default()) {
        return current().await;
    }
    Ok(issued)
}

fn field_of(settings: &KindSettings) -> &'static str {
    match settings {
        KindSettings::Aws(_) => "aws",
        KindSettings::GithubApp(_) => "github_app",
        KindSettings::Google(_) => "google",
    }
}
