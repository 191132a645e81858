//! The built-in token service: RFC 8693 for a user, client_credentials for the agent itself.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;
use utoipa::ToSchema;

use super::trust::rejected;
use super::{Grant, Terms, ThirdParty, TrustedIssuer, User, checked_scopes};
use crate::control::holdings::Holdings;
use crate::control::refresh::Renewable;
use crate::control::signing::Signed;
use crate::control::store::{Kind, Row};
use crate::control::value::{Secrets, ValueState};
use crate::control::{Control, Outcome, Owner, Problem};
use crate::crypto;
use crate::link::{Issued, TokenAsk};
use crate::oauth::{JWT_SPIFFE, jwt};
use crate::policy::{ACCESS_TOKEN_TYPE, Code, Destination, JWT_TYPE, Origin, Secret, TOKEN_EXCHANGE};

const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";

/// One user's own token at a third party. The tokens are the sealed part.
#[derive(Serialize, Deserialize)]
pub struct UserConnection {
    pub(super) user: User,
    pub(super) service: String,
    pub(super) state: ValueState,
    /// What was asked for, since servers reword scopes in their replies.
    pub(super) asked: Vec<String>,
}

impl UserConnection {
    /// A third party's token cannot be narrowed, so each set of scopes has a connection of its own.
    pub(super) fn handle_of(user: &User, service: &str, scopes: &[String]) -> String {
        let scopes: std::collections::BTreeSet<_> = scopes.iter().map(String::as_str).collect();
        let parts: Vec<&str> = [&*user.issuer, &user.subject, service].into_iter().chain(scopes).collect();
        crypto::fingerprint(json!(parts).to_string())
    }
}

impl Kind for UserConnection {
    const KIND: &'static str = "user_connection";

    fn handle(&self) -> Option<String> {
        Some(Self::handle_of(&self.user, &self.service, &self.asked))
    }
}

impl Renewable for UserConnection {
    fn state(&mut self) -> &mut ValueState {
        &mut self.state
    }

    fn label(&self) -> String {
        format!("{} at {}", self.user.subject, self.service)
    }
}

/// A request to the token endpoint.
#[derive(Deserialize, ToSchema)]
pub struct TokenForm {
    grant_type: String,
    subject_token: Option<Secret>,
    subject_token_type: Option<String>,
    actor_token: Option<Secret>,
    actor_token_type: Option<String>,
    client_assertion: Option<Secret>,
    client_assertion_type: Option<String>,
    requested_token_type: Option<String>,
    resource: Option<String>,
    audience: Option<String>,
    scope: Option<String>,
}

/// What a token is for.
struct Aim {
    origin: Option<Origin>,
    audience: String,
    scopes: Vec<String>,
    rejected: bool,
}

impl Control {
    /// For a sidecar, whose link has already proved which agent it serves.
    pub(in crate::control) async fn issue_token(
        self: &Arc<Self>,
        agent: &Owner,
        ask: TokenAsk,
    ) -> Outcome<Issued> {
        let origin =
            Origin::of(&ask.destination).map_err(|reason| Problem::invalid("destination", reason))?;
        let audience = ask.audience.unwrap_or_else(|| origin.to_string());
        let aim = Aim {
            origin: Some(origin),
            audience,
            scopes: checked_scopes(ask.scopes)?,
            rejected: ask.rejected,
        };
        Ok(self.token_for(agent, ask.user_token.as_ref(), aim).await?.0)
    }

    /// The token endpoint. A problem's `code` here is an OAuth error code.
    pub async fn exchange(self: &Arc<Self>, form: TokenForm) -> Outcome<Value> {
        let error = |code, detail: &str| Problem::new(http::StatusCode::BAD_REQUEST, code, detail);
        let is_one_of =
            |kind: &Option<String>, known: &[&str]| kind.as_deref().is_some_and(|kind| known.contains(&kind));
        let user_token = match &*form.grant_type {
            "client_credentials" => None,
            TOKEN_EXCHANGE
                if form.subject_token.is_some()
                    && is_one_of(&form.subject_token_type, &[ACCESS_TOKEN_TYPE, JWT_TYPE, ID_TOKEN_TYPE]) =>
            {
                form.subject_token.as_ref()
            }
            TOKEN_EXCHANGE => {
                return Err(error(
                    "invalid_request",
                    "Send a JWT as subject_token, with its subject_token_type.",
                ));
            }
            _ => return Err(error("unsupported_grant_type", "Use token-exchange or client_credentials.")),
        };
        if form.actor_token.is_some() != is_one_of(&form.actor_token_type, &[JWT_TYPE]) {
            return Err(error(
                "invalid_request",
                "Send actor_token together with the actor_token_type for a JWT.",
            ));
        }
        if form.requested_token_type.is_some()
            && !is_one_of(&form.requested_token_type, &[ACCESS_TOKEN_TYPE, JWT_TYPE])
        {
            return Err(error("invalid_request", "Only an access token can be requested."));
        }
        let agent = self.calling_agent(&form).await?;

        let audience = form
            .audience
            .clone()
            .or(form.resource.clone())
            .filter(|audience| (1..=512).contains(&audience.len()));
        let audience = audience
            .ok_or_else(|| error("invalid_target", "Name the destination in resource or audience."))?;
        let place = form.resource.as_deref().unwrap_or(&audience);
        let origin = Url::parse(place)
            .ok()
            .and_then(|url| Origin::of(&url).ok())
            .or_else(|| place.parse::<Destination>().ok()?.origin());
        let scopes =
            checked_scopes(form.scope.unwrap_or_default().split_whitespace().map(str::to_owned).collect());
        let scopes = scopes.map_err(|problem| error("invalid_scope", &problem.detail))?;

        let issued =
            self.token_for(&agent, user_token, Aim { origin, audience, scopes, rejected: false }).await;
        let (issued, scopes) = issued.map_err(|problem| match problem.status {
            ..500 => Problem { status: 400, code: "invalid_request", ..problem },
            _ => Problem { code: "temporarily_unavailable", ..problem },
        })?;
        let mut reply = json!({ "access_token": issued.secret.expose(), "token_type": "Bearer" });
        if user_token.is_some() {
            reply["issued_token_type"] =
                form.requested_token_type.as_deref().unwrap_or(ACCESS_TOKEN_TYPE).into();
        }
        if let Some(end) = issued.expires_at {
            reply["expires_in"] = end.remaining().as_secs().max(1).into();
        }
        if !scopes.is_empty() {
            reply["scope"] = scopes.join(" ").into();
        }
        Ok(reply)
    }

    /// The agent proves itself as the client, as the actor, or as both, and then they must agree.
    async fn calling_agent(&self, form: &TokenForm) -> Outcome<Owner> {
        let as_client = form
            .client_assertion
            .as_ref()
            .filter(|_| form.client_assertion_type.as_deref() == Some(JWT_SPIFFE));
        let mut agents = Vec::new();
        for (svid, status, code) in
            [(as_client, 401, "invalid_client"), (form.actor_token.as_ref(), 400, "invalid_request")]
        {
            if let Some(svid) = svid {
                let verified = self.verify_svid(svid, self.site.issuer()).await;
                agents.push(
                    verified
                        .map_err(|problem| {
                            if problem.status == 401 { Problem { status, code, ..problem } } else { problem }
                        })?
                        .owner,
                );
            }
        }
        agents.dedup();
        match <[Owner; 1]>::try_from(agents) {
            Ok([agent]) => Ok(agent),
            Err(_) => Err(Problem {
                code: "invalid_client",
                ..Problem::unauthorized("Send one agent's JWT-SVID, as client_assertion or actor_token.")
            }),
        }
    }

    /// The token, and the scopes that it carries.
    async fn token_for(
        self: &Arc<Self>,
        agent: &Owner,
        user_token: Option<&Secret>,
        aim: Aim,
    ) -> Outcome<(Issued, Vec<String>)> {
        let lineage = agent.lineage();
        let spiffe_id = self.site.spiffe_id(&lineage.agent);
        let mut claims = json!({
            "sub": spiffe_id, "client_id": spiffe_id, "aud": aim.audience, "org": lineage.org,
            "workspace": lineage.workspace
        });
        // Nobody has granted the agent itself a scope, so its own token states none.
        let Some(user_token) = user_token else {
            return Ok((self.sign(Signed::Token, claims, None).await?, Vec::new()));
        };

        let rows = Holdings::load(&mut self.store.read().await?, agent).await?.rows;
        let named = jwt::peek(user_token);
        let trusted = rows
            .of::<TrustedIssuer>()?
            .into_iter()
            .find(|trusted| named.text("iss") == Some(&trusted.body.issuer));
        let trusted =
            trusted.ok_or_else(|| rejected("it is not a JWT from an issuer that the org trusts"))?.body;
        let (user, verified) = self.verify_user(&trusted, &trusted.audiences, user_token).await?;

        let destination = aim.origin.map(Destination::from);
        let serves = |party: &Row<ThirdParty>| {
            party
                .body
                .destinations
                .iter()
                .any(|own| destination.as_ref().is_some_and(|asked| own.overlaps(asked)))
        };
        let (terms, is_third_party) = match rows.of::<ThirdParty>()?.into_iter().find(serves) {
            Some(party) => (
                Terms {
                    user,
                    service: party.body.name.to_string(),
                    scopes: if aim.scopes.is_empty() { party.body.scopes } else { aim.scopes },
                },
                true,
            ),
            None => (Terms { user, service: aim.audience, scopes: aim.scopes }, false),
        };

        let grant = rows
            .of::<Grant>()?
            .into_iter()
            .map(|row| row.body)
            .find(|grant| grant.terms.covers(&terms) && !grant.expires_at.has_passed());
        let Some(grant) = grant else { return Err(self.ask_for_approval(agent, terms).await?) };
        let ends = verified.expires_at().into_iter().chain([grant.expires_at]).min();
        let scopes = if terms.scopes.is_empty() { grant.terms.scopes } else { terms.scopes.clone() };

        let issued = if is_third_party {
            let Some(own) = self.users_own_token(agent, &terms, aim.rejected).await? else {
                return Err(self.ask_for_approval(agent, terms).await?);
            };
            Issued { expires_at: own.expires_at.into_iter().chain(ends).min(), ..own }
        } else {
            let User { issuer, subject } = &terms.user;
            (claims["sub"], claims["act"]) = (json!(subject), json!({ "sub": spiffe_id }));
            claims["sub_id"] = json!({ "format": "iss_sub", "iss": issuer, "sub": subject });
            if !scopes.is_empty() {
                claims["scope"] = scopes.join(" ").into();
            }
            self.sign(Signed::Token, claims, ends).await?
        };
        Ok((
            Issued {
                user: Some(terms.user.subject.into()),
                user_issuer: Some(terms.user.issuer.into()),
                ..issued
            },
            scopes,
        ))
    }

    /// None if the user has to connect the third party, for the first time or again.
    async fn users_own_token(
        self: &Arc<Self>,
        agent: &Owner,
        terms: &Terms,
        rejected: bool,
    ) -> Outcome<Option<Issued>> {
        let handle = UserConnection::handle_of(&terms.user, &terms.service, &terms.scopes);
        let found = self.store.read().await?.find::<UserConnection>(&agent.org(), &handle).await?;
        let Some(row) = found.filter(|row| row.body.state.is_usable()) else { return Ok(None) };
        match self.refreshed::<UserConnection>(&row.id, row.body.state.version, rejected).await {
            Err(problem) if problem.code.parse() == Ok(Code::CredentialUnavailable) => Ok(None),
            // An early refresh that failed leaves the present token good.
            Err(_) if !rejected && !row.body.state.expires_at.is_some_and(|end| end.has_passed()) => {
                Ok(Some(Issued::lasting(row.reveal::<Secrets>()?.value, row.body.state.expires_at)))
            }
            other => other.map(Some),
        }
    }
}
