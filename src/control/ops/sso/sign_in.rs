//! An admin's sign-in through OpenID Connect.
//!
//! Anyone can start one, so starting stores nothing. The `state`, the nonce and the PKCE verifier are
//! all derived from a cookie, which also ties the sign-in to one browser. The cookie holds the time
//! of the start. That needs no signature, since a cookie with another time is another sign-in.

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Method};
use serde_json::Value;
use url::Url;

use super::not_set_up;
use super::profile::Profile;
use crate::clock::Timestamp;
use crate::control::auth::principal::Principal;
use crate::control::auth::sessions::SESSION_LIFE;
use crate::control::oauth::{clients, user_tokens};
use crate::control::records::{FLOW_LIFE, RoleChoice, SSO_CALLBACK, Sso, Standing, Token};
use crate::control::state::Control;
use crate::control::store::{Owner, Reader, Row, Transaction};
use crate::crypto;
use crate::oauth::{Authorization, AuthorizationResponse, Failure};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;
use crate::text::json::read_reply;

pub enum Outcome {
    SignedIn(Principal),
    /// None of the person's roles includes the others.
    Choose {
        ticket: Secret,
        standings: Vec<Standing>,
    },
}

/// The cookie for a new sign-in, which leads on to `approval`.
pub fn new_browser(approval: Option<&Slug>) -> Secret {
    let approval = approval.map(Slug::to_string).unwrap_or_default();
    let started_at = Timestamp::now().seconds();
    Secret::new(format!(
        "{}.{started_at}:{approval}",
        crypto::random_token()
    ))
}

pub fn approval_of(browser: &Secret) -> Option<Slug> {
    browser.expose().split_once(':')?.1.parse().ok()
}

fn is_recent(browser: &Secret) -> bool {
    let seconds = browser.expose().split(['.', ':']).nth(1);
    let Some(started_at) = seconds.and_then(|seconds| seconds.parse().ok()) else {
        return false;
    };
    // It may have started at a replica whose clock is ahead of ours.
    Timestamp::now().seconds().abs_diff(started_at) < FLOW_LIFE.as_secs()
}

/// Returns the URL to send the browser to.
pub async fn begin(control: &Control, browser: &Secret) -> Result<Url> {
    let sso = control
        .store
        .read()
        .await?
        .sso()
        .await?
        .ok_or_else(not_set_up)?
        .body;
    let [state, nonce, verifier] = derived_from(browser);
    let scope = sso.scopes.join(" ");
    let ours = [
        ("client_id", &*sso.client.client_id),
        ("scope", &scope),
        ("state", state.expose()),
        ("nonce", nonce.expose()),
    ];
    let endpoint = &sso.authorization_endpoint;
    Ok(authorization(control, &sso).url(endpoint, Some(&verifier), &ours, &Default::default()))
}

pub async fn finish(
    control: &Control,
    answer: &AuthorizationResponse,
    browser: &Secret,
) -> Result<Outcome> {
    let [state, nonce, verifier] = derived_from(browser);
    if !is_answer_to(answer, browser) {
        return Err(started_elsewhere());
    }
    if !is_recent(browser) {
        return Err(out_of_date());
    }
    let row = control
        .store
        .read()
        .await?
        .sso()
        .await?
        .ok_or_else(not_set_up)?;
    let sso = &row.body;
    let client = clients::at_token_endpoint(control, &sso.client, row.reveal()?, None)?;
    control.sso_attempts.spend(state.expose())?;
    let tokens = authorization(control, sso)
        .redeem(&client, Some(&verifier), answer)
        .await?;
    control.sso_attempts.refund();
    let id_token = tokens
        .id
        .as_ref()
        .ok_or_else(|| Failure::new("the issuer sent no ID token"))?;
    let claims =
        user_tokens::verify_admins(control, &sso.issuer, &sso.client.client_id, id_token).await?;
    if claims.text("nonce") != Some(nonce.expose()) {
        return Err(Failure::new("the ID token belongs to another sign-in").into());
    }
    let mut profile = Profile {
        id_token: claims.0,
        user_info: Value::Null,
    };
    // Some issuers keep an ID token thin.
    let lacks_claim = profile.mapped(&sso.claim).is_null();
    if let Some(endpoint) = &sso.userinfo_endpoint
        && (lacks_claim || profile.name().is_none())
    {
        match user_info(
            control,
            sso,
            endpoint,
            &tokens.access,
            &profile.id_token["sub"],
        )
        .await
        {
            Ok(more) => profile.user_info = more,
            Err(refusal) if lacks_claim => return Err(refusal),
            Err(refusal) => tracing::warn!("{}", refusal.detail),
        }
    }

    let person = profile.person();
    let given = profile.mapped(&sso.claim);
    let standings = standings_of(&mut control.store.read().await?, sso, given).await?;
    if standings.is_empty() {
        tracing::info!(person, "someone with no role signed in, and was refused");
        return Err(Code::Forbidden.because(format!(
            "You signed in as {person}, but nothing in your `{}` claim gives you a role here. Ask \
             the operator to map one of your groups.",
            sso.claim
        )));
    }
    let choice = RoleChoice {
        person,
        standings,
        settings_at: sso.updated_at,
        expires_at: Timestamp::now() + FLOW_LIFE,
    };
    let mut db = control.store.write().await?;
    if choice.standings.len() == 1 {
        return admit(db, &choice, 0).await.map(Outcome::SignedIn);
    }
    let ticket = crypto::random_token();
    let row = Row::with_id(ticket_id(&ticket, browser), Owner::ROOT, choice);
    db.put(&row).await?;
    db.commit_unlogged().await?;
    Ok(Outcome::Choose {
        ticket: Secret::new(ticket),
        standings: row.body.standings,
    })
}

/// Spends the ticket on the role at `index`.
pub async fn choose(
    control: &Control,
    ticket: &Secret,
    browser: &Secret,
    index: usize,
) -> Result<Principal> {
    let id = ticket_id(ticket.expose(), browser);
    // Anyone can call this, so reject an unknown ticket before taking the write lock.
    control
        .store
        .read()
        .await?
        .get::<RoleChoice>(&id)
        .await?
        .ok_or_else(out_of_date)?;
    let mut db = control.store.write().await?;
    let row = db.get::<RoleChoice>(&id).await?.ok_or_else(out_of_date)?;
    db.delete(&row).await?;
    admit(db, &row.body, index).await
}

fn ticket_id(ticket: &str, browser: &Secret) -> String {
    crypto::fingerprint(format!("{ticket} {}", browser.expose()))
}

pub fn is_answer_to(answer: &AuthorizationResponse, browser: &Secret) -> bool {
    let [state, ..] = derived_from(browser);
    Secret::new(&*answer.state) == state
}

pub fn started_elsewhere() -> Refusal {
    Code::Forbidden
        .because("This sign-in was started in another browser, or has been used. Start again.")
}

fn out_of_date() -> Refusal {
    Code::Unauthorized.because("This sign-in has been used, or is out of date. Start again.")
}

/// Makes the token that the person's session acts as.
async fn admit(mut db: Transaction<'_>, choice: &RoleChoice, index: usize) -> Result<Principal> {
    let Standing { role, owner } = choice.standings.get(index).ok_or_else(out_of_date)?;
    let sso = db
        .sso()
        .await?
        .filter(|sso| sso.body.updated_at == choice.settings_at);
    if !is_still_there(&mut db, &sso.ok_or_else(out_of_date)?.body, owner).await? {
        return Err(out_of_date());
    }
    let token = Token {
        expires_at: Some(Timestamp::now() + SESSION_LIFE),
        person: Some(choice.person.clone()),
        ..Token::new("sso".parse().map_err(anyhow::Error::from)?, *role)
    };
    let row = Row::with_id(crypto::random_id(), owner.clone(), token);
    db.put(&row).await?;
    db.commit_unlogged().await?;
    tracing::info!(person = choice.person, %role, scope = %owner, "an admin signed in");
    Ok(row.principal())
}

/// The person's roles, without those that another includes.
async fn standings_of(db: &mut Reader, sso: &Sso, given: &Value) -> anyhow::Result<Vec<Standing>> {
    let values = given
        .as_array()
        .map_or(std::slice::from_ref(given), Vec::as_slice);
    let mut standings: Vec<Standing> = Vec::new();
    for mapping in &sso.mappings {
        let standing = &mapping.standing;
        if values.iter().any(|value| *value == mapping.value)
            && !standings.iter().any(|known| known.includes(standing))
            && is_still_there(db, sso, &standing.owner).await?
        {
            standings.retain(|known| !standing.includes(known));
            standings.push(standing.clone());
        }
    }
    Ok(standings)
}

/// A scope that took a mapped one's name later is someone else's.
async fn is_still_there(db: &mut Reader, sso: &Sso, owner: &Owner) -> anyhow::Result<bool> {
    let exists = *owner == Owner::ROOT || db.has_owner(owner).await?;
    Ok(exists && db.creation_of(owner).await? <= sso.updated_at)
}

async fn user_info(
    control: &Control,
    sso: &Sso,
    endpoint: &Url,
    token: &Secret,
    subject: &Value,
) -> Result<Value> {
    let mut bearer = HeaderValue::try_from(format!("Bearer {}", token.expose()))
        .map_err(|_| Failure::new("the issuer's access token is not usable"))?;
    bearer.set_sensitive(true);
    let fetcher = control.fetcher(sso.client.trusted_origin.as_ref())?;
    let headers = HeaderMap::from_iter([(AUTHORIZATION, bearer)]);
    let reply = fetcher
        .fetch(Method::GET, endpoint, headers, Bytes::new())
        .await;
    let reply = reply.ok().filter(|reply| reply.status().is_success());
    let claims: Option<Value> = reply.and_then(|reply| read_reply(reply.body()).ok());
    let failure = || Failure::new("the issuer's UserInfo endpoint gave no claims for this user");
    Ok(claims
        .filter(|claims| claims["sub"] == *subject)
        .ok_or_else(failure)?)
}

fn authorization(control: &Control, sso: &Sso) -> Authorization {
    Authorization {
        redirect_uri: control.site.url(SSO_CALLBACK),
        resource: None,
        issuer: Some(sso.issuer.clone()),
        names_issuer: sso.names_issuer,
    }
}

fn derived_from(browser: &Secret) -> [Secret; 3] {
    ["state", "nonce", "verifier"].map(|purpose| {
        Secret::new(crypto::sha256_hex(format!(
            "{purpose} {}",
            browser.expose()
        )))
    })
}
