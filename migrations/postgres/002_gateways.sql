-- What one machine keeps in its data folder or in memory, and several gateways must share.

CREATE FUNCTION now_ms() RETURNS BIGINT LANGUAGE sql STABLE
    RETURN (extract(epoch FROM statement_timestamp()) * 1000)::bigint;

CREATE TABLE platform (
    id           TEXT NOT NULL,             -- names its folder in the bucket
    version      BIGINT NOT NULL,           -- of this schema
    keys_version BIGINT NOT NULL
);

-- Taken by each transaction that writes to the platform's tables.
CREATE FUNCTION lock_platform(known_version BIGINT) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    SET LOCAL lock_timeout = '25s';
    PERFORM pg_advisory_xact_lock(0);
    IF (SELECT version FROM platform) > known_version THEN
        RAISE 'it is from a newer Ottergate, and was left untouched; upgrade Ottergate';
    END IF;
END $$;

CREATE TABLE keys (
    name    TEXT COLLATE "C" PRIMARY KEY,   -- what its file would be called
    content TEXT NOT NULL                   -- encrypted with the bucket's master.key
);

CREATE FUNCTION new_keys_version() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    UPDATE platform SET keys_version = random_number();
    RETURN NULL;
END $$;
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON keys
    FOR EACH STATEMENT EXECUTE FUNCTION new_keys_version();

CREATE TABLE heads (
    wiki_id     BIGINT PRIMARY KEY REFERENCES wikis ON DELETE CASCADE,
    version     BIGINT NOT NULL DEFAULT random_number(),
    branch      TEXT NOT NULL DEFAULT 'refs/heads/main',
    commit_id   TEXT,                       -- NULL until the wiki is first opened
    position    BIGINT NOT NULL DEFAULT 0,  -- of its last pack
    preferences TEXT NOT NULL DEFAULT '{}', -- JSON
    secret      TEXT NOT NULL DEFAULT gen_random_uuid()::text || gen_random_uuid()::text
) WITH (fillfactor = 70);

CREATE FUNCTION add_head() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO heads (wiki_id) VALUES (new.id);
    RETURN NULL;
END $$;
CREATE TRIGGER add_head AFTER INSERT ON wikis FOR EACH ROW EXECUTE FUNCTION add_head();

-- A write that was judged before its wiki's grants or rules changed must lose its swap.
CREATE FUNCTION outdate_writes() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE
    changed jsonb := to_jsonb(coalesce(new, old));
BEGIN
    UPDATE heads SET version = random_number() WHERE wiki_id = (changed ->> TG_ARGV[0])::bigint;
    RETURN NULL;
END $$;
CREATE TRIGGER a_write_is_outdated AFTER UPDATE ON wikis
    FOR EACH ROW EXECUTE FUNCTION outdate_writes('id');
CREATE TRIGGER a_write_is_outdated AFTER UPDATE OR DELETE ON grants
    FOR EACH ROW EXECUTE FUNCTION outdate_writes('wiki_id');
CREATE TRIGGER a_write_is_outdated AFTER INSERT OR UPDATE OR DELETE ON protections
    FOR EACH ROW EXECUTE FUNCTION outdate_writes('wiki_id');
CREATE TRIGGER a_write_is_outdated AFTER INSERT ON shares
    FOR EACH ROW EXECUTE FUNCTION outdate_writes('wiki_id');
-- So must the acceptance of a proposal that was rejected or withdrawn meanwhile.
CREATE TRIGGER a_write_is_outdated AFTER UPDATE OF status ON proposals
    FOR EACH ROW WHEN (new.status != 'accepted') EXECUTE FUNCTION outdate_writes('wiki_id');

CREATE TABLE packs (
    name       TEXT COLLATE "C" PRIMARY KEY,
    wiki_id    BIGINT NOT NULL,
    position   BIGINT NOT NULL,
    tip        TEXT NOT NULL,
    bytes      BIGINT NOT NULL,
    retired_at BIGINT                       -- when it was merged, or its wiki purged
);
CREATE INDEX packs_by_wiki ON packs (wiki_id, retired_at);
CREATE INDEX retired_packs ON packs (retired_at) WHERE retired_at IS NOT NULL;

CREATE FUNCTION retire_packs() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    UPDATE packs SET retired_at = now_ms() / 1000 WHERE wiki_id = old.id AND retired_at IS NULL;
    RETURN NULL;
END $$;
CREATE TRIGGER retire_packs AFTER DELETE ON wikis FOR EACH ROW EXECUTE FUNCTION retire_packs();

CREATE TABLE drafts (
    wiki_id  BIGINT NOT NULL REFERENCES wikis ON DELETE CASCADE,
    address  TEXT NOT NULL,
    user_id  BIGINT,
    page     TEXT NOT NULL,
    fields   TEXT NOT NULL,                 -- JSON: Otterwiki's other columns
    bytes    BIGINT NOT NULL,
    saved_at BIGINT NOT NULL,
    id       BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY
);
CREATE INDEX drafts_by_wiki ON drafts (wiki_id, user_id);
CREATE INDEX drafts_by_user ON drafts (user_id);

-- Not a foreign key, since a restored wiki may have drafts of an account that is gone.
CREATE FUNCTION end_drafts() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    DELETE FROM drafts WHERE user_id = old.id;
    RETURN NULL;
END $$;
CREATE TRIGGER end_drafts AFTER DELETE ON users FOR EACH ROW EXECUTE FUNCTION end_drafts();

CREATE TABLE vectors (
    wiki_id BIGINT NOT NULL REFERENCES wikis ON DELETE CASCADE,
    digest  BYTEA NOT NULL,                 -- of the passage
    model   BYTEA NOT NULL,                 -- a hash of all that makes vectors comparable
    vector  BYTEA NOT NULL,                 -- empty if the endpoint would not take the passage
    PRIMARY KEY (wiki_id, digest)
);

CREATE TABLE notes (
    key        BYTEA PRIMARY KEY,
    value      TEXT NOT NULL,               -- JSON
    expires_at BIGINT NOT NULL,
    holder     BYTEA NOT NULL               -- who may have only so many
);
CREATE INDEX notes_by_holder ON notes (holder, expires_at);

-- Gives sign-ins that begin together, on whichever gateways, cookies of different names.
CREATE SEQUENCE sign_ins;

-- Times are in milliseconds.
CREATE TABLE jobs (
    kind          TEXT NOT NULL,
    wiki_id       BIGINT NOT NULL,          -- 0 for the whole platform
    due_at        BIGINT NOT NULL,          -- 0 once it has been asked for
    quiet_ms      BIGINT,                   -- NULL while a write does not bring it forward
    changed_since BIGINT,
    failures      BIGINT NOT NULL DEFAULT 0,
    claim         BIGINT,
    claimed_until BIGINT,
    PRIMARY KEY (wiki_id, kind)
);
CREATE INDEX jobs_by_time ON jobs (kind, coalesce(claimed_until, due_at));

CREATE FUNCTION ask_for_job(wanted TEXT, wiki BIGINT) RETURNS void LANGUAGE sql AS $$
    INSERT INTO jobs VALUES (wanted, wiki, 0) ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0
$$;

-- Triggers ask for jobs, so that none is lost with a gateway, and a command can cause one.
CREATE FUNCTION ask_for_its_job() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    CASE TG_TABLE_NAME
        WHEN 'wikis' THEN PERFORM ask_for_job(TG_ARGV[0], new.id);
        WHEN 'deliveries' THEN
            PERFORM ask_for_job(TG_ARGV[0], wiki_id) FROM webhooks WHERE id = new.webhook_id;
        ELSE PERFORM ask_for_job(TG_ARGV[0], new.wiki_id);
    END CASE;
    RETURN NULL;
END $$;
CREATE TRIGGER ask AFTER INSERT ON mirrors FOR EACH ROW EXECUTE FUNCTION ask_for_its_job('mirror');
CREATE TRIGGER ask AFTER INSERT ON webhooks FOR EACH ROW EXECUTE FUNCTION ask_for_its_job('notices');
CREATE TRIGGER ask AFTER INSERT ON deliveries FOR EACH ROW EXECUTE FUNCTION ask_for_its_job('notices');
CREATE TRIGGER ask AFTER INSERT ON watches FOR EACH ROW EXECUTE FUNCTION ask_for_its_job('notices');
CREATE TRIGGER ask AFTER INSERT OR UPDATE ON wikis
    FOR EACH ROW WHEN (new.semantic_search) EXECUTE FUNCTION ask_for_its_job('embed');

-- A wiki that is never quiet still gets its runs, after 12 quiet periods. A job that is due already
-- is updated too, so that it is not claimed before the write can be seen.
CREATE FUNCTION follow_a_write() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    UPDATE jobs SET changed_since = coalesce(changed_since, now_ms()),
        due_at = CASE WHEN due_at <= now_ms() THEN due_at
            ELSE least(now_ms() + quiet_ms, coalesce(changed_since, now_ms()) + 12 * quiet_ms) END
    WHERE wiki_id = new.wiki_id AND quiet_ms IS NOT NULL;
    IF new.position % 16 = 0 THEN
        PERFORM ask_for_job('merge', new.wiki_id);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER follow AFTER UPDATE OF commit_id ON heads FOR EACH ROW EXECUTE FUNCTION follow_a_write();

INSERT INTO jobs VALUES ('packs', 0, now_ms() + 86400000);
