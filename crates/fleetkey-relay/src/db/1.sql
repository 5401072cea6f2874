-- Schema 1. A released migration never changes: add another.
--
-- `version` is the number of the commit that last changed a row, so that a relay can fetch only
-- what is new to it. Times are seconds since 1970, or milliseconds where the name ends in `_ms`.

CREATE TABLE relay (
    schema_version BIGINT NOT NULL,
    fleet          BLOB   NOT NULL,
    version        BIGINT NOT NULL,
    era            BIGINT NOT NULL  -- the last commit after which a relay must reload everything
);

CREATE TABLE bulletin (body BLOB NOT NULL);

CREATE TABLE credentials (
    id         BLOB   NOT NULL PRIMARY KEY,
    generation BIGINT NOT NULL,  -- of the authority key that signed it
    serial     BIGINT NOT NULL,
    is_class   BIGINT NOT NULL,
    preshared  BIGINT NOT NULL,
    not_before BIGINT NOT NULL,
    not_after  BIGINT NOT NULL,
    version    BIGINT NOT NULL,
    body       BLOB   NOT NULL
);
CREATE INDEX credentials_by_version ON credentials (version);

-- The signed announcement of each exchange, and the signed posting of each query.
CREATE TABLE topics (
    id      BLOB   NOT NULL PRIMARY KEY,
    querier BLOB   NOT NULL,
    expires BIGINT NOT NULL,
    created BIGINT NOT NULL,  -- a version
    body    BLOB   NOT NULL
);
CREATE INDEX topics_by_querier ON topics (querier, expires);
CREATE INDEX topics_by_expiry ON topics (expires);

-- The bytes that each credential has stored under each topic.
CREATE TABLE charges (
    payer BLOB   NOT NULL,
    topic BLOB   NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (payer, topic)
);
CREATE INDEX charges_by_topic ON charges (topic);

CREATE TABLE exchanges (
    id      BLOB   NOT NULL PRIMARY KEY,
    version BIGINT NOT NULL  -- moves when any of the exchange's rows does
);
CREATE INDEX exchanges_by_version ON exchanges (version);

CREATE TABLE shares (
    exchange BLOB   NOT NULL,
    class    BLOB   NOT NULL,
    version  BIGINT NOT NULL,
    body     BLOB   NOT NULL,
    PRIMARY KEY (exchange, class)
);
CREATE INDEX shares_by_version ON shares (exchange, version);

CREATE TABLE rekeys (
    exchange    BLOB   NOT NULL PRIMARY KEY,
    after_epoch BIGINT NOT NULL,
    issued      BIGINT NOT NULL,
    version     BIGINT NOT NULL,
    body        BLOB   NOT NULL
);

CREATE TABLE leads (
    exchange  BLOB   NOT NULL PRIMARY KEY,
    bid       BLOB   NOT NULL,  -- the digest of the best bid
    score     BIGINT NOT NULL,
    closes_ms BIGINT NOT NULL,  -- the end of the bid window
    until_ms  BIGINT NOT NULL
);

CREATE TABLE epochs (
    exchange   BLOB   NOT NULL,
    epoch      BIGINT NOT NULL,
    digest     BLOB   NOT NULL,
    leader     BLOB   NOT NULL,
    by_device  BIGINT NOT NULL,
    confirmed  BIGINT NOT NULL,
    revocation BIGINT NOT NULL,
    expires    BIGINT NOT NULL,
    received   BIGINT NOT NULL,
    header     BLOB   NOT NULL,
    members    BLOB   NOT NULL,  -- the classes that have a slot: sorted ids, end to end
    PRIMARY KEY (exchange, epoch)
);

CREATE TABLE slots (
    exchange BLOB   NOT NULL,
    epoch    BIGINT NOT NULL,
    class    BLOB   NOT NULL,
    body     BLOB   NOT NULL,  -- with its Merkle path
    PRIMARY KEY (exchange, epoch, class)
);

CREATE TABLE rounds (
    exchange BLOB   NOT NULL,
    epoch    BIGINT NOT NULL,
    round    BIGINT NOT NULL,  -- 1 holds a nonce, 2 a signed confirmation
    party    BLOB   NOT NULL,
    version  BIGINT NOT NULL,
    body     BLOB   NOT NULL,
    PRIMARY KEY (exchange, epoch, round, party)
);

CREATE TABLE queries (
    id       BLOB   NOT NULL PRIMARY KEY,
    deadline BIGINT NOT NULL,
    room     BIGINT NOT NULL,  -- answers that it may still take
    answers  BIGINT NOT NULL,
    parcels  BIGINT NOT NULL,
    cut      BLOB   NOT NULL,  -- the last tag leased in this pass of the merge
    uncut    BIGINT NOT NULL,  -- parcels beyond it
    due_ms   BIGINT NOT NULL,  -- when the first lease runs out, or 0 if none is out
    done     BIGINT NOT NULL,
    version  BIGINT NOT NULL
);
CREATE INDEX queries_by_version ON queries (version);

CREATE TABLE parcels (
    query BLOB NOT NULL,
    tag   BLOB NOT NULL,  -- for a partial, the least tag in it
    body  BLOB NOT NULL,
    PRIMARY KEY (query, tag)
);

CREATE TABLE batches (
    query     BLOB   NOT NULL,
    lease     BLOB   NOT NULL,
    first_tag BLOB   NOT NULL,
    last_tag  BLOB   NOT NULL,
    is_last   BIGINT NOT NULL,
    due_ms    BIGINT NOT NULL,
    PRIMARY KEY (query, lease)
);
CREATE INDEX batches_by_due ON batches (query, due_ms);

CREATE TABLE results (
    query BLOB NOT NULL PRIMARY KEY,
    body  BLOB NOT NULL
);
