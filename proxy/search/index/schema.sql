-- One wiki's index. All of it comes from the repository, so it is never migrated: a change here
-- takes a new FORMAT, and the index is built again.

CREATE TABLE state (head TEXT, style TEXT NOT NULL);
INSERT INTO state VALUES (NULL, '');

-- A commit's number is higher than those of its ancestors.
CREATE TABLE commits (
    number  INTEGER PRIMARY KEY,
    id      TEXT NOT NULL UNIQUE,
    author  TEXT NOT NULL,
    time    INTEGER NOT NULL,
    message TEXT NOT NULL
);

CREATE TABLE changes (
    file         TEXT NOT NULL,
    number       INTEGER NOT NULL,
    blob         TEXT,                  -- NULL for a removal
    renamed_from TEXT,
    PRIMARY KEY (file, number)
) WITHOUT ROWID;
CREATE INDEX changes_by_commit ON changes (number);

-- What HEAD holds.
CREATE TABLE files (
    file    TEXT PRIMARY KEY,
    blob    TEXT NOT NULL,
    mode    INTEGER NOT NULL,
    content TEXT,                       -- the blob, or the one that a symlink leads to
    size    INTEGER NOT NULL,
    number  INTEGER                     -- the commit that last changed it
) WITHOUT ROWID;
CREATE INDEX symlinks ON files (mode) WHERE mode = 40960;
CREATE INDEX files_undated ON files (number) WHERE number IS NULL;

CREATE TABLE pages (
    id       INTEGER PRIMARY KEY,
    file     TEXT NOT NULL UNIQUE,
    stem     TEXT NOT NULL,             -- where Otterwiki looks for a page of this name
    name     TEXT NOT NULL,
    category TEXT,
    tags     TEXT NOT NULL,             -- JSON
    words    INTEGER NOT NULL,
    warnings TEXT NOT NULL              -- JSON
);
CREATE INDEX pages_by_stem ON pages (stem);

CREATE TABLE links (
    page    INTEGER NOT NULL,
    target  TEXT NOT NULL,              -- a stem
    is_page INTEGER NOT NULL,           -- or else an attachment
    PRIMARY KEY (page, target, is_page)
) WITHOUT ROWID;
CREATE INDEX links_by_target ON links (target);

-- This table and the next have a row for every `.md` file.
CREATE TABLE listings (
    file     TEXT PRIMARY KEY,
    is_link  INTEGER NOT NULL,
    top      TEXT NOT NULL,
    headings TEXT
) WITHOUT ROWID;

-- For Otterwiki's search, which finds any part of a word.
CREATE TABLE texts (
    file   TEXT NOT NULL UNIQUE,
    folded BLOB                         -- its name and its text; NULL if it is too large
);

-- The words come already split and folded, so the plainest tokenizer does.
CREATE VIRTUAL TABLE words USING fts5 (
    title, body, content = '', contentless_delete = 1, tokenize = 'ascii'
);

-- A worker reads these views and nothing else, so the tables above can change without it. They are
-- part of the contract in `otterwiki-overrides/ottergate_worker/__init__.py`.

CREATE VIEW worker_head AS
    SELECT head AS commit_id FROM state;

CREATE VIEW worker_files AS
    SELECT file, id AS commit_id FROM files JOIN commits USING (number);

-- Asked for a folder's symlinks, SQLite would otherwise go through all of the folder's files.
CREATE VIEW worker_symlinks AS
    SELECT file FROM files INDEXED BY symlinks WHERE mode = 40960;

CREATE VIEW worker_pages AS
    SELECT file, is_link, top, headings FROM listings;

CREATE VIEW worker_texts AS
    SELECT file, folded FROM texts;

CREATE VIEW worker_changes AS
    SELECT file, number, id AS commit_id, blob IS NULL AS is_removal
    FROM changes JOIN commits USING (number);
