-- A name that an owner took from a rule, while its past stays hidden.
--
-- `protected_paths.until` is no longer written. Only the wiki's history can tell whether such a row
-- becomes a freed name, so the gateway works that out, and until then it counts as a plain name.
CREATE TABLE freed_names (
    id            INTEGER PRIMARY KEY AUTOINCREMENT,
    protection_id INTEGER NOT NULL REFERENCES protections ON DELETE CASCADE,
    path          TEXT NOT NULL,
    edition       INTEGER NOT NULL DEFAULT 0   -- rises when some of its seals are lifted
) STRICT;
CREATE INDEX freed_names_by_protection ON freed_names (protection_id);

-- The versions that a freed name held. They are left out of excerpts, in whatever commit.
CREATE TABLE sealed_versions (
    freed_name_id INTEGER NOT NULL REFERENCES freed_names ON DELETE CASCADE,
    file          TEXT NOT NULL,
    blob          TEXT NOT NULL
) STRICT;
CREATE INDEX sealed_versions_by_file ON sealed_versions (freed_name_id, file);

-- The latest renames that took all that was at one of a rule's names.
CREATE TABLE protected_renames (
    protection_id INTEGER NOT NULL REFERENCES protections ON DELETE CASCADE,
    old           TEXT NOT NULL,
    new           TEXT NOT NULL,
    last_proposal INTEGER NOT NULL   -- those up to this id were made before it
) STRICT;
CREATE INDEX protected_renames_by_protection ON protected_renames (protection_id);

-- A wiki's latest moves, under a rule or not, since a rule may come later. A row with no `new` says
-- that the moves from `old` and below it, up to that row, are forgotten.
CREATE TABLE past_moves (
    wiki_id       INTEGER NOT NULL REFERENCES wikis ON DELETE CASCADE,
    old           TEXT NOT NULL,
    new           TEXT,
    commit_id     TEXT,
    last_proposal INTEGER NOT NULL
) STRICT;
CREATE INDEX past_moves_by_wiki ON past_moves (wiki_id);

-- JSON: what is to follow a commit that is being made. It is still here after a crash.
ALTER TABLE wikis ADD COLUMN after_commit TEXT;

-- JSON: the names that its folder had before it was renamed.
ALTER TABLE tokens ADD COLUMN former_folders TEXT NOT NULL DEFAULT '[]';
ALTER TABLE consents ADD COLUMN former_folders TEXT NOT NULL DEFAULT '[]';

-- The operator made it for someone who was no owner, so it works while collaborators' tokens are off.
ALTER TABLE tokens ADD COLUMN by_operator INTEGER NOT NULL DEFAULT 0;
UPDATE tokens SET by_operator = TRUE
WHERE NOT by_collaborator
    AND NOT EXISTS (SELECT 1 FROM grants WHERE grants.wiki_id = tokens.wiki_id
        AND subject = 'user:' || tokens.user_id AND approved AND flags & 8 != 0)
    AND NOT EXISTS (SELECT 1 FROM audit WHERE audit.wiki_id = tokens.wiki_id
        AND action = 'token.create' AND NOT as_operator AND detail LIKE '%' || tokens.id || '%');

CREATE TRIGGER freed_names_insert AFTER INSERT ON freed_names
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER freed_names_update AFTER UPDATE ON freed_names
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER freed_names_delete AFTER DELETE ON freed_names
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER protected_renames_insert AFTER INSERT ON protected_renames
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER tokens_folder_update AFTER UPDATE OF folder ON tokens
    BEGIN UPDATE generation SET value = random(); END;
CREATE TRIGGER consents_folder_update AFTER UPDATE OF folder ON consents
    BEGIN UPDATE generation SET value = random(); END;
