//! What an org sets up for delegation: its users' issuers, and the third parties they connect.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::sync::Cache;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;
use utoipa::ToSchema;

use super::{Grant, User, UserConnection, checked_scopes};
use crate::control::credentials::check_destinations;
use crate::control::store::{Filter, Kind, Row};
use crate::control::value::{one_line, secret_auth, web_url};
use crate::control::{Actor, At, Control, Outcome, Problem};
use crate::crypto;
use crate::net::Fetcher;
use crate::oauth::{Failure, Server, get_json, jwt};
use crate::policy::{ClientAuth, Code, Destination, Scope, Secret, Slug};

/// How long an issuer's keys are used without asking again, and the longest if it cannot be asked.
const KEYS_FRESH: Duration = Duration::from_secs(10 * 60);
const KEYS_USABLE: Duration = Duration::from_secs(60 * 60);
/// The agent picks the key ids, so this bounds the calls that it can cause.
const KEYS_ASKED_AT_MOST_EVERY: Duration = Duration::from_secs(2);

/// The client's secret is the sealed part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TrustedIssuer {
    pub issuer: String,
    pub audiences: Vec<String>,
    pub subject_claim: String,
    pub client_id: Option<String>,
    pub client_auth: ClientAuth,
}

impl Kind for TrustedIssuer {
    const KIND: &'static str = "trusted_issuer";

    fn handle(&self) -> Option<String> {
        Some(crypto::fingerprint(&self.issuer))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewIssuer {
    pub org_id: Slug,
    pub issuer: String,
    /// A user's token must name one of these.
    pub audiences: Vec<String>,
    /// The claim that identifies a user to every client; `sub` by default.
    pub subject_claim: Option<String>,
    /// credlane's own client there, with which users sign in to approve.
    pub client_id: Option<String>,
    pub client_secret: Option<Secret>,
    pub client_auth: Option<ClientAuth>,
}

/// A service that takes only its own tokens. The client's secret is the sealed part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ThirdParty {
    pub name: Slug,
    pub destinations: Vec<Destination>,
    #[schema(value_type = String)]
    pub authorization_endpoint: Url,
    #[schema(value_type = String)]
    pub token_endpoint: Url,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub scopes: Vec<String>,
    pub scope_parameter: String,
    pub scope_separator: String,
}

impl Kind for ThirdParty {
    const KIND: &'static str = "third_party";

    fn handle(&self) -> Option<String> {
        Some(self.name.to_string())
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewThirdParty {
    pub org_id: Slug,
    pub name: Slug,
    /// The only places where users' tokens for it may go.
    pub destinations: Vec<Destination>,
    #[schema(value_type = String)]
    pub authorization_endpoint: Url,
    #[schema(value_type = String)]
    pub token_endpoint: Url,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub client_auth: Option<ClientAuth>,
    /// For rules that list none.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// `scope` by default; Slack's is `user_scope`.
    pub scope_parameter: Option<String>,
    /// A space by default; Slack's is a comma.
    pub scope_separator: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct OrgSetting<T> {
    pub id: String,
    pub org_id: Option<Slug>,
    #[serde(flatten)]
    pub setting: T,
}

impl<T> From<Row<T>> for OrgSetting<T> {
    fn from(row: Row<T>) -> Self {
        Self { id: row.id, org_id: row.owner.org_id, setting: row.body }
    }
}

impl Control {
    pub async fn trust_issuer(&self, actor: &Actor, new: NewIssuer) -> Outcome<OrgSetting<TrustedIssuer>> {
        web_url(
            "issuer",
            &new.issuer.parse().map_err(|_| Problem::invalid("issuer", "give the issuer's URL"))?,
        )?;
        if new.audiences.is_empty() {
            return Err(Problem::invalid(
                "audiences",
                "list the audiences of the tokens that users give to agents",
            ));
        }
        let body = TrustedIssuer {
            issuer: new.issuer,
            audiences: new.audiences,
            subject_claim: new.subject_claim.unwrap_or("sub".to_owned()),
            client_id: new.client_id,
            client_auth: secret_auth("client_auth", new.client_auth, new.client_secret.is_some())?,
        };
        self.add_setting(actor, &new.org_id, body.issuer.clone(), body, new.client_secret).await
    }

    pub async fn add_third_party(
        &self,
        actor: &Actor,
        new: NewThirdParty,
    ) -> Outcome<OrgSetting<ThirdParty>> {
        let body = ThirdParty {
            name: new.name,
            destinations: check_destinations(new.destinations)?,
            authorization_endpoint: web_url("authorization_endpoint", &new.authorization_endpoint)?,
            token_endpoint: web_url("token_endpoint", &new.token_endpoint)?,
            client_id: new.client_id,
            client_auth: secret_auth("client_auth", new.client_auth, new.client_secret.is_some())?,
            scopes: checked_scopes(new.scopes)?,
            scope_parameter: new.scope_parameter.unwrap_or("scope".to_owned()),
            scope_separator: new.scope_separator.unwrap_or(" ".to_owned()),
        };
        self.add_setting(actor, &new.org_id, body.name.to_string(), body, new.client_secret).await
    }

    async fn add_setting<T: Kind>(
        &self,
        actor: &Actor,
        org: &Slug,
        label: String,
        body: T,
        secret: Option<Secret>,
    ) -> Outcome<OrgSetting<T>> {
        let secret = secret.map(|secret| one_line("client_secret", &secret)).transpose()?;
        let mut db = self.store.write().await?;
        let owner = db.scope(actor, Scope::Org, org).await?;
        actor.may_change(&owner)?;
        if db.find::<T>(&owner, &body.handle().unwrap_or_default()).await?.is_some() {
            return Err(Problem::conflict(
                "already_exists",
                format!("The {owner} already has this one. Remove it first."),
            ));
        }
        let row = Row::new(owner, body).hiding(&secret.as_ref().map(Secret::expose))?;
        db.put(&row).await?;
        db.commit(&actor.name, &format!("{}.added", T::KIND), &label, &row.owner).await?;
        Ok(row.into())
    }

    pub async fn settings<T: Kind>(&self, actor: &Actor, within: &At) -> Outcome<Vec<OrgSetting<T>>> {
        let mut db = self.store.read().await?;
        let within = actor.narrow(db.owner(actor, within).await?)?;
        Ok(db.all::<T>(Filter::Within(&within)).await?.into_iter().map(OrgSetting::from).collect())
    }

    pub async fn distrust_issuer(&self, actor: &Actor, id: &str) -> Outcome<()> {
        let mut db = self.store.write().await?;
        let row: Row<TrustedIssuer> = db.changeable(actor, id).await?;
        db.delete(&row).await?;
        Ok(db.commit(&actor.name, "trusted_issuer.removed", &row.body.issuer, &row.owner).await?)
    }

    /// Users' tokens and grants go with it, so that its name cannot be given new destinations.
    pub async fn remove_third_party(&self, actor: &Actor, id: &str) -> Outcome<()> {
        let mut db = self.store.write().await?;
        let row: Row<ThirdParty> = db.changeable(actor, id).await?;
        db.delete(&row).await?;
        let (org, name) = (Filter::Within(&row.owner), &*row.body.name);
        for connection in
            db.all::<UserConnection>(org).await?.iter().filter(|connection| connection.body.service == name)
        {
            db.delete(connection).await?;
        }
        for grant in db.all::<Grant>(org).await?.iter().filter(|grant| grant.body.terms.service == name) {
            db.delete(grant).await?;
        }
        Ok(db.commit(&actor.name, "third_party.removed", name, &row.owner).await?)
    }

    /// The user that `token` names, and its claims, if `trusted` signed it for one of `audiences`.
    pub(super) async fn verify_user(
        &self,
        trusted: &TrustedIssuer,
        audiences: &[String],
        token: &Secret,
    ) -> Outcome<(User, jwt::Claims)> {
        let keys = self
            .issuer_keys
            .get(&self.fetcher(Some(&trusted.url()?))?, &trusted.issuer, jwt::key_id(token))
            .await;
        let keys = keys.map_err(|failure| {
            Code::TokenRequestFailed
                .because(format!("Could not get the issuer's keys: {failure}. Try again."))
        })?;
        let claims = jwt::verify(token, &keys, audiences, Some(&trusted.issuer)).map_err(rejected)?;
        let subject =
            claims.text(&trusted.subject_claim).filter(|subject| (1..=512).contains(&subject.len()));
        let user = User {
            issuer: trusted.issuer.clone(),
            subject: subject.ok_or_else(|| rejected("it names no user"))?.to_owned(),
        };
        Ok((user, claims))
    }
}

pub(super) fn rejected(why: &str) -> Problem {
    Code::UserTokenRejected
        .because(format!("The user's token was not accepted: {why}. Get a new one."))
        .into()
}

impl TrustedIssuer {
    pub(super) fn url(&self) -> anyhow::Result<Url> {
        Ok(self.issuer.parse()?)
    }
}

pub struct IssuerKeys(Cache<String, Arc<Mutex<KeySet>>>);

#[derive(Default)]
struct KeySet {
    keys: Option<(Arc<[Value]>, Instant)>,
    last_asked: Option<(Instant, Option<Failure>)>,
}

impl IssuerKeys {
    pub fn new() -> Self {
        Self(Cache::new(1024))
    }

    async fn get(
        &self,
        fetcher: &Fetcher,
        issuer: &str,
        key_id: Option<String>,
    ) -> Result<Arc<[Value]>, Failure> {
        let shared = self.0.get_with_by_ref(issuer, Arc::default);
        let mut set = shared.lock().await;
        let suffices = set.keys.as_ref().is_some_and(|(keys, since)| {
            since.elapsed() < KEYS_FRESH && key_id.is_none_or(|id| keys.iter().any(|key| key["kid"] == id))
        });
        if !suffices && set.last_asked.as_ref().is_none_or(|(at, _)| at.elapsed() >= KEYS_ASKED_AT_MOST_EVERY)
        {
            // Set first, so that a caller who hangs up has still used the turn.
            set.last_asked = Some((Instant::now(), None));
            let failure =
                fetch_keys(fetcher, issuer).await.map(|keys| set.keys = Some((keys, Instant::now()))).err();
            set.last_asked = Some((Instant::now(), failure));
        }
        match set.keys.as_ref().filter(|(_, since)| since.elapsed() < KEYS_USABLE) {
            Some((keys, _)) => Ok(keys.clone()),
            None => Err(set
                .last_asked
                .clone()
                .and_then(|(_, failure)| failure)
                .unwrap_or_else(|| Failure::new("they are being fetched"))),
        }
    }
}

async fn fetch_keys(fetcher: &Fetcher, issuer: &str) -> Result<Arc<[Value]>, Failure> {
    let server = Server::discover(fetcher, issuer).await?;
    let document =
        get_json(fetcher, &server.endpoint(&server.jwks_uri, "jwks_uri")?).await?.unwrap_or_default();
    let keys = document["keys"].as_array().ok_or_else(|| Failure::new("its `jwks_uri` serves no key set"))?;
    Ok(keys.iter().take(64).cloned().collect())
}
