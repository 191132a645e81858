//! `credlane delegation`.

use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;
use url::Url;

use super::scopes::or_default;
use super::sign_in::SignInOptions;
use super::{Api, optional_secret, with_given};
use crate::clock::Timestamp;
use crate::policy::Destination;
use crate::text::Slug;

const GRANT: [&str; 7] = [
    "id",
    "subject",
    "issuer",
    "service",
    "scopes",
    "status",
    "expires_at",
];
const ISSUER: [&str; 5] = ["id", "org_id", "issuer", "audiences", "client_id"];
const THIRD_PARTY: [&str; 5] = ["id", "org_id", "name", "destinations", "scopes"];

#[derive(clap::Subcommand)]
pub enum Delegation {
    /// Let an agent act for a user, on your word as the org's admin
    Create {
        /// The user's issuer
        #[arg(long, value_name = "URL")]
        issuer: String,
        /// The user's subject there
        #[arg(long)]
        subject: String,
        /// A third party's name, a host, or a rule's audience
        #[arg(long)]
        service: String,
        /// A scope to allow
        #[arg(long, value_delimiter = ',')]
        scope: Vec<String>,
        /// How long it lasts
        #[arg(
            long = "for",
            value_name = "DURATION",
            default_value = "30d",
            value_parser = humantime::parse_duration
        )]
        life: Duration,
    },
    /// List an agent's grants
    List,
    /// List the requests that users have yet to answer, with their links
    Pending {
        /// Drop them instead; their links stop working
        #[arg(long)]
        clear: bool,
    },
    /// Revoke a grant
    Revoke {
        /// As `list` shows it
        id: Slug,
    },
    /// The issuers whose users an org knows
    #[command(subcommand)]
    Issuer(Issuer),
    /// Services, such as Slack, at which users connect their own accounts
    #[command(subcommand)]
    ThirdParty(ThirdParty),
}

#[derive(clap::Args)]
pub struct OrgClient {
    /// [default: the file's]
    #[arg(long, value_name = "ID")]
    org: Option<Slug>,
    /// credlane's client there, with the redirect URI <public URL>/oauth/callback
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    client_id: Option<String>,
    /// Read that client's secret from a prompt or standard input
    #[arg(long, requires = "client_id")]
    client_secret: bool,
    /// [default: client_secret_basic, or none with no secret]
    #[arg(
        long,
        value_name = "METHOD",
        value_parser = ["client_secret_basic", "client_secret_post"]
    )]
    client_auth: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Issuer {
    /// Trust an OpenID Connect issuer
    Add {
        /// Its URL, exactly as its tokens have it in `iss`
        issuer: String,
        /// An audience of the tokens that users give to agents
        #[arg(long, required = true)]
        audience: Vec<String>,
        /// The claim that identifies a user to every client [default: sub]
        #[arg(long, value_name = "CLAIM")]
        subject_claim: Option<String>,
        /// The ID token's claim with the same value, as `sub` is for Okta's `uid`
        #[arg(long, value_name = "CLAIM")]
        id_token_subject_claim: Option<String>,
        /// The claim that --audience is looked for in, as Cognito's `client_id` [default: aud]
        #[arg(long, value_name = "CLAIM")]
        audience_claim: Option<String>,
        /// What a sign-in asks for beside openid [default: the usual scope for the claim]
        #[arg(long, value_name = "SCOPE", value_delimiter = ',')]
        sign_in_scope: Option<Vec<String>>,
        #[command(flatten)]
        client: OrgClient,
    },
    /// List trusted issuers
    List,
    /// Stop trusting an issuer, and delete its users' grants and tokens
    Remove {
        /// As `list` shows it
        id: Slug,
    },
}

#[derive(clap::Subcommand)]
pub enum ThirdParty {
    /// Add a third party
    Add(Box<NewThirdParty>),
    /// List third parties
    List,
    /// Remove a third party, with its grants and its users' tokens
    Remove {
        /// As `list` shows it
        id: Slug,
    },
}

#[derive(clap::Args)]
pub struct NewThirdParty {
    /// What grants call it, such as slack
    name: Slug,
    /// A host that may receive its users' tokens
    #[arg(long, value_name = "HOST", required = true, value_delimiter = ',')]
    destination: Vec<Destination>,
    /// Where users sign in
    #[arg(long, value_name = "URL", requires = "client_id")]
    authorization_endpoint: Url,
    /// Where codes are redeemed
    #[arg(long, value_name = "URL")]
    token_endpoint: Url,
    /// A scope for rules that list none
    #[arg(long, value_delimiter = ',')]
    scope: Vec<String>,
    /// [default: scope]
    #[arg(long, value_name = "NAME")]
    scope_parameter: Option<String>,
    /// [default: a space]
    #[arg(long, value_name = "TEXT")]
    scope_separator: Option<String>,
    #[command(flatten)]
    sign_in: SignInOptions,
    #[command(flatten)]
    client: OrgClient,
}

impl OrgClient {
    async fn with(
        self,
        api: &Api,
        mut body: serde_json::Value,
    ) -> anyhow::Result<serde_json::Value> {
        body["org_id"] = or_default(api, "org", self.org).await?.into();
        body["client_id"] = self.client_id.into();
        body["client_auth"] = self.client_auth.into();
        body["client_secret"] = optional_secret(self.client_secret, "Client secret")?;
        Ok(body)
    }
}

impl Delegation {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        let grants = || {
            api.agent()
                .map(|agent| format!("/v1/agents/{agent}/delegations"))
        };
        match self {
            Self::Create {
                issuer,
                subject,
                service,
                scope,
                life,
            } => {
                let body = json!({
                    "issuer": issuer, "subject": subject, "service": service, "scopes": scope,
                    "expires_at": Timestamp::now() + life
                });
                api.create(&grants()?, body, &GRANT).await
            }
            Self::List => api.list(&grants()?, &GRANT).await,
            Self::Pending { clear: true } => {
                api.delete(&format!("{}/pending", grants()?), "Cleared.")
                    .await
            }
            Self::Pending { clear: false } => {
                api.list(
                    &format!("{}/pending", grants()?),
                    &["subject", "service", "scopes", "approval_url"],
                )
                .await
            }
            Self::Revoke { id } => api.delete(&format!("{}/{id}", grants()?), "Revoked.").await,
            Self::Issuer(Issuer::Add {
                issuer,
                audience,
                subject_claim,
                id_token_subject_claim,
                audience_claim,
                sign_in_scope,
                client,
            }) => {
                let body = json!({
                    "issuer": issuer,
                    "audiences": audience,
                    "subject_claim": subject_claim,
                    "id_token_subject_claim": id_token_subject_claim,
                    "audience_claim": audience_claim,
                    "sign_in_scopes": sign_in_scope,
                });
                let body = client.with(api, body).await?;
                api.create("/v1/trusted-issuers", body, &ISSUER).await
            }
            Self::Issuer(Issuer::List) => api.list("/v1/trusted-issuers", &ISSUER).await,
            Self::Issuer(Issuer::Remove { id }) => {
                api.delete(&format!("/v1/trusted-issuers/{id}"), "Removed.")
                    .await
            }
            Self::ThirdParty(ThirdParty::Add(new)) => {
                let body = json!({
                    "name": new.name,
                    "destinations": new.destination,
                    "scopes": new.scope,
                    "authorization_endpoint": new.authorization_endpoint,
                    "token_endpoint": new.token_endpoint,
                    "scope_parameter": new.scope_parameter,
                    "scope_separator": new.scope_separator,
                });
                let body = with_given(body, new.sign_in.fields());
                api.create(
                    "/v1/third-parties",
                    new.client.with(api, body).await?,
                    &THIRD_PARTY,
                )
                .await
            }
            Self::ThirdParty(ThirdParty::List) => api.list("/v1/third-parties", &THIRD_PARTY).await,
            Self::ThirdParty(ThirdParty::Remove { id }) => {
                api.delete(&format!("/v1/third-parties/{id}"), "Removed.")
                    .await
            }
        }
    }
}
