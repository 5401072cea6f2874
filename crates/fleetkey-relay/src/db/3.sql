-- Schema 3: noisy queries.

ALTER TABLE queries ADD COLUMN is_noisy BIGINT NOT NULL DEFAULT 0;

-- The first ticket that a device offered, or no bytes. The two databases spell that differently.
ALTER TABLE queries ADD COLUMN ticket BLOB;
UPDATE queries SET ticket = substr(id, 1, 0);
