//! Just enough of GitHub, Slack, an internal service, a login server and a browser for the tour.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, ensure};
use axum::extract::Query;
use axum::response::Redirect;
use axum::routing::{any, get, post};
use axum::{Form, Json, Router};
use http::{HeaderMap, StatusCode};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256};
use serde_json::{Value, json};
use tokio::net::TcpListener;

pub const ORG_KEY: &str = "the-org-github-key";
pub const TEAM_KEY: &str = "the-team-github-key";
const SLACK_TOKEN: &str = "the-user-slack-token";
const HOSTS: [&str; 3] = [
    "api.github.com",
    "api.slack.com",
    "mcp.internal.example.com",
];

type Fields = HashMap<String, String>;

pub struct StandIns {
    services: SocketAddr,
    /// The users' issuer, which stands in for Slack's sign-in too.
    pub login: String,
    pub user_token: String,
}

impl StandIns {
    pub async fn start(folder: &Path) -> anyhow::Result<Self> {
        let (login, user_token) = start_login().await?;
        Ok(Self {
            services: start_services(folder).await?,
            login,
            user_token,
        })
    }

    pub fn egress(&self) -> String {
        let routes: HashMap<_, _> = HOSTS
            .map(|host| (format!("{host}:443"), self.services))
            .into();
        format!(
            "egress: {}\n",
            json!({ "unmatched": "deny", "caFiles": ["services.pem"], "connectTo": routes })
        )
    }
}

/// Says whom it took the caller for.
async fn serve_caller(headers: HeaderMap) -> Result<Json<Value>, StatusCode> {
    let bearer = headers
        .get("authorization")
        .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    let served = match bearer.ok_or(StatusCode::UNAUTHORIZED)? {
        ORG_KEY => json!("the org's account"),
        TEAM_KEY => json!("the team's account"),
        SLACK_TOKEN => json!("the user's own account"),
        // A real service would verify this against credlane's JWKS.
        token => jsonwebtoken::dangerous::insecure_decode::<Value>(token)
            .or(Err(StatusCode::UNAUTHORIZED))?
            .claims["sub"]
            .take(),
    };
    Ok(Json(json!({ "served": served })))
}

async fn start_services(folder: &Path) -> anyhow::Result<SocketAddr> {
    let identity = rcgen::generate_simple_self_signed(HOSTS.map(str::to_owned))?;
    std::fs::write(folder.join("services.pem"), identity.cert.pem())?;
    let builder = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let tls = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let tls = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(
        tls.with_single_cert(vec![identity.cert.into()], identity.signing_key.into())?,
    ));
    let (router, listener) = (
        Router::new().route("/{path}", any(serve_caller)),
        TcpListener::bind("127.0.0.1:0").await?,
    );
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            if let Ok(stream) = tls.accept(stream).await {
                tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(
                    TokioIo::new(stream),
                    TowerToHyperService::new(router.clone()),
                ));
            }
        }
    });
    Ok(address)
}

/// Its one user is always signed in. Returns its URL, and a token of that user's for the agent.
async fn start_login() -> anyhow::Result<(String, String)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let key = EncodingKey::from_ec_pem(
        KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?
            .serialize_pem()
            .as_bytes(),
    )?;
    let keys =
        json!({ "keys": [jsonwebtoken::jwk::Jwk::from_encoding_key(&key, Algorithm::ES256)?] });
    let metadata = json!({
        "issuer": url,
        "jwks_uri": format!("{url}/jwks"),
        "authorization_endpoint": format!("{url}/authorize"),
        "token_endpoint": format!("{url}/token"),
    });
    let (issuer, expiry) = (
        url.clone(),
        std::time::UNIX_EPOCH.elapsed()?.as_secs() + 600,
    );
    let sign = move |audience: &str, nonce: &str| {
        let claims = json!({
            "iss": issuer,
            "sub": "user-1",
            "aud": audience,
            "nonce": nonce,
            "exp": expiry,
        });
        jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key)
    };
    let user_token = sign("agents", "")?;

    // The code is the nonce, so that there is nothing to remember.
    let authorize = async |Query(asked): Query<Fields>| {
        let code = asked.get("nonce").map_or("none", String::as_str);
        Redirect::to(&format!(
            "{}?state={}&code={code}",
            asked["redirect_uri"], asked["state"]
        ))
    };
    let redeem = move |Form(form): Form<Fields>| {
        std::future::ready(Json(json!({
            "access_token": SLACK_TOKEN,
            "id_token": sign(&form["client_id"], &form["code"]).ok(),
        })))
    };
    let router = Router::new()
        .route("/.well-known/openid-configuration", get(Json(metadata)))
        .route("/jwks", get(Json(keys)))
        .route("/authorize", get(authorize))
        .route("/token", post(redeem));
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok((url, user_token))
}

/// What the user does in their browser.
pub async fn approve(link: &str) -> anyhow::Result<()> {
    let browser = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
        .build()?;
    let mut cookie = String::new();
    let mut visit = async |mut request: reqwest::RequestBuilder| loop {
        let response = request.header("cookie", &cookie).send().await?;
        let header = |name| {
            response
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        if let Some(set) = header("set-cookie").and_then(|line| line.split(';').next()) {
            cookie = set.to_owned();
        }
        match header("location") {
            Some(next) => request = browser.get(next),
            None => break anyhow::Ok(response.text().await?),
        }
    };
    let value_after = |page: &str, start: &str| {
        Some(
            page.split_once(start)?
                .1
                .split('"')
                .next()?
                .replace("&amp;", "&"),
        )
    };

    let csrf = value_after(&visit(browser.get(link)).await?, r#"name="csrf" value=""#)
        .context("no consent form")?;
    let onward =
        visit(
            browser
                .post(link)
                .form(&[("csrf", &*csrf), ("decision", "approve"), ("days", "1")]),
        )
        .await?;
    let slack = value_after(&onward, r#"id="continue" href=""#).context("no link to Slack")?;
    ensure!(
        visit(browser.get(slack)).await?.contains("Approved"),
        "the approval failed"
    );
    Ok(())
}
