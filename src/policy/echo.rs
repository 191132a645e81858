//! Finding a secret in what an upstream sends back, however it was spelled.

use aho_corasick::{AhoCorasick, AhoCorasickKind, Input, MatchKind};
use base64::prelude::*;

/// Anything shorter turns up in ordinary text, and masking it would only spoil replies.
const MIN_FORM_BYTES: usize = 6;
/// How much of a form's start the fast search looks for.
const ANCHOR_BYTES: usize = 4;
/// The most by which an anchor can overshoot: a surrogate pair's escape.
const LONGEST_SPELLING: usize = 12;

pub struct Echoes {
    /// The secret, and its base64 at each of the three alignments and in both alphabets.
    forms: Vec<String>,
    /// Every way in which a form can start. None if they cannot be indexed, and then every byte is tried.
    anchors: Option<AhoCorasick>,
    first_bytes: [bool; 256],
}

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Whole(std::ops::Range<usize>),
    /// The text ends in something, from here on, that more bytes could make an echo.
    Beginning(usize),
}

enum Fit {
    No,
    Length(usize),
    NeedsMore,
}

impl Echoes {
    pub(super) fn of(secret: &str) -> Self {
        let mut forms = vec![secret.to_owned()];
        for shift in 0..3 {
            // Only the characters that the secret's bytes decide alone.
            let encoded = BASE64_STANDARD_NO_PAD.encode([&[0; 2][..shift], secret.as_bytes()].concat());
            let own =
                encoded.get((shift * 4).div_ceil(3)..(shift + secret.len()) * 4 / 3).unwrap_or_default();
            forms.extend([own.to_owned(), own.replace('+', "-").replace('/', "_")]);
        }
        forms.dedup();
        forms.retain(|form| form.len() >= MIN_FORM_BYTES);

        let starts: Vec<_> = forms.iter().flat_map(|form| anchors(form)).collect();
        let mut first_bytes = [false; 256];
        starts
            .iter()
            .filter_map(|start| start.first())
            .for_each(|&byte| first_bytes[usize::from(byte)] = true);
        let index = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostFirst)
            .kind(Some(AhoCorasickKind::ContiguousNFA))
            .build(&starts);
        Self { forms, anchors: index.ok(), first_bytes }
    }

    /// The first echo at or after `from`. With `is_last`, no more text will follow.
    pub fn find(&self, text: &[u8], mut from: usize, is_last: bool) -> Found {
        let mut plain_from = from;
        if let Some(anchors) = &self.anchors {
            // An anchor may be cut off by the end of the text, so the last bytes are tried one by one.
            plain_from = if is_last {
                text.len()
            } else {
                from.max(text.len().saturating_sub(ANCHOR_BYTES + LONGEST_SPELLING))
            };
            while let Some(anchor) =
                anchors.find(Input::new(text).range(from..)).filter(|anchor| anchor.start() < plain_from)
            {
                match self.try_at(text, anchor.start(), is_last) {
                    Found::Nothing => from = anchor.start() + 1,
                    found => return found,
                }
            }
        }
        let starts = (plain_from..text.len()).filter(|&at| self.first_bytes[usize::from(text[at])]);
        starts
            .map(|at| self.try_at(text, at, is_last))
            .find(|found| *found != Found::Nothing)
            .unwrap_or(Found::Nothing)
    }

    fn try_at(&self, text: &[u8], at: usize, is_last: bool) -> Found {
        for form in &self.forms {
            match fit(form, &text[at..], is_last) {
                Fit::No => {}
                Fit::Length(length) => return Found::Whole(at..at + length),
                Fit::NeedsMore => return Found::Beginning(at),
            }
        }
        Found::Nothing
    }
}

/// Whether `text` starts with `form`, each character of which may be plain or escaped.
fn fit(form: &str, text: &[u8], is_last: bool) -> Fit {
    // `%` and `\` can stand for themselves or start an escape, so there can be a second reading.
    let (mut reading, mut others) = (Some((form, 0)), Vec::new());
    while let Some((wanted, at)) = reading.take().or_else(|| others.pop()) {
        let (mut letters, rest) = (wanted.chars(), &text[at..]);
        let Some(letter) = letters.next() else { return Fit::Length(at) };
        let mut plain = [0; 4];
        let plain = letter.encode_utf8(&mut plain).as_bytes();
        let escapes =
            if matches!(rest.first(), Some(b'%' | b'\\' | b'+')) { escapes(letter) } else { Vec::new() };

        if rest.starts_with(plain) {
            reading = Some((letters.as_str(), at + plain.len()));
        } else if plain.starts_with(rest) && !is_last {
            return Fit::NeedsMore;
        }
        for escape in escapes.iter().map(String::as_bytes) {
            let shared = escape.len().min(rest.len());
            if !rest[..shared].eq_ignore_ascii_case(&escape[..shared]) {
                continue;
            }
            if shared == escape.len() {
                others.extend(reading.replace((letters.as_str(), at + shared)));
            } else if !is_last {
                return Fit::NeedsMore;
            }
        }
    }
    Fit::No
}

/// How URLs, forms and JSON write `letter`, with upper-case hexadecimal.
fn escapes(letter: char) -> Vec<String> {
    let percent = letter.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect();
    let unicode = letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}")).collect();
    let short = match letter {
        '"' | '\\' | '/' => Some(format!("\\{letter}")),
        ' ' => Some("+".to_owned()),
        _ => None,
    };
    [percent, unicode].into_iter().chain(short).collect()
}

/// Encoders escape any choice of punctuation, but letters and digits either all or not at all.
fn anchors(form: &str) -> Vec<Vec<u8>> {
    let either_case = |letter| escapes(letter).into_iter().flat_map(|escape| [escape.to_lowercase(), escape]);
    let mut starts = vec![String::new()];
    for letter in form.chars().take(ANCHOR_BYTES) {
        let mut spellings = vec![letter.to_string()];
        spellings.extend(either_case(letter).filter(|_| !letter.is_ascii_alphanumeric()));
        let (long_enough, short): (Vec<_>, Vec<_>) =
            starts.into_iter().partition(|start| start.len() >= ANCHOR_BYTES);
        starts = long_enough;
        starts.extend(
            short.iter().flat_map(|start| spellings.iter().map(move |spelling| format!("{start}{spelling}"))),
        );
    }
    let mut anchors: Vec<_> =
        starts.into_iter().map(|start| start.into_bytes().into_iter().take(ANCHOR_BYTES).collect()).collect();
    // With every character escaped, the first escape is followed by the start of another.
    anchors.extend(
        form.chars()
            .take(1)
            .flat_map(either_case)
            .map(|escape| [escape.as_bytes(), &escape.as_bytes()[..1]].concat()),
    );
    anchors.sort();
    anchors.dedup();
    anchors
}
