//! The keys with which the control plane signs SVIDs and tokens.

use std::time::Duration;

use anyhow::Context;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::Value;

use super::access::write_as;
use super::principal::Principal;
use crate::clock::{self, Timestamp};
use crate::control::records::{Signed, SigningKey};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Row, Transaction};
use crate::crypto;
use crate::oauth::jwt;
use crate::protocol::Issued;
use crate::refusal::Result;

/// The lifetime of every SVID and token that we sign.
const LIFE: Duration = Duration::from_secs(5 * 60);
/// How long a replaced key stays published: well past the expiry of anything that it signed.
const OVERLAP: Duration = Duration::from_secs(60 * 60);

/// Signs `claims`, adding `iss`, `iat`, `jti` and an `exp` no later than `ends`.
pub async fn sign(
    control: &Control,
    signs: Signed,
    mut claims: Value,
    ends: Option<Timestamp>,
) -> anyhow::Result<Issued> {
    let key = signing_keys(control, signs)
        .await?
        .pop()
        .context("there is no signing key")?;
    let now = Timestamp::now();
    let end = ends.map_or(now + LIFE, |ends| ends.min(now + LIFE));
    let expires_at = Timestamp::from_seconds(end.seconds());
    claims["iss"] = control.site.issuer().into();
    claims["jti"] = crypto::random_id().into();
    claims["iat"] = clock::system().seconds().into();
    claims["exp"] = expires_at.seconds().into();
    let kind = if signs == Signed::Svid {
        "JWT"
    } else {
        "at+jwt"
    };
    let key_name = jwt::KeyName {
        id: Some(key.id.clone()),
        thumbprint: None,
    };
    let token = jwt::sign(&claims, kind, &key_name, &key.reveal()?).map_err(anyhow::Error::msg)?;
    Ok(Issued::lasting(token, Some(expires_at)))
}

pub async fn public_keys(control: &Control, signs: Signed) -> anyhow::Result<Vec<Value>> {
    let keys = signing_keys(control, signs).await?;
    Ok(keys.into_iter().map(|key| key.body.public).collect())
}

/// Replaces the signing keys. With `revoke`, what the old keys signed stops verifying at once.
pub async fn rotate_keys(control: &Control, principal: &Principal, revoke: bool) -> Result<()> {
    principal.may_change(&Owner::ROOT)?;
    let mut db = write_as(control, principal).await?;
    for mut key in db.all::<SigningKey>(Filter::At(&Owner::ROOT)).await? {
        key.body
            .published_until
            .get_or_insert(Timestamp::now() + OVERLAP);
        if revoke {
            db.delete(&key).await?;
        } else {
            db.put(&key).await?;
        }
    }
    for signs in [Signed::Svid, Signed::Token] {
        add_key(&mut db, signs).await?;
    }
    let object = if revoke {
        "old keys revoked"
    } else {
        "old keys kept an hour"
    };
    db.commit(
        &principal.name,
        "signing_keys.rotated",
        object,
        &Owner::ROOT,
    )
    .await?;
    Ok(())
}

/// Returns the published keys, the current one last. Generates the first key on first use.
async fn signing_keys(control: &Control, signs: Signed) -> anyhow::Result<Vec<Row<SigningKey>>> {
    let published = |mut keys: Vec<Row<SigningKey>>| {
        keys.retain(|key| key.body.signs == signs);
        keys.sort_by_key(|key| key.body.published_until.is_none());
        keys
    };
    let at_root = Filter::At(&Owner::ROOT);
    let stored = control.store.read().await?.all(at_root).await?;
    let keys = published(stored);
    if !keys.is_empty() {
        return Ok(keys);
    }
    let mut db = control.store.write().await?;
    let mut keys = published(db.all(at_root).await?);
    if keys.is_empty() {
        keys.push(add_key(&mut db, signs).await?);
    }
    db.commit_unlogged().await?;
    Ok(keys)
}

async fn add_key(db: &mut Transaction<'_>, signs: Signed) -> anyhow::Result<Row<SigningKey>> {
    let id = crypto::random_id();
    let pem = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?.serialize_pem();
    let private = EncodingKey::from_ec_pem(pem.as_bytes())?;
    let jwk = Jwk::from_encoding_key(&private, Algorithm::ES256)?;
    let mut public = serde_json::to_value(jwk)?;
    public["kid"] = id.clone().into();
    public["use"] = match signs {
        Signed::Svid => "jwt-svid".into(),
        Signed::Token => "sig".into(),
    };
    let body = SigningKey {
        signs,
        public,
        published_until: None,
    };
    let key = Row::with_id(id, Owner::ROOT, body).with_secret(&pem)?;
    db.put(&key).await?;
    Ok(key)
}
