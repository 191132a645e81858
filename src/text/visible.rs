//! Text from an untrusted party, made so that a person who reads it misses nothing.

use icu_properties::CodePointSetData;
use icu_properties::props::DefaultIgnorableCodePoint;

/// More blank space than this could push what follows out of sight.
const MAX_LINE_BREAKS: usize = 3;
const MAX_BLANK_BYTES: usize = 200;

/// Escapes each character that would hide or reorder text, and shortens long blank space.
pub fn visible(text: &str) -> String {
    let text = text.replace("\r\n", "\n");
    let mut shown = String::with_capacity(text.len());
    let mut rest = &*text;
    while let Some(letter) = rest.chars().next() {
        let (blank, after) =
            rest.split_at(rest.len() - rest.trim_start_matches([' ', '\t', '\n']).len());
        if blank.len() > MAX_BLANK_BYTES || blank.matches('\n').count() > MAX_LINE_BREAKS {
            shown += &format!(" [{} blank characters] ", blank.len());
        } else if !blank.is_empty() {
            shown += blank;
        } else if is_seen(letter) {
            shown.push(letter);
        } else {
            shown.extend(letter.escape_unicode());
        }
        rest = if blank.is_empty() {
            &rest[letter.len_utf8()..]
        } else {
            after
        };
    }
    shown
}

fn is_seen(letter: char) -> bool {
    // Debug escapes what is not printable, and a combining mark only where it comes first.
    let is_printable = || format!("a{letter}").escape_debug().count() == 2;
    let is_ignorable = || CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(letter);
    letter.is_ascii_graphic() || (is_printable() && !is_ignorable())
}
