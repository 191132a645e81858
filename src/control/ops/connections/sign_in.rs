//! Starts a sign-in for a tool: its authorization server, its scopes and its options.

use url::Url;

use super::NewConnection;
use super::client::ClientChoice;
use crate::control::auth::access::write_as;
use crate::control::auth::principal::Principal;
use crate::control::oauth::flow::{self, AuthorizationRequest};
use crate::control::oauth::mcp::{Probe, ProtectedResource};
use crate::control::ops::tools::voucher_for;
use crate::control::records::{
    CALLBACK, ClientOptions, Connecting, OauthClient, Purpose, ScopeRecords, Tool, ValueState,
};
use crate::control::state::Control;
use crate::control::validate::check_pkce;
use crate::oauth;
use crate::refusal::{Refusal, Result};

const OFFLINE: &str = "offline_access";

/// Returns the flow's id, and the URL to send the browser to.
pub async fn begin(
    control: &Control,
    principal: &Principal,
    records: &ScopeRecords,
    connecting: Connecting,
    mut new: NewConnection,
) -> Result<(String, Url)> {
    let tool = &connecting.tool;
    let voucher = voucher_for(records, principal, tool, connecting.gave_url);
    let probe = Probe {
        may_be_private: records.may_be_private(tool, &voucher),
        pinned_issuer: records.pinned_issuer(tool, connecting.sharing),
        may_change_issuer: new.accept_new_issuer,
        may_guess: true,
    };
    let protection = probe.send(control, &tool.url).await?;
    let protection = protection
        .filter(ProtectedResource::has_code_flow)
        .ok_or_else(|| no_sign_in(tool))?;
    let server = &protection.server;
    let own = records.own_credential_for(tool, connecting.sharing);
    let own = own.map(|row| &row.body.state);
    let earlier = own.filter(|state| {
        state
            .issuer
            .as_ref()
            .is_some_and(|issuer| server.is(issuer))
    });
    let starts_afresh = new.replace && new.scopes.is_some();
    let asked = new.scopes.take().or_else(|| tool.listing()?.scopes.clone());
    let scopes = scopes_for(asked, &protection, earlier.filter(|_| !starts_afresh));
    // Whatever the server says of itself now, only an admin turns DPoP off.
    let own_client = records
        .install_of(tool)
        .and_then(|row| row.body.own_client.as_ref());
    if own.is_some_and(|state| state.is_bound) || own_client.is_some_and(|own| own.dpop) {
        new.dpop.get_or_insert(true);
    }

    let given = new.client.take();
    let choice = ClientChoice {
        records,
        connecting: &connecting,
        protection: &protection,
        scopes: &scopes,
        asked: &new,
        redirect_uri: control.site.url(CALLBACK),
    };
    let options = options_for(&new, choice.stored_options()?, earlier);
    if !server.takes_pkce() && options.pkce.is_none() {
        return Err(unlisted_pkce(tool));
    }
    let (mut registration, is_ours) = choice.choose(control, given, &options).await?;
    check_pkce(&options, registration.body.client.client_auth)?;
    registration.body.client.options = options.clone();

    let is_offline = scopes.iter().any(|scope| scope == OFFLINE);
    let prompt = if is_offline { "consent" } else { "" };
    let authorization_request = AuthorizationRequest {
        endpoint: &server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?,
        client: OauthClient {
            issuer: Some(server.issuer.clone()),
            resource: Some(protection.resource.clone()),
            trusted_origin: protection.trusted_origin.clone(),
            token_endpoint: server.endpoint(&server.token_endpoint, "token_endpoint")?,
            options: ClientOptions {
                dpop: options.dpop || protection.demands_dpop,
                ..options
            },
            ..registration.body.client.clone()
        },
        client_secret: registration.reveal()?,
        names_issuer: server
            .authorization_response_iss_parameter_supported
            .unwrap_or_default(),
        // OpenID Connect ignores `offline_access` without `prompt=consent`.
        parameters: &[("scope", &scopes.join(" ")), ("prompt", prompt)],
        scopes: scopes.clone(),
        browser: None,
        purpose: Purpose::Connect(Box::new(connecting.clone())),
    };
    let mut db = write_as(control, principal).await?;
    db.require_owner(&records.owner).await?;
    let started = flow::begin(control, &mut db, &records.owner, authorization_request).await?;
    if is_ours {
        db.replace(&registration).await?;
    }
    db.commit_unlogged().await?;
    Ok(started)
}

fn no_sign_in(tool: &Tool) -> Refusal {
    let reason = format!(
        "{} offers no OAuth sign-in with PKCE, so give a key",
        tool.name
    );
    Refusal::invalid("api_key", reason)
}

fn unlisted_pkce(tool: &Tool) -> Refusal {
    let reason = format!(
        "the authorization server of {} does not list PKCE; if you know that it checks PKCE, as \
         Entra and Cognito do, say so with `--assume-pkce` (`pkce: true`), or else give a key",
        tool.name
    );
    Refusal::invalid("api_key", reason)
}

/// A step-up keeps the scopes already granted, and adds those that an upstream found missing.
fn scopes_for(
    asked: Option<Vec<String>>,
    protection: &ProtectedResource,
    earlier: Option<&ValueState>,
) -> Vec<String> {
    let asked = asked.as_ref().unwrap_or(&protection.scopes);
    let kept = earlier
        .into_iter()
        .flat_map(|state| state.scopes.iter().chain(&state.wanted_scopes));
    let mut scopes = oauth::scopes(kept.chain(asked).map(String::as_str));
    let lacks_offline = !scopes.is_empty() && scopes.iter().all(|scope| scope != OFFLINE);
    if lacks_offline && protection.server.has_scope(OFFLINE) {
        scopes.push(OFFLINE.to_owned());
    }
    scopes
}

/// What the request leaves out stays as it was.
fn options_for(
    new: &NewConnection,
    of_client: ClientOptions,
    earlier: Option<&ValueState>,
) -> ClientOptions {
    let of_credential = earlier.and_then(|state| Some(state.refresh.as_ref()?.options.clone()));
    let kept = of_credential.unwrap_or(of_client);
    ClientOptions {
        pkce: new.pkce.or(kept.pkce),
        dpop: new.dpop.unwrap_or(kept.dpop),
        authorization_parameters: new
            .authorization_parameters
            .clone()
            .unwrap_or(kept.authorization_parameters),
        token_parameters: new
            .token_parameters
            .clone()
            .unwrap_or(kept.token_parameters),
    }
}
