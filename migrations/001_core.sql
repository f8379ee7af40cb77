-- Times are seconds since the Unix epoch. AUTOINCREMENT keeps an id from being used twice, so
-- that a new user or wiki inherits nothing from a removed one.

CREATE TABLE users (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    email      TEXT UNIQUE,                 -- lower case; only ever a verified address
    name       TEXT,
    plan       TEXT,
    disabled   INTEGER NOT NULL DEFAULT 0,
    admitted   INTEGER NOT NULL DEFAULT 0,  -- whether the config has ever admitted them
    created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE identities (
    provider   TEXT NOT NULL,               -- the issuer, not the id in the config
    subject    TEXT NOT NULL,
    user_id    INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    email      TEXT,                        -- only if verified
    handle     TEXT,
    groups     TEXT NOT NULL DEFAULT '[]',  -- JSON, as of the last sign-in
    created_at INTEGER NOT NULL,
    proved_at  INTEGER NOT NULL,            -- the last sign-in through it
    PRIMARY KEY (provider, subject)
) STRICT;
CREATE INDEX identities_by_user ON identities (user_id);
CREATE INDEX identities_by_email ON identities (email) WHERE email IS NOT NULL;
CREATE INDEX identities_by_handle ON identities (handle) WHERE handle IS NOT NULL;

-- A handle in the config means the DID that first signed in with it, whoever holds it later.
CREATE TABLE handle_pins (
    handle TEXT PRIMARY KEY,
    did    TEXT NOT NULL
) STRICT;
CREATE INDEX handle_pins_by_did ON handle_pins (did);

CREATE TABLE wikis (
    id               INTEGER PRIMARY KEY AUTOINCREMENT,
    slug             TEXT NOT NULL,
    name             TEXT NOT NULL,
    upstream         TEXT,
    read_level       TEXT NOT NULL,
    write_level      TEXT NOT NULL,
    attachment_level TEXT NOT NULL,
    created_at       INTEGER NOT NULL,
    deleted_at       INTEGER
) STRICT;
CREATE UNIQUE INDEX wikis_by_slug ON wikis (slug) WHERE deleted_at IS NULL;

CREATE TABLE grants (
    wiki_id    INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    subject    TEXT NOT NULL,               -- user:ID, an email, @handle, group:…, domain:…, everyone
    flags      INTEGER NOT NULL,            -- read 1, write 2, upload 4, admin 8
    approved   INTEGER NOT NULL,
    position   INTEGER NOT NULL,            -- orders a wiki's grants; the first owner comes first
    created_at INTEGER NOT NULL,
    PRIMARY KEY (wiki_id, subject)
) STRICT, WITHOUT ROWID;
CREATE INDEX grants_by_subject ON grants (subject);

-- One sign-in of one browser.
CREATE TABLE sessions (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id      INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    provider     TEXT NOT NULL,
    user_agent   TEXT NOT NULL,
    created_at   INTEGER NOT NULL,
    last_used_at INTEGER NOT NULL
) STRICT;
CREATE INDEX sessions_by_user ON sessions (user_id);

-- A session has a cookie of its own, with its own secret, on each host that it has visited.
CREATE TABLE session_cookies (
    id          INTEGER PRIMARY KEY,
    secret_hash BLOB NOT NULL UNIQUE,
    session_id  INTEGER NOT NULL REFERENCES sessions ON DELETE CASCADE,
    wiki_id     INTEGER REFERENCES wikis ON DELETE CASCADE  -- NULL on the platform host
) STRICT;
CREATE INDEX session_cookies_by_session ON session_cookies (session_id);
CREATE INDEX session_cookies_by_wiki ON session_cookies (wiki_id);

-- Single-use secrets that a browser carries from one request to a later one.
CREATE TABLE tickets (
    secret_hash BLOB PRIMARY KEY,
    kind        TEXT NOT NULL,
    payload     TEXT NOT NULL,              -- JSON
    expires_at  INTEGER NOT NULL
) STRICT;
CREATE INDEX tickets_by_expiry ON tickets (expires_at);

CREATE TABLE tokens (
    id           TEXT PRIMARY KEY,
    wiki_id      INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    user_id      INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    name         TEXT,
    role         TEXT NOT NULL,
    bcrypt_hash  TEXT NOT NULL,
    screen       INTEGER NOT NULL,          -- 32 bits of the secret's SHA-256, checked before bcrypt
    created_at   INTEGER NOT NULL,
    expires_at   INTEGER,
    last_used_at INTEGER
) STRICT;
CREATE INDEX tokens_by_wiki ON tokens (wiki_id);
CREATE INDEX tokens_by_user ON tokens (user_id);

-- Takes a new value at each change that can alter who gets in, and a running gateway then drops
-- what it has cached. Triggers keep it, so that it holds for any program that writes here. It is
-- random, because a counter would repeat itself after a restore.
CREATE TABLE generation (value INTEGER NOT NULL) STRICT;
INSERT INTO generation VALUES (random());

CREATE TRIGGER users_update AFTER UPDATE ON users
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER users_delete AFTER DELETE ON users
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER identities_insert AFTER INSERT ON identities
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER identities_update AFTER UPDATE OF provider, subject, user_id, email, handle, groups ON identities
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER identities_delete AFTER DELETE ON identities
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER handle_pins_insert AFTER INSERT ON handle_pins
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER handle_pins_delete AFTER DELETE ON handle_pins
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER wikis_insert AFTER INSERT ON wikis
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER wikis_update AFTER UPDATE ON wikis
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER wikis_delete AFTER DELETE ON wikis
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER grants_insert AFTER INSERT ON grants
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER grants_update AFTER UPDATE ON grants
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER grants_delete AFTER DELETE ON grants
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER sessions_delete AFTER DELETE ON sessions
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER session_cookies_delete AFTER DELETE ON session_cookies
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER tokens_update AFTER UPDATE OF wiki_id, user_id, role, bcrypt_hash, screen, expires_at ON tokens
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER tokens_delete AFTER DELETE ON tokens
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER sessions_shortened AFTER UPDATE ON sessions WHEN new.last_used_at < old.last_used_at
    BEGIN UPDATE generation SET value = random(); END;
