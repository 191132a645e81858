//! Masks secrets that an upstream echoes in its reply.

mod body;
mod budget;
mod codec;
mod coding;
mod decoder;
mod frames;
mod grpc;
mod range;
mod recode;
mod scan;

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::header::{ACCEPT_ENCODING, SEC_WEBSOCKET_EXTENSIONS};
use http::response::Parts;
use http::{HeaderMap, HeaderValue};
use hyper::ext::ReasonPhrase;

pub use self::body::Scrubbed;
pub use self::coding::of as codings_of;
pub use self::decoder::Decoder;
pub use self::frames::{read_frame_header, relay_frames};
pub use self::range::Ranged;
#[cfg(fuzzing)]
pub use self::{coding::Coding, scan::Scan};
use super::headers;
use crate::credentials::KnownSecrets;
use crate::policy::Host;
use crate::secret::{Echoes, Secret};

const MASK: u8 = b'*';
/// A truncated reply's tail this short can match the start of a secret by chance, so it is not
/// masked.
const MAX_UNMASKED_TAIL: usize = 4;
/// A shorter secret turns up in the names of ordinary headers.
const MIN_BYTES_IN_NAME: usize = 8;

/// Masks secrets in a stream without changing its length. It holds back only a tail that could be
/// the start of a secret.
#[derive(Default)]
pub struct Scrubber {
    /// Each matcher, and the bytes that it is holding back.
    passes: Vec<(Arc<Echoes>, Bytes)>,
    host: Option<HostSecrets>,
    pub hits: usize,
}

/// Tracks the host's secrets, because a long stream can echo ones that were sent after it began.
struct HostSecrets {
    known: Arc<KnownSecrets>,
    host: Host,
    version: u64,
    /// The secrets that this request carries.
    own: Vec<Secret>,
}

impl Scrubber {
    #[cfg(any(test, fuzzing))]
    pub fn new(secrets: impl IntoIterator<Item = Secret>) -> Self {
        let mut scrubber = Self::default();
        secrets.into_iter().for_each(|secret| scrubber.add(&secret));
        scrubber
    }

    /// A scrubber for every secret that is sent to `host`, now or later.
    pub fn for_host(known: &Arc<KnownSecrets>, host: &Host) -> Self {
        let version = known.version();
        let passes = known
            .at(host)
            .into_iter()
            .map(|matcher| (matcher, Bytes::new()))
            .collect();
        let host = HostSecrets {
            known: known.clone(),
            host: host.clone(),
            version,
            own: Vec::new(),
        };
        Self {
            passes,
            host: Some(host),
            hits: 0,
        }
    }

    /// Adds a secret that the request carries.
    pub fn add(&mut self, secret: &Secret) {
        self.catch_up();
        self.cover(secret);
        if let Some(host) = &mut self.host {
            host.own.push(secret.clone());
        }
    }

    fn cover(&mut self, secret: &Secret) {
        if !self
            .passes
            .iter()
            .any(|(matcher, _)| matcher.covers(secret.expose()))
        {
            self.passes.push((secret.echoes(), Bytes::new()));
        }
    }

    /// Takes in the secrets that have become known for the host.
    pub fn catch_up(&mut self) {
        let Some(mut host) = self
            .host
            .take_if(|host| host.version != host.known.version())
        else {
            return;
        };
        host.version = host.known.version();
        let held = self.held();
        let matchers = host.known.at(&host.host);
        if !matchers.is_empty() {
            self.passes = matchers
                .into_iter()
                .map(|matcher| (matcher, Bytes::new()))
                .collect();
            self.passes[0].1 = held;
            host.own.iter().for_each(|secret| self.cover(secret));
        }
        self.host = Some(host);
    }

    /// Rewrites the request's encodings and range, so that its reply can be checked.
    pub fn prepare(&self, head: &mut http::request::Parts) -> Ranged {
        restrict_encodings(&mut head.headers);
        let longest_echo = self
            .passes
            .iter()
            .map(|(matcher, _)| matcher.longest as u64)
            .max();
        range::widen(head, longest_echo.unwrap_or_default())
    }

    /// Returns the masked bytes that can be forwarded now. `is_last` ends a message, and so
    /// releases whatever was held back.
    pub fn push(&mut self, mut chunk: Bytes, is_last: bool) -> Bytes {
        self.catch_up();
        for (matcher, held) in &mut self.passes {
            if !held.is_empty() {
                chunk = [&std::mem::take(held)[..], &chunk].concat().into();
            }
            let found = matcher.find(&chunk, is_last);
            if let Some(at) = found.partial_start {
                // Copied, so that a few bytes do not keep a whole buffer alive.
                *held = Bytes::copy_from_slice(&chunk.split_off(at));
            }
            if !found.echoes.is_empty() {
                let mut masked = BytesMut::from(chunk);
                self.hits += found.echoes.len();
                found
                    .echoes
                    .into_iter()
                    .for_each(|echo| masked[echo].fill(MASK));
                chunk = masked.freeze();
            }
        }
        chunk
    }

    /// Ends a body that may be truncated, so a tail that matches the start of a secret is masked
    /// too.
    fn push_truncated(&mut self, chunk: Bytes) -> Bytes {
        let sent = self.push(chunk, false);
        let mut end = BytesMut::from(self.push(Bytes::new(), true));
        if end.len() > MAX_UNMASKED_TAIL {
            end.fill(MASK);
            self.hits += 1;
        }
        [sent, end.freeze()].concat().into()
    }

    /// Forgets the stream so far, to have it pushed again.
    fn rewind(&mut self, hits: usize) {
        self.passes.iter_mut().for_each(|(_, held)| held.clear());
        self.hits = hits;
    }

    /// Whether the request carried a secret.
    fn has_own_secret(&self) -> bool {
        self.host.as_ref().is_none_or(|host| !host.own.is_empty())
    }

    /// The bytes held back, in stream order: a later pass holds earlier bytes.
    fn held(&self) -> Bytes {
        self.passes
            .iter()
            .rev()
            .flat_map(|(_, held)| held.iter().copied())
            .collect()
    }

    fn held_bytes(&self) -> usize {
        self.passes.iter().map(|(_, held)| held.len()).sum()
    }

    /// Masks `text` on its own, apart from the stream. None if it has no echo.
    fn mask_whole(&mut self, text: &[u8]) -> Option<Bytes> {
        let mut masked: Option<BytesMut> = None;
        for (matcher, _) in &self.passes {
            for echo in matcher.find(masked.as_deref().unwrap_or(text), true).echoes {
                masked.get_or_insert_with(|| text.into())[echo].fill(MASK);
                self.hits += 1;
            }
        }
        masked.map(BytesMut::freeze)
    }

    pub fn mask_head(&mut self, head: &mut Parts) {
        self.catch_up();
        self.mask_fields(&mut head.headers);
        if head
            .extensions
            .get::<ReasonPhrase>()
            .is_some_and(|reason| self.mask_whole(reason.as_bytes()).is_some())
        {
            head.extensions.remove::<ReasonPhrase>();
        }
    }

    fn mask_fields(&mut self, fields: &mut HeaderMap) {
        let mut secret_in_name = Vec::new();
        for (name, value) in fields.iter_mut() {
            if let Some(masked) = self.mask_whole(value.as_bytes()) {
                *value =
                    HeaderValue::from_maybe_shared(masked).unwrap_or(HeaderValue::from_static("*"));
            }
            // Match names in any case: hyper gives them to us in lower case, but forwards their
            // original case.
            let mut echoes = self
                .passes
                .iter()
                .flat_map(|(matcher, _)| matcher.find_in_any_case(name.as_str()));
            if echoes.any(|echo| echo.len() >= MIN_BYTES_IN_NAME) {
                secret_in_name.push(name.clone());
            }
        }
        self.hits += secret_in_name
            .into_iter()
            .filter_map(|name| fields.remove(name))
            .count();
    }
}

/// Keeps the upstream from choosing an encoding that the scrubber cannot decode, or has no room for.
fn restrict_encodings(headers: &mut HeaderMap) {
    let is_tight = budget::is_tight();
    let is_offered =
        |word: &[u8]| coding::is_readable(word) && !(is_tight && coding::has_large_window(word));
    if headers.contains_key(ACCEPT_ENCODING) {
        // A range of a compressed body can be checked only by fetching all that precedes it.
        let is_range = range::is_requested(headers);
        if is_range || !headers::words(headers, &ACCEPT_ENCODING).all(is_offered) {
            let kept: Vec<_> = headers::words(headers, &ACCEPT_ENCODING)
                .filter(|word| !is_range && is_offered(word))
                .collect();
            let kept = HeaderValue::from_bytes(&kept.join(&b", "[..]))
                .ok()
                .filter(|kept| !kept.is_empty());
            headers.insert(
                ACCEPT_ENCODING,
                kept.unwrap_or(HeaderValue::from_static("identity")),
            );
        }
    }
    headers.remove(SEC_WEBSOCKET_EXTENSIONS);
    if grpc::is_grpc(headers) {
        headers.insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
    }
}

/// Removes the digest headers of a body whose bytes are about to change.
pub fn remove_digests(headers: &mut HeaderMap) {
    for name in ["content-md5", "content-digest", "digest"] {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;
    use proptest::prelude::*;

    use super::*;

    /// The secret as each kind of encoder would write it, and how many bytes at each end also
    /// carry their neighbours' bits.
    fn spellings(secret: &str) -> Vec<(String, usize, usize)> {
        let percent = |set| percent_encoding::utf8_percent_encode(secret, set).to_string();
        let json = serde_json::to_string(secret).unwrap();
        let json = &json[1..json.len() - 1];
        let exact = [
            secret.to_owned(),
            percent(percent_encoding::NON_ALPHANUMERIC),
            form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
            percent(percent_encoding::NON_ALPHANUMERIC).replace('%', "%25"),
            secret.bytes().map(|byte| format!("%{byte:02x}")).collect(),
            json.to_owned(),
            json.replace('/', "\\/")
                .replace('+', "\\u002B")
                .replace('é', "\\u00e9"),
            secret
                .encode_utf16()
                .map(|unit| format!("\\u{unit:04x}"))
                .collect(),
        ];
        let shifted = ["", "u", "u:"].into_iter().flat_map(|before| {
            let text = format!("{before}{secret}");
            [
                BASE64_STANDARD_NO_PAD.encode(&text),
                BASE64_URL_SAFE_NO_PAD.encode(&text),
            ]
            .map(|encoded| (encoded, 3, 1))
        });
        exact
            .into_iter()
            .map(|text| (text, 0, 0))
            .chain(shifted)
            .collect()
    }

    fn scrub_in_chunks(secret: &str, text: &[u8], cuts: &[usize]) -> Vec<u8> {
        let mut scrubber = Scrubber::new([Secret::new(secret)]);
        let mut rest = text;
        let mut out = Vec::new();
        for &cut in cuts.iter().cycle() {
            let (chunk, after) = rest.split_at(cut.min(rest.len()));
            out.extend(scrubber.push(Bytes::copy_from_slice(chunk), after.is_empty()));
            if after.is_empty() {
                break;
            }
            rest = after;
        }
        out
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn every_spelling_is_masked_under_any_chunking(
            secret in "[a-zA-Z0-9_/+=%\" é\\\\-]{12,40}",
            which in any::<prop::sample::Index>(),
            before in "[ -~]{0,40}",
            after in "[ -~]{0,40}",
            cuts in prop::collection::vec(1..40usize, 1..8),
        ) {
            let (spelled, lead, trail) = which.get(&spellings(&secret)).clone();
            let text = format!("{before}\n{spelled}\n{after}");
            let out = scrub_in_chunks(&secret, text.as_bytes(), &cuts);
            let start = before.len() + 1;
            let end = before.len() + 1 + spelled.len();
            prop_assert_eq!(out.len(), text.len());
            prop_assert_eq!(
                (&out[..start], &out[end..]),
                (&text.as_bytes()[..start], &text.as_bytes()[end..])
            );
            prop_assert!(
                out[start + lead..end - trail].iter().all(|&byte| byte == MASK),
                "{}",
                String::from_utf8_lossy(&out)
            );
        }

        #[test]
        fn text_with_no_secret_comes_out_as_it_went_in(
            parts in prop::collection::vec(
                prop::sample::select(vec![
                    "sk-", "sk-abc", "sk%2", "%73", "\\u00", "c2st", "s", "\n",
                ]),
                0..30,
            ),
            cuts in prop::collection::vec(1..9usize, 1..8),
        ) {
            let text = parts.concat();
            let out = scrub_in_chunks("sk-abcdef123456", text.as_bytes(), &cuts);
            prop_assert_eq!(out, text.as_bytes());
        }
    }

    /// Each of these would take longer than any test run if the work were not linear.
    #[test]
    fn a_secret_full_of_escapes_does_not_multiply_the_work() {
        for (letter, escaped) in [("\\", "\\\\"), ("%", "%25"), ("%25", "%2525")] {
            let secret = format!("abcd{}x", letter.repeat(2000));
            let near_miss = format!("abcd{}y\n", escaped.repeat(3000)).repeat(20);
            assert_eq!(
                scrub_in_chunks(&secret, near_miss.as_bytes(), &[usize::MAX]),
                near_miss.as_bytes()
            );
            let echo = format!("abcd{}x", escaped.repeat(2000));
            assert!(
                scrub_in_chunks(&secret, echo.as_bytes(), &[4096])
                    .iter()
                    .all(|&byte| byte == MASK)
            );
        }
    }

    #[test]
    fn a_long_run_of_a_secrets_own_start_is_masked_and_not_searched_again_at_each_byte() {
        let secret = "a".repeat(30_000) + "b";
        let text = "a".repeat(100_000) + "b";
        let out = scrub_in_chunks(&secret, text.as_bytes(), &[usize::MAX]);
        assert_eq!(out.len(), text.len());
        assert_eq!(
            memchr::memmem::find(&out, &secret.as_bytes()[..20_000]),
            None
        );
    }

    #[test]
    fn only_a_possible_beginning_is_held_back() {
        let mut scrubber = Scrubber::new([Secret::new("sk-abcdef123456")]);
        assert_eq!(
            scrubber.push("data: sk-abc\n\n".into(), false),
            "data: sk-abc\n\n"
        );
        assert_eq!(scrubber.push("data: sk-abc".into(), false), "data: ");
        assert_eq!(scrubber.push("\n".into(), false), "sk-abc\n");
        assert_eq!(scrubber.push("ends in s".into(), false), "ends in ");
        assert_eq!(scrubber.push("omething".into(), false), "something");
    }

    #[test]
    fn what_is_held_back_does_not_tell_a_right_guess_from_a_wrong_one() {
        for guess in ["sk-abcde", "sk-abcdX", "sk-aXXXX"] {
            assert_eq!(
                Scrubber::new([Secret::new("sk-abcdef123456")])
                    .push(format!("try {guess}").into(), false),
                "try "
            );
        }
    }
}
