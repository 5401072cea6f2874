-- Schema 4: classes with units.

-- The latest handover of each class.
CREATE TABLE handovers (
    class       BLOB   NOT NULL PRIMARY KEY,
    generation  BIGINT NOT NULL,  -- of the class's key
    page_height BIGINT NOT NULL,
    succession  BLOB   NOT NULL,
    body        BLOB   NOT NULL
);

-- Its entries, end to end in runs, so that a page takes two rows at most.
CREATE TABLE handover_entries (
    class      BLOB   NOT NULL,
    first_unit BIGINT NOT NULL,
    body       BLOB   NOT NULL,
    PRIMARY KEY (class, first_unit)
);

-- Every key that such a class has had.
CREATE TABLE class_keys (
    id         BLOB   NOT NULL PRIMARY KEY,
    class      BLOB   NOT NULL,
    generation BIGINT NOT NULL,
    since      BIGINT NOT NULL,
    latest     BLOB   NOT NULL
);
CREATE INDEX class_keys_by_class ON class_keys (class);
