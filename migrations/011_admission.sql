-- The address on an invitation that an owner passed on by hand. Nothing has proved it, so it
-- matches nothing.
ALTER TABLE users ADD COLUMN claimed_email TEXT;
CREATE INDEX users_by_claimed_email ON users (claimed_email) WHERE claimed_email IS NOT NULL;

-- Whether the account has been signed in to. From then on, its address alone does not open it.
ALTER TABLE users ADD COLUMN has_signed_in INTEGER NOT NULL DEFAULT 0;
UPDATE users SET has_signed_in = EXISTS (SELECT 1 FROM identities WHERE user_id = users.id);

-- When this migration ran. The default session limit and the default pause count from then.
ALTER TABLE users ADD COLUMN upgraded_at INTEGER;
UPDATE users SET upgraded_at = unixepoch();

-- Since when the config has not admitted a user who still has credentials.
ALTER TABLE users ADD COLUMN unadmitted_since INTEGER;

-- The providers whose groups are stored, but which the config no longer has. SCIM is `scim`.
CREATE TABLE absent_group_sources (
    authority TEXT PRIMARY KEY,
    since     INTEGER NOT NULL
) STRICT;

-- The provider that a bare `group:NAME` means. Those that are made here are provisional: the first
-- start, which knows the config, keeps only the names that are in use.
CREATE TABLE group_pins (
    name        TEXT PRIMARY KEY,
    authority   TEXT NOT NULL,
    provisional INTEGER NOT NULL
) STRICT;
INSERT INTO group_pins
SELECT value, min(provider), TRUE FROM identities, json_each(groups)
GROUP BY value HAVING count(DISTINCT provider) = 1;

-- The wiki that an invitation is to, the user who made the link, and why it no longer works.
ALTER TABLE links ADD COLUMN wiki_id INTEGER REFERENCES wikis ON DELETE CASCADE;
ALTER TABLE links ADD COLUMN maker_id INTEGER REFERENCES users ON DELETE CASCADE;
ALTER TABLE links ADD COLUMN ended TEXT;

-- Why a mail was given up.
ALTER TABLE mail ADD COLUMN failure TEXT;

-- `restore` holds each credential until its owner confirms it, since it may have been revoked after
-- the backup was taken.
ALTER TABLE tokens ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
ALTER TABLE consents ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
ALTER TABLE management_tokens ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
ALTER TABLE shares ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
ALTER TABLE webhooks ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
ALTER TABLE mirrors ADD COLUMN held INTEGER NOT NULL DEFAULT 0;

-- The dashboard's forms that have been sent, so that sending one again does nothing more.
CREATE TABLE sent_forms (
    form_hash  BLOB PRIMARY KEY,
    session_id INTEGER NOT NULL REFERENCES sessions ON DELETE CASCADE,
    result     TEXT,                        -- encrypted; NULL while the form is being worked on
    sent_at    INTEGER NOT NULL
) STRICT;
CREATE INDEX sent_forms_by_session ON sent_forms (session_id);

CREATE TRIGGER group_pins_insert AFTER INSERT ON group_pins
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER group_pins_delete AFTER DELETE ON group_pins
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER consented_wikis_delete AFTER DELETE ON consented_wikis
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER tokens_held_update AFTER UPDATE OF held ON tokens
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER consents_held_update AFTER UPDATE OF held ON consents
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER management_tokens_held_update AFTER UPDATE OF held ON management_tokens
    BEGIN UPDATE generation SET value = random(); END;
