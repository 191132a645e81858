-- This text runs on both SQLite and PostgreSQL. Once released, it is never edited.

-- One row. Every write starts by raising `revision`, which puts all writers in one order.
CREATE TABLE meta (
    revision BIGINT NOT NULL,
    key_id   TEXT NOT NULL
);
INSERT INTO meta (revision, key_id) VALUES (0, '');

-- Everything that is stored has an owner; '' marks the levels below it.
CREATE TABLE records (
    kind         TEXT NOT NULL,
    id           TEXT NOT NULL,
    org_id       TEXT NOT NULL,
    workspace_id TEXT NOT NULL,
    agent_id     TEXT NOT NULL,
    handle       TEXT NOT NULL,
    created_at   TEXT NOT NULL,
    body         TEXT NOT NULL,
    sealed       TEXT NOT NULL,
    PRIMARY KEY (kind, id)
);
CREATE UNIQUE INDEX records_by_owner ON records (org_id, workspace_id, agent_id, kind, handle);

CREATE TABLE changes (
    revision     BIGINT NOT NULL PRIMARY KEY,
    org_id       TEXT NOT NULL,
    workspace_id TEXT NOT NULL,
    agent_id     TEXT NOT NULL,
    time         TEXT NOT NULL,
    actor        TEXT NOT NULL,
    action       TEXT NOT NULL,
    object       TEXT NOT NULL
);
CREATE INDEX changes_by_owner ON changes (org_id, workspace_id, revision);
