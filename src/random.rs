//! Unguessable values.

use base64::prelude::*;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// 256 bits, safe in a URL.
pub fn token() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes::<32>())
}

/// 96 bits, in hexadecimal.
pub fn id() -> String {
    bytes::<12>().map(|byte| format!("{byte:02x}")).concat()
}
