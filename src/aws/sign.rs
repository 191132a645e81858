//! Makes a SigV4 signature.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SignatureLocation, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;

use super::Keys;
use crate::text::Invalid;

/// For all that can go in a query. The signer encodes that again, which can triple it, and panics
/// past a URI's 64 KiB.
const MAX_QUERY_BYTES: usize = 20 * 1024;

pub struct Signing<'a> {
    pub region: &'a str,
    pub service: &'a str,
    pub method: &'a str,
    /// The path and the query.
    pub target: &'a str,
    /// Those to sign, with `host` among them.
    pub headers: Vec<(&'a str, &'a str)>,
    pub payload: Payload<'a>,
    pub time: SystemTime,
    /// For a signature in the query.
    pub expires_in: Option<Duration>,
}

pub enum Payload<'a> {
    Bytes(&'a [u8]),
    /// A digest, or a word that stands for one.
    Stated(&'a str),
}

impl Signing<'_> {
    /// S3 signs a path as it is sent. Other services normalise it and encode it again.
    pub fn is_s3(service: &str) -> bool {
        ["s3", "s3express", "s3-outposts", "s3-object-lambda"].contains(&service)
    }

    /// The headers to add, or with `expires_in` the query parameters.
    pub fn sign(self, keys: &Keys) -> Result<Vec<(&'static str, Cow<'static, str>)>, Invalid> {
        let session_token = keys.session_token.as_ref().map(|token| token.expose());
        let names = self.headers.iter().map(|(name, _)| *name);
        let parts = [self.target, self.region, self.service, &keys.access_key_id];
        let in_query = names.chain(parts).chain(session_token);
        let length: usize = in_query.map(|part| part.len() + 1).sum();
        if length > MAX_QUERY_BYTES || !self.target.starts_with('/') {
            return Err(
                "its URL is malformed, or is longer than 20 KiB with its headers' names".into(),
            );
        }
        let mut settings = SigningSettings::default();
        if Self::is_s3(self.service) {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        }
        if self.expires_in.is_some() {
            settings.signature_location = SignatureLocation::QueryParams;
            settings.expires_in = self.expires_in;
        }
        let secret = keys.secret_access_key.expose();
        let session_token = session_token.map(str::to_owned);
        let identity =
            Credentials::new(&keys.access_key_id, secret, session_token, None, "credlane").into();
        let body = match self.payload {
            Payload::Bytes(bytes) => SignableBody::Bytes(bytes),
            Payload::Stated(digest) => SignableBody::Precomputed(digest.to_owned()),
        };
        let signed = || {
            let builder = SigningParams::builder()
                .identity(&identity)
                .settings(settings);
            let builder = builder
                .region(self.region)
                .name(self.service)
                .time(self.time);
            // AWS reads a tab as a space, and the signer does not.
            let spaced = |(name, value): &(_, &str)| (*name, value.replace('\t', " "));
            let headers = Vec::from_iter(self.headers.iter().map(spaced));
            let headers = headers.iter().map(|(name, value)| (*name, &**value));
            let request = SignableRequest::new(self.method, self.target, headers, body);
            sign(request.ok()?, &builder.build().ok()?.into()).ok()
        };
        let signed = signed().ok_or("its headers or the keys are malformed")?;
        let (headers, mut added) = signed.into_parts().0.into_parts();
        added.extend(
            headers
                .iter()
                .map(|header| (header.name(), header.value().to_owned().into())),
        );
        Ok(added)
    }
}
