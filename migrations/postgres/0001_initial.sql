-- Replicas take turns by locking this one row. `commits` counts all commits; `trust` counts those that altered the
-- policy, revocations or credentials.
CREATE TABLE head (
    commits BIGINT NOT NULL,
    trust BIGINT NOT NULL
);

INSERT INTO head VALUES (0, 0);

-- Each row is one leaf of the Merkle tree. `entry` is the leaf; the columns before it only serve filters.
-- `request` is that request's `seq`, since an index of random ids would cost a page for each row.
-- `hashes` holds the leaf's hash, then the hash of each complete subtree that ends with it.
CREATE TABLE audit_log (
    seq BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    category TEXT COLLATE "C" NOT NULL,
    request BIGINT,
    operation TEXT COLLATE "C",
    admin TEXT COLLATE "C",
    hashes BYTEA NOT NULL,
    entry TEXT NOT NULL
);

CREATE INDEX audit_log_category ON audit_log (category, seq) WHERE category <> 'request';
CREATE INDEX audit_log_request ON audit_log (request, seq) WHERE request IS NOT NULL;
CREATE INDEX audit_log_operation ON audit_log (operation, seq) WHERE operation IS NOT NULL;
CREATE INDEX audit_log_admin ON audit_log (admin, seq) WHERE admin IS NOT NULL;

CREATE FUNCTION audit_log_refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'audit_log is append-only';
END $$;

CREATE TRIGGER audit_log_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit_log
FOR EACH STATEMENT EXECUTE FUNCTION audit_log_refuse();

-- `seq` is that of the log entry which created the request.
CREATE TABLE requests (
    seq BIGINT PRIMARY KEY,
    id TEXT COLLATE "C" NOT NULL UNIQUE,
    operation TEXT COLLATE "C" NOT NULL,
    state TEXT COLLATE "C" NOT NULL,
    due_at BIGINT,
    document TEXT NOT NULL
);

CREATE INDEX requests_due ON requests (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX requests_state ON requests (state, seq);
CREATE INDEX requests_operation ON requests (operation, seq);

-- Everything else, as JSON by kind: the tenant, policies, credentials and the like.
CREATE TABLE records (
    kind TEXT COLLATE "C" NOT NULL,
    id TEXT COLLATE "C" NOT NULL,
    due_at BIGINT,
    document TEXT NOT NULL,
    PRIMARY KEY (kind, id)
);

CREATE INDEX records_due ON records (kind, due_at, id) WHERE due_at IS NOT NULL;
