//! Finds records by what their bodies say, without reading the others of their kind.
//!
//! Each look-up has an index on an expression. The database keeps it current whichever release
//! writes, so it is no part of the stored format. The expressions search the body as text, and so
//! cannot fail on a damaged one.

use std::collections::BTreeSet;

use sqlx::AssertSqlSafe;

use super::{Owner, Reader, Rows, Store};

/// Keeps a key within what an index of PostgreSQL can hold.
const MAX_KEY_CHARS: usize = 200;
const OWNER_COLUMNS: [&str; 3] = ["org_id", "workspace_id", "agent_id"];

pub struct Lookup {
    /// A change to the other fields needs a new name here.
    index: &'static str,
    kind: &'static str,
    /// How many of the owner's columns are part of the key.
    levels: usize,
    column: &'static str,
    key: Key,
}

enum Key {
    /// The text of the first JSON member with this name. Empty if there is none.
    Member(&'static str),
    /// [`Lookup::YES`] if the JSON has one of these pieces.
    Contains(&'static [&'static str]),
}

impl Lookup {
    pub const YES: &str = "yes";

    pub const CREDENTIAL_BY_SERVICE: Self = Self {
        index: "credentials_by_service",
        kind: "credential",
        levels: 3,
        column: "body",
        key: Key::Member("service"),
    };
    /// Those that act on an agent's requests even though no rule names them.
    pub const CREDENTIAL_THAT_ACTS: Self = Self {
        index: "credentials_that_act",
        key: Key::Contains(&[r#""sharing":"enforce""#, r#""has_rule":true"#]),
        ..Self::CREDENTIAL_BY_SERVICE
    };
    pub const AGENTS_GRANT_BY_USER: Self = Self {
        index: "agents_grants_by_user",
        kind: "delegation",
        levels: 3,
        column: "body",
        key: Key::Member("subject"),
    };
    pub const ORGS_GRANT_BY_USER: Self = Self {
        index: "orgs_grants_by_user",
        levels: 1,
        ..Self::AGENTS_GRANT_BY_USER
    };
    pub const CONNECTION_BY_USER: Self = Self {
        index: "connections_by_user",
        kind: "user_connection",
        ..Self::ORGS_GRANT_BY_USER
    };
    pub const TOKEN_BY_MINTER: Self = Self {
        index: "tokens_by_minter",
        kind: "token",
        levels: 0,
        column: "vouched_by",
        key: Key::Member("token_id"),
    };

    const ALL: [Self; 6] = [
        Self::CREDENTIAL_BY_SERVICE,
        Self::CREDENTIAL_THAT_ACTS,
        Self::AGENTS_GRANT_BY_USER,
        Self::ORGS_GRANT_BY_USER,
        Self::CONNECTION_BY_USER,
        Self::TOKEN_BY_MINTER,
    ];

    /// Joined to text, so that no other index can seem to serve.
    fn condition(&self) -> String {
        format!("kind || '' = '{}'", self.kind)
    }

    fn expression(&self, is_postgres: bool) -> String {
        let column = self.column;
        let position = if is_postgres { "strpos" } else { "instr" };
        let value = match self.key {
            Key::Member(name) => {
                let opening = format!(r#""{name}":""#);
                let start = format!("{position}({column}, '{opening}')");
                let length = opening.len();
                let rest = format!("substr({column}, {start} + {length}, {MAX_KEY_CHARS})");
                format!(
                    "CASE WHEN {start} > 0 THEN substr({rest}, 1, {position}({rest} || '\"', \
                     '\"') - 1) ELSE '' END"
                )
            }
            Key::Contains(pieces) => {
                let tests = pieces
                    .iter()
                    .map(|piece| format!("{position}({column}, '{piece}') > 0"));
                let any = Vec::from_iter(tests).join(" OR ");
                format!("CASE WHEN {any} THEN '{}' ELSE '' END", Self::YES)
            }
        };
        let parts = OWNER_COLUMNS[..self.levels].iter().copied();
        format!(
            "({})",
            Vec::from_iter(parts.chain([&*value])).join(" || '/' || ")
        )
    }

    /// What [`Self::expression`] gives for a record of `owner` with `value`.
    fn key_of(&self, owner: &Owner, value: &str) -> String {
        let json = serde_json::Value::from(value).to_string();
        let inside = json.chars().skip(1).take(MAX_KEY_CHARS);
        let value = String::from_iter(inside.take_while(|letter| *letter != '"'));
        let parts = owner.columns().into_iter().take(self.levels);
        Vec::from_iter(parts.chain([&*value])).join("/")
    }
}

impl Reader {
    /// The records with any of `values`. A value that is long, or that has a quotation mark, also
    /// finds those that only begin like it.
    pub async fn look_up(
        &mut self,
        lookup: &Lookup,
        owner: &Owner,
        values: &[&str],
    ) -> anyhow::Result<Rows> {
        let keys = BTreeSet::from_iter(values.iter().map(|value| lookup.key_of(owner, value)));
        let keys = Vec::from_iter(keys.iter().map(String::as_str));
        let condition = format!(
            "{} AND {}",
            lookup.condition(),
            lookup.expression(self.is_postgres())
        );
        self.select_among(&condition, &[], &keys).await
    }

    fn is_postgres(&mut self) -> bool {
        self.connection().backend_name() == "PostgreSQL"
    }
}

impl Store {
    /// Makes the indexes that are missing. Without one, its look-up is slower and just as right.
    pub async fn add_indexes(&self) -> anyhow::Result<()> {
        let listing = if self.is_shared() {
            "SELECT CAST(indexname AS TEXT) FROM pg_indexes WHERE schemaname = current_schema()"
        } else {
            "SELECT name FROM sqlite_master WHERE type = 'index'"
        };
        let present: Vec<String> = sqlx::query_scalar(listing)
            .fetch_all(self.read().await?.connection())
            .await?;
        let is_missing = |lookup: &&Lookup| !present.iter().any(|name| name == lookup.index);
        let missing = Vec::from_iter(Lookup::ALL.iter().filter(is_missing));
        if missing.is_empty() {
            return Ok(());
        }
        // As a write, so that replicas which start together take turns.
        let mut db = self.write().await?;
        for lookup in missing {
            let statement = format!(
                "CREATE INDEX IF NOT EXISTS {} ON records ({}) WHERE {}",
                lookup.index,
                lookup.expression(self.is_shared()),
                lookup.condition()
            );
            sqlx::query(AssertSqlSafe(statement))
                .execute(db.connection())
                .await?;
        }
        // No record has changed, and a database that was never written to stays at revision 0.
        sqlx::query("UPDATE meta SET revision = revision - 1")
            .execute(db.connection())
            .await?;
        db.commit_unlogged().await
    }
}
