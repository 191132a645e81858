//! The master key, and sealing with it (AES-256-GCM).

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use arc_swap::ArcSwap;
use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::prelude::*;

use crate::secret::Secret;
use crate::{crypto, files};

/// Where the master key comes from. It holds one key, or several during a rotation, newest first.
#[derive(Clone)]
pub enum KeySource {
    /// In the state folder, made on first start and rewritten by a rotation.
    Generated(PathBuf),
    File(PathBuf),
    Variable(Secret),
}

pub struct Keyring {
    pub(super) source: KeySource,
    keys: ArcSwap<Vec<Key>>,
}

struct Key {
    id: String,
    cipher: RandomizedNonceKey,
}

impl Keyring {
    /// `in_use` is the id of the key that the database is sealed with. A key is generated only for
    /// a new database.
    pub(super) fn open(source: KeySource, in_use: Option<&str>) -> anyhow::Result<Self> {
        if let (KeySource::Generated(path), None) = (&source, in_use) {
            files::read_or_create(path, || Ok(generate()))?;
        }
        let keyring = Self {
            keys: ArcSwap::from_pointee(source.keys()?),
            source,
        };
        if let Some(id) = in_use {
            keyring.require(id)?;
        }
        Ok(keyring)
    }

    pub(super) fn first_id(&self) -> String {
        self.keys
            .load()
            .first()
            .map(|key| key.id.clone())
            .unwrap_or_default()
    }

    pub(super) fn reload(&self) -> anyhow::Result<()> {
        self.keys.store(Arc::new(self.source.keys()?));
        Ok(())
    }

    pub(super) fn require(&self, id: &str) -> anyhow::Result<()> {
        self.with_key(id, |_| Ok(()))
    }

    /// Encrypts `plain` to `<key id>.<nonce and ciphertext>`. Decrypting needs the same `context`.
    pub(super) fn seal(&self, id: &str, plain: &Secret, context: &str) -> anyhow::Result<String> {
        self.with_key(id, |cipher| {
            let mut bytes = plain.expose().as_bytes().to_vec();
            let nonce = cipher
                .seal_in_place_append_tag(Aad::from(context), &mut bytes)
                .map_err(|_| anyhow!("cannot encrypt"))?;
            let encoded = BASE64_STANDARD.encode([nonce.as_ref(), &bytes[..]].concat());
            Ok(format!("{id}.{encoded}"))
        })
    }

    pub(super) fn unseal(&self, sealed: &str, context: &str) -> anyhow::Result<Secret> {
        const ALTERED: &str =
            "a stored value does not decrypt, so its row was altered; store it again";
        let (id, encoded) = sealed.split_once('.').context(ALTERED)?;
        self.with_key(id, |cipher| {
            let open = || {
                let mut bytes = BASE64_STANDARD.decode(encoded).ok()?;
                let (nonce, rest) = bytes.split_at_mut_checked(NONCE_LEN)?;
                let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
                let plain = cipher.open_in_place(nonce, Aad::from(context), rest).ok()?;
                let secret = str::from_utf8(plain).ok().map(Secret::new);
                secrecy::zeroize::Zeroize::zeroize(&mut bytes);
                secret
            };
            open().context(ALTERED)
        })
    }

    /// Runs `work` with the key `id`. Reloads the source for an unknown id, so that a rotation
    /// needs no restart.
    fn with_key<T>(
        &self,
        id: &str,
        work: impl FnOnce(&RandomizedNonceKey) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        if self.keys.load().iter().all(|key| key.id != id) {
            self.reload()?;
        }
        match self.keys.load().iter().find(|key| key.id == id) {
            Some(key) => work(&key.cipher),
            None => bail!(
                "the master key {} is not the one that this database is encrypted with ({id}); \
                 supply that one",
                self.source
            ),
        }
    }
}

impl KeySource {
    pub fn text(&self) -> anyhow::Result<Secret> {
        match self {
            Self::Variable(text) => Ok(text.clone()),
            Self::Generated(path) | Self::File(path) => std::fs::read(path)
                .map(|bytes| Secret::new(String::from_utf8_lossy(&bytes)))
                .with_context(|| {
                    format!(
                        "cannot read the master key {self}; put it back, or pass \
                         --master-key-file or CREDLANE_MASTER_KEY"
                    )
                }),
        }
    }

    fn keys(&self) -> anyhow::Result<Vec<Key>> {
        let text = self.text()?;
        let words = text
            .expose()
            .split(|letter: char| letter == ',' || letter.is_whitespace());
        let keys = words.filter(|word| !word.is_empty()).map(|word| {
            let bytes = BASE64_STANDARD.decode(word).ok()?;
            Some(Key {
                id: crypto::fingerprint(&bytes)[..16].to_owned(),
                cipher: RandomizedNonceKey::new(&AES_256_GCM, &bytes).ok()?,
            })
        });
        let keys = keys
            .collect::<Option<Vec<_>>>()
            .filter(|keys| !keys.is_empty());
        keys.with_context(|| {
            format!(
                "the master key {self} is not 32 bytes in base64, as `openssl rand -base64 32` \
                 makes; if it is damaged, put back your copy"
            )
        })
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Generated(path) | Self::File(path) => write!(f, "in {}", path.display()),
            Self::Variable(_) => f.write_str("in CREDLANE_MASTER_KEY"),
        }
    }
}

pub fn generate() -> String {
    BASE64_STANDARD.encode(crypto::random_bytes::<32>()) + "\n"
}
