-- The same as SQLite's 011_admission.sql, which says what each part is for.
ALTER TABLE users ADD COLUMN claimed_email TEXT COLLATE "C";
CREATE INDEX users_by_claimed_email ON users (claimed_email) WHERE claimed_email IS NOT NULL;
ALTER TABLE users ADD COLUMN has_signed_in BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE users ADD COLUMN upgraded_at BIGINT;
ALTER TABLE users ADD COLUMN unadmitted_since BIGINT;
UPDATE users SET upgraded_at = extract(epoch FROM now()),
    has_signed_in = EXISTS (SELECT 1 FROM identities WHERE user_id = users.id);

CREATE TABLE absent_group_sources (
    authority TEXT COLLATE "C" PRIMARY KEY,
    since     BIGINT NOT NULL
);

CREATE TABLE group_pins (
    name        TEXT COLLATE "C" PRIMARY KEY,
    authority   TEXT COLLATE "C" NOT NULL,
    provisional BOOLEAN NOT NULL
);
INSERT INTO group_pins
SELECT value, min(provider), TRUE FROM identities, json_array_elements_text(groups::json)
GROUP BY value HAVING count(DISTINCT provider) = 1;

ALTER TABLE links ADD COLUMN wiki_id BIGINT REFERENCES wikis ON DELETE CASCADE;
ALTER TABLE links ADD COLUMN maker_id BIGINT REFERENCES users ON DELETE CASCADE;
ALTER TABLE links ADD COLUMN ended TEXT COLLATE "C";

ALTER TABLE mail ADD COLUMN failure TEXT COLLATE "C";

ALTER TABLE tokens ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE consents ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE management_tokens ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE shares ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE webhooks ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE mirrors ADD COLUMN held BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE sent_forms (
    form_hash  BYTEA PRIMARY KEY,
    session_id BIGINT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    result     TEXT COLLATE "C",
    sent_at    BIGINT NOT NULL
);
CREATE INDEX sent_forms_by_session ON sent_forms (session_id);

CREATE TRIGGER changed AFTER INSERT OR DELETE ON group_pins
    FOR EACH ROW EXECUTE FUNCTION new_generation();
CREATE TRIGGER changed AFTER DELETE ON consented_wikis
    FOR EACH ROW EXECUTE FUNCTION new_generation();
CREATE TRIGGER held_update AFTER UPDATE OF held ON tokens
    FOR EACH ROW EXECUTE FUNCTION new_generation();
CREATE TRIGGER held_update AFTER UPDATE OF held ON consents
    FOR EACH ROW EXECUTE FUNCTION new_generation();
CREATE TRIGGER held_update AFTER UPDATE OF held ON management_tokens
    FOR EACH ROW EXECUTE FUNCTION new_generation();
