//! The SQL with which the sweeper deletes ended records, and with which format 1 is upgraded.

use super::changes::KEPT_FOR;
use super::record::GRACE;
use super::{Kind, Reader, Row, Transaction, Voucher};
use crate::clock::Timestamp;

impl Reader {
    /// Whether any row needs deleting or upgrading. A format 1 row has an empty `kept_until`, which
    /// sorts before every time.
    pub async fn has_due(&mut self) -> anyhow::Result<bool> {
        let query = sqlx::query(
            "SELECT 1 WHERE EXISTS (SELECT 1 FROM records WHERE kept_until <= $1) OR EXISTS \
             (SELECT 1 FROM changes WHERE kept_until <= $1)",
        );
        let query = query.bind(Timestamp::settled().to_string());
        Ok(query.fetch_optional(self.connection()).await?.is_some())
    }

    pub async fn has_format_1(&mut self) -> anyhow::Result<bool> {
        let query = sqlx::query(
            "SELECT 1 WHERE EXISTS (SELECT 1 FROM records WHERE kept_until = '') OR EXISTS \
             (SELECT 1 FROM changes WHERE kept_until = '')",
        );
        Ok(query.fetch_optional(self.connection()).await?.is_some())
    }

    pub async fn due<T: Kind>(&mut self, now: Timestamp) -> anyhow::Result<Vec<Row<T>>> {
        let condition = "kept_until <= $1 AND kind = $2";
        let rows = self.select(condition, &[&now.to_string(), T::KIND]).await?;
        Ok(rows.undamaged())
    }

    /// Returns the format 1 records of a kind, including those that have ended.
    pub async fn in_format_1<T: Kind>(&mut self) -> anyhow::Result<Vec<Row<T>>> {
        let rows = self
            .select("kept_until = '' AND kind = $1", &[T::KIND])
            .await?;
        Ok(rows.undamaged())
    }
}

impl Transaction<'_> {
    pub async fn delete_due(&mut self, now: Timestamp) -> anyhow::Result<()> {
        for statement in [
            "DELETE FROM records WHERE kept_until > '' AND kept_until <= $1",
            "DELETE FROM changes WHERE kept_until > '' AND kept_until <= $1",
        ] {
            sqlx::query(statement)
                .bind(now.to_string())
                .execute(self.connection())
                .await?;
        }
        Ok(())
    }

    /// Writes the row's voucher, and keeps the row for [`GRACE`] at least. Other columns are
    /// unchanged.
    pub async fn keep<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let kept_until = row.end().kept_until().max(Timestamp::now() + GRACE);
        let voucher = row.voucher.as_ref().unwrap_or(&Voucher::OPERATOR);
        sqlx::query(
            "UPDATE records SET vouched_by = $1, kept_until = $2 WHERE kind = $3 AND id = $4",
        )
        .bind(serde_json::to_string(voucher)?)
        .bind(kept_until.to_string())
        .bind(T::KIND)
        .bind(&row.id)
        .execute(self.connection())
        .await?;
        Ok(())
    }

    /// Makes the operator the voucher of all remaining format 1 records, which then end with their
    /// owners. Gives format 1 changes an end too.
    pub async fn keep_the_rest(&mut self) -> anyhow::Result<()> {
        sqlx::query("UPDATE records SET vouched_by = $1, kept_until = $2 WHERE kept_until = ''")
            .bind(serde_json::to_string(&Voucher::OPERATOR)?)
            .bind(Timestamp::NEVER.to_string())
            .execute(self.connection())
            .await?;
        sqlx::query("UPDATE changes SET kept_until = $1 WHERE kept_until = ''")
            .bind((Timestamp::now() + KEPT_FOR).to_string())
            .execute(self.connection())
            .await?;
        Ok(())
    }
}
