//! Connecting a tool by a sign-in in the browser: from choosing the client to storing the token.

use super::clients::{self, CLIENT_DOCUMENT, ClientUse, GivenClient, RegisteredClient};
use super::probe::Protection;
use super::{Connecting, ConnectionView, NewConnection};
use crate::clock::Timestamp;
use crate::control::catalog::Tool;
use crate::control::credentials::CredentialView;
use crate::control::flow::{self, AuthorizationRequest, CALLBACK, Callback, Flow, FlowStatus, Purpose};
use crate::control::scope_records::ScopeRecords;
use crate::control::store::Row;
use crate::control::value::OauthClient;
use crate::control::{Control, Principal};
use crate::oauth;
use crate::refusal::{Refusal, Result};

impl Control {
    pub(super) async fn begin_sign_in(
        &self,
        principal: &Principal,
        records: &ScopeRecords,
        connecting: Connecting,
        mut new: NewConnection,
    ) -> Result<ConnectionView> {
        let tool = &connecting.tool;
        let earlier = records.own_credential_for(tool, connecting.sharing).map(|row| &row.body.state);
        let pinned = records.pinned_issuer(tool, connecting.sharing);
        let protection = self
            .probe(
                &tool.url,
                records.may_be_private(tool, &records.voucher_for(principal, tool, connecting.gave_url)),
                pinned,
                new.accept_new_issuer,
            )
            .await?
            .filter(Protection::offers_sign_in);
        let protection = protection.ok_or_else(|| {
            Refusal::invalid(
                "api_key",
                format!("{} offers no OAuth sign-in with PKCE, so give a key", tool.name),
            )
        })?;
        let server = &protection.server;

        // A step up keeps what was granted, and adds what was found lacking.
        let asked = new.scopes.take().unwrap_or_else(|| protection.scopes.clone());
        let kept = earlier
            .filter(|state| state.issuer.as_ref() == Some(&server.issuer))
            .map(|state| state.scopes.iter().chain(&state.wanted_scopes));
        let mut scopes = oauth::scopes(kept.into_iter().flatten().chain(&asked).map(String::as_str));
        if server.has_scope("offline_access")
            && !scopes.is_empty()
            && scopes.iter().all(|scope| scope != "offline_access")
        {
            scopes.push("offline_access".to_owned());
        }

        let (registration, is_new) = self.browser_client(principal, records, tool, &protection, new).await?;
        let authorization_request = AuthorizationRequest {
            endpoint: &server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?,
            client: OauthClient {
                resource: Some(protection.resource.clone()),
                trusted_origin: protection.trusted_origin.clone(),
                token_endpoint: server.endpoint(&server.token_endpoint, "token_endpoint")?,
                ..registration.body.client.clone()
            },
            client_secret: registration.reveal()?,
            names_issuer: server.authorization_response_iss_parameter_supported.unwrap_or_default(),
            // OpenID Connect ignores `offline_access` without it.
            parameters: &[
                ("scope", &scopes.join(" ")),
                ("prompt", if scopes.iter().any(|scope| scope == "offline_access") { "consent" } else { "" }),
            ],
            scopes: scopes.clone(),
            browser: None,
            purpose: Purpose::Connect(Box::new(connecting.clone())),
        };
        let mut db = self.write_as(principal).await?;
        db.require_owner(&records.owner).await?;
        let (id, url) = self.depart(&mut db, &records.owner, authorization_request).await?;
        if is_new {
            db.put_by_handle(registration).await?;
        }
        db.commit_unlogged().await?;
        let expires_at = Some(Timestamp::now() + flow::LIFE);
        Ok(ConnectionView {
            id: Some(id),
            authorization_url: Some(url),
            expires_at,
            ..ConnectionView::with_status(FlowStatus::Pending)
        })
    }

    /// Given, else known, else a metadata document, else registered. The flag says "store this".
    async fn browser_client(
        &self,
        principal: &Principal,
        records: &ScopeRecords,
        tool: &Tool,
        protection: &Protection,
        new: NewConnection,
    ) -> Result<(Row<RegisteredClient>, bool)> {
        let (owner, used_for) = (&records.owner, ClientUse::Browser(self.site.url(CALLBACK)));
        if let Some(given) = new.client {
            return Ok((given.register(owner, tool, protection, used_for)?, true));
        }
        let known = clients::known(records, tool, protection, &used_for)?;
        let was_given = known.as_ref().is_some_and(|known| known.body.given_for.as_ref() == Some(&tool.id));
        let has_known = known.is_some();
        if let Some(known) = known.filter(|_| !new.register_again) {
            return Ok((known, false));
        }
        let ours = Some(self.site.url(CLIENT_DOCUMENT)).filter(|url| url.scheme() == "https");
        if let Some(document) = new
            .client_metadata_url
            .or(ours)
            .filter(|_| protection.server.client_id_metadata_document_supported == Some(true))
        {
            let public = GivenClient {
                client_id: document.into(),
                client_secret: None,
                private_key: None,
                client_auth: None,
                issuer: None,
            };
            return Ok((public.register(owner, tool, protection, used_for)?, false));
        }
        // The first client serves all that its maker may speak for; a replacement, only whoever asked.
        let widest = if principal.can_change(&owner.org()) { owner.org() } else { principal.owner.clone() };
        match self.register(&if has_known { owner.clone() } else { widest }, protection, used_for).await? {
            Ok(mut registered) => {
                registered.body.given_for = was_given.then(|| tool.id.clone());
                Ok((registered, true))
            }
            Err(failure) if failure.is_outage => Err(failure.into()),
            Err(failure) => {
                let redirect = self.site.url(CALLBACK);
                Err(Refusal::invalid(
                    "client",
                    format!(
                        "{failure}; register a client there with the redirect URI {redirect}, and give its id"
                    ),
                ))
            }
        }
    }

    /// Stores what the sign-in brought, or records why it failed for whoever is waiting.
    pub(in crate::control) async fn finish_connecting(
        &self,
        callback: Callback,
        connecting: &Connecting,
    ) -> Result<CredentialView> {
        let stored = async {
            let value = callback.value()?;
            let principal = self.actor_with_token(connecting.token_id.as_deref().unwrap_or_default()).await?;
            let mut db = self.write_as(&principal).await?;
            // The flow goes with its owner, so this also finds a scope that was deleted meanwhile.
            let mut flow: Row<Flow> = db.changeable(&principal, &callback.flow.id).await?;
            let records = ScopeRecords::load(&mut db, &flow.owner).await?;
            let credential = connecting
                .store(&mut db, &principal, &records, value, flow.body.client.issuer.clone())
                .await?;
            (flow.body.status, flow.body.result) = (FlowStatus::Connected, credential.id.clone());
            db.put(&flow).await?;
            db.commit(&principal.name, "credential.connected", &credential.name, &flow.owner).await?;
            Ok::<_, Refusal>(credential)
        };
        let stored = stored.await;
        if let Err(refusal) = &stored {
            let mut db = self.store.write().await?;
            if let Some(mut flow) = db.get::<Flow>(&callback.flow.id).await? {
                (flow.body.status, flow.body.result) = (FlowStatus::Failed, Some(refusal.detail.clone()));
                db.put(&flow).await?;
            }
            db.commit_unlogged().await?;
        }
        stored
    }
}
