//! Unguessable values and digests.

use aws_lc_rs::digest;
use base64::prelude::*;

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// 256 bits, in hexadecimal.
pub fn random_token() -> String {
    hex(&random_bytes::<32>())
}

/// 96 bits, in hexadecimal.
pub fn random_id() -> String {
    hex(&random_bytes::<12>())
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    let mut sum = [0; 32];
    sum.copy_from_slice(digest::digest(&digest::SHA256, bytes.as_ref()).as_ref());
    sum
}

pub fn sha256_hex(bytes: impl AsRef<[u8]>) -> String {
    hex(&sha256(bytes))
}

/// A name for `bytes` that does not give them away: 192 bits of their digest, in hexadecimal.
pub fn fingerprint(bytes: impl AsRef<[u8]>) -> String {
    hex(&sha256(bytes)[..24])
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
