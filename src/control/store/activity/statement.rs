//! SQL with numbered placeholders, which both databases take.

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{AnyConnection, AssertSqlSafe};

pub enum Bound {
    Text(String),
    Number(i64),
}

impl From<&str> for Bound {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<i64> for Bound {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

pub struct Statement {
    sql: String,
    values: Vec<Bound>,
}

impl Statement {
    /// Every piece of SQL must be our own. Anything else goes through [`Self::bind`].
    pub fn new(sql: impl Into<String>) -> Self {
        Self {
            sql: sql.into(),
            values: Vec::new(),
        }
    }

    pub fn push(&mut self, sql: &str) -> &mut Self {
        self.sql += sql;
        self
    }

    pub fn bind(&mut self, value: impl Into<Bound>) -> &mut Self {
        self.values.push(value.into());
        self.sql += &format!("${}", self.values.len());
        self
    }

    /// Adds `(a, b, …)`.
    pub fn list(&mut self, values: impl IntoIterator<Item: Into<Bound>>) -> &mut Self {
        self.push("(");
        for (index, value) in values.into_iter().enumerate() {
            self.push(if index == 0 { "" } else { ", " }).bind(value);
        }
        self.push(")")
    }

    pub async fn run(self, connection: &mut AnyConnection) -> sqlx::Result<Vec<AnyRow>> {
        use sqlx::Arguments;
        let mut arguments = AnyArguments::default();
        for value in self.values {
            match value {
                Bound::Text(text) => arguments.add(text),
                Bound::Number(number) => arguments.add(number),
            }
            .map_err(sqlx::Error::Encode)?;
        }
        // Their shapes vary, and would drive the records' statements out of the cache.
        let query = sqlx::query_with(AssertSqlSafe(self.sql), arguments).persistent(false);
        query.fetch_all(connection).await
    }
}
