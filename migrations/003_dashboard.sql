ALTER TABLE wikis ADD COLUMN disabled INTEGER NOT NULL DEFAULT 0;

CREATE TABLE domains (
    wiki_id  INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    name     TEXT NOT NULL,
    proof    TEXT NOT NULL,                 -- what its TXT record must say
    verified INTEGER NOT NULL,
    PRIMARY KEY (wiki_id, name)
) STRICT, WITHOUT ROWID;
CREATE UNIQUE INDEX verified_domains ON domains (name) WHERE verified;

-- Those who have come into a wiki by a group, a domain or `everyone`. Each is a collaborator.
CREATE TABLE seats (
    wiki_id INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    user_id INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (wiki_id, user_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX seats_by_user ON seats (user_id);

CREATE TABLE access_requests (
    wiki_id    INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    user_id    INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
    message    TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    PRIMARY KEY (wiki_id, user_id)
) STRICT;
CREATE INDEX access_requests_by_user ON access_requests (user_id);

-- Names are copied in, so that an entry outlasts its user and its wiki.
CREATE TABLE audit (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    at          INTEGER NOT NULL,
    actor       TEXT NOT NULL,
    as_operator INTEGER NOT NULL,
    wiki_id     INTEGER,
    wiki        TEXT,
    action      TEXT NOT NULL,
    detail      TEXT NOT NULL
) STRICT;
CREATE INDEX audit_by_wiki ON audit (wiki_id, id);
CREATE INDEX audit_by_time ON audit (at);

CREATE TRIGGER domains_update AFTER UPDATE ON domains
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER domains_delete AFTER DELETE ON domains
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER seats_delete AFTER DELETE ON seats
    BEGIN UPDATE generation SET value = random(); END;
