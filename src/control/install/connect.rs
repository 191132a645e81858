//! Connect: a credential for a tool, from an API key or a sign-in in the browser.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::Installed;
use super::clients::{self, CLIENT_DOCUMENT, GivenClient, Registration, Use};
use super::probe::Protection;
use crate::clock::Moment;
use crate::control::catalog::Tool;
use crate::control::credentials::{
    CredentialKind, CredentialView, StoredCredential, check_seat, put_checked,
};
use crate::control::flow::{self, Arrival, CALLBACK, Departure, Flow, FlowStatus, Purpose};
use crate::control::holdings::Holdings;
use crate::control::store::{Row, Writing};
use crate::control::value::{Refresh, Secrets, ValueState};
use crate::control::{Actor, At, Control, Outcome, Problem};
use crate::oauth;
use crate::policy::{Destination, Origin, Scope, Secret, Sharing, Slug};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewConnection {
    pub tool: Option<Slug>,
    #[schema(value_type = Option<String>)]
    pub url: Option<Url>,
    /// Give `scope` and `scope_id`, or `agent_id`. For an agent, the tool is installed too.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
    pub agent_id: Option<Slug>,
    /// `inherit` by default, or what the credential being replaced has.
    pub sharing_mode: Option<Sharing>,
    /// With this there is no sign-in.
    pub api_key: Option<Secret>,
    pub client: Option<GivenClient>,
    /// A client ID metadata document, used where the server takes one.
    #[schema(value_type = Option<String>)]
    pub client_metadata_url: Option<Url>,
    /// In place of those that the server asks for.
    pub scopes: Option<Vec<String>>,
    /// Replaces a key that is already there. An earlier sign-in is replaced without this.
    #[serde(default)]
    pub replace: bool,
    #[serde(default)]
    pub accept_new_issuer: bool,
    /// For a server that has forgotten the stored client.
    #[serde(default)]
    pub register_again: bool,
}

#[derive(Serialize, ToSchema)]
pub struct ConnectionView {
    /// Null for an API key, which is connected at once.
    pub id: Option<String>,
    pub status: FlowStatus,
    /// Where to send the browser; shown once.
    #[schema(value_type = Option<String>)]
    pub authorization_url: Option<Url>,
    pub expires_at: Option<Moment>,
    pub credential: Option<CredentialView>,
    pub error: Option<String>,
}

/// What a sign-in is for, kept until the browser is back.
#[derive(Clone, Serialize, Deserialize)]
pub struct Connecting {
    pub tool: Tool,
    sharing: Sharing,
    replace: bool,
    token_id: Option<String>,
}

impl Control {
    pub async fn connect(&self, actor: &Actor, new: NewConnection) -> Outcome<ConnectionView> {
        let at = match (new.scope, &new.scope_id, &new.agent_id) {
            (None, None, Some(agent)) => At::Agent(agent.clone()),
            (Some(scope), Some(id), None) => At::Scope(scope, id.clone()),
            _ => return Err(Problem::invalid("scope", "give `scope` and `scope_id`, or `agent_id` alone")),
        };
        let holdings = self.holdings_to_change(actor, &at).await?;
        let tool = holdings.choose(new.tool.as_ref(), new.url.as_ref())?;
        let shared =
            holdings.seated(&tool, Sharing::Inherit).map_or(Sharing::Inherit, |row| row.body.sharing);
        let sharing =
            new.sharing_mode.unwrap_or(if new.agent_id.is_some() { Sharing::Isolated } else { shared });
        let connecting = Connecting { tool, sharing, replace: new.replace, token_id: actor.token_id.clone() };

        let Some(key) = &new.api_key else {
            connecting.check(&holdings, CredentialKind::OauthFlow)?;
            return self.begin_sign_in(actor, &holdings, connecting, new).await;
        };
        let value = ValueState::check(CredentialKind::ApiKey, key, None, None, None)
            .map_err(|problem| Problem::invalid("api_key", problem.reason()))?;
        let mut db = self.store.write().await?;
        let owner = db.owner(actor, &at).await?;
        let holdings = Holdings::load(&mut db, &owner).await?;
        let credential = connecting.store(&mut db, &holdings, value, None).await?;
        db.commit(&actor.name, "credential.connected", &credential.name, &owner).await?;
        Ok(ConnectionView {
            credential: Some(credential),
            ..ConnectionView::with_status(FlowStatus::Connected)
        })
    }

    async fn begin_sign_in(
        &self,
        actor: &Actor,
        holdings: &Holdings,
        connecting: Connecting,
        mut new: NewConnection,
    ) -> Outcome<ConnectionView> {
        let tool = &connecting.tool;
        let earlier = holdings.seated(tool, connecting.sharing).map(|row| &row.body.state);
        let pinned = holdings
            .install_of(&tool.id)
            .and_then(|row| row.body.issuer.as_deref())
            .or(earlier.and_then(|state| state.issuer.as_deref()));
        let protection = self
            .probe(&tool.url, holdings.vouches_for(actor, tool), pinned, new.accept_new_issuer)
            .await?
            .filter(Protection::offers_sign_in);
        let protection = protection.ok_or_else(|| {
            Problem::invalid(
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

        let (registration, is_new) = self.browser_client(actor, holdings, &protection, new).await?;
        let departure = Departure {
            endpoint: &server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?,
            client: Refresh {
                resource: Some(protection.resource.clone()),
                anchor: protection.anchor.clone(),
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
        let mut db = self.store.write().await?;
        let (id, url) = self.depart(&mut db, &holdings.owner, departure).await?;
        if is_new {
            db.put_by_handle(registration).await?;
        }
        db.commit_quietly().await?;
        let expires_at = Some(Moment::now() + flow::LIFE);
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
        actor: &Actor,
        holdings: &Holdings,
        protection: &Protection,
        new: NewConnection,
    ) -> Outcome<(Row<Registration>, bool)> {
        let (owner, used_for) = (&holdings.owner, Use::Browser(self.site.url(CALLBACK)));
        if let Some(given) = new.client {
            return Ok((given.register(owner, protection, used_for)?, true));
        }
        let known = clients::known(holdings, protection, &used_for)?;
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
            return Ok((public.register(owner, protection, used_for)?, false));
        }
        // The first client serves all that its maker may speak for; a replacement, only whoever asked.
        let widest = if actor.can_change(&owner.org()) { owner.org() } else { actor.owner.clone() };
        match self.register(&if has_known { owner.clone() } else { widest }, protection, used_for).await? {
            Ok(registered) => Ok((registered, true)),
            Err(failure) if failure.is_outage => Err(failure.into()),
            Err(failure) => {
                let redirect = self.site.url(CALLBACK);
                Err(Problem::invalid(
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
        arrival: Arrival,
        connecting: &Connecting,
    ) -> Outcome<CredentialView> {
        let stored = async {
            let value = arrival.value()?;
            let actor = self.actor_with_token(connecting.token_id.as_deref().unwrap_or_default()).await?;
            let mut db = self.store.write().await?;
            // The flow goes with its owner, so this also finds a scope that was deleted meanwhile.
            let mut flow: Row<Flow> = db.changeable(&actor, &arrival.flow.id).await?;
            let holdings = Holdings::load(&mut db, &flow.owner).await?;
            let credential =
                connecting.store(&mut db, &holdings, value, flow.body.client.issuer.clone()).await?;
            (flow.body.status, flow.body.result) = (FlowStatus::Connected, credential.id.clone());
            db.put(&flow).await?;
            db.commit(&actor.name, "credential.connected", &credential.name, &flow.owner).await?;
            Outcome::Ok(credential)
        };
        let stored = stored.await;
        if let Err(problem) = &stored {
            let mut db = self.store.write().await?;
            if let Some(mut flow) = db.get::<Flow>(&arrival.flow.id).await? {
                (flow.body.status, flow.body.result) = (FlowStatus::Failed, Some(problem.detail.clone()));
                db.put(&flow).await?;
            }
            db.commit_quietly().await?;
        }
        stored
    }

    pub async fn connection(&self, actor: &Actor, id: &str) -> Outcome<ConnectionView> {
        let mut db = self.store.read().await?;
        let flow: Row<Flow> = db.visible(actor, id).await?;
        let view = ConnectionView {
            id: Some(flow.id.clone()),
            expires_at: Some(flow.expires_at()),
            ..ConnectionView::with_status(flow.body.status)
        };
        Ok(match flow.body.status {
            FlowStatus::Connected => {
                let credential = db.get::<StoredCredential>(&flow.body.result.unwrap_or_default()).await?;
                ConnectionView { credential: credential.map(|row| row.view()), ..view }
            }
            FlowStatus::Failed => ConnectionView { error: flow.body.result, ..view },
            _ if flow.expires_at().has_passed() => ConnectionView {
                status: FlowStatus::Failed,
                error: Some("Nobody signed in within ten minutes.".into()),
                ..view
            },
            _ => ConnectionView { status: FlowStatus::Pending, ..view },
        })
    }
}

impl ConnectionView {
    fn with_status(status: FlowStatus) -> Self {
        Self { id: None, status, authorization_url: None, expires_at: None, credential: None, error: None }
    }
}

impl Holdings {
    /// The owner's own credential for the tool's service, shared or isolated as `sharing` is.
    fn seated(&self, tool: &Tool, sharing: Sharing) -> Option<&Row<StoredCredential>> {
        self.credentials.iter().find(|row| {
            row.owner == self.owner
                && row.body.service == tool.service
                && (row.body.sharing == Sharing::Isolated) == (sharing == Sharing::Isolated)
        })
    }
}

impl Connecting {
    /// The name to store it under, if policy allows it at all.
    fn check(&self, holdings: &Holdings, kind: CredentialKind) -> Outcome<Slug> {
        let Self { tool, sharing, .. } = self;
        holdings.refuse_blocked(tool)?;
        let replaced = holdings.seated(tool, *sharing).filter(|row| {
            self.replace || (row.body.kind, kind) == (CredentialKind::OauthFlow, CredentialKind::OauthFlow)
        });
        let is_taken = |name: &Slug| {
            holdings.credentials.iter().any(|row| row.owner == holdings.owner && row.body.name == *name)
        };
        let free = [tool.service.to_string(), format!("{}-{sharing}", tool.service)]
            .into_iter()
            .filter_map(|name| name.parse().ok())
            .find(|name| !is_taken(name));
        let name = replaced.map(|row| row.body.name.clone()).or(free).unwrap_or_else(|| tool.service.clone());
        check_seat(
            holdings,
            &holdings.owner,
            replaced.map_or("", |row| &row.id),
            &name,
            &tool.service,
            *sharing,
        )?;
        Ok(name)
    }

    /// `issuer` is set for a token from a sign-in, which is good only at the tool's own host.
    async fn store(
        &self,
        db: &mut Writing<'_>,
        holdings: &Holdings,
        (state, secrets): (ValueState, Secrets),
        issuer: Option<String>,
    ) -> Outcome<CredentialView> {
        let kind = if issuer.is_some() { CredentialKind::OauthFlow } else { CredentialKind::ApiKey };
        let name = self.check(holdings, kind)?;
        let replaced = holdings.seated(&self.tool, self.sharing);
        let home =
            Destination::from(Origin::of(&self.tool.url).map_err(|reason| Problem::invalid("url", reason))?);
        let mut destinations =
            if issuer.is_some() { Vec::new() } else { holdings.usual_destinations(&self.tool.service) };
        if destinations.iter().all(|known| !known.overlaps(&home)) {
            destinations.push(home);
        }
        let body = StoredCredential {
            name,
            service: self.tool.service.clone(),
            sharing: self.sharing,
            kind,
            destinations,
            inject: if issuer.is_some() { crate::policy::Form::bearer().to_vec() } else { Vec::new() },
            state: ValueState {
                version: replaced.map_or(0, |row| row.body.state.version) + 1,
                issuer: issuer.clone(),
                ..state
            },
        };
        let mut row = Row::new(holdings.owner.clone(), body).hiding(&secrets)?;
        if let Some(replaced) = replaced {
            (row.id, row.created_at) = (replaced.id.clone(), replaced.created_at);
        }
        put_checked(db, holdings, &row).await?;
        if holdings.owner.agent_id.is_some() {
            db.put_by_handle(Row::new(
                holdings.owner.clone(),
                Installed { tool: self.tool.clone(), issuer, own_client: None },
            ))
            .await?;
        }
        Ok(row.view())
    }
}
