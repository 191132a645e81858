//! Work on the whole store at once: a backup, a copy to another database, a new master key.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::record::Raw;
use super::{Database, KeySource, Keyring, Owner, Store, changes, key_in_use, keyring};
use crate::files;
use crate::secret::Secret;

impl Database {
    /// Writes one consistent SQLite file while other processes keep writing. Values stay encrypted.
    ///
    /// Nothing is migrated, so a backup taken by a new version can still be opened by the old one.
    pub async fn back_up(&self, keys: KeySource, to: &Path) -> anyhow::Result<()> {
        if matches!(self, Self::Postgres { .. }) {
            bail!("back up PostgreSQL with pg_dump");
        }
        if to.exists() {
            bail!(
                "{} exists, and a backup never replaces a file; pick another name",
                to.display()
            );
        }
        let cannot = || format!("cannot write {}", to.display());
        let staged = tempfile::NamedTempFile::new_in(files::folder_of(to)).with_context(cannot)?;
        let path = std::path::absolute(staged.path())?
            .to_string_lossy()
            .into_owned();
        let (pools, _) = {
            let _opening_lock = self.lock_for_opening()?;
            self.connect().await?
        };
        let pool = pools.reading;
        let copied = async {
            let keys = Keyring::open(keys, key_in_use(&pool).await?.as_deref())?;
            // Only the columns that every format has.
            let sealed = sqlx::query_as(
                "SELECT kind, id, org_id, workspace_id, agent_id, handle, created_at, body, sealed, '' AS vouched_by, '' AS kept_until FROM records WHERE sealed <> ''",
            );
            for raw in sealed.fetch_all(&pool).await? {
                unseal_or_warn(&keys, &raw);
            }
            sqlx::query("VACUUM INTO $1")
                .bind(path)
                .execute(&pool)
                .await
                .with_context(cannot)
        };
        let copied = copied.await;
        pool.close().await;
        copied?;
        staged.as_file().sync_all()?;
        staged
            .persist_noclobber(to)
            .map_err(|lost| lost.error)
            .with_context(cannot)?;
        Ok(files::sync_folder(to)?)
    }
}

/// None if the record has no sealed value, or a damaged one.
fn unseal_or_warn(keys: &Keyring, raw: &Raw) -> Option<Secret> {
    let sealed = Some(&raw.sealed).filter(|sealed| !sealed.is_empty())?;
    keys.unseal(sealed, &raw.context())
        .inspect_err(|error| tracing::warn!("{} {}: {error:#}", raw.kind, raw.id))
        .ok()
}

impl Store {
    pub async fn is_empty(&self) -> anyhow::Result<bool> {
        Ok(self.read().await?.every_record().await?.is_empty())
    }

    /// Makes `target` an exact copy of this store, in one transaction. Returns the number of
    /// records.
    pub async fn copy_to(&self, target: &Self, replace: bool) -> anyhow::Result<usize> {
        // This transaction is never committed. It only blocks other writers during the copy.
        let mut from = self.write().await?;
        let mut to = target.write().await?;
        if !replace && !to.every_record().await?.is_empty() {
            bail!("the target database is not empty; pass --replace to discard what it holds");
        }
        sqlx::raw_sql("DELETE FROM records; DELETE FROM changes")
            .execute(to.connection())
            .await?;
        let records = from.every_record().await?;
        let count = records.len();
        for mut raw in records {
            // A value that does not decrypt is copied as it is, so that it costs no other record.
            if let Some(plain) = unseal_or_warn(&from.keys, &raw) {
                raw.sealed = to.keys.seal(&to.key_id, &plain, &raw.context())?;
            }
            to.put_raw(raw).await?;
        }
        for change in changes::after(from.connection(), 0).await? {
            to.put_change(&change).await?;
        }
        // Use the higher of the two revisions, so that processes on the target see the change.
        to.revision = to.revision.max(from.revision);
        sqlx::query("UPDATE meta SET revision = $1")
            .bind(to.revision)
            .execute(to.connection())
            .await?;
        let object = format!("{count} records");
        to.commit("operator", "store.restored", &object, &Owner::ROOT)
            .await?;
        Ok(count)
    }

    /// Re-encrypts every value with a new key. Returns the number of values and, if credlane
    /// generated the key, the file to which the old one was moved.
    ///
    /// Both keys are on disk while the database changes, so a crash at any point loses nothing.
    pub async fn rotate_key(&self) -> anyhow::Result<(usize, Option<PathBuf>)> {
        let mut transaction = self.write().await?;
        let mut ours = None;
        if let KeySource::Generated(path) = &self.keys.source {
            let new = keyring::generate();
            let old = self.keys.source.text()?;
            let retired = path.with_extension(format!("key.retired-{}", transaction.key_id));
            files::replace(&retired, old.expose().as_bytes(), files::PRIVATE)?;
            let both = format!("{new}{}", old.expose());
            files::replace(path, both.as_bytes(), files::PRIVATE)?;
            ours = Some((path, new, retired));
        }
        self.keys.reload()?;
        let new_id = self.keys.first_id();
        if new_id == transaction.key_id {
            bail!(
                "put a new key before the present one {}, with a comma between, and run this again",
                self.keys.source
            );
        }

        let mut count = 0;
        let records = transaction.every_record().await?;
        for mut raw in records.into_iter().filter(|raw| !raw.sealed.is_empty()) {
            let context = raw.context();
            let plain = self
                .keys
                .unseal(&raw.sealed, &context)
                .with_context(|| raw.id.clone())?;
            raw.sealed = self.keys.seal(&new_id, &plain, &context)?;
            transaction.put_raw(raw).await?;
            count += 1;
        }
        sqlx::query("UPDATE meta SET key_id = $1")
            .bind(&new_id)
            .execute(transaction.connection())
            .await?;
        transaction
            .commit("operator", "master_key.rotated", &new_id, &Owner::ROOT)
            .await?;

        // Drop the old key under the write lock, in case a second rotation has since put its own
        // key in the file.
        let transaction = self.write().await?;
        let Some((path, new, retired)) = ours else {
            return Ok((count, None));
        };
        if transaction.key_id == new_id {
            files::replace(path, new.as_bytes(), files::PRIVATE)?;
        }
        Ok((count, Some(retired)))
    }
}
