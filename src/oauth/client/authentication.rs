//! The ways in which a client authenticates a token request.

use std::time::Duration;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

use crate::clock;
use crate::crypto;
use crate::oauth::Failure;
use crate::oauth::jwt::{self, KeyName};
use crate::provider::{AssertionType, ClientAuth};
use crate::secret::Secret;

const ASSERTION_LIFE: Duration = Duration::from_secs(60);
/// A space becomes `%20`, since some servers decode that and not `+`.
const BASIC_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub enum ClientAuthentication {
    /// A public client, or one that authenticates with mutual TLS.
    None,
    Basic(Secret),
    Post(Secret),
    PrivateKey {
        pem: Secret,
        name: KeyName,
        audience: String,
    },
    Svid(Secret, AssertionType),
}

impl ClientAuthentication {
    /// Builds the methods that use a stored secret or key, or nothing.
    pub fn new(auth: ClientAuth, secret: Option<Secret>, audience: &str) -> Result<Self, Failure> {
        match (auth, secret) {
            (ClientAuth::None, _) => Ok(Self::None),
            (ClientAuth::ClientSecretBasic, Some(secret)) => Ok(Self::Basic(secret)),
            (ClientAuth::ClientSecretPost, Some(secret)) => Ok(Self::Post(secret)),
            (ClientAuth::PrivateKeyJwt, Some(pem)) => Ok(Self::PrivateKey {
                pem,
                name: KeyName::default(),
                audience: audience.to_owned(),
            }),
            _ => Err(Failure::new(format!(
                "the secret for `{auth}` is missing; credlane's log says why"
            ))),
        }
    }

    /// Names a private key in its assertions, by an id or by its PEM certificate.
    pub fn naming_key(
        mut self,
        id: Option<&str>,
        certificate: Option<&Secret>,
    ) -> Result<Self, Failure> {
        if let Self::PrivateKey { name, .. } = &mut self {
            name.id = id.map(str::to_owned);
            name.thumbprint = certificate.map(thumbprint).transpose()?;
        }
        Ok(self)
    }

    /// The `client_assertion` with its type. A signed one is new each time.
    pub(super) fn assertion(&self, id: &str) -> Result<Option<(AssertionType, Secret)>, Failure> {
        Ok(match self {
            Self::Svid(svid, kind) => Some((*kind, svid.clone())),
            Self::PrivateKey {
                pem,
                name,
                audience,
            } => {
                let now = clock::system();
                let claims = json!({
                    "iss": id,
                    "sub": id,
                    "aud": audience,
                    "jti": crypto::random_id(),
                    "iat": now.seconds(),
                    "exp": (now + ASSERTION_LIFE).seconds(),
                });
                let token = jwt::sign(&claims, "JWT", name, pem).map_err(Failure::new)?;
                Some((AssertionType::JwtBearer, token))
            }
            Self::None | Self::Basic(_) | Self::Post(_) => None,
        })
    }
}

/// What follows `Basic` in the header.
pub(super) fn basic(id: &str, secret: &Secret) -> Secret {
    let [id, secret] = [id, secret.expose()].map(|part| utf8_percent_encode(part, BASIC_ESCAPED));
    Secret::new(BASE64_STANDARD.encode(format!("{id}:{secret}")))
}

pub fn thumbprint(pem: &Secret) -> Result<String, Failure> {
    let certificate = CertificateDer::from_pem_slice(pem.expose().as_bytes())
        .map_err(|_| Failure::new("`certificateFrom` holds no certificate in PEM"))?;
    Ok(crypto::base64url(digest(
        &SHA1_FOR_LEGACY_USE_ONLY,
        &certificate,
    )))
}
