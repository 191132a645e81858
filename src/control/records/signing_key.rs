//! A key that signs SVIDs or tokens.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::text::keywords;

keywords! {
    /// What a key signs. Each has its own keys, so that a token can never pass for an SVID.
    pub enum Signed { Svid, Token }
}

/// The private key is in the row's sealed part.
#[derive(Serialize, Deserialize)]
pub struct SigningKey {
    pub signs: Signed,
    pub public: Value,
    pub published_until: Option<Timestamp>,
}

impl Kind for SigningKey {
    const KIND: &'static str = "signing_key";

    fn end(&self, _: Timestamp) -> End {
        self.published_until.map_or(End::WithOwner, End::At)
    }
}
