//! Finds secrets in what an upstream sends back, however they are encoded or escaped.
//!
//! A secret's forms are its own text, and the base64 of each spelling in which it is sent. A fast
//! search looks for anchors, the first few bytes of each form. From an anchor, the text is unescaped
//! letter by letter and matched against the sorted forms, as in a trie. The work is linear in the text.

mod spelling;

use std::ops::Range;
use std::sync::OnceLock;

use aho_corasick::{AhoCorasick, AhoCorasickKind, Input, MatchKind};

use self::spelling::{Letter, MAX_EXPANSION, Spelling, anchors, letters_at};
use super::sent::{base64_after, spellings};

/// Anything shorter turns up in ordinary text, and masking it would only spoil replies.
const MIN_FORM_BYTES: usize = 6;
/// Only a secret that repeats itself needs more than a few steps a byte.
const MAX_STEPS_PER_BYTE: usize = 64;

pub struct Echoes {
    /// Each secret, and the base64 of its spellings. Sorted.
    forms: Vec<String>,
    /// Every way in which a form can start. Sorted.
    anchors: Vec<Vec<u8>>,
    index: AhoCorasick,
    /// The bytes that an echo can be made of.
    continues: [bool; 256],
    /// An upper bound on an echo's length. It is rounded up, since the agent can measure it.
    pub longest: usize,
    pub shortest: usize,
    lower_case: OnceLock<Box<Echoes>>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Found {
    pub echoes: Vec<Range<usize>>,
    /// The start of a tail that more bytes could turn into an echo.
    pub partial_start: Option<usize>,
}

/// One way to read the text from an anchor on.
#[derive(Clone)]
struct Walk {
    /// The forms that start with the `depth` bytes decoded so far.
    forms: Range<usize>,
    depth: usize,
    at: usize,
    /// `\` and `%` can stand for themselves or start an escape. An encoder spells each in one way
    /// throughout, and holding it to that keeps the number of readings small.
    backslash: Option<Spelling>,
    percent: Option<Spelling>,
}

/// The state of one search, and the work that it has done.
#[derive(Default)]
struct Search {
    steps: usize,
    /// The end of the longest near match.
    reached: usize,
    walks: Vec<Walk>,
}

impl Echoes {
    pub fn of<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Self {
        let mut forms = Vec::new();
        let mut longest_secret = 0;
        for secret in secrets {
            forms.push(secret.to_owned());
            // The walk undoes escapes, but cannot see those that are inside base64.
            for spelling in spellings(secret) {
                longest_secret = longest_secret.max(spelling.len());
                forms.extend(base64_forms(&spelling));
            }
        }
        Self::of_forms(
            forms,
            (longest_secret * 2 * MAX_EXPANSION).next_power_of_two(),
        )
    }

    fn of_forms(mut forms: Vec<String>, longest: usize) -> Self {
        forms.retain(|form| form.len() >= MIN_FORM_BYTES);
        forms.sort();
        forms.dedup();

        let mut anchors: Vec<_> = forms.iter().flat_map(|form| anchors(form)).collect();
        anchors.sort();
        anchors.dedup();
        let index = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostFirst)
            .kind(Some(AhoCorasickKind::ContiguousNFA))
            .build(&anchors)
            .expect("patterns of a few bytes can be indexed");
        let continues = std::array::from_fn(|byte| match byte as u8 {
            separator @ (b' ' | b'"') => forms
                .iter()
                .any(|form| form.as_bytes().contains(&separator)),
            other => !other.is_ascii_control(),
        });
        let shortest = forms.iter().map(String::len).min().unwrap_or(usize::MAX);
        Self {
            forms,
            anchors,
            index,
            continues,
            longest,
            shortest,
            lower_case: OnceLock::new(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let forms: usize = self.forms.iter().map(String::len).sum();
        size_of::<Self>()
            + forms
            + self.anchors.len() * 2 * size_of::<Vec<u8>>()
            + self.index.memory_usage()
    }

    pub fn covers(&self, secret: &str) -> bool {
        self.forms
            .binary_search_by(|form| form.as_str().cmp(secret))
            .is_ok()
    }

    /// Finds echoes in text that may have lost its case, as header and host names do.
    pub fn find_in_any_case(&self, text: &str) -> Vec<Range<usize>> {
        if text.len() < self.shortest {
            return Vec::new();
        }
        let lower_case = self.lower_case.get_or_init(|| {
            let forms = self.forms.iter().map(|form| form.to_ascii_lowercase());
            Box::new(Self::of_forms(forms.collect(), self.longest))
        });
        let mut echoes = lower_case
            .find(text.to_ascii_lowercase().as_bytes(), true)
            .echoes;
        // Lowercasing the text does not change an escaped capital, so search the original too.
        if echoes.is_empty() && text.contains(['%', '\\']) {
            echoes = self.find(text.as_bytes(), true).echoes;
        }
        echoes
    }

    /// Finds the echoes in `text`. `is_last` says that no more text will follow.
    ///
    /// Whether the text's last word is held back depends only on its anchor. The agent sees what is
    /// held back, and could otherwise guess the secret one byte at a time.
    pub fn find(&self, text: &[u8], is_last: bool) -> Found {
        let mut found = Found::default();
        if is_last && text.len() < self.shortest {
            return found;
        }
        let last_word = text
            .iter()
            .rev()
            .take(if is_last { 0 } else { self.longest });
        let last_word_bytes = last_word
            .take_while(|&&byte| self.continues[usize::from(byte)])
            .count();
        let open_from = text.len() - last_word_bytes;

        let mut search = Search::default();
        let mut from = 0;
        while let Some(anchor) = self.index.find(Input::new(text).range(from..)) {
            let start = anchor.start();
            if start >= open_from {
                found.partial_start = Some(start);
                break;
            }
            match self.end_of_echo(text, start, &mut search) {
                Some(end) => {
                    found.echoes.push(start..end);
                    from = end;
                }
                None => from = start + 1,
            }
        }
        let first_open = open_from
            .max(from)
            .max(text.len().saturating_sub(2 * MAX_EXPANSION));
        let mut last_bytes = first_open..found.partial_start.unwrap_or(text.len());
        found.partial_start = last_bytes
            .find(|&at| self.begins_an_anchor(&text[at..]))
            .or(found.partial_start);
        found
    }

    fn begins_an_anchor(&self, end: &[u8]) -> bool {
        let next = self.anchors.partition_point(|anchor| &anchor[..] < end);
        self.anchors
            .get(next)
            .is_some_and(|anchor| anchor.starts_with(end))
    }

    /// Where the longest echo that begins at `start` ends.
    ///
    /// Text that takes too many steps is a long repetition of a secret's own prefix, and counts as
    /// an echo.
    fn end_of_echo(&self, text: &[u8], start: usize, search: &mut Search) -> Option<usize> {
        let mut end = None;
        let forms = 0..self.forms.len();
        search.walks.push(Walk {
            forms,
            depth: 0,
            at: start,
            backslash: None,
            percent: None,
        });
        while let Some(walk) = search.walks.pop() {
            search.steps += 1;
            search.reached = search.reached.max(walk.at);
            if self.forms[walk.forms.start].len() == walk.depth {
                end = end.max(Some(walk.at));
            }
            search.walks.extend(
                letters_at(&text[walk.at..]).filter_map(|letter| self.step(&walk, &letter)),
            );
        }
        let is_too_costly =
            search.steps > MAX_STEPS_PER_BYTE * search.reached && search.reached > start;
        end.or(is_too_costly.then_some(search.reached))
    }

    /// Advances `walk` by `letter`, if some form continues with it.
    fn step(&self, walk: &Walk, letter: &Letter) -> Option<Walk> {
        let mut next = Walk {
            at: walk.at + letter.written,
            ..walk.clone()
        };
        let earlier = match letter.bytes() {
            b"\\" => next.backslash.replace(letter.spelling),
            b"%" => next.percent.replace(letter.spelling),
            _ => None,
        };
        if earlier.is_some_and(|spelling| spelling != letter.spelling) {
            return None;
        }
        for byte in letter.bytes() {
            let candidates = &self.forms[next.forms.clone()];
            let first =
                candidates.partition_point(|form| form.as_bytes().get(next.depth) < Some(byte));
            let after =
                candidates.partition_point(|form| form.as_bytes().get(next.depth) <= Some(byte));
            next.forms = next.forms.start + first..next.forms.start + after;
            next.depth += 1;
        }
        (!next.forms.is_empty()).then_some(next)
    }
}

/// The base64 of `text` at each alignment, and in both alphabets.
fn base64_forms(text: &str) -> impl Iterator<Item = String> {
    (0..3).flat_map(move |offset| {
        let own = base64_after(offset, text);
        [own.replace('+', "-").replace('/', "_"), own]
    })
}
