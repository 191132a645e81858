//! The ways in which URLs, forms and JSON write a letter.

/// How much of a form's start the fast search looks for.
const ANCHOR_BYTES: usize = 4;
/// The most bytes that one byte of a form takes when it is escaped.
pub const MAX_EXPANSION: usize = 6;

#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    Plain,
    /// `\"`, `\\` and `\/` in JSON, and `+` in a form.
    Short,
    Unicode,
    Percent,
    PercentTwice,
}

/// One decoding of the next bytes of text.
pub struct Letter {
    decoded: [u8; 4],
    length: usize,
    /// How many bytes of text it takes.
    pub written: usize,
    pub spelling: Spelling,
}

impl Letter {
    fn byte(byte: u8, written: usize, spelling: Spelling) -> Self {
        Self {
            decoded: [byte, 0, 0, 0],
            length: 1,
            written,
            spelling,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.decoded[..self.length]
    }
}

/// Each letter that `text` can be read to start with.
pub fn letters_at(text: &[u8]) -> impl Iterator<Item = Letter> {
    let plain = text
        .first()
        .map(|&byte| Letter::byte(byte, 1, Spelling::Plain));
    let escaped = match text {
        [b'+', ..] => Some(Letter::byte(b' ', 1, Spelling::Short)),
        [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => Some(Letter::byte(*byte, 2, Spelling::Short)),
        [b'\\', ..] => unicode_escape(text),
        [b'%', digits @ ..] => {
            hex_byte(digits).map(|byte| Letter::byte(byte, 3, Spelling::Percent))
        }
        _ => None,
    };
    let twice = text.strip_prefix(b"%25").and_then(hex_byte);
    let twice = twice.map(|byte| Letter::byte(byte, 5, Spelling::PercentTwice));
    [plain, escaped, twice].into_iter().flatten()
}

fn hex_byte(digits: &[u8]) -> Option<u8> {
    let digit = |at: usize| char::from(*digits.get(at)?).to_digit(16);
    Some((digit(0)? << 4 | digit(1)?) as u8)
}

/// `\uXXXX`, or a surrogate pair of them.
fn unicode_escape(text: &[u8]) -> Option<Letter> {
    let units = text.chunks(6).map_while(|escape| match escape {
        [b'\\', b'u' | b'U', digits @ ..] => Some(u16::from_be_bytes([
            hex_byte(digits)?,
            hex_byte(&digits[2..])?,
        ])),
        _ => None,
    });
    let letter = char::decode_utf16(units).next()?.ok()?;
    let mut decoded = [0; 4];
    let length = letter.encode_utf8(&mut decoded).len();
    Some(Letter {
        decoded,
        length,
        written: 6 * letter.len_utf16(),
        spelling: Spelling::Unicode,
    })
}

/// How URLs, forms and JSON write `letter`, with upper-case hexadecimal.
fn escapes(letter: char) -> Vec<String> {
    let percent: String = letter
        .to_string()
        .bytes()
        .map(|byte| format!("%{byte:02X}"))
        .collect();
    let unicode = letter
        .encode_utf16(&mut [0; 2])
        .iter()
        .map(|unit| format!("\\u{unit:04X}"))
        .collect();
    let short = match letter {
        '"' | '\\' | '/' => Some(format!("\\{letter}")),
        ' ' => Some("+".to_owned()),
        _ => None,
    };
    // A URL inside a URL, as in a redirect to a login page, is escaped twice.
    let twice = percent.replace('%', "%25");
    [percent, twice, unicode].into_iter().chain(short).collect()
}

/// The byte strings that an echo of `form` can start with. Encoders escape any subset of
/// punctuation, but either all letters and digits or none.
pub fn anchors(form: &str) -> Vec<Vec<u8>> {
    let either_case = |letter| {
        escapes(letter)
            .into_iter()
            .flat_map(|escape| [escape.to_lowercase(), escape])
    };
    let mut starts = vec![String::new()];
    for letter in form.chars().take(ANCHOR_BYTES) {
        let mut spellings = vec![letter.to_string()];
        spellings.extend(either_case(letter).filter(|_| !letter.is_ascii_alphanumeric()));
        let (long_enough, short): (Vec<_>, Vec<_>) = starts
            .into_iter()
            .partition(|start| start.len() >= ANCHOR_BYTES);
        starts = long_enough;
        starts.extend(short.iter().flat_map(|start| {
            spellings
                .iter()
                .map(move |spelling| format!("{start}{spelling}"))
        }));
    }
    let mut anchors: Vec<_> = starts
        .into_iter()
        .map(|start| start.into_bytes().into_iter().take(ANCHOR_BYTES).collect())
        .collect();
    // With every character escaped, the first escape is followed by the start of another.
    anchors.extend(
        form.chars()
            .take(1)
            .flat_map(either_case)
            .map(|escape| [escape.as_bytes(), &escape.as_bytes()[..1]].concat()),
    );
    anchors
}
