//! Signs again a request that the agent signed with dummy AWS keys.

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName};

use super::inject;
use super::request::AgentRequest;
use crate::aws::{Claim, Keys, Payload, Signing};
use crate::crypto;
use crate::policy::{Aws, AwsCall, Credential, Endpoint, Injection, Replace, Rule, Vouching};
use crate::refusal::{Code, Result};
use crate::secret::{Secret, holds_placeholder, percent_encoded};

const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
/// The URL is used at once, so one that leaked must not last.
const MAX_PRESIGNED_LIFE: Duration = Duration::from_secs(60);
const OWN_HEADERS: [&str; 2] = ["x-amz-date", "x-amz-security-token"];
const OWN_PARAMETERS: [&str; 7] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Security-Token",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];
/// Scrubbing may change these after signing.
const NEVER_SIGNED: [&str; 3] = ["accept-encoding", "if-range", "range"];

pub struct Resigning<'a> {
    pub credential: &'a Credential,
    pub aws: &'a Aws,
    claim: Claim,
}

impl<'a> Resigning<'a> {
    /// None if the credential is of another kind, or the request is unsigned or keeps its signature.
    pub fn of(injection: &Injection<'a>, head: &Parts) -> Option<Self> {
        let credential = injection.what.credential()?;
        let aws = credential.aws()?;
        let claim = Claim::of(head)?;
        let is_dummy = holds_placeholder(claim.key_id.as_bytes(), injection.placeholder());
        (is_dummy || injection.replace == Replace::Always).then_some(Self {
            credential,
            aws,
            claim,
        })
    }

    pub fn needs_body(&self, head: &Parts) -> bool {
        self.claim.scope().is_ok_and(|scope| {
            let is_hashed = self.stated_payload(&head.headers).is_none();
            (is_hashed || Aws::reads_body_of(&scope.service))
                && self.aws.check_service(&scope.service).is_ok()
        })
    }

    /// The most memory that [`Self::check`] takes, to search a body once it is decoded.
    pub fn peak_bytes(&self, body_bytes: usize) -> usize {
        let scope = self.claim.scope();
        match scope.is_ok_and(|scope| Aws::reads_body_of(&scope.service)) {
            true => 3 * body_bytes,
            false => 0,
        }
    }

    /// Refuses what must not be signed, or cannot be.
    pub fn check(&self, request: &AgentRequest, rule: &Rule, to: &Endpoint) -> Result<()> {
        let head = &request.head;
        // A workspace's admin can write an exact rule for a key that the org bound to a wildcard.
        let is_named_by_rule = !rule.destination.is_wildcard() && rule.vouching == Vouching::Whole;
        let targets = head.headers.get_all("x-amz-target").iter();
        let is_plain =
            request.body.is_buffered_whole() && !head.headers.contains_key(CONTENT_ENCODING);
        self.aws.check_call(&AwsCall {
            service: &self.claim.scope()?.service,
            host: &to.host.to_string(),
            is_host_named: is_named_by_rule || self.credential.destinations.names(to),
            path: head.uri.path(),
            query: head.uri.query().unwrap_or_default(),
            targets: targets
                .map(|target| target.to_str().unwrap_or_default())
                .collect(),
            body: is_plain.then(|| &request.body.buffered()[..]),
        })?;
        match self.stated_payload(&head.headers) {
            Some(word) if word.starts_with("STREAMING-AWS4") => Err(Code::BadRequest.because(
                "credlane cannot sign each chunk or event of a body. Use an https:// endpoint, and \
                 turn the client's payload signing off.",
            )),
            None if !request.body.is_buffered_whole() => {
                Err(Code::NotReady.because("The rules changed during this request. Try again."))
            }
            _ => Ok(()),
        }
    }

    /// Makes the signature hold for no other body than the one that was checked.
    ///
    /// The agent states the payload's hash. It could state another body's, or that any body will do.
    pub fn pin_body(&self, request: &mut AgentRequest, has_call_policy: bool) -> Result<()> {
        let scope = self.claim.scope()?;
        let is_checked = has_call_policy || Aws::reads_body_of(&scope.service);
        if !is_checked || !request.body.is_buffered_whole() {
            return Ok(());
        }
        let stated = self.stated_payload(&request.head.headers);
        // S3 needs that word to decode the body. A presigned URL of its own, and VPC Lattice, take
        // no hash.
        let is_framed = stated.is_some_and(|word| word.starts_with("STREAMING-"));
        if scope.service == "vpc-lattice-svcs"
            || (Signing::is_s3(&scope.service) && (is_framed || scope.presigned.is_some()))
        {
            return Ok(());
        }
        if request.head.headers.contains_key(PAYLOAD_HEADER) {
            let digest = inject::sensitive(crypto::sha256_hex(request.body.buffered()).into())?;
            let name = HeaderName::from_static(PAYLOAD_HEADER);
            inject::insert(&mut request.head.headers, name, digest)?;
        }
        // A presigner moves the header to the query.
        let is_it = |name: &str| name.eq_ignore_ascii_case(PAYLOAD_HEADER);
        inject::rewrite_query(&mut request.head, is_it, None)
    }

    /// Returns the signature if it is in the URL, where an echo of it would be a working link.
    pub fn sign(&self, request: &mut AgentRequest, keys: &Keys) -> Result<Option<Secret>> {
        let scope = self.claim.scope()?;
        let head = &mut request.head;
        head.headers.remove(AUTHORIZATION);
        OWN_HEADERS
            .iter()
            .for_each(|name| drop(head.headers.remove(*name)));
        let is_own = |name: &str| {
            OWN_PARAMETERS
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name))
        };
        if scope.presigned.is_some() {
            inject::rewrite_query(head, is_own, None)?;
        }

        let now = SystemTime::now();
        let (time, expires_in) = match scope.presigned {
            // AWS refuses a URL that has expired, as it would have directly.
            Some((made_at, life)) if made_at + life < now => (made_at, Some(life)),
            Some(_) => (now, Some(MAX_PRESIGNED_LIFE)),
            None => (now, None),
        };
        let stated = self.stated_payload(&head.headers);
        let signing = Signing {
            region: &scope.region,
            service: &scope.service,
            method: head.method.as_str(),
            target: head
                .uri
                .path_and_query()
                .map_or("/", |target| target.as_str()),
            headers: to_sign(&head.headers, &scope.signed_headers)?,
            payload: stated.map_or(Payload::Bytes(request.body.buffered()), Payload::Stated),
            time,
            expires_in,
        };
        let added = signing.sign(keys).map_err(|reason| {
            Code::BadRequest.because(format!("The request cannot be signed: {reason}."))
        })?;

        if expires_in.is_none() {
            for (name, value) in added {
                let value = inject::sensitive(value.into_owned().into())?;
                inject::insert(&mut head.headers, HeaderName::from_static(name), value)?;
            }
            return Ok(None);
        }
        let pairs = added
            .iter()
            .map(|(name, value)| format!("{name}={}", percent_encoded(value)));
        inject::rewrite_query(head, |_| false, Some(&Vec::from_iter(pairs).join("&")))?;
        let signature = added
            .into_iter()
            .find(|(name, _)| *name == "X-Amz-Signature");
        Ok(signature.map(|(_, value)| Secret::new(value)))
    }

    /// What stands for the body in the signature, if that is not a hash that we have to make.
    fn stated_payload<'h>(&self, headers: &'h HeaderMap) -> Option<&'h str> {
        let stated = headers
            .get(PAYLOAD_HEADER)
            .and_then(|value| value.to_str().ok());
        let scope = self.claim.scope().ok()?;
        stated.or((scope.presigned.is_some() && Signing::is_s3(&scope.service)).then_some(UNSIGNED))
    }
}

/// S3's error for a wrong signature quotes the request's bytes in hexadecimal.
pub fn as_s3_quotes(token: &Secret) -> [Secret; 2] {
    [token.expose(), &percent_encoded(token.expose())].map(|text| {
        let pairs = Vec::from_iter(text.bytes().map(|byte| format!("{byte:02x}")));
        Secret::new(pairs.join(" "))
    })
}

/// The headers that the agent signed and that are still there, and those that AWS insists on.
fn to_sign<'h>(headers: &'h HeaderMap, signed: &str) -> Result<Vec<(&'h str, &'h str)>> {
    let is_signed = |name: &str| {
        let is_listed = signed.split(';').any(|listed| listed == name);
        name == "host" || name.starts_with("x-amz-") || (is_listed && !NEVER_SIGNED.contains(&name))
    };
    let chosen = headers.iter().filter(|(name, _)| is_signed(name.as_str()));
    let as_text =
        chosen.map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)));
    let all = as_text.collect::<Option<_>>();
    all.ok_or_else(|| Code::BadRequest.because("A signed header is not UTF-8."))
}
