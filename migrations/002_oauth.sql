-- Clients that registered themselves. One that is known by its metadata's URL has no row.
CREATE TABLE oauth_clients (
    id            TEXT PRIMARY KEY,
    name          TEXT NOT NULL,
    redirect_uris TEXT NOT NULL,            -- JSON
    secret_hash   BLOB,                     -- NULL for a public client
    used          INTEGER NOT NULL DEFAULT 0,
    created_at    INTEGER NOT NULL
) STRICT;
CREATE INDEX unused_oauth_clients ON oauth_clients (created_at) WHERE NOT used;

-- One person's leave for one client in one wiki. Every token that came of it dies with it.
CREATE TABLE consents (
    id           TEXT PRIMARY KEY,
    user_id      INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    wiki_id      INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    provider     TEXT NOT NULL,             -- the way that they had signed in
    client_id    TEXT NOT NULL,
    client_name  TEXT NOT NULL,
    scope        TEXT NOT NULL,
    audience     TEXT NOT NULL,
    code_hash    BLOB NOT NULL UNIQUE,
    family_hash  BLOB NOT NULL UNIQUE,      -- of the part that all its refresh tokens share
    created_at   INTEGER NOT NULL,
    last_used_at INTEGER NOT NULL
) STRICT;
CREATE INDEX consents_by_user ON consents (user_id);
CREATE INDEX consents_by_wiki ON consents (wiki_id);

CREATE TABLE refresh_tokens (
    secret_hash BLOB PRIMARY KEY,
    consent_id  TEXT NOT NULL REFERENCES consents ON DELETE CASCADE,
    used_at     INTEGER
) STRICT;
CREATE INDEX refresh_tokens_by_consent ON refresh_tokens (consent_id);

CREATE TRIGGER consents_update AFTER UPDATE OF user_id, wiki_id, provider, scope ON consents
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER consents_delete AFTER DELETE ON consents
    BEGIN UPDATE generation SET value = random(); END;
