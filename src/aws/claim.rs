//! What the agent's own signature says of its request. The signature itself is never checked.

use std::time::{Duration, SystemTime};

use http::header::AUTHORIZATION;
use http::request::Parts;

use crate::clock::Timestamp;

use crate::refusal::{Code, Refusal, Result};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

pub struct Claim {
    pub key_id: String,
    /// None if credlane cannot make a signature of this kind.
    scope: Option<Scope>,
}

pub struct Scope {
    pub region: String,
    pub service: String,
    pub signed_headers: String,
    /// For a presigned URL: when it was made, and how long it lasts.
    pub presigned: Option<(SystemTime, Duration)>,
}

impl Claim {
    /// None for a request that is not signed.
    pub fn of(head: &Parts) -> Option<Self> {
        let stated = head
            .headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        if let Some((algorithm, fields)) = stated.and_then(|text| text.split_once(' '))
            && algorithm.starts_with("AWS")
        {
            let field = |name| {
                fields
                    .split([',', ' '])
                    .find_map(|field| field.strip_prefix(name))
            };
            let credential = field("Credential=").unwrap_or(fields);
            return Some(Self::new(
                algorithm,
                credential,
                field("SignedHeaders="),
                None,
            ));
        }

        let query = head.uri.query()?;
        let parameter = |name: &str| {
            let mut all = form_urlencoded::parse(query.as_bytes());
            all.find(|(key, _)| key == name).map(|(_, value)| value)
        };
        let credential = parameter("X-Amz-Credential").or_else(|| parameter("AWSAccessKeyId"))?;
        let made_at = parameter("X-Amz-Date").and_then(|date| time_of(&date));
        let life = parameter("X-Amz-Expires").and_then(|life| life.parse::<u32>().ok());
        let times = made_at.zip(life.map(|life| Duration::from_secs(life.into())));
        let algorithm = parameter("X-Amz-Algorithm").filter(|_| times.is_some());
        let signed_headers = parameter("X-Amz-SignedHeaders");
        Some(Self::new(
            &algorithm.unwrap_or_default(),
            &credential,
            signed_headers.as_deref(),
            times,
        ))
    }

    fn new(
        algorithm: &str,
        credential: &str,
        signed_headers: Option<&str>,
        presigned: Option<(SystemTime, Duration)>,
    ) -> Self {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
        let is_name = |text: &str| (1..=40).contains(&text.len()) && text.bytes().all(is_plain);
        let scope = match Vec::from_iter(credential.rsplitn(5, '/'))[..] {
            ["aws4_request", service, region, _, _]
                if algorithm == ALGORITHM && is_name(service) && is_name(region) =>
            {
                Some(Scope {
                    region: region.to_owned(),
                    service: service.to_owned(),
                    signed_headers: signed_headers.unwrap_or_default().to_owned(),
                    presigned,
                })
            }
            _ => None,
        };
        let key_id = credential.split('/').next().unwrap_or_default().to_owned();
        Self { key_id, scope }
    }

    pub fn scope(&self) -> Result<&Scope, Refusal> {
        self.scope.as_ref().ok_or_else(|| {
            Code::BadRequest.because(
                "credlane signs only well-formed SigV4 requests, and not SigV2 or SigV4a. For a \
                 presigned URL from boto3, set `signature_version` to `s3v4`.",
            )
        })
    }
}

/// Reads `20260102T030405Z`.
fn time_of(date: &str) -> Option<SystemTime> {
    let [year, month, day_and_hour, minute, second] =
        [0..4, 4..6, 6..11, 11..13, 13..16].map(|range| date.get(range));
    let text = format!(
        "{}-{}-{}:{}:{}",
        year?, month?, day_and_hour?, minute?, second?
    );
    let time: Timestamp = text.parse().ok()?;
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(time.seconds()))
}
