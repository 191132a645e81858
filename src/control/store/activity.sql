-- This text runs on both SQLite and PostgreSQL, each time activity is first used.
-- It is no migration, so a replica of an earlier release runs beside these tables.
-- Times are in milliseconds since 1970, and '' stands for null.

-- `key` is a hash of the agent's incarnation and of what is counted.
CREATE TABLE IF NOT EXISTS activity (
    org_id        TEXT NOT NULL,
    workspace_id  TEXT NOT NULL,
    agent_id      TEXT NOT NULL,
    key           TEXT NOT NULL,
    credential_id TEXT NOT NULL,
    credential    TEXT NOT NULL,
    user_id       TEXT NOT NULL,
    host          TEXT NOT NULL,
    decision      TEXT NOT NULL,
    is_companion  BIGINT NOT NULL,
    hour          BIGINT NOT NULL,
    count         BIGINT NOT NULL,
    last_at       BIGINT NOT NULL,
    PRIMARY KEY (org_id, workspace_id, agent_id, hour, key)
);
CREATE INDEX IF NOT EXISTS activity_by_credential ON activity (credential_id, hour);
CREATE INDEX IF NOT EXISTS activity_by_hour ON activity (hour);

CREATE TABLE IF NOT EXISTS activity_refusals (
    org_id       TEXT NOT NULL,
    workspace_id TEXT NOT NULL,
    agent_id     TEXT NOT NULL,
    key          TEXT NOT NULL,
    code         TEXT NOT NULL,
    method       TEXT NOT NULL,
    host         TEXT NOT NULL,
    path         TEXT NOT NULL,
    detail       TEXT NOT NULL,
    count        BIGINT NOT NULL,
    last_at      BIGINT NOT NULL,
    PRIMARY KEY (org_id, workspace_id, agent_id, key)
);

CREATE TABLE IF NOT EXISTS activity_credentials (
    id      TEXT NOT NULL PRIMARY KEY,
    last_at BIGINT NOT NULL
);

-- One row for each open feed.
CREATE TABLE IF NOT EXISTS activity_sidecars (
    id           TEXT NOT NULL PRIMARY KEY,
    org_id       TEXT NOT NULL,
    workspace_id TEXT NOT NULL,
    agent_id     TEXT NOT NULL,
    name         TEXT NOT NULL,
    version      TEXT NOT NULL,
    connected_at BIGINT NOT NULL,
    last_at      BIGINT NOT NULL
);
