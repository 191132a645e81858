//! A typed record: a JSON body, an owner, a voucher, an end, and perhaps a sealed part.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::any::AnyRow;

use super::damage::Damaged;
use super::{Keyring, Owner, Voucher};
use crate::clock::{DAY, Timestamp};
use crate::crypto;
use crate::secret::Secret;

/// How long an expired or revoked record stays listed, and how long an unused one is kept.
pub const GRACE: Duration = DAY.saturating_mul(30);

/// A body's JSON is part of the stored format: a later version may only add fields with defaults.
pub trait Kind: Serialize + DeserializeOwned + Send + Sync {
    const KIND: &'static str;

    fn end(&self, created_at: Timestamp) -> End;

    /// A key that is unique among an owner's records of this kind. None means the id.
    fn handle(&self) -> Option<String> {
        None
    }

    /// The names by which a search finds it, beside its owner's.
    fn words(&self) -> String {
        String::new()
    }
}

/// When a record ends, unless it or its owner is deleted first.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    WithOwner,
    /// After this time, no read returns it.
    At(Timestamp),
    /// After this time it allows nothing, but admins still see it for [`GRACE`].
    ListedPast(Timestamp),
    /// It is due [`GRACE`] after it was last written or kept. The sweeper then deletes it, unless
    /// `ops::sweeper::sweep` has a check for this kind that finds it in use.
    WhenUnused,
}

impl End {
    pub(super) fn kept_until(self) -> Timestamp {
        match self {
            Self::WithOwner => Timestamp::NEVER,
            Self::At(end) => end,
            Self::ListedPast(end) => end + GRACE,
            Self::WhenUnused => Timestamp::now() + GRACE,
        }
    }
}

pub struct Row<T> {
    pub id: String,
    pub owner: Owner,
    pub created_at: Timestamp,
    /// If None, the row is stored with the transaction's voucher.
    pub voucher: Option<Voucher>,
    pub body: T,
    secret: SecretPart,
}

enum SecretPart {
    Nothing,
    Plain(Secret),
    Sealed {
        sealed: String,
        context: String,
        keys: Arc<Keyring>,
    },
}

pub(super) const COLUMNS: &str = "kind, id, org_id, workspace_id, agent_id, handle, created_at, \
                                  body, sealed, vouched_by, kept_until";

impl<T: Kind> Row<T> {
    /// Creates a row with a new id. Such ids sort by creation time.
    pub fn new(owner: Owner, body: T) -> Self {
        const {
            assert!(
                T::KIND.len() >= 4,
                "an id starts with four letters of its kind"
            )
        };
        let id = format!(
            "{}_{:011x}{}",
            &T::KIND[..4],
            Timestamp::now().milliseconds(),
            &crypto::random_id()[..13]
        );
        Self::with_id(id, owner, body)
    }

    pub fn with_id(id: impl Into<String>, owner: Owner, body: T) -> Self {
        Self {
            id: id.into(),
            owner,
            created_at: Timestamp::now(),
            voucher: None,
            body,
            secret: SecretPart::Nothing,
        }
    }

    pub fn end(&self) -> End {
        self.body.end(self.created_at)
    }

    pub fn words(&self) -> String {
        let (_, scope) = self.owner.scope();
        let owner = self.owner.agent_id.as_ref().unwrap_or(&scope);
        format!("{} {owner}", self.body.words())
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.end(), End::At(end) | End::ListedPast(end) if end.has_passed())
    }

    pub fn is_vouched_for_by_org(&self) -> bool {
        self.voucher.as_ref().is_some_and(Voucher::speaks_for_org)
    }

    pub fn with_secret(mut self, secrets: &impl Serialize) -> anyhow::Result<Self> {
        self.secret = SecretPart::Plain(Secret::new(serde_json::to_string(secrets)?));
        Ok(self)
    }

    pub fn reveal<S: DeserializeOwned>(&self) -> anyhow::Result<S> {
        let plain = self
            .secret
            .plain()?
            .with_context(|| format!("{} has lost its sealed part; store it again", self.id))?;
        serde_json::from_str(plain.expose())
            .map_err(|_| anyhow!("the sealed part of {} is in an unknown form", self.id))
    }

    pub(super) fn decode(raw: &Raw, keys: &Arc<Keyring>) -> anyhow::Result<Self> {
        let bare = raw.without_body(T::KIND, keys)?;
        let body = serde_json::from_str(&raw.body).with_context(|| raw.damaged(T::KIND))?;
        Ok(Self {
            id: bare.id,
            owner: bare.owner,
            created_at: bare.created_at,
            voucher: bare.voucher,
            body,
            secret: bare.secret,
        })
    }

    pub(super) fn untyped(&self) -> anyhow::Result<Untyped<'_>> {
        Ok(Untyped {
            kind: T::KIND,
            id: &self.id,
            owner: &self.owner,
            handle: self.body.handle(),
            created_at: self.created_at,
            body: serde_json::to_string(&self.body)?,
            secret: &self.secret,
            voucher: self.voucher.as_ref(),
            end: self.end(),
        })
    }
}

impl SecretPart {
    fn plain(&self) -> anyhow::Result<Option<Secret>> {
        match self {
            Self::Nothing => Ok(None),
            Self::Plain(plain) => Ok(Some(plain.clone())),
            Self::Sealed {
                sealed,
                context,
                keys,
            } => keys.unseal(sealed, context).map(Some),
        }
    }
}

/// A row on its way to the table. It has no type, so that encoding is compiled once for all kinds.
pub(super) struct Untyped<'a> {
    kind: &'static str,
    id: &'a str,
    owner: &'a Owner,
    handle: Option<String>,
    created_at: Timestamp,
    body: String,
    secret: &'a SecretPart,
    voucher: Option<&'a Voucher>,
    end: End,
}

impl Untyped<'_> {
    /// Seals its secret with the key `key_id`. `voucher` is for a row that has none.
    pub fn encode(self, voucher: &Voucher, keys: &Keyring, key_id: &str) -> anyhow::Result<Raw> {
        let mut raw = Raw {
            kind: self.kind.to_owned(),
            id: self.id.to_owned(),
            owner: self.owner.columns().map(str::to_owned),
            handle: self.handle.unwrap_or_else(|| self.id.to_owned()),
            created_at: self.created_at.to_string(),
            body: self.body,
            sealed: String::new(),
            vouched_by: serde_json::to_string(self.voucher.unwrap_or(voucher))?,
            kept_until: self.end.kept_until().to_string(),
        };
        if let Some(plain) = self.secret.plain()? {
            raw.sealed = keys.seal(key_id, &plain, &raw.context())?;
        }
        Ok(raw)
    }
}

/// A row as the table stores it.
#[derive(Clone)]
pub(super) struct Raw {
    pub kind: String,
    pub id: String,
    pub owner: [String; 3],
    pub handle: String,
    pub created_at: String,
    pub body: String,
    pub sealed: String,
    pub vouched_by: String,
    pub kept_until: String,
}

impl Raw {
    /// The part of decoding that is the same for every kind, and so is compiled once.
    fn without_body(&self, kind: &'static str, keys: &Arc<Keyring>) -> anyhow::Result<Row<()>> {
        let damaged = || self.damaged(kind);
        let voucher = Some(&self.vouched_by).filter(|text| !text.is_empty());
        let secret = if self.sealed.is_empty() {
            SecretPart::Nothing
        } else {
            SecretPart::Sealed {
                sealed: self.sealed.clone(),
                context: self.context(),
                keys: keys.clone(),
            }
        };
        Ok(Row {
            id: self.id.clone(),
            owner: Owner::from_columns(self.owner.each_ref()).with_context(damaged)?,
            created_at: self.created_at.parse::<Timestamp>().with_context(damaged)?,
            voucher: voucher
                .map(|text| serde_json::from_str(text))
                .transpose()
                .with_context(damaged)?,
            body: (),
            secret,
        })
    }

    fn damaged(&self, kind: &'static str) -> Damaged {
        Damaged::Record {
            kind,
            id: self.id.clone(),
        }
    }

    /// The associated data for sealing. It binds a sealed value to its row's identity, owner and
    /// body, which includes a credential's destinations.
    pub fn context(&self) -> String {
        let Self {
            kind,
            id,
            owner: [org, workspace, agent],
            body,
            ..
        } = self;
        format!("{kind}\n{id}\n{org}\n{workspace}\n{agent}\n{body}")
    }

    /// In the order of [`COLUMNS`].
    pub fn into_values(self) -> [String; 11] {
        let Self {
            kind,
            id,
            owner,
            handle,
            created_at,
            body,
            sealed,
            vouched_by,
            kept_until,
        } = self;
        let [org, workspace, agent] = owner;
        [
            kind, id, org, workspace, agent, handle, created_at, body, sealed, vouched_by,
            kept_until,
        ]
    }
}

impl sqlx::FromRow<'_, AnyRow> for Raw {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        let text = |column: &str| sqlx::Row::try_get(row, column);
        Ok(Self {
            kind: text("kind")?,
            id: text("id")?,
            owner: [text("org_id")?, text("workspace_id")?, text("agent_id")?],
            handle: text("handle")?,
            created_at: text("created_at")?,
            body: text("body")?,
            sealed: text("sealed")?,
            vouched_by: text("vouched_by")?,
            kept_until: text("kept_until")?,
        })
    }
}
