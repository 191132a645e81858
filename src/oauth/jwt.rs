//! Signing and verifying JWTs.

use base64::prelude::*;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde_json::Value;

use crate::clock::Timestamp;
use crate::secret::Secret;
use crate::text::json::read_reply;

/// Applies only to `nbf`. An expired token gets no leeway.
const CLOCK_SKEW_SECONDS: u64 = 60;

pub const EXPIRED: &str = "it has expired";
pub const NOT_YET_VALID: &str = "it is not valid yet";

pub struct Claims(pub Value);

/// Whom a token must be for.
pub struct Audience<'a> {
    /// `aud`, unless the issuer says it elsewhere.
    pub claim: &'a str,
    pub accepted: &'a [String],
}

impl Claims {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str()
    }

    /// Whether the claim is `value`, or a list that has it.
    pub fn lists(&self, name: &str, value: &str) -> bool {
        match &self.0[name] {
            Value::Array(all) => all.iter().any(|one| one == value),
            one => one == value,
        }
    }

    pub fn expires_at(&self) -> Option<Timestamp> {
        self.time("exp")
    }

    pub fn issued_at(&self) -> Option<Timestamp> {
        self.time("iat")
    }

    fn time(&self, name: &str) -> Option<Timestamp> {
        Some(Timestamp::from_seconds(self.0.get(name)?.as_f64()? as u64))
    }
}

/// How a JWT's header names the key that signed it.
#[derive(Default)]
pub struct KeyName {
    pub id: Option<String>,
    /// `x5t`: the SHA-1 digest of the key's certificate.
    pub thumbprint: Option<String>,
}

/// Signs with the algorithm that suits the PEM key.
pub fn sign(
    claims: &Value,
    kind: &str,
    key_name: &KeyName,
    pem: &Secret,
) -> Result<Secret, &'static str> {
    let pem = pem.expose().as_bytes();
    let keys = [
        (Algorithm::ES256, EncodingKey::from_ec_pem(pem)),
        (Algorithm::ES384, EncodingKey::from_ec_pem(pem)),
        (Algorithm::RS256, EncodingKey::from_rsa_pem(pem)),
        (Algorithm::EdDSA, EncodingKey::from_ed_pem(pem)),
    ];
    let signed = keys.into_iter().find_map(|(algorithm, key)| {
        let header = Header {
            typ: Some(kind.to_owned()),
            kid: key_name.id.clone(),
            x5t: key_name.thumbprint.clone(),
            ..Header::new(algorithm)
        };
        jsonwebtoken::encode(&header, claims, &key.ok()?).ok()
    });
    signed
        .map(Secret::new)
        .ok_or("the private key is not an RSA, P-256, P-384 or Ed25519 key in PKCS#8 PEM")
}

/// Checks the signature against one of `keys` (JWKs), then the times, the audience and the issuer.
pub fn verify(
    token: &Secret,
    keys: &[Value],
    audience: Audience<'_>,
    issuer: Option<&str>,
) -> Result<Claims, &'static str> {
    let header = jsonwebtoken::decode_header(token.expose()).or(Err("it is not a signed JWT"))?;
    if header.alg.family() == AlgorithmFamily::Hmac || header.crit.is_some() {
        return Err("its algorithm is not accepted");
    }
    let mut rules = Validation::new(header.alg);
    rules.leeway = CLOCK_SKEW_SECONDS;
    rules.validate_nbf = true;
    rules.validate_aud = false;
    rules.set_required_spec_claims(&["exp", "sub"]);
    let is_for_us = |claims: &Claims| {
        let mut accepted = audience.accepted.iter();
        accepted.any(|one| claims.lists(audience.claim, one))
    };

    let algorithm = serde_json::to_value(header.alg).unwrap_or_default();
    let suits = |key: &&Value| {
        header.kid.as_ref().is_none_or(|id| key["kid"] == **id)
            && key["use"] != "enc"
            && key.get("alg").is_none_or(|named| *named == algorithm)
    };
    let mut fault = "no key of its issuer signed it";
    for key in keys.iter().filter(suits) {
        let Some(key) = serde_json::from_value::<Jwk>(key.clone())
            .ok()
            .and_then(|jwk| DecodingKey::from_jwk(&jwk).ok())
        else {
            continue;
        };
        match jsonwebtoken::decode(token.expose(), &key, &rules).map(|data| Claims(data.claims)) {
            Ok(claims) if claims.0.get(audience.claim).is_none() => {
                return Err("it does not name its audience");
            }
            Ok(claims) if !is_for_us(&claims) => return Err("it is meant for another audience"),
            Ok(claims) if claims.expires_at().is_none_or(Timestamp::has_passed) => {
                return Err(EXPIRED);
            }
            Ok(claims) if issuer.is_some() && claims.text("iss") != issuer => {
                return Err("another issuer made it");
            }
            Ok(claims) => return Ok(claims),
            Err(error) => match error.kind() {
                ErrorKind::ExpiredSignature => fault = EXPIRED,
                ErrorKind::ImmatureSignature => fault = NOT_YET_VALID,
                ErrorKind::MissingRequiredClaim(_) => fault = "it lacks `sub` or `exp`",
                _ => {}
            },
        }
    }
    Err(fault)
}

/// Returns the claims without verifying them. They are empty if the token is not a JWT.
pub fn peek(token: &Secret) -> Claims {
    let payload = token.expose().split('.').nth(1);
    let json = payload.and_then(|part| BASE64_URL_SAFE_NO_PAD.decode(part).ok());
    let claims = json.and_then(|json| read_reply(&json).ok());
    Claims(claims.unwrap_or_default())
}

pub fn key_id(token: &Secret) -> Option<String> {
    jsonwebtoken::decode_header(token.expose()).ok()?.kid
}
