-- The queue of background jobs, as PostgreSQL has it. Times are in milliseconds.
--
-- No trigger here changes the generation, since a job cannot alter who gets in.
CREATE TABLE jobs (
    kind          TEXT NOT NULL,
    wiki_id       INTEGER NOT NULL,         -- 0 for a job of the whole platform
    due_at        INTEGER NOT NULL,         -- 0 once it has been asked for
    quiet_ms      INTEGER,                  -- NULL while a write does not bring it forward
    changed_since INTEGER,                  -- the first write since its last run began
    failures      INTEGER NOT NULL DEFAULT 0,
    claim         INTEGER,                  -- random, and set while it runs
    claimed_until INTEGER,
    PRIMARY KEY (wiki_id, kind)
) STRICT, WITHOUT ROWID;
CREATE INDEX jobs_by_time ON jobs (kind, coalesce(claimed_until, due_at));

INSERT INTO jobs (kind, wiki_id, due_at)
    SELECT 'mirror', wiki_id, 0 FROM mirrors
    UNION SELECT 'notices', wiki_id, 0 FROM webhooks
    UNION SELECT 'notices', wiki_id, 0 FROM watches
    UNION SELECT 'embed', id, 0 FROM wikis WHERE semantic_search AND deleted_at IS NULL;

-- Triggers ask for jobs, so that none is lost in a crash, and a command can cause one.
CREATE TRIGGER ask_for_mirror AFTER INSERT ON mirrors BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at) VALUES ('mirror', new.wiki_id, 0)
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;
CREATE TRIGGER ask_for_webhook AFTER INSERT ON webhooks BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at) VALUES ('notices', new.wiki_id, 0)
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;
CREATE TRIGGER ask_for_delivery AFTER INSERT ON deliveries BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at)
        SELECT 'notices', wiki_id, 0 FROM webhooks WHERE id = new.webhook_id
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;
CREATE TRIGGER ask_for_watch AFTER INSERT ON watches BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at) VALUES ('notices', new.wiki_id, 0)
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;
CREATE TRIGGER ask_to_embed_new_wiki AFTER INSERT ON wikis WHEN new.semantic_search BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at) VALUES ('embed', new.id, 0)
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;
CREATE TRIGGER ask_to_embed_changed_wiki
    AFTER UPDATE OF semantic_search, embedding_round, disabled, upstream, deleted_at ON wikis
    WHEN new.semantic_search
BEGIN
    INSERT INTO jobs (kind, wiki_id, due_at) VALUES ('embed', new.id, 0)
        ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0;
END;

-- A wiki has its first owner's plan, so each of these may allow it semantic search. The flag 8 is
-- an owner's.
CREATE TRIGGER ask_to_embed_for_new_plan AFTER UPDATE OF plan ON users BEGIN
    UPDATE jobs SET due_at = 0 WHERE kind = 'embed'
        AND wiki_id IN (SELECT wiki_id FROM grants WHERE subject = 'user:' || new.id AND flags & 8);
END;
CREATE TRIGGER ask_to_embed_for_new_owner AFTER INSERT ON grants WHEN new.flags & 8 BEGIN
    UPDATE jobs SET due_at = 0 WHERE kind = 'embed' AND wiki_id = new.wiki_id;
END;
CREATE TRIGGER ask_to_embed_for_changed_owner AFTER UPDATE ON grants
    WHEN (old.flags | new.flags) & 8
BEGIN
    UPDATE jobs SET due_at = 0 WHERE kind = 'embed' AND wiki_id = new.wiki_id;
END;
CREATE TRIGGER ask_to_embed_for_removed_owner AFTER DELETE ON grants WHEN old.flags & 8 BEGIN
    UPDATE jobs SET due_at = 0 WHERE kind = 'embed' AND wiki_id = old.wiki_id;
END;
