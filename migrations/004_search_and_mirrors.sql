ALTER TABLE wikis ADD COLUMN semantic_search INTEGER NOT NULL DEFAULT 0;

CREATE TABLE mirrors (
    wiki_id    INTEGER PRIMARY KEY REFERENCES wikis ON DELETE CASCADE,
    -- The owner who set it up. It runs with their rights.
    user_id    INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    -- New at each change, so that a run does not report on settings that it did not have.
    version    TEXT NOT NULL,
    url        TEXT NOT NULL,
    branch     TEXT,                        -- NULL for the name of the wiki's own
    pull       INTEGER NOT NULL,
    secret     TEXT NOT NULL,               -- the token, or the private deploy key
    deploy_key TEXT,
    host_key   TEXT,
    state      TEXT NOT NULL,
    message    TEXT NOT NULL,
    checked_at INTEGER,
    in_step_at INTEGER
) STRICT;
CREATE INDEX mirrors_by_user ON mirrors (user_id);
