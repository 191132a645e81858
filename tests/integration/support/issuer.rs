//! An authorization server that can be made to misbehave. The interop suite has real ones.

use std::collections::HashMap;
use std::sync::Arc;

use base64::prelude::*;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Body, Upstream, full, plain_client};

pub type Form = HashMap<String, String>;
type Script = Box<dyn Fn(&Form, usize) -> Response<Body> + Send>;

pub struct Issuer {
    pub url: String,
    pub server: Upstream,
    pub state: Arc<Mutex<IssuerState>>,
}

pub struct IssuerState {
    url: String,
    /// Each token request, with its `Authorization` and `DPoP` headers under those names.
    pub forms: Vec<Form>,
    pub registrations: Vec<Value>,
    /// Laid over the usual metadata, and over a registration's reply.
    pub metadata: Value,
    pub registered: Value,
    /// Laid over an ID token's claims.
    pub id_token: Value,
    /// Which registrations are refused.
    pub refuses: fn(&Value) -> bool,
    pub publishes_keys: bool,
    /// Who is at the browser.
    pub user: String,
    key: (String, EncodingKey),
    script: Option<Script>,
    authorizations: Vec<Form>,
}

pub fn json_reply(status: u16, body: Value) -> Response<Body> {
    Response::builder()
        .status(status)
        .header("content-type", "application/json")
        .body(full(body.to_string()))
        .unwrap()
}

pub fn claims_of(token: &str) -> Value {
    serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(token.split('.').nth(1).unwrap())
            .unwrap(),
    )
    .unwrap()
}

/// In base64url.
pub fn sha256(text: &str) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(digest)
}

pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn overlaid(mut base: Value, over: &Value) -> Value {
    base.as_object_mut()
        .unwrap()
        .extend(over.as_object().cloned().unwrap_or_default());
    base
}

pub fn query_of(url: &str) -> Form {
    form_urlencoded::parse(url.split_once('?').unwrap().1.as_bytes())
        .into_owned()
        .collect()
}

/// Where `url` redirects to.
pub async fn location(url: &str) -> String {
    plain_client()
        .build()
        .unwrap()
        .get(url)
        .send()
        .await
        .unwrap()
        .headers()["location"]
        .to_str()
        .unwrap()
        .to_owned()
}

fn new_key() -> (String, EncodingKey) {
    let pem = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
        .unwrap()
        .serialize_pem();
    (
        fastrand::u64(..).to_string(),
        EncodingKey::from_ec_pem(pem.as_bytes()).unwrap(),
    )
}

impl Issuer {
    pub async fn start() -> Self {
        let state = Arc::new(Mutex::new(IssuerState {
            url: String::new(),
            forms: Vec::new(),
            registrations: Vec::new(),
            metadata: Value::Null,
            registered: Value::Null,
            id_token: Value::Null,
            refuses: |_| false,
            publishes_keys: true,
            user: "user-1".to_owned(),
            key: new_key(),
            script: None,
            authorizations: Vec::new(),
        }));
        let shared = state.clone();
        let server = Upstream::answering(None, move |request: Request<Incoming>| {
            let state = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.unwrap().to_bytes();
                state.lock().answer(&head, &body)
            }
        })
        .await;
        let url = format!("http://{}", server.address);
        state.lock().url = url.clone();
        Self { url, server, state }
    }

    /// Answers token requests with `script`, which is given the form and its number, from 1.
    pub fn script(&self, script: impl Fn(&Form, usize) -> Response<Body> + Send + 'static) {
        self.state.lock().script = Some(Box::new(script));
    }

    pub fn forms(&self) -> Vec<Form> {
        self.state.lock().forms.clone()
    }

    pub fn registrations(&self) -> Vec<Value> {
        self.state.lock().registrations.clone()
    }

    pub fn rotate_key(&self) {
        self.state.lock().key = new_key();
    }

    /// A token for the audience `agents`, with `more` laid over its claims.
    pub fn token_of(&self, user: &str, more: Value) -> String {
        self.state
            .lock()
            .sign(overlaid(json!({ "sub": user, "aud": "agents" }), &more))
    }
}

impl IssuerState {
    fn sign(&self, claims: Value) -> String {
        let header = Header {
            kid: Some(self.key.0.clone()),
            ..Header::new(Algorithm::ES256)
        };
        jsonwebtoken::encode(
            &header,
            &overlaid(json!({ "iss": self.url, "exp": now() + 600 }), &claims),
            &self.key.1,
        )
        .unwrap()
    }

    fn answer(&mut self, head: &http::request::Parts, body: &[u8]) -> Response<Body> {
        let url = self.url.clone();
        match head.uri.path() {
            "/.well-known/openid-configuration" => {
                let usual = json!({
                    "issuer": url,
                    "token_endpoint": format!("{url}/token"),
                    "authorization_endpoint": format!("{url}/authorize"),
                    "registration_endpoint": format!("{url}/register"),
                    "jwks_uri": format!("{url}/jwks"),
                    "grant_types_supported": ["authorization_code", "client_credentials"],
                    "code_challenge_methods_supported": ["S256"],
                });
                json_reply(200, overlaid(usual, &self.metadata))
            }
            "/jwks" if !self.publishes_keys => json_reply(200, json!({ "keys": [] })),
            "/jwks" => {
                let key = json!(
                    jsonwebtoken::jwk::Jwk::from_encoding_key(&self.key.1, Algorithm::ES256)
                        .unwrap()
                );
                json_reply(
                    200,
                    json!({ "keys": [overlaid(key, &json!({ "kid": self.key.0 }))] }),
                )
            }
            "/register" => {
                let mut asked: Value = serde_json::from_slice(body).unwrap();
                if let Some(value) = head.headers.get("authorization") {
                    asked["Authorization"] = value.to_str().unwrap().into();
                }
                if (self.refuses)(&asked) {
                    return json_reply(400, json!({ "error": "invalid_client_metadata" }));
                }
                self.registrations.push(asked);
                let client = json!({
                    "client_id": format!("client-{}", self.registrations.len()),
                    "client_secret": "registered-secret"
                });
                json_reply(201, overlaid(client, &self.registered))
            }
            "/authorize" => {
                let mut asked = query_of(&head.uri.to_string());
                let back = format!(
                    "{}?code={}&state={}&iss={url}",
                    asked["redirect_uri"],
                    self.authorizations.len(),
                    asked["state"]
                );
                asked.insert("user".to_owned(), self.user.clone());
                self.authorizations.push(asked);
                Response::builder()
                    .status(302)
                    .header("location", back)
                    .body(full(""))
                    .unwrap()
            }
            "/token" => {
                let mut form: Form = form_urlencoded::parse(body).into_owned().collect();
                for name in ["Authorization", "DPoP"] {
                    let value = head.headers.get(name).map(|value| value.to_str().unwrap());
                    form.extend(value.map(|value| (name.to_owned(), value.to_owned())));
                }
                self.forms.push(form.clone());
                self.script.as_ref().map_or_else(
                    || self.grant(&form),
                    |script| script(&form, self.forms.len()),
                )
            }
            _ => json_reply(404, json!({})),
        }
    }

    fn grant(&self, form: &Form) -> Response<Body> {
        let number = self.forms.len();
        let mut reply = json!({
            "access_token": format!("access-{number}"),
            "token_type": if form.contains_key("DPoP") { "DPoP" } else { "bearer" },
            "expires_in": 3600,
        });
        if let Some(code) = form.get("code") {
            let asked = &self.authorizations[code.parse::<usize>().unwrap()];
            let digest = form.get("code_verifier").map(|verifier| sha256(verifier));
            assert_eq!(digest.as_ref(), asked.get("code_challenge"));
            reply["access_token"] = format!("access-of-{}-{number}", asked["user"]).into();
            let claims = json!({
                "sub": asked["user"],
                "aud": asked["client_id"],
                "nonce": asked.get("nonce"),
            });
            reply["id_token"] = self.sign(overlaid(claims, &self.id_token)).into();
        }
        if form.contains_key("code") || form.contains_key("refresh_token") {
            reply["refresh_token"] = format!("refresh-{number}").into();
        }
        json_reply(200, reply)
    }
}
