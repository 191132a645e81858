//! Text from anyone, made so that what displays it takes none of it for an instruction.

use std::borrow::Cow;

/// Whether a terminal would act on it, or would reorder or break the line at it.
fn is_active(letter: char) -> bool {
    // Unicode's Bidi_Control, and its separators of lines and paragraphs.
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// For a terminal or a text log. It stays on one line.
pub fn line(text: &str) -> String {
    escape_except(text, &[])
}

/// Likewise, but line feeds and tabs are kept.
pub fn lines(text: &str) -> String {
    escape_except(text, &['\n', '\t'])
}

fn escape_except(text: &str, kept: &[char]) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_active(letter) && !kept.contains(&letter) {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// The same JSON value, with escapes for what serde leaves raw in a string.
pub fn json(json: &[u8]) -> Cow<'_, [u8]> {
    const DELETE: u8 = 0x7f;
    if json.iter().all(|&byte| byte < DELETE) {
        return json.into();
    }
    let mut shown = String::with_capacity(json.len());
    for letter in String::from_utf8_lossy(json).chars() {
        if letter >= char::from(DELETE) && is_active(letter) {
            shown += &format!("\\u{:04x}", u32::from(letter));
        } else {
            shown.push(letter);
        }
    }
    shown.into_bytes().into()
}

/// For a chat message, as a code span. Chats differ in their markup, and Slack's works inside a span
/// too, so this lists what is kept. It leaves no markup, no mention and no URL but a host's name.
pub fn chat(text: &str) -> String {
    let mut shown = String::from("`");
    let mut follows_word = false;
    for letter in line(text).chars() {
        let is_kept = letter.is_alphanumeric()
            || " _-+.,'()".contains(letter)
            // Within an address, it mentions nobody.
            || (letter == '@' && follows_word);
        shown.push(if is_kept { letter } else { '?' });
        follows_word = letter.is_ascii_alphanumeric();
    }
    shown + "`"
}
