-- This text runs on both SQLite and PostgreSQL. Once released, it is never edited.
-- '' marks a row that was written in format 1. credlane fills it in from the row's own content.

ALTER TABLE records ADD COLUMN vouched_by TEXT NOT NULL DEFAULT '';
ALTER TABLE records ADD COLUMN kept_until TEXT NOT NULL DEFAULT '';
CREATE INDEX records_by_end ON records (kept_until);

ALTER TABLE changes ADD COLUMN kept_until TEXT NOT NULL DEFAULT '';
CREATE INDEX changes_by_end ON changes (kept_until);
