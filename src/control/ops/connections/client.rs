//! Picks the OAuth client for a sign-in.

use url::Url;

use super::NewConnection;
use crate::control::oauth::clients::{self, CLIENT_DOCUMENT, GivenClient};
use crate::control::oauth::mcp::ProtectedResource;
use crate::control::records::{
    CALLBACK, ClientOptions, ClientUse, Connecting, Dedicated, RegisteredClient, ScopeRecords,
};
use crate::control::state::Control;
use crate::control::store::Row;
use crate::oauth::{ClientPurpose, Failure, Registration};
use crate::policy::Sharing;
use crate::provider::ClientAuth;
use crate::refusal::{Refusal, Result};

type Client = Row<RegisteredClient>;

pub struct ClientChoice<'a> {
    pub records: &'a ScopeRecords,
    pub connecting: &'a Connecting,
    pub protection: &'a ProtectedResource,
    pub scopes: &'a [String],
    pub asked: &'a NewConnection,
    pub redirect_uri: Url,
}

impl ClientChoice<'_> {
    /// In order: the client in the request; the one stored for this tool; a client ID metadata
    /// document that was asked for; a new registration. The flag says whether the client is to be
    /// stored at the credential's scope.
    pub async fn choose(
        &self,
        control: &Control,
        given: Option<GivenClient>,
        options: &ClientOptions,
    ) -> Result<(Client, bool)> {
        if let Some(given) = given {
            let client_auth = given.client_auth.or(self.asked.client_auth);
            let given = GivenClient {
                client_auth,
                ..given
            };
            return Ok((self.record(given)?, true));
        }
        let document = self.asked.client_metadata_url.as_ref();
        let document = document.filter(|_| self.takes_document());
        let stored = self.stored_for_tool()?.filter(|stored| {
            let is_outranked = document.is_some() && stored.body.given_for.is_none();
            self.still_fits(&stored.body, options) && !is_outranked
        });
        if let Some(stored) = stored.filter(|_| !self.asked.register_again) {
            let is_ours = stored.owner == self.records.owner;
            return Ok((stored, is_ours));
        }
        if let Some(document) = document {
            return Ok((self.record(GivenClient::public(document))?, false));
        }
        match self.register(control, options).await? {
            Ok(registered) => Ok((registered, true)),
            Err(failure) => Ok((self.without_registration(control, failure)?, false)),
        }
    }

    /// The options that were saved with this tool's client.
    pub fn stored_options(&self) -> anyhow::Result<ClientOptions> {
        let stored = self.stored_for_tool()?;
        Ok(stored
            .map(|row| row.body.client.options)
            .unwrap_or_default())
    }

    /// The nearest client that an admin gave for this tool, or that was registered for this
    /// credential. Of two at one scope, the newer.
    fn stored_for_tool(&self) -> anyhow::Result<Option<Client>> {
        let tool = &self.connecting.tool.id;
        let mut stored = self.stored()?;
        stored.retain(|row| match &row.body.dedicated {
            Some(own) => {
                row.owner == self.records.owner
                    && own.tool == *tool
                    && own.is_isolated == self.is_isolated()
                    && !self.may_serve_another(&row.body)
            }
            None => row.body.given_for.as_ref() == Some(tool),
        });
        Ok(stored
            .into_iter()
            .max_by_key(|row| (clients::nearness(&row.owner), row.created_at)))
    }

    /// A credential keeps its client when an admin changes how it is shared.
    fn may_serve_another(&self, client: &RegisteredClient) -> bool {
        let Connecting { tool, sharing, .. } = self.connecting;
        let records = self.records;
        let has_sign_in = |sharing| {
            let own = records
                .own_credential_for(tool, sharing)
                .map(|row| &row.body);
            own.is_some_and(|own| {
                own.is_sign_in() && client.client.is_at(own.state.issuer.as_deref())
            })
        };
        let other = if self.is_isolated() {
            Sharing::Inherit
        } else {
            Sharing::Isolated
        };
        !has_sign_in(*sharing) && has_sign_in(other)
    }

    fn still_fits(&self, client: &RegisteredClient, options: &ClientOptions) -> bool {
        let auth = client.client.client_auth;
        let has_scopes =
            |own: &Dedicated| self.scopes.iter().all(|scope| own.scopes.contains(scope));
        !client.has_expired()
            && client.dedicated.as_ref().is_none_or(|own| {
                has_scopes(own)
                    && self.asked.client_auth.is_none_or(|asked| asked == auth)
                    && (options.uses_pkce() || auth != ClientAuth::None)
            })
    }

    async fn register(
        &self,
        control: &Control,
        options: &ClientOptions,
    ) -> Result<Result<Client, Failure>> {
        let token = self.asked.initial_access.as_ref();
        let registration = Registration {
            purpose: ClientPurpose::Browser {
                redirect_uri: &self.redirect_uri,
                needs_secret: !options.uses_pkce(),
            },
            scopes: self.scopes,
            auth: self.asked.client_auth,
            initial_access_token: token.map(|token| token.at(self.protection)).transpose()?,
        };
        let owner = &self.records.owner;
        let registered = clients::register(control, owner, self.protection, registration).await?;
        Ok(registered.map(|mut row| {
            row.body.dedicated = Some(Dedicated {
                tool: self.connecting.tool.id.clone(),
                is_isolated: self.is_isolated(),
                scopes: self.scopes.to_vec(),
            });
            row
        }))
    }

    /// Falls back to a client that other credentials share: a stored one at this issuer, or else
    /// our metadata document. That comes last, since most servers cannot reach a control plane.
    fn without_registration(&self, control: &Control, failure: Failure) -> Result<Client> {
        let tool = &self.connecting.tool;
        if self.protection.server.is_guessed {
            let reason = format!(
                "{} offers no OAuth sign-in: it has no metadata, and to a registration {failure}; \
                 give a key",
                tool.name
            );
            return Err(Refusal::invalid("api_key", reason));
        }
        if failure.is_outage {
            return Err(failure.into());
        }
        if self.asked.initial_access.is_some() {
            let reason = format!("{failure}; check the token, and that it has uses left");
            return Err(Refusal::invalid("initial_access.token", reason));
        }
        let mut shared = self.stored()?;
        shared.retain(|row| row.body.dedicated.is_none() && !row.body.has_expired());
        let shared = shared
            .into_iter()
            .max_by_key(|row| (row.body.given_for.is_none(), clients::nearness(&row.owner)));
        if let Some(shared) = shared.filter(|_| !self.asked.register_again) {
            return Ok(shared);
        }
        let ours = control.site.url(CLIENT_DOCUMENT);
        if self.takes_document() && ours.scheme() == "https" {
            return self.record(GivenClient::public(&ours));
        }
        let reason = format!(
            "{failure}; register a client there with the redirect URI {}, and give its id, or \
             give an initial access token",
            control.site.url(CALLBACK)
        );
        Err(Refusal::invalid("client", reason))
    }

    fn stored(&self) -> anyhow::Result<Vec<Client>> {
        clients::stored(self.records, self.protection, &self.used_for())
    }

    fn record(&self, given: GivenClient) -> Result<Client> {
        let tool = &self.connecting.tool;
        given.register(&self.records.owner, tool, self.protection, self.used_for())
    }

    fn used_for(&self) -> ClientUse {
        ClientUse::Browser(self.redirect_uri.clone())
    }

    fn takes_document(&self) -> bool {
        self.protection.server.client_id_metadata_document_supported == Some(true)
    }

    fn is_isolated(&self) -> bool {
        self.connecting.sharing == Sharing::Isolated
    }
}
