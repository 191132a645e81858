//! The control plane's public URL and trust domain.

use serde::{Deserialize, Serialize};
use url::Url;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Owner, Row, Store};
use crate::text::Slug;

pub const CALLBACK: &str = "/oauth/callback";

/// The public identity of this control plane.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub public_url: Url,
    pub trust_domain: String,
}

impl Kind for Site {
    const KIND: &'static str = "site";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

impl Site {
    /// Reads the site that the last `serve` or `control` stored, so that `run` can use the same
    /// one.
    pub async fn recall(store: &Store) -> anyhow::Result<Option<Self>> {
        let row = store.read().await?.get::<Self>(Self::KIND).await?;
        Ok(row.map(|row| row.body))
    }

    pub async fn remember(&self, store: &Store) -> anyhow::Result<()> {
        if Self::recall(store).await?.as_ref() == Some(self) {
            return Ok(());
        }
        let mut db = store.write().await?;
        db.put(&Row::with_id(Self::KIND, Owner::ROOT, self.clone()))
            .await?;
        db.commit_unlogged().await
    }

    pub fn issuer(&self) -> &str {
        self.public_url.as_str().trim_end_matches('/')
    }

    pub fn url(&self, path: &str) -> Url {
        let mut url = self.public_url.clone();
        url.set_path(path);
        url
    }

    pub fn spiffe_id(&self, agent: &str) -> String {
        format!("spiffe://{}/agent/{agent}", self.trust_domain)
    }

    /// The agent whose usual ID this is.
    pub fn agent_in(&self, spiffe_id: &str) -> Option<Slug> {
        spiffe_id.strip_prefix(&self.spiffe_id(""))?.parse().ok()
    }
}
