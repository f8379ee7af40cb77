-- The editor's drafts. No trigger here changes `generation`, since a draft lets nobody in.
CREATE TABLE drafts (
    wiki_id  INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    address  TEXT NOT NULL,                 -- its author's, when it was saved
    user_id  INTEGER,                       -- NULL while an imported draft waits for its author
    page     TEXT NOT NULL,
    fields   TEXT NOT NULL,                 -- JSON: Otterwiki's other columns
    bytes    INTEGER NOT NULL,
    saved_at INTEGER NOT NULL,
    id       INTEGER PRIMARY KEY AUTOINCREMENT
) STRICT;
-- This has every small column, since reading one from the table would read through a long text.
CREATE INDEX drafts_by_wiki ON drafts (wiki_id, user_id, address, page, bytes, saved_at);
CREATE INDEX drafts_by_user ON drafts (user_id);

-- PostgreSQL's table has no foreign key for the user, so this one has none either.
CREATE TRIGGER end_drafts AFTER DELETE ON users
BEGIN DELETE FROM drafts WHERE user_id = old.id; END;

-- Each existing wiki has its drafts in its own wiki.db. A placeholder row stands for them until the
-- server has moved them here. Its id is the wiki's, negated, which no draft can have.
INSERT INTO drafts (id, wiki_id, address, page, fields, bytes, saved_at)
SELECT -id, id, '', '', '', 0, 0 FROM wikis;
