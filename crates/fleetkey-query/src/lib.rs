//! SQL aggregates split into per-device partials, merges and a final table.
