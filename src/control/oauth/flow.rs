//! The browser's authorization-code flow: starting one, and redeeming its callback exactly once.

use serde::{Deserialize, Serialize};
use url::Url;

use super::clients;
use crate::control::records::{
    CALLBACK, Flow, FlowStatus, OauthClient, Purpose, Renewal, Secrets, ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Owner, Reader, Row, Transaction};
use crate::crypto;
use crate::dpop::DpopKey;
use crate::oauth::{Authorization, AuthorizationResponse, Failure, Tokens};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

#[derive(Serialize, Deserialize)]
struct FlowSecrets {
    #[serde(serialize_with = "Secret::reveal")]
    verifier: Secret,
    #[serde(serialize_with = "Secret::reveal_some")]
    client_secret: Option<Secret>,
    #[serde(default, serialize_with = "DpopKey::reveal_some")]
    dpop_key: Option<DpopKey>,
}

pub struct AuthorizationRequest<'a> {
    pub purpose: Purpose,
    pub endpoint: &'a Url,
    pub client: OauthClient,
    pub client_secret: Option<Secret>,
    pub names_issuer: bool,
    pub scopes: Vec<String>,
    /// Extra query parameters, including the scopes in the form that this server expects.
    pub parameters: &'a [(&'a str, &'a str)],
    pub browser: Option<&'a Secret>,
}

/// A flow whose browser has returned, and the result of redeeming its code.
pub struct Callback {
    pub flow: Row<Flow>,
    pub tokens: Result<Tokens, Failure>,
    client_secret: Option<Secret>,
}

/// Stores a new flow. Returns its id, and the URL to send the browser to.
pub async fn begin(
    control: &Control,
    db: &mut Transaction<'_>,
    owner: &Owner,
    authorization_request: AuthorizationRequest<'_>,
) -> Result<(String, Url)> {
    let AuthorizationRequest {
        purpose,
        endpoint,
        client,
        client_secret,
        names_issuer,
        scopes,
        parameters,
        browser,
    } = authorization_request;
    let fetcher = control.fetcher(client.trusted_origin.as_ref())?;
    for url in [endpoint, &client.token_endpoint] {
        fetcher.permit(url).map_err(Failure::from)?;
    }
    let state = crypto::random_token();
    let verifier = Secret::new(crypto::random_token());
    let authorization = Authorization {
        redirect_uri: control.site.url(CALLBACK),
        resource: client.resource.clone(),
        issuer: client.issuer.clone(),
        names_issuer,
    };
    let options = &client.options;
    let dpop_key = options.dpop.then(DpopKey::generate);
    let ours = [
        ("client_id", &*client.client_id),
        ("state", &state),
        (
            "dpop_jkt",
            dpop_key.as_ref().map_or("", DpopKey::thumbprint),
        ),
    ];
    let url = authorization.url(
        endpoint,
        options.uses_pkce().then_some(&verifier),
        &[&ours, parameters].concat(),
        &options.authorization_parameters,
    );
    let browser = browser.map(|cookie| crypto::fingerprint(cookie.expose()));
    let flow = Flow {
        purpose,
        status: FlowStatus::Pending,
        result: None,
        client,
        scopes,
        authorization,
        browser,
    };

    let secrets = FlowSecrets {
        verifier,
        client_secret,
        dpop_key,
    };
    let id = crypto::fingerprint(state);
    let row = Row::with_id(id, owner.clone(), flow).with_secret(&secrets)?;
    db.replace(&row).await?;
    Ok((row.id, url))
}

/// Marks the `state` as used, and then redeems the code.
pub async fn redeem(
    control: &Control,
    answer: &AuthorizationResponse,
    browser: Option<&Secret>,
) -> Result<Callback> {
    // Anyone can call this, so reject an unknown `state` before taking the write lock.
    pending(&mut control.store.read().await?, answer, browser).await?;
    let mut db = control.store.write().await?;
    let mut flow = pending(&mut db, answer, browser).await?;
    let FlowSecrets {
        verifier,
        client_secret,
        dpop_key,
    } = flow.reveal()?;
    flow.body.status = FlowStatus::Redeeming;
    flow = flow.with_secret(&())?;
    db.put(&flow).await?;
    db.commit_unlogged().await?;

    let details = &flow.body.client;
    let verifier = details.options.uses_pkce().then_some(&verifier);
    let client = clients::at_token_endpoint(control, details, client_secret.clone(), dpop_key)?;
    let tokens = flow
        .body
        .authorization
        .redeem(&client, verifier, answer)
        .await;
    Ok(Callback {
        flow,
        tokens,
        client_secret,
    })
}

impl Callback {
    /// Converts the tokens to a stored value, which is refreshable if there is a refresh token.
    pub fn value(&self) -> Result<(ValueState, Secrets)> {
        let tokens = self.tokens.as_ref().map_err(Failure::clone)?;
        let refresh = tokens
            .refresh
            .is_some()
            .then(|| self.flow.body.client.clone());
        let scopes = tokens
            .scopes
            .clone()
            .unwrap_or_else(|| self.flow.body.scopes.clone());
        let renewal = Renewal {
            refresh_token: tokens.refresh.clone(),
            client_secret: self.client_secret.clone(),
            dpop_key: tokens.dpop_key.clone(),
        };
        let state = ValueState {
            scopes,
            is_bound: tokens.bound_to().is_some(),
            ..ValueState::new(tokens.expires_at, refresh)
        };
        Ok((state, Secrets::new(tokens.access.clone(), renewal)))
    }
}

async fn pending(
    db: &mut Reader,
    answer: &AuthorizationResponse,
    browser: Option<&Secret>,
) -> Result<Row<Flow>> {
    let found = db.get::<Flow>(&crypto::fingerprint(&answer.state)).await?;
    let flow = found
        .filter(|flow| flow.body.status == FlowStatus::Pending && !flow.expires_at().has_passed())
        .ok_or_else(|| {
            Refusal::invalid(
                "state",
                "this link was already used or has expired; start again",
            )
        })?;
    let browser = browser.map(|cookie| crypto::fingerprint(cookie.expose()));
    if flow.body.browser.is_some() && flow.body.browser != browser {
        return Err(Code::Forbidden.because(
            "This was started in another browser. Open the approval link here, and start again.",
        ));
    }
    Ok(flow)
}
