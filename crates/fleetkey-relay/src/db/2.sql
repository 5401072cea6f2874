-- Schema 2: visits and closures.

-- The last board fetched in each enrolled party's name, for each version of the protocol.
CREATE TABLE visits (
    party   BLOB   NOT NULL,
    speaks  BIGINT NOT NULL,
    visited BIGINT NOT NULL,
    PRIMARY KEY (party, speaks)
);

-- The signed closure of each exchange that was closed, and of each query that was cancelled.
CREATE TABLE closures (
    topic BLOB NOT NULL PRIMARY KEY,
    body  BLOB NOT NULL
);
