//! DPoP (RFC 9449): a key that tokens are bound to, and the proofs that it signs.

use std::fmt;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method};
use jsonwebtoken::jwk::{Jwk, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Deserializer, Serializer};
use serde_json::json;

use crate::clock;
use crate::crypto;
use crate::secret::Secret;

pub static PROOF_HEADER: HeaderName = HeaderName::from_static("dpop");
const NONCE_HEADER: &str = "dpop-nonce";
const MAX_NONCE_BYTES: usize = 1024;

/// A P-256 key. Like a [`Secret`], it cannot be printed or serialised by accident.
#[derive(Clone)]
pub struct DpopKey(Arc<Key>);

struct Key {
    pem: Secret,
    private: EncodingKey,
    header: Header,
    thumbprint: String,
}

/// The one request that a proof is for.
pub struct ProofFor<'a> {
    pub method: &'a Method,
    /// With no query.
    pub url: &'a str,
    /// None at a token endpoint.
    pub access_token: Option<&'a Secret>,
    pub nonce: Option<&'a str>,
}

impl DpopKey {
    pub fn generate() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256);
        pair.ok()
            .and_then(|pair| Self::from_pem(Secret::new(pair.serialize_pem())))
            .expect("the system has a source of randomness")
    }

    fn from_pem(pem: Secret) -> Option<Self> {
        let private = EncodingKey::from_ec_pem(pem.expose().as_bytes()).ok()?;
        let public = Jwk::from_encoding_key(&private, Algorithm::ES256).ok()?;
        Some(Self(Arc::new(Key {
            pem,
            private,
            thumbprint: public.thumbprint(ThumbprintHash::SHA256).ok()?,
            header: Header {
                typ: Some("dpop+jwt".to_owned()),
                jwk: Some(public),
                ..Header::new(Algorithm::ES256)
            },
        })))
    }

    /// The public key's RFC 7638 thumbprint, which a bound token has as `cnf.jkt`.
    pub fn thumbprint(&self) -> &str {
        &self.0.thumbprint
    }

    pub fn prove(&self, request: ProofFor<'_>) -> Result<Secret, &'static str> {
        let mut claims = json!({
            "jti": crypto::random_id(),
            "htm": request.method.as_str(),
            "htu": request.url,
            "iat": clock::system().seconds(),
        });
        if let Some(token) = request.access_token {
            claims["ath"] = crypto::base64url(crypto::sha256(token.expose())).into();
        }
        if let Some(nonce) = request.nonce {
            claims["nonce"] = nonce.into();
        }
        jsonwebtoken::encode(&self.0.header, &claims, &self.0.private)
            .map(Secret::new)
            .or(Err("the DPoP key cannot sign"))
    }

    /// For `#[serde(serialize_with)]`, in a record's sealed part and on the way to a sidecar.
    pub fn reveal_some<S: Serializer>(key: &Option<Self>, to: S) -> Result<S::Ok, S::Error> {
        Secret::reveal_some(&key.as_ref().map(|key| key.0.pem.clone()), to)
    }
}

/// The nonce that a reply gives for the next proof.
pub fn nonce_in(reply: &HeaderMap) -> Option<&str> {
    let nonce = reply.get(NONCE_HEADER)?.to_str().ok()?;
    (1..=MAX_NONCE_BYTES)
        .contains(&nonce.len())
        .then_some(nonce)
}

impl fmt::Debug for DpopKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

impl<'de> Deserialize<'de> for DpopKey {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::from_pem(Secret::deserialize(from)?)
            .ok_or_else(|| serde::de::Error::custom("expected a P-256 key"))
    }
}
