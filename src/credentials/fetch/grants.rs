//! What each grant sends to a token endpoint.

use std::fmt::Display;
use std::sync::Arc;

use super::endpoint::{Form, TokenEndpoint};
use crate::clock::Timestamp;
use crate::credentials::cache::FetchError;
use crate::crypto;
use crate::identity::with_age_of;
use crate::oauth::{Failure, Tokens, jwt};
use crate::protocol::Issued;
use crate::provider::{
    ACCESS_TOKEN_TYPE, Actor, Grant, ID_JAG_TYPE, JWT_BEARER_GRANT, JWT_TYPE, TOKEN_EXCHANGE,
};
use crate::refusal::Code;
use crate::secret::Secret;

/// The error codes with which servers reject a subject token, and nothing else.
const SUBJECT_REJECTED: [&str; 3] = ["invalid_grant", "invalid_token", "interaction_required"];

/// The rule's `scope`, `audience` and `resource`.
type Target<'a> = &'a [(&'a str, &'a str)];

impl TokenEndpoint<'_> {
    pub async fn token_for_agent(&self, target: Target<'_>) -> Result<Tokens, Failure> {
        let dialect = &self.provider.options.dialect;
        if matches!(dialect.grant, Grant::ClientCredentials | Grant::IdJag) {
            let grant = [("grant_type", "client_credentials")];
            return self.request([&grant, target].concat()).await;
        }
        let svid = self.svid().await?;
        let mut form = target.to_vec();
        if dialect.grant == Grant::JwtBearer {
            form.extend([
                ("grant_type", JWT_BEARER_GRANT),
                ("assertion", svid.expose()),
            ]);
        } else {
            form.extend([
                ("grant_type", TOKEN_EXCHANGE),
                ("subject_token", svid.expose()),
                ("subject_token_type", JWT_TYPE),
            ]);
            form.extend(dialect.extra());
        }
        self.request(form).await.map_err(|failure| {
            if failure.is(&["invalid_grant"]) {
                with_age_of(&svid, failure)
            } else {
                failure
            }
        })
    }

    pub async fn token_for_user(
        &self,
        user_token: &Secret,
        target: Target<'_>,
    ) -> Result<Issued, FetchError> {
        let subject = jwt::peek(user_token);
        if subject.expires_at().is_some_and(Timestamp::has_passed) {
            return Err(rejected("it has expired"));
        }
        let tokens = match self.provider.options.dialect.grant {
            Grant::IdJag => self.redeem_id_jag(user_token, target).await?,
            _ => self.exchange(user_token, target).await?,
        };

        // The provider has just accepted one token and issued the other, so their claims need no
        // verification here.
        let result = jwt::peek(&tokens.access);
        let named = [&subject, &result]
            .into_iter()
            .find(|claims| claims.text("sub").is_some());
        let claim = |name| named.and_then(|claims| claims.text(name)).map(Arc::from);
        let unnamed = || format!("token:{}", &crypto::fingerprint(user_token.expose())[..12]);
        let issued = Issued::from(tokens);
        let ends = [issued.expires_at, subject.expires_at()];
        Ok(Issued {
            expires_at: ends.into_iter().flatten().min(),
            user: claim("sub").or_else(|| Some(unnamed().into())),
            user_issuer: claim("iss"),
            ..issued
        })
    }

    async fn exchange(
        &self,
        user_token: &Secret,
        target: Target<'_>,
    ) -> Result<Tokens, FetchError> {
        let dialect = &self.provider.options.dialect;
        let actor = match dialect.actor {
            Actor::None => None,
            Actor::Svid => Some((self.svid().await?, JWT_TYPE)),
            Actor::AccessToken => {
                Some((self.token_for_agent(&[]).await?.access, ACCESS_TOKEN_TYPE))
            }
        };
        let mut form: Form<'_> = vec![
            ("grant_type", &dialect.grant_type),
            (&dialect.subject_parameter, user_token.expose()),
            ("subject_token_type", dialect.subject_token_type()),
        ];
        if let Some((token, kind)) = &actor {
            form.extend([("actor_token", token.expose()), ("actor_token_type", *kind)]);
        }
        form.extend(dialect.extra());
        form.extend(target);
        self.request(form).await.map_err(exchange_failed)
    }

    /// Trades the user's token for an assertion at their identity provider, and redeems that here.
    /// This server never sees the user's token.
    async fn redeem_id_jag(
        &self,
        user_token: &Secret,
        target: Target<'_>,
    ) -> Result<Tokens, FetchError> {
        let options = &self.provider.options;
        let identity_provider = self
            .fetch
            .generation
            .snapshot
            .identity_provider_of(self.provider)
            .ok_or_else(|| Failure::new("its `identityProvider` is not declared"))?;
        let mut form = vec![
            ("grant_type", TOKEN_EXCHANGE),
            ("requested_token_type", ID_JAG_TYPE),
            ("subject_token", user_token.expose()),
            ("subject_token_type", options.dialect.subject_token_type()),
            ("audience", &self.issuer),
        ];
        form.extend(target.iter().filter(|(name, _)| *name != "audience"));
        let assertion = TokenEndpoint::of(self.fetch, identity_provider)
            .await?
            .request_assertion(form, ID_JAG_TYPE)
            .await
            .map_err(exchange_failed)?;

        let grant = [
            ("grant_type", JWT_BEARER_GRANT),
            ("assertion", assertion.expose()),
        ];
        Ok(self.request([&grant, target].concat()).await?)
    }
}

fn exchange_failed(failure: Failure) -> FetchError {
    // RFC 8693 has this one code for a bad token and for an exchange that is not allowed.
    if failure.is(&["invalid_request"]) {
        let detail = format!(
            "The exchange was refused: {failure}. Either the user's token is not accepted, so get \
             a new one, or the provider does not let this client exchange tokens. credlane's log \
             has the provider's own words."
        );
        return Code::UserTokenRejected.because(detail).into();
    }
    if failure.is(&SUBJECT_REJECTED) {
        return rejected(failure);
    }
    failure.into()
}

fn rejected(why: impl Display) -> FetchError {
    let detail = format!("The user's token was not accepted: {why}. Get a new one.");
    Code::UserTokenRejected.because(detail).into()
}
