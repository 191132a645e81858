//! The flow in which a user approves a delegation.
//!
//! The agent holds both the link and the user's token, so neither is enough to approve. The user
//! must sign in at their own issuer, and then decide in the same browser.

use url::Url;

use super::grants::put_grant;
use super::pending::{gone, waiting};
use crate::clock::{DAY, Timestamp};
use crate::control::oauth::flow::{self, AuthorizationRequest, Callback};
use crate::control::oauth::user_tokens;
use crate::control::records::{
    ApprovalRequest, FLOW_LIFE, Grant, OauthClient, Purpose, Terms, ThirdParty, TrustedIssuer,
    UserConnection, ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Owner, Reader, Row, Transaction};
use crate::crypto;
use crate::oauth::{Failure, Server};
use crate::refusal::{Code, Result};
use crate::secret::Secret;
use crate::text::Slug;

/// What the consent page asks a signed-in user to approve.
pub struct Consent {
    pub request: String,
    pub agent: Owner,
    pub terms: Terms,
    pub is_third_party: bool,
}

pub enum ApprovalResult {
    Approved(Terms),
    Declined,
    /// The user has still to connect their account at the third party.
    Continue(Url),
}

/// Starts a sign-in that is tied to the `browser` cookie, and returns its authorization URL.
pub async fn begin(control: &Control, id: &str, browser: &Secret) -> Result<Url> {
    let (request, trusted) = request_and_issuer(control, id).await?;
    control.sign_in_starts.count(id)?;
    let client_id = trusted.body.client_id.clone().ok_or_else(|| {
        Code::SignInUnavailable.because(
            "No sign-in is set up for your issuer. An admin can give it a client, or make the \
             grant for you.",
        )
    })?;
    let trusted_origin = Some(trusted.body.url()?);
    let fetcher = control.fetcher(trusted_origin.as_ref())?;
    let server = Server::discover(&fetcher, &trusted.body.issuer).await?;
    let scope = trusted.body.sign_in_scope();
    let nonce = crypto::random_id();
    let authorization_request = AuthorizationRequest {
        purpose: Purpose::SignIn {
            request: request.id.clone(),
            nonce: nonce.clone(),
        },
        endpoint: &server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?,
        client: OauthClient::at_server(
            &server,
            trusted_origin,
            client_id,
            trusted.body.client_auth,
        )?,
        client_secret: trusted.reveal()?,
        names_issuer: server
            .authorization_response_iss_parameter_supported
            .unwrap_or_default(),
        scopes: Vec::new(),
        parameters: &[("scope", &scope), ("nonce", &nonce)],
        browser: Some(browser),
    };
    let mut db = control.store.write().await?;
    waiting(&mut db, id).await?;
    let (_, url) = flow::begin(control, &mut db, &request.owner, authorization_request).await?;
    db.commit_unlogged().await?;
    Ok(url)
}

/// Checks that the user who signed in is the one in the request, and lets `ticket`'s holder decide.
pub async fn finish_sign_in(
    control: &Control,
    callback: &Callback,
    id: &str,
    nonce: &str,
    ticket: &Secret,
) -> Result<Consent> {
    let tokens = callback.tokens.as_ref().map_err(Failure::clone)?;
    let id_token = tokens
        .id
        .as_ref()
        .ok_or_else(|| Failure::new("the issuer sent no ID token"))?;
    let (request, trusted) = request_and_issuer(control, id).await?;
    let client_id = &callback.flow.body.client.client_id;
    let (user, claims) =
        user_tokens::verify_id_token(control, &trusted.body, client_id, id_token).await?;
    if claims.text("nonce") != Some(nonce) {
        return Err(Failure::new("the ID token belongs to another sign-in").into());
    }
    if user != request.body.terms.user {
        return Err(Code::Forbidden.because(
            "This request is for another user. Sign in as the person who asked the agent. If that \
             is you, an admin has to check the issuer's subject claims.",
        ));
    }
    let mut db = control.store.write().await?;
    let mut request = waiting(&mut db, id).await?;
    request.body.signed_in = Some((
        crypto::fingerprint(ticket.expose()),
        Timestamp::now() + FLOW_LIFE,
    ));
    db.put(&request).await?;
    let is_third_party = third_party(&mut db, &request).await?.is_some();
    db.commit_unlogged().await?;
    Ok(Consent {
        request: request.id,
        agent: request.owner,
        terms: request.body.terms,
        is_third_party,
    })
}

/// Approves the request for `days`, or declines it if that is None.
pub async fn decide(
    control: &Control,
    id: &str,
    ticket: &Secret,
    browser: &Secret,
    days: Option<u16>,
) -> Result<ApprovalResult> {
    // Anyone can call this, so reject an unknown ticket before taking the write lock.
    check_ticket(&mut control.store.read().await?, id, ticket).await?;
    let mut db = control.store.write().await?;
    let request = check_ticket(&mut db, id, ticket).await?;
    let terms = &request.body.terms;
    let Some(days) = days else {
        db.delete(&request).await?;
        let actor = format!("user {}", terms.user.subject);
        db.commit(
            &actor,
            "delegation.declined",
            &terms.label(),
            &request.owner,
        )
        .await?;
        return Ok(ApprovalResult::Declined);
    };
    let handle = UserConnection::handle_of(&terms.user, &terms.service, &terms.scopes);
    let connection = db
        .find::<UserConnection>(&request.owner.org(), &handle)
        .await?;
    let is_connected =
        connection.is_some_and(|row| row.body.state.is_usable() && !row.body.was_rejected);
    let party = third_party(&mut db, &request).await?;
    let Some(party) = party.filter(|_| !is_connected) else {
        return approve(db, request, days).await;
    };

    let ThirdParty {
        authorization_endpoint,
        token_endpoint,
        client_id,
        client_auth,
        scope_parameter,
        scope_separator,
        options,
        ..
    } = &party.body;
    let authorization_request = AuthorizationRequest {
        purpose: Purpose::Delegate {
            request: request.id.clone(),
            days,
        },
        endpoint: authorization_endpoint,
        client: OauthClient {
            options: options.clone(),
            ..OauthClient::at_endpoint(token_endpoint.clone(), client_id.clone(), *client_auth)
        },
        client_secret: party.reveal()?,
        names_issuer: false,
        parameters: &[(scope_parameter, &terms.scopes.join(scope_separator))],
        scopes: terms.scopes.clone(),
        browser: Some(browser),
    };
    let (_, url) = flow::begin(control, &mut db, &request.owner, authorization_request).await?;
    db.commit_unlogged().await?;
    Ok(ApprovalResult::Continue(url))
}

pub async fn finish_connecting(
    control: &Control,
    callback: &Callback,
    id: &str,
    days: u16,
) -> Result<ApprovalResult> {
    let (state, secrets) = callback.value()?;
    let mut db = control.store.write().await?;
    let request = waiting(&mut db, id).await?;
    let Terms { user, service, .. } = request.body.terms.clone();
    // Use the time as the version, so that it exceeds that of any connection that this replaces.
    let state = ValueState {
        version: Timestamp::now().milliseconds(),
        ..state
    };
    let asked = callback.flow.body.scopes.clone();
    let connection = UserConnection {
        user,
        service,
        state,
        asked,
        granted_until: None,
        was_rejected: false,
    };
    let row = Row::new(request.owner.org(), connection).with_secret(&secrets)?;
    db.put_by_handle(row).await?;
    approve(db, request, days).await
}

async fn request_and_issuer(
    control: &Control,
    id: &str,
) -> Result<(Row<ApprovalRequest>, Row<TrustedIssuer>)> {
    let mut db = control.store.read().await?;
    let request = waiting(&mut db, id).await?;
    let handle = crypto::fingerprint(&request.body.terms.user.issuer);
    let trusted = db.find(&request.owner.org(), &handle).await?;
    Ok((request, trusted.ok_or_else(gone)?))
}

async fn approve(
    mut db: Transaction<'_>,
    request: Row<ApprovalRequest>,
    days: u16,
) -> Result<ApprovalResult> {
    let expires_at = Timestamp::now() + DAY * u32::from(days.clamp(1, 365));
    let grant = Row::new(
        request.owner,
        Grant {
            terms: request.body.terms,
            expires_at,
        },
    );
    put_grant(&mut db, &grant).await?;
    let terms = grant.body.terms;
    let actor = format!("user {}", terms.user.subject);
    db.commit(&actor, "delegation.granted", &terms.label(), &grant.owner)
        .await?;
    Ok(ApprovalResult::Approved(terms))
}

async fn check_ticket(db: &mut Reader, id: &str, ticket: &Secret) -> Result<Row<ApprovalRequest>> {
    let request = waiting(db, id).await?;
    let shown = crypto::fingerprint(ticket.expose());
    let signed_in = request.body.signed_in.as_ref();
    let is_valid =
        signed_in.is_some_and(|(expected, until)| *expected == shown && !until.has_passed());
    if !is_valid {
        return Err(
            Code::Forbidden.because("Sign in first: open the approval link in this browser.")
        );
    }
    Ok(request)
}

async fn third_party(
    db: &mut Reader,
    request: &Row<ApprovalRequest>,
) -> anyhow::Result<Option<Row<ThirdParty>>> {
    let Ok(name) = request.body.terms.service.parse::<Slug>() else {
        return Ok(None);
    };
    db.find(&request.owner.org(), &name).await
}
