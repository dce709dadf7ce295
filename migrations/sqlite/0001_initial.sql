-- Each row is one leaf of the Merkle tree. `entry` is the leaf; the columns before it only serve filters.
-- `request` is that request's `seq`, since an index of random ids would cost a page for each row.
-- `hashes` holds the leaf's hash, then the hash of each complete subtree that ends with it.
CREATE TABLE audit_log (
    seq INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    category TEXT NOT NULL,
    request INTEGER,
    operation TEXT,
    admin TEXT,
    hashes BLOB NOT NULL,
    entry TEXT NOT NULL
) STRICT;

CREATE INDEX audit_log_category ON audit_log (category, seq) WHERE category <> 'request';
CREATE INDEX audit_log_request ON audit_log (request, seq) WHERE request IS NOT NULL;
CREATE INDEX audit_log_operation ON audit_log (operation, seq) WHERE operation IS NOT NULL;
CREATE INDEX audit_log_admin ON audit_log (admin, seq) WHERE admin IS NOT NULL;

CREATE TRIGGER audit_log_no_update BEFORE UPDATE ON audit_log
BEGIN SELECT RAISE(ABORT, 'audit_log is append-only'); END;

CREATE TRIGGER audit_log_no_delete BEFORE DELETE ON audit_log
BEGIN SELECT RAISE(ABORT, 'audit_log is append-only'); END;

-- This also stops INSERT OR REPLACE, which deletes a row without firing the trigger above.
CREATE TRIGGER audit_log_no_gap BEFORE INSERT ON audit_log
WHEN NEW.seq IS NOT coalesce((SELECT max(seq) FROM audit_log) + 1, 0)
BEGIN SELECT RAISE(ABORT, 'audit_log is append-only'); END;

-- `seq` is that of the log entry which created the request.
CREATE TABLE requests (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    operation TEXT NOT NULL,
    state TEXT NOT NULL,
    due_at INTEGER,
    document TEXT NOT NULL
) STRICT;

CREATE INDEX requests_due ON requests (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX requests_state ON requests (state, seq);
CREATE INDEX requests_operation ON requests (operation, seq);

-- Everything else, as JSON by kind: the tenant, policies, credentials and the like.
CREATE TABLE records (
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    due_at INTEGER,
    document TEXT NOT NULL,
    PRIMARY KEY (kind, id)
) STRICT;

CREATE INDEX records_due ON records (kind, due_at, id) WHERE due_at IS NOT NULL;
