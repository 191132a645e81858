//! Finding a secret in what an upstream sends back, however it was spelled.

use std::ops::Range;

use aho_corasick::{AhoCorasick, AhoCorasickKind, Input, MatchKind};
use base64::prelude::*;

/// Anything shorter turns up in ordinary text, and masking it would only spoil replies.
const MIN_FORM_BYTES: usize = 6;
/// How much of a form's start the fast search looks for.
const ANCHOR_BYTES: usize = 4;
/// The most bytes that one byte of a form takes when it is escaped.
const MAX_EXPANSION: usize = 6;

pub struct Echoes {
    /// The secret, and its base64 at each of the three alignments and in both alphabets.
    forms: Vec<String>,
    /// Every way in which a form can start, sorted.
    anchors: Vec<Vec<u8>>,
    index: AhoCorasick,
    /// The bytes that an echo can be made of.
    continues: [bool; 256],
    /// No echo is longer. Rounded up, since the agent can measure it.
    longest: usize,
    shortest: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Whole(Range<usize>),
    /// The text ends in something, from here on, that more bytes could make an echo.
    Beginning(usize),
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

        let mut anchors: Vec<_> = forms.iter().flat_map(|form| anchors(form)).collect();
        anchors.sort();
        anchors.dedup();
        let mut index = AhoCorasick::builder();
        let index = index
            .match_kind(MatchKind::LeftmostFirst)
            .kind(Some(AhoCorasickKind::ContiguousNFA))
            .build(&anchors);
        let continues = std::array::from_fn(|byte| match byte as u8 {
            separator @ (b' ' | b'"') => secret.as_bytes().contains(&separator),
            other => !other.is_ascii_control(),
        });
        let longest = (secret.len() * 2 * MAX_EXPANSION).next_power_of_two();
        let shortest = forms.iter().map(String::len).min().unwrap_or(usize::MAX);
        Self {
            shortest,
            forms,
            index: index.expect("a few hundred short patterns can be indexed"),
            anchors,
            continues,
            longest,
        }
    }

    /// The first echo at or after `from`. With `is_last`, no more text will follow.
    ///
    /// Whether the text's last word is a `Beginning` depends on its anchor alone. The agent sees
    /// what is held back, and could otherwise test guesses at the secret one byte at a time.
    pub fn find(&self, text: &[u8], mut from: usize, is_last: bool) -> Found {
        if is_last && text.len() < self.shortest {
            return Found::Nothing;
        }
        let last_word = text[from..].iter().rev().take(if is_last { 0 } else { self.longest });
        let open_from = text.len() - last_word.take_while(|&&byte| self.continues[usize::from(byte)]).count();
        let mut beginning = None;
        while let Some(at) = self.index.find(Input::new(text).range(from..)).map(|anchor| anchor.start()) {
            if at >= open_from {
                beginning = Some(at);
                break;
            }
            match self.forms.iter().find_map(|form| fit(form, &text[at..])) {
                Some(length) => return Found::Whole(at..at + length),
                None => from = at + 1,
            }
        }
        let mut last_bytes =
            open_from.max(text.len().saturating_sub(2 * MAX_EXPANSION))..beginning.unwrap_or(text.len());
        last_bytes
            .find(|&at| self.begins_an_anchor(&text[at..]))
            .or(beginning)
            .map_or(Found::Nothing, Found::Beginning)
    }

    fn begins_an_anchor(&self, end: &[u8]) -> bool {
        let next = self.anchors.partition_point(|anchor| &anchor[..] < end);
        self.anchors.get(next).is_some_and(|anchor| anchor.starts_with(end))
    }
}

/// How much of `text` spells `form`, each character of which may be plain or escaped.
fn fit(form: &str, text: &[u8]) -> Option<usize> {
    // `%` and `\` can stand for themselves or start an escape, so there can be a second reading.
    let (mut reading, mut others) = (Some((form, 0)), Vec::new());
    while let Some((wanted, at)) = reading.take().or_else(|| others.pop()) {
        let (mut letters, rest) = (wanted.chars(), &text[at..]);
        let Some(letter) = letters.next() else { return Some(at) };
        if rest.starts_with(letter.encode_utf8(&mut [0; 4]).as_bytes()) {
            reading = Some((letters.as_str(), at + letter.len_utf8()));
        }
        if matches!(rest.first(), Some(b'%' | b'\\' | b'+')) {
            let is_here = |escape: &String| {
                rest.get(..escape.len()).is_some_and(|start| start.eq_ignore_ascii_case(escape.as_bytes()))
            };
            for escape in escapes(letter).into_iter().filter(is_here) {
                others.extend(reading.replace((letters.as_str(), at + escape.len())));
            }
        }
    }
    None
}

/// How URLs, forms and JSON write `letter`, with upper-case hexadecimal.
fn escapes(letter: char) -> Vec<String> {
    let percent: String = letter.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect();
    let unicode = letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}")).collect();
    let short = match letter {
        '"' | '\\' | '/' => Some(format!("\\{letter}")),
        ' ' => Some("+".to_owned()),
        _ => None,
    };
    // A URL inside a URL, as in a redirect to a login page, is escaped twice.
    let twice = percent.replace('%', "%25");
    [percent, twice, unicode].into_iter().chain(short).collect()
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
    anchors
}
