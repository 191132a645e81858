//! A resource server that takes only DPoP, and checks each proof as RFC 9449 says.

use std::collections::HashSet;
use std::sync::Arc;

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use jsonwebtoken::jwk::ThumbprintHash;
use jsonwebtoken::{DecodingKey, Validation};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Body, HTTP2, Upstream, full, json_reply, now, sha256, tls};

pub struct DpopResource {
    pub server: Upstream,
    pub state: Arc<Mutex<DpopState>>,
}

#[derive(Default)]
pub struct DpopState {
    /// Demanded in each proof, and given in each reply.
    pub nonce: Option<String>,
    pub revoked: HashSet<String>,
    /// The token and its key's thumbprint, for each request that was accepted.
    pub accepted: Vec<(String, String)>,
    pub issuer: Option<String>,
    used: HashSet<String>,
}

/// The claims of a proof whose signature holds, with its key's thumbprint as `jkt`.
pub fn verified_proof(proof: &str) -> Value {
    let header = jsonwebtoken::decode_header(proof).unwrap();
    assert_eq!(header.typ.as_deref(), Some("dpop+jwt"));
    let jwk = header.jwk.unwrap();
    let mut rules = Validation::new(header.alg);
    rules.set_required_spec_claims::<&str>(&[]);
    let key = DecodingKey::from_jwk(&jwk).unwrap();
    let mut claims: Value = jsonwebtoken::decode(proof, &key, &rules).unwrap().claims;
    assert!(claims["iat"].as_u64().unwrap().abs_diff(now()) < 120);
    claims["jkt"] = jwk.thumbprint(ThumbprintHash::SHA256).unwrap().into();
    claims
}

impl DpopResource {
    /// It answers with the request's `DPoP` header, a line feed and its body.
    pub async fn start(scheme: &'static str) -> Self {
        let state = Arc::new(Mutex::new(DpopState::default()));
        let shared = state.clone();
        let tls = tls(HTTP2).filter(|_| scheme == "https");
        let server = Upstream::answering(tls, move |request: Request<Incoming>| {
            let state = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.unwrap().to_bytes();
                state.lock().answer(scheme, &head, &body)
            }
        })
        .await;
        Self { server, state }
    }

    pub fn accepted(&self) -> Vec<(String, String)> {
        self.state.lock().accepted.clone()
    }
}

impl DpopState {
    fn answer(&mut self, scheme: &str, head: &http::request::Parts, body: &[u8]) -> Response<Body> {
        let header = |name| head.headers.get(name).map(|value| value.to_str().unwrap());
        let host = header("host").or(head.uri.host()).unwrap();
        let url = format!("{scheme}://{host}{}", head.uri.path());
        if head.uri.path().starts_with("/.well-known/") {
            let issuers = Vec::from_iter(&self.issuer);
            let resource = format!("{scheme}://{host}");
            return json_reply(
                200,
                json!({ "resource": resource, "authorization_servers": issuers }),
            );
        }
        let mut reply = Response::builder();
        if let Some(nonce) = &self.nonce {
            reply = reply.header("dpop-nonce", nonce);
        }
        let token = header("authorization").and_then(|value| value.strip_prefix("DPoP "));
        let verdict = match token.zip(header("dpop")) {
            Some((token, proof)) => self.check(token, proof, head.method.as_str(), &url),
            None => Err("invalid_token"),
        };
        assert!(head.headers.get_all("dpop").iter().count() <= 1);
        match verdict {
            Ok(()) => reply.body(full(
                [header("dpop").unwrap().as_bytes(), b"\n", body].concat(),
            )),
            Err(error) => reply
                .status(401)
                .header(
                    "www-authenticate",
                    format!(r#"DPoP error="{error}", algs="ES256""#),
                )
                .body(full("")),
        }
        .unwrap()
    }

    fn check(
        &mut self,
        token: &str,
        proof: &str,
        method: &str,
        url: &str,
    ) -> Result<(), &'static str> {
        let claims = verified_proof(proof);
        let is_for_this =
            claims["htm"] == method && claims["htu"] == url && claims["ath"] == sha256(token);
        if !is_for_this || !self.used.insert(claims["jti"].to_string()) {
            return Err("invalid_dpop_proof");
        }
        if self
            .nonce
            .as_ref()
            .is_some_and(|nonce| claims["nonce"] != *nonce)
        {
            return Err("use_dpop_nonce");
        }
        if self.revoked.contains(token) {
            return Err("invalid_token");
        }
        self.accepted
            .push((token.to_owned(), claims["jkt"].as_str().unwrap().to_owned()));
        Ok(())
    }
}
